"""TUFLOW FV: polygons in cell_node, with the velocity packed column by column."""

from typing import Any

import numpy as np

from .layout import BED, SURFACE, Layout

NAME = "TUFLOW FV"


def wrote(layout: Layout) -> bool:
    return layout.has("cell_node", "node_X", "V_x", "NL")


def complete(layout: Layout) -> None:
    layout.change(_with_means_over_columns)
    layout.overrule("V_x", standard_name="barotropic_sea_water_x_velocity")
    layout.overrule("V_y", standard_name="barotropic_sea_water_y_velocity")
    layout.declare("cell_node", cf_role="face_node_connectivity", start_index=1)
    layout.declare("cell_Zb", **BED, positive="up")
    layout.declare("H", **SURFACE)
    layout.declare("ResTime", standard_name="time")
    if any(each.attrs.get("spherical") == "true" for each in layout.datasets):
        layout.overrule("node_X", units="degrees_east")
        layout.overrule("node_Y", units="degrees_north")


def _with_means_over_columns(dataset: Any) -> Any:
    """Put the velocity on the plane's cells. A file with layers is read whole for that."""
    layers = dataset["NL"].values.astype(int)
    parts = {name: dataset[name] for name in ("V_x", "V_y")}
    if (layers == 1).all():
        return dataset.assign({name: each.rename(NumCells3D="NumCells2D") for name, each in parts.items()})
    firsts = np.cumsum(layers) - layers
    tops = np.arange(layers.sum()) + np.repeat(np.arange(len(layers)), layers)  # each column has one face more
    heights = dataset["layerface_Z"].values
    thickness = np.maximum(heights[:, tops] - heights[:, tops + 1], 1e-9)
    depths = np.add.reduceat(thickness, firsts, axis=1)
    means = {name: np.add.reduceat(each.values * thickness, firsts, axis=1) / depths for name, each in parts.items()}
    return dataset.assign({name: (("Time", "NumCells2D"), means[name], each.attrs) for name, each in parts.items()})
