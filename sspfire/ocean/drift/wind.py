"""The wind on a Flow's mesh, from a file on any grid or from numbers."""

from typing import Any

import firedrake as fd
import numpy as np

from ...aliases import Expr, Mesh
from ...checks import finite_number
from ...fields.expressions import as_expression, can_evaluate, evaluate, scalar_form
from ...fields.series.series import records_of
from ...mesh import internals
from ...mesh.geography import LONLAT, crs_of, from_sphere, transformed
from ...mesh.surface.shape import Sphere
from ...parallel import together
from ..frames import Frame, axes_on_sphere, local_axes
from ..notes import Notes
from ..scatter import RecordScatter, region_around
from ..source import FlowSource
from ..variables.files import Files
from ..variables.region import Region
from ..water import FlowOptions, FlowVariables

_MOST_WINDAGE = 1


def is_pair(wind: Any) -> bool:
    """Return whether a wind is given by its components, and not by files."""
    if hasattr(wind, "ufl_shape") or isinstance(wind, np.ndarray):
        return True
    return isinstance(wind, list | tuple) and any(
        hasattr(e, "ufl_shape") or isinstance(e, float | int | np.number) for e in wind
    )


def checked_windage(windage: Any) -> Expr:
    value = as_expression(windage if hasattr(windage, "ufl_shape") else finite_number("windage", windage), "windage")
    if value.ufl_shape or not can_evaluate(value := scalar_form(value)):
        raise ValueError("windage must be one number, or UFL in Constants.")
    if not 0 <= evaluate(value) <= _MOST_WINDAGE:
        raise ValueError(
            f"windage is a share of the wind from 0 to 1, not {float(evaluate(value)):g}. For 3%, give 0.03."
        )
    return value


def from_components(pair: Any, mesh: Mesh, sphere: Sphere | None) -> Expr:
    """Return the wind along the mesh's axes, from its eastward and northward components."""
    components = [as_expression(e if hasattr(e, "ufl_shape") else finite_number("wind", e), "wind") for e in pair]
    if len(components) != 2 or any(each.ufl_shape for each in components):
        raise ValueError(f"wind must be a file, True, or the pair (eastward, northward) in m/s, not {pair!r}.")
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    points = internals.data(fd.Function(space).interpolate(fd.SpatialCoordinate(mesh))).T
    steps = np.repeat(np.eye(2)[..., None], points.shape[1], axis=2)
    if sphere:
        steps = axes_on_sphere(sphere, *from_sphere((points.T - sphere.centre).T))
    elif crs := crs_of(mesh):
        steps = local_axes(crs, *transformed(crs, LONLAT, *points))
    east, north = fd.Function(space), fd.Function(space)
    for way, values in zip((east, north), steps.swapaxes(0, 1), strict=True):
        internals.set_data(way, values.T)
    return components[0] * east + components[1] * north


def from_file(source: Any, is_own_file: bool, mesh: Mesh, sphere: Sphere | None) -> tuple[Expr, Notes | None]:
    """Return a file's wind as a Series on the mesh, and on the first rank what was noted in reading it."""
    crs, read = crs_of(mesh), None
    around = region_around(mesh, crs) if crs else None
    with together(mesh.comm):
        if mesh.comm.rank == 0:
            choices = FlowOptions(None, None, None, "surface", wind="own" if is_own_file else "beside")
            wind = FlowVariables(Files(source, Notes()), choices, Region(None))
            if wind.grid.crs and not (crs or sphere):
                raise ValueError(
                    "The wind has a place on the Earth, but the current has none. Give read_flow its crs=."
                )
            if around and wind.grid.crs:
                wind = _cut_out(wind, choices, around)
            read = FlowSource(wind, Frame(wind.grid, crs, sphere), refine=0)
            read.must_cover = True
    series = RecordScatter(mesh, read, None, sphere).series("velocity")
    records_of(series).name = "the wind"
    return series, read.water.files.notes if read else None


def _cut_out(wind: FlowVariables, choices: FlowOptions, region: list[float]) -> FlowVariables:
    try:
        return FlowVariables(wind.files, choices, Region(region))
    except ValueError as error:
        raise ValueError(f"The wind does not cover the mesh. Give one for this part of the world. {error}") from None
