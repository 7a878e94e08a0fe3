"""read_flow: the first rank reads the files, and all ranks make the mesh and take their parts of each record."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..aliases import Comm, Expr, Mesh
from ..checks import whole_number
from ..dates import written
from ..fields.expressions import evaluate
from ..fields.series.series import records_of
from ..mesh import internals
from ..mesh.cells import at_corners, check_mesh, is_surface
from ..mesh.geography import LONLAT, Crs, checked_projection, crs_of
from ..mesh.layers.terrain import terrain_following
from ..mesh.surface.shape import Sphere, find_sphere
from ..mesh.tags import keep_names
from ..parallel import together
from .checks import signed_areas
from .drift.members import along, member_sources, require_same_grid
from .drift.wind import checked_windage, from_components, from_file, is_pair
from .flow import Flow, FlowDrift, with_drift
from .frames import Frame, default_crs
from .grids.grid import COAST, SEA
from .grids.tessellation import Tessellation
from .notes import Notes
from .scatter import RecordScatter, region_around
from .source import FlowSource, Walls
from .variables.files import Files
from .variables.region import Region
from .water import FlowOptions, FlowVariables

_QUANTITIES = "depth", "diffusivity"  # what a flow may have beside its velocity


def read_flow(
    source: Any,
    *,
    velocity: Sequence[str] | None = None,
    depth: str | None = None,
    elevation: str | None = None,
    layer: str | int | None = None,
    region: Sequence[float] | None = None,
    refine: int = 0,
    crs: Any = None,
    mesh: Mesh | None = None,
    walls: Walls | None = None,
    comm: Comm | None = None,
    layers: int | None = None,
    wind: Any = None,
    windage: Expr = 0.03,
    members: str | None = None,
) -> Flow:
    """Read the current or the wind in another model's output, on a mesh of its wet cells.

    Records are read when they are needed. The Flow is in metres and seconds, whatever the file's units.

    Example:
        sea = sspfire.read_flow("currents.nc", layer="surface", region=(3.0, 6.0, 58.0, 61.0))

    Args:
        source: a NetCDF path or URL, a pattern or a list of them, or an xarray.Dataset.
        velocity: the names of its two components, if the guess fails.
        depth: the name of the bed's depth.
        elevation: the name of the surface's height.
        layer: "mean" over the depth, "surface", or an index. The default is the mean, if the file can give it.
        region: (west, east, south, north) to cut out, in degrees, or in metres for a file that has none.
        refine: how often to halve the cells.
        crs: the mesh's projection, as pyproj takes it. The default is the file's, or else a local equal-area one.
        mesh: your own mesh, flat or a sphere, to carry the fields on.
        walls: a function of longitude and latitude, or x and y, that is true where the file's rim is coast.
        comm: the ranks that share the mesh. The default is all.
        layers: the number of terrain-following layers, each with an equal share of the depth, for a flow in three
            dimensions. The file may have any number, in sigma, s or z coordinates.
        wind: for what floats, the wind at 10 m: a source on any grid, True for that in the current's own file, or the
            pair (eastward, northward) of numbers or Series in m/s. The default layer is then "surface". What the wind
            drives on to the coast strands there.
        windage: the share of the wind that is added to the current. A Constant may be one of a stepper's parameters.
        members: for an ensemble of currents, the name of its dimension, or "files" if each source in a list is one.
            A stepper's member k takes the current k, modulo their number.
    """
    wind = None if wind is False else wind
    if wind is not None and (layers is not None or layer == "mean"):
        raise ValueError(
            'A wind drives what floats, so it goes with layer="surface", and not with layers or the mean over the '
            "depth. Leave out one of them."
        )
    layer = "surface" if wind is not None and layer is None else layer
    share = checked_windage(windage)
    if not isinstance(members, str | None):
        raise TypeError(f'members must be the name of the file\'s ensemble dimension, or "files", not {members!r}.')
    if layer not in (None, "mean", "surface") and (not isinstance(layer, numbers.Integral) or isinstance(layer, bool)):
        raise ValueError(f'layer must be "mean", "surface" or an index, not {layer!r}.')
    if walls is not None and not callable(walls):
        raise TypeError(
            f"walls must be a function of longitude and latitude, such as lambda lon, lat: lat > 48, not {walls!r}."
        )
    refine = whole_number("refine", refine, 0)
    if layers is not None and (whole_number("layers", layers) and layer is not None):
        raise ValueError("layer picks one flat current, and layers makes a flow in three dimensions. Give only one.")
    if layers and mesh is not None and getattr(mesh, "geometric_dimension", 2) != 2:
        raise ValueError("layers needs a flat mesh to stand on. Give one, or leave out mesh=.")
    projection = None if crs is None else checked_projection(crs)
    sphere = None
    if mesh is not None:
        sphere = _checked_mesh(mesh, refine, walls)
        projection = None if sphere else projection or crs_of(mesh)
    comm = mesh.comm if mesh is not None else fd.COMM_WORLD if comm is None else comm
    choices = FlowOptions(velocity, depth, elevation, layer, layers)
    cut = Region(region)
    around = region_around(mesh, projection) if region is None and mesh is not None and projection else None
    read: Any = None
    made, sources, others = _NO_CELLS, list[Any](), list[Any]()
    with together(comm):
        if comm.rank == 0:
            sources = member_sources(source, members)
            water, *more = (_opened(each, choices, cut, around) for each in sources)
            projection = projection or (None if sphere else _default_for(water, mesh))
            read = FlowSource(water, Frame(water.grid, projection, sphere), refine, layers or 1)
            made = made if mesh is not None else read.tessellation(refine, walls)
            for number, other in enumerate(more, 1):
                require_same_grid(water, other, number)
                others.append(FlowSource(other, Frame(other.grid, projection, sphere), refine, layers or 1))
    projection, tags = comm.bcast((projection, set(made.tags.tolist())))
    is_found = comm.bcast(read and {name: bool(getattr(read.water, name)) for name in _QUANTITIES})
    is_own = mesh is None
    if mesh is None:
        mesh = internals.mesh_from_cells(comm, made.cells, made.points, made.edges, made.tags)
        keep_names(mesh, {name: tag for name, tag in (("coast", COAST), ("sea", SEA)) if tag in tags})
    mesh.crs = projection
    mesh = terrain_following(mesh, layers) if layers else mesh
    carrier = RecordScatter(mesh, read, made if is_own else None, sphere)
    current = carrier.series("velocity")
    column, mixing = (carrier.series(name) if is_found[name] else None for name in _QUANTITIES)
    count = comm.bcast(len(sources))
    sources, others = sources or [None] * count, others or [None] * (count - 1)
    currents = [current, *(RecordScatter(mesh, each, carrier.made, sphere).series("velocity") for each in others)]
    for number, each in enumerate(currents * (count > 1)):
        records_of(each).name = f"member {number}'s current"
    winds, of_wind = _winds(wind, sources, members, mesh, sphere)
    notes = [each.water.files.notes for each in (read, *others) if each] + of_wind
    for concern in dict.fromkeys(concern for each in notes for concern in each.warnings):
        warnings.warn(concern, stacklevel=2)
    summary = read and _summary(read.water, made if is_own else None, projection)
    summary = comm.bcast(read and summary + _summary_of_drift(count, bool(column), share if winds else None, of_wind))
    flow = Flow(mesh, current, column, sphere, summary, vertical_diffusivity=mixing)
    return with_drift(flow, FlowDrift(currents, winds, share))


def _opened(source: Any, choices: FlowOptions, region: Region, around: list[float] | None) -> FlowVariables:
    water = FlowVariables(Files(source, Notes()), choices, region)
    return FlowVariables(water.files, choices, Region(around)) if around and water.grid.crs else water


def _winds(
    wind: Any, sources: list[Any], members: str | None, mesh: Mesh, sphere: Sphere | None
) -> tuple[list[Expr], list[Notes]]:
    """Return no wind, one, or one for each member, with what the first rank has noted in reading them."""
    if wind is None or is_pair(wind):
        return [] if wind is None else [from_components(wind, mesh, sphere)], []
    listed = sources
    with together(mesh.comm):
        if wind is not True and mesh.comm.rank == 0:
            listed = (along(wind, members) if members not in (None, "files") else []) or [wind]
            if len(listed) not in (1, len(sources)):
                raise ValueError(f"The wind has {len(listed)} members, and the current {len(sources)}. Give as many.")
    count = mesh.comm.bcast(len(listed))
    found = [
        from_file(listed[k] if mesh.comm.rank == 0 else None, wind is not True, mesh, sphere) for k in range(count)
    ]
    return [series for series, _ in found], [notes for _, notes in found if notes]


def _summary_of_drift(count: int, has_depth: bool, windage: Expr, of_wind: list[Notes]) -> list[str]:
    lines = [f"it has {count} members{', which share the depth of the first' * has_depth}"] * (count > 1)
    if windage is not None:
        lines.append(f"{100 * float(evaluate(windage)):g}% of a wind is added, and what that drives ashore strands")
    for notes in of_wind[:1]:
        lines += [*notes.found, *(f"assumed of the wind: {each}" for each in notes.assumed)]
    return lines


_NO_CELLS = Tessellation(np.empty((0, 2)), np.empty((0, 3), int), np.empty(0), np.empty((0, 2), int), np.empty(0), None)


def _checked_mesh(mesh: Mesh, refine: int, walls: Callable[..., Any] | None) -> Sphere | None:
    if not isinstance(mesh, fd.MeshGeometry) or mesh.topological_dimension != 2 or mesh.extruded:
        raise ValueError("mesh must be a two-dimensional Firedrake mesh, flat or a sphere.")
    check_mesh(mesh)
    if refine or walls:
        raise ValueError("refine and walls shape the file's own mesh. With mesh=, give its walls to Transport.")
    sphere = find_sphere(mesh.comm, at_corners(mesh, mesh.coordinates).T) if is_surface(mesh) else None
    if is_surface(mesh) and not sphere:
        raise ValueError("mesh is a surface, but no sphere, so it has no longitudes. Use a flat mesh or a sphere.")
    return sphere


def _default_for(water: FlowVariables, mesh: Mesh | None) -> Crs | None:
    if mesh is not None and water.grid.crs is LONLAT:
        raise ValueError("The file is in degrees, and the mesh's projection is not known. Give it as crs=.")
    return default_crs(water.grid)


def _summary(water: FlowVariables, made: Tessellation | None, crs: Crs | None) -> list[str]:
    times, notes = water.velocity.times, water.files.notes
    when = (
        "steady"
        if times is None or len(times) < 2
        else f"{len(times)} records from {written(times[0])} to {written(times[-1])}"
    )
    lines = [f"A flow on {water.grid.kind}{', staggered' * water.grid.are_apart(water.pair)}, {when}", *notes.found]
    if made:
        area = np.abs(signed_areas(made)).sum()
        kind = "triangles" if made.cells.shape[1] == 3 else "quadrilaterals"
        lines.append(
            f"the mesh has {len(made.cells):,} {kind} about {np.sqrt(area / len(made.cells)):.0f} m wide, "
            f"{area / 1e6:.5g} km² in all, with {np.sum(made.tags == COAST)} faces on the coast and "
            f"{np.sum(made.tags == SEA)} on the sea"
        )
    if water.profiles:
        lines.append(f"it is divided into {water.profiles.count} layers, with equal shares of the depth")
    if crs:
        with warnings.catch_warnings(action="ignore"):  # pyproj warns that a short form loses something.
            lines.append(f"its projection is {crs.to_proj4() if crs.name in ('unknown', 'undefined') else crs.name}")
    return [*lines, *(f"assumed: {each}" for each in notes.assumed)]
