"""FVCOM: triangles in nv, with the velocity in each, and sigma layers at the nodes."""

from typing import Any

from .layout import BED, SURFACE, Layout

NAME = "FVCOM"


def wrote(layout: Layout) -> bool:
    return layout.has("nv", "nele") or layout.has("Itime", "Itime2")


def complete(layout: Layout) -> None:
    layout.declare_vector("u", "v", "eastward_sea_water_velocity")
    layout.declare_vector("ua", "va", "barotropic_eastward_sea_water_velocity")
    layout.declare_degrees("lon", "lat")
    layout.declare("h", **BED)
    layout.declare("zeta", **SURFACE)
    layout.declare("nv ele", start_index=1)  # SELFE's files have this layout, with ele as the table
    for levels in ("siglay", "siglev"):
        layout.overrule(levels, standard_name="ocean_sigma_coordinate", formula_terms=f"sigma: {levels}", positive="up")
    layout.change(_with_exact_times)


def _with_exact_times(dataset: Any) -> Any:
    """Replace the time, whose single precision holds it to some minutes, by whole days and milliseconds."""
    if not {"time", "Itime", "Itime2"} <= dataset.variables.keys() or dataset["Itime"].dtype.kind not in "if":
        return dataset
    days, time = dataset["Itime"], dataset["time"]
    origin = str(days.attrs.get("units", "")).partition(" since ")[2]
    if not origin or dataset["Itime2"].dtype.kind not in "if":
        return dataset
    seconds = 86400.0 * days.values.astype(float) + dataset["Itime2"].values.astype(float) / 1000
    return dataset.assign_coords(time=(days.dims, seconds, time.attrs | {"units": f"seconds since {origin}"}))
