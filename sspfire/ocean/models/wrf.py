"""WRF and its preprocessor: winds along a projected grid, with the times as text."""

from typing import Any

import numpy as np

from .layout import Layout

NAME = "WRF"


def wrote(layout: Layout) -> bool:
    return layout.has("south_north", "west_east")


def complete(layout: Layout) -> None:
    layout.centre_of |= {f"{axis}_stag": axis for axis in ("south_north", "west_east")}
    layout.declare_vector("U10 U UU", "V10 V VV", "x_wind")
    layout.overrule("XLONG XLONG_M XLONG_U XLONG_V", units="degrees_east")
    layout.overrule("XLAT XLAT_M XLAT_U XLAT_V", units="degrees_north")
    layout.highest_last |= {"bottom_top", "num_metgrid_levels"}
    layout.change(_with_dates)
    layout.change(_with_angle)


def _with_dates(dataset: Any) -> Any:
    """Make a time axis of Times, which is exact where XTIME has single precision and sometimes no units."""
    if "Times" not in dataset.variables or dataset["Times"].dims != ("Time",) or dataset["Times"].dtype.kind == "M":
        return dataset
    dates = np.char.replace(dataset["Times"].values.astype(str), "_", "T").astype("datetime64[s]")
    return dataset.assign_coords(Time=("Time", dates, {"standard_name": "time"}))


def _with_angle(dataset: Any) -> Any:
    """Add the grid's angle, which coordinates in single precision give too roughly on a fine nest."""
    if not {"SINALPHA", "COSALPHA"} <= dataset.variables.keys():
        return dataset
    sine, cosine = (dataset[name].isel(Time=0, missing_dims="ignore").variable for name in ("SINALPHA", "COSALPHA"))
    return dataset.assign(angle=(sine.dims, np.arctan2(sine.values, cosine.values), {"units": "radians"}))
