"""NEMO: a C grid with a file for each kind of point, and the masks and true places in mesh_mask.nc."""

from typing import Any

from .layout import BED, SURFACE, WATER_IS_ONE, Layout

NAME = "NEMO"


def wrote(layout: Layout) -> bool:
    return layout.has("tmask") or layout.has("glamt") or any(map(layout.has, ("nav_lon", "nav_lon_grid_U")))


def complete(layout: Layout) -> None:
    layout.declare_vector("uo uoce vozocrtx un", "vo voce vomecrty vn", "sea_water_x_velocity")
    layout.declare_vector("uos ssu sozocrtx", "vos ssv somecrty", "sea_water_surface_x_velocity")
    layout.declare_degrees("nav_lon glamt glamu glamv", "nav_lat gphit gphiu gphiv")
    layout.declare("sossheig zos ssh", **SURFACE)
    layout.declare("deptho", **BED)
    layout.declare("depthu depthv deptht nav_lev", standard_name="depth", positive="down")
    for point in "tuv":
        own = {"coordinates": f"glam{point} gphi{point}"}
        layout.declare(f"{point}mask", **WATER_IS_ONE, **own)
        layout.declare(f"e3{point}", standard_name="cell_thickness")
        layout.declare(f"e3{point}_0", standard_name="cell_thickness", **own)
    layout.change(_without_idle_time)


def _without_idle_time(dataset: Any) -> Any:
    """Drop the time axis of mesh_mask.nc, which has one entry and no meaning."""
    if "tmask" not in dataset.variables and "glamt" not in dataset.variables:
        return dataset
    has_fields = any(name in dataset.variables for name in ("uo", "uoce", "vozocrtx"))
    idle = [axis for axis in ("t", "time_counter") if dataset.sizes.get(axis) == 1 and not has_fields]
    return dataset.isel(dict.fromkeys(idle, 0), drop=True)
