"""MOM6: a C grid whose axes are nominal, with the true places and the masks in a static file."""

from .layout import BED, SURFACE, WATER_IS_ONE, Layout

NAME = "MOM6"


def wrote(layout: Layout) -> bool:
    return layout.has("xq", "yh") and layout.has("xh", "yq")


def complete(layout: Layout) -> None:
    layout.centre_of |= {"xq": "xh", "yq": "yh"}
    layout.declare_vector("u uo", "v vo", "sea_water_x_velocity")
    layout.declare_vector("ssu SSU", "ssv SSV", "sea_water_surface_x_velocity")
    layout.declare_degrees("geolon geolon_u geolon_v", "geolat geolat_u geolat_v")
    layout.declare("deptho depth_ocean", **BED)
    layout.declare("ssh SSH zos", **SURFACE)
    layout.declare("h thkcello", standard_name="cell_thickness")
    layout.declare("wet wet_u wet_v", **WATER_IS_ONE)
    if layout.has("geolon", "geolat"):
        layout.change(lambda each: each.drop_vars(["xh", "yh", "xq", "yq"], errors="ignore"))
    elif any("degree" in str(each.attrs.get("units")) for each in layout.variables("xh")):
        layout.notes.doubt(
            "the nominal axes xh and yh are taken as true degrees, which they are on a regular grid alone",
            "List the static file, which has geolon and geolat, with the others.",
        )
