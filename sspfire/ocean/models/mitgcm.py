"""MITgcm: a C grid, as its MNC package writes it with the faces on Xp1 and Yp1, or as xmitgcm does."""

from .layout import BED, SURFACE, WATER_IS_ONE, Layout

NAME = "MITgcm"


def wrote(layout: Layout) -> bool:
    return any(layout.has(*each) for each in (("Xp1", "Yp1"), ("XG", "YG"), ("i_g", "j_g")))


def complete(layout: Layout) -> None:
    layout.centre_of |= {"Xp1": "X", "Yp1": "Y", "i_g": "i", "j_g": "j"}
    layout.centre_of |= {"XG": "XC", "YG": "YC"}
    layout.declare_vector("U UVEL", "V VVEL", "sea_water_x_velocity")
    layout.declare("Depth", **BED)
    layout.declare("Eta ETAN", **SURFACE)
    layout.declare("Z", positive="up", units="m")
    layout.declare("HFacC hFacC maskC", **WATER_IS_ONE)
    for axis in "XY":
        is_flat = not any("degree" in str(each.attrs.get("units")) for each in layout.variables(axis))
        if is_flat:
            layout.declare(f"{axis} {axis}p1", standard_name=f"projection_{axis.lower()}_coordinate")
    if any(each.dims == ("T",) for each in layout.variables("T")):  # elsewhere T is the temperature
        layout.declare("T", standard_name="time")
