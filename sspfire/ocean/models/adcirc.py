"""ADCIRC, as in NOAA's STOFS-2D: triangles with the mean over the depth at their nodes."""

from .layout import BED, SURFACE, Layout

NAME = "ADCIRC"


def wrote(layout: Layout) -> bool:
    return layout.has("element", "nele") or layout.has("u-vel")


def complete(layout: Layout) -> None:
    layout.declare_vector("u-vel", "v-vel", "barotropic_eastward_sea_water_velocity")
    layout.declare_vector("windx", "windy", "eastward_wind")
    layout.declare("depth", **BED)
    layout.declare("zeta", **SURFACE)
    layout.declare("element", start_index=1)
    for nodes in layout.variables("nbdv"):  # those at which the level is given
        layout.sea_nodes = nodes.values.ravel() - 1
