"""SCHISM, as in NOAA's STOFS-3D: values at the nodes, on levels from the bed up whose heights vary."""

from typing import Any

from .layout import BED, SURFACE, Layout

NAME = "SCHISM"


def wrote(layout: Layout) -> bool:
    return any(map(layout.has, ("nSCHISM_hgrid_node", "nSCHISM_vgrid_layers", "uvel_surface")))


def complete(layout: Layout) -> None:
    layout.change(_with_components_apart)
    layout.declare_vector("horizontalVelX", "horizontalVelY", "sea_water_x_velocity")
    layout.declare_vector("depthAverageVelX", "depthAverageVelY", "barotropic_sea_water_x_velocity")
    layout.declare_vector("uvel_surface", "vvel_surface", "sea_water_surface_x_velocity")
    layout.declare_vector("windSpeedX", "windSpeedY", "x_wind")
    layout.declare("horizontalVelX horizontalVelY depthAverageVelX depthAverageVelY", units="m s-1")
    layout.declare("depth", **BED)
    layout.declare("elevation elev zeta", **SURFACE)
    layout.declare("zCoordinates zcor", standard_name="altitude", positive="up")
    layout.declare("SCHISM_hgrid_face_nodes element", cf_role="face_node_connectivity", start_index=1)
    layout.highest_last.add("nSCHISM_vgrid_layers")


def _with_components_apart(dataset: Any) -> Any:
    """Split the vectors of the older output, which have their components along a last axis."""
    for old, new in (("hvel", "horizontalVel"), ("dahv", "depthAverageVel")):
        if old in dataset.variables and "two" in dataset[old].dims:
            parts = {f"{new}{axis}": dataset[old].isel(two=k, drop=True) for k, axis in enumerate("XY")}
            dataset = dataset.drop_vars(old).assign(parts)
    return dataset
