"""Delft3D: the SGRID map files of Delft3D-FLOW, and the UGRID ones of D-Flow FM."""

from typing import Any

from .layout import BED, SURFACE, Layout

NAME = "Delft3D"


def wrote(layout: Layout) -> bool:
    return layout.has("U1", "V1", "XZ") or layout.has("mesh2d_ucx")


def complete(layout: Layout) -> None:
    layout.declare_vector("U1", "V1", "sea_water_x_velocity")
    layout.declare("DPS0 DPS", **BED, positive="down")
    layout.declare("S1", **SURFACE)
    layout.declare("KCS", flag_values=[0, 1, 2], flag_meanings="land water water")  # the last is an open boundary
    for levels in ("SIG_LYR", "SIG_INTF"):
        layout.declare(levels, standard_name="ocean_sigma_coordinate", formula_terms=f"sigma: {levels}", positive="up")
    if layout.has("KMAXOUT_RESTR") and layout.has("SIG_LYR"):
        layout.change(_with_one_vertical_axis)
    layout.declare_vector("mesh2d_ucxa", "mesh2d_ucya", "barotropic_sea_water_x_velocity")


def _with_one_vertical_axis(dataset: Any) -> Any:
    """Give the velocities the axis of the sigma levels, if all their layers were written."""
    if dataset.sizes.get("KMAXOUT_RESTR") != dataset.sizes.get("SIG_LYR", -1):
        return dataset
    renamed = {name: dataset[name].drop_vars("KMAXOUT_RESTR", errors="ignore") for name in ("U1", "V1")}
    return dataset.assign({name: each.rename(KMAXOUT_RESTR="SIG_LYR") for name, each in renamed.items()})
