"""ROMS and CROCO: a C grid with s-coordinates, whose dimensions end in _rho, _u and _v."""

from .layout import BED, SURFACE, WATER_IS_ONE, Layout

NAME = "ROMS"


def wrote(layout: Layout) -> bool:
    return layout.has("xi_rho", "eta_rho") or layout.has("xi_u", "eta_v")


def complete(layout: Layout) -> None:
    layout.centre_of |= {f"{axis}_{point}": f"{axis}_rho" for axis in ("xi", "eta") for point in "uv"}
    layout.declare_vector("u", "v", "sea_water_x_velocity")
    layout.declare_vector("ubar", "vbar", "barotropic_sea_water_x_velocity")
    layout.declare_vector("u_eastward", "v_northward", "eastward_sea_water_velocity")
    layout.declare_vector("ubar_eastward", "vbar_northward", "barotropic_eastward_sea_water_velocity")
    layout.declare_vector("u_sur", "v_sur", "sea_water_surface_x_velocity")
    layout.declare_vector("Uwind", "Vwind", "x_wind")
    layout.overrule("lon_rho lon_u lon_v", units="degrees_east")  # pyroms gives these in "meters".
    layout.overrule("lat_rho lat_u lat_v", units="degrees_north")
    layout.declare("h", **BED)
    layout.declare("zeta", **SURFACE)
    layout.declare("Hz", standard_name="cell_thickness")
    layout.overrule("mask_rho mask_u mask_v", **WATER_IS_ONE)  # CROCO calls them land masks
    if layout.has("s_rho") and not list(layout.variables("s_rho")):
        layout.highest_last.add("s_rho")
    kind = next((int(each.values.flat[0]) for each in layout.variables("Vtransform")), 2)
    for levels, curves in (("s_rho", ("Cs_r", "Cs_rho")), ("s_w", ("Cs_w",))):
        curve = next(filter(layout.has, curves), curves[0])
        terms = f"s: {levels} C: {curve} eta: zeta depth: h depth_c: hc"
        layout.declare(levels, standard_name=f"ocean_s_coordinate_g{kind}", positive="up", formula_terms=terms)
