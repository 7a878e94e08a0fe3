"""read_flow: the first rank reads the files, and all ranks make the mesh and take their parts of each record."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any

import firedrake as fd
import numpy as np

from ..aliases import Array, Comm, Element, Function, Mesh, Sparse
from ..arrays import nearest
from ..checks import whole_number
from ..dates import written
from ..fields.series.series import Series, records_of
from ..mesh import internals
from ..mesh.cells import at_corners, check_mesh, is_surface
from ..mesh.elements import discontinuous_space
from ..mesh.geography import LONLAT, Crs, checked_projection, crs_of, transformed
from ..mesh.layers.terrain import terrain_following
from ..mesh.surface.shape import Sphere, find_sphere
from ..mesh.tags import keep_names
from ..parallel import extent, together
from .checks import signed_areas
from .flow import Flow
from .frames import Frame, default_crs
from .grids.grid import COAST, SEA
from .grids.tessellation import Tessellation
from .notes import Notes
from .source import FlowSource, Walls
from .variables.files import Files
from .variables.region import Region
from .water import FlowOptions, FlowVariables, Quantity

_QUANTITIES = "depth", "diffusivity"  # what a flow may have beside its velocity
_FOR_EVER = 1e13  # seconds: the period of a single record
_AROUND = 0.25  # as a fraction of a given mesh's width, which is read beyond it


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
    """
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
    around = _around(mesh, projection) if region is None and mesh is not None and projection else None
    read: Any = None
    made = _NO_CELLS
    with together(comm):
        if comm.rank == 0:
            water = FlowVariables(Files(source, Notes()), choices, cut)
            if around and water.grid.crs:
                water = FlowVariables(water.files, choices, Region(around))
            projection = projection or (None if sphere else _default_for(water, mesh))
            read = FlowSource(water, Frame(water.grid, projection, sphere), refine, layers or 1)
            made = made if mesh is not None else read.tessellation(refine, walls)
    projection, tags = comm.bcast((projection, set(made.tags.tolist())))
    is_found = comm.bcast(read and {name: bool(getattr(read.water, name)) for name in _QUANTITIES})
    is_own = mesh is None
    if mesh is None:
        mesh = internals.mesh_from_cells(comm, made.cells, made.points, made.edges, made.tags)
        keep_names(mesh, {name: tag for name, tag in (("coast", COAST), ("sea", SEA)) if tag in tags})
    mesh.crs = projection
    mesh = terrain_following(mesh, layers) if layers else mesh
    carrier = _RecordScatter(mesh, read, made if is_own else None, sphere)
    current = carrier.series("velocity")
    column, mixing = (carrier.series(name) if is_found[name] else None for name in _QUANTITIES)
    for concern in read.water.files.notes.warnings if read else ():
        warnings.warn(concern, stacklevel=2)
    summary = comm.bcast(read and _summary(read.water, made if is_own else None, projection))
    return Flow(mesh, current, column, sphere, summary, vertical_diffusivity=mixing)


_NO_CELLS = Tessellation(np.empty((0, 2)), np.empty((0, 3), int), np.empty(0), np.empty((0, 2), int), np.empty(0), None)


class _RecordScatter:
    """Makes each record on the first rank, and hands the others their parts. So its bits do not depend on the ranks."""

    def __init__(self, mesh: Mesh, source: FlowSource | None, made: Tessellation | None, sphere: Sphere | None) -> None:
        self._mesh = mesh
        self._source = source
        self._made = made
        self._sphere = sphere

    def series(self, name: str) -> Series:
        mesh, comm, source, made = self._mesh, self._mesh.comm, self._source, self._made
        quantity: Any = source and getattr(source.water, name)
        at_points, matrix = source.onto_own_mesh(made, quantity, name != "depth") if source and made else (True, None)
        at_points, times = comm.bcast((at_points, source and quantity.times))
        shape = (mesh.geometric_dimension,) if name == "velocity" else ()
        element = _element(mesh, at_points, name)
        places = internals.data(
            fd.Function(fd.VectorFunctionSpace(mesh, element)).interpolate(fd.SpatialCoordinate(mesh))
        )
        nodes: tuple[Array, ...] | EllipsisType = ...
        if mesh.extruded:  # A record comes as [place, level, ...], with one level if all layers share it.
            levels = np.floor((1 + places[:, 2]) * (mesh.layers - 1) + 0.25).astype(int) * (name != "depth")
            places, columns = np.unique(places[:, :2], axis=0, return_inverse=True)
            nodes = columns, levels
        gathered = comm.gather(places)
        with together(comm):
            matrix = self._onto(np.vstack(gathered), quantity, at_points, matrix) if source else None
        record = fd.Function((fd.VectorFunctionSpace if shape else fd.FunctionSpace)(mesh, element), name=name)
        ends = np.cumsum([len(each) for each in gathered or ()])

        def read(index: int) -> Function:
            with together(comm):
                parts = np.split(_carried(matrix, getattr(source, name)(index)), ends[:-1]) if source else None
            values = comm.scatter(parts)[nodes].reshape(internals.data(record).shape)
            internals.set_data(record, self._tangent(values, places) if shape and self._sphere else values)
            return record

        times = [0.0] if times is None else times
        series = Series(times, read, period=_FOR_EVER if len(times) == 1 else None)
        records_of(series).files = comm.bcast(source.water.files.paths if source else None)
        return series

    def _onto(self, targets: Array, quantity: Quantity, at_points: bool, matrix: Sparse) -> Sparse:
        assert self._source
        if not (made := self._made):
            return self._source.onto_points(targets, quantity)
        return matrix[nearest(made.points if at_points else made.points[made.cells].mean(axis=1), targets)[1][:, 0]]

    def _tangent(self, vectors: Array, places: Array) -> Array:
        assert self._sphere
        up = (places - self._sphere.centre) / self._sphere.radius
        return vectors - up * (vectors * up).sum(axis=1, keepdims=True)


def _element(mesh: Mesh, at_points: bool, name: str) -> Element:
    """Return the scalar element of a quantity. In layers a diffusivity lies on the faces between them."""
    flat = internals.base_mesh(mesh) if mesh.extruded else mesh
    element = fd.FiniteElement("CG", flat.ufl_cell(), 1) if at_points else discontinuous_space(flat, 0).ufl_element()
    upward = fd.FiniteElement("CG", "interval", 1) if name == "diffusivity" else fd.FiniteElement("DG", "interval", 0)
    return fd.TensorProductElement(element, upward) if mesh.extruded else element


def _carried(matrix: Sparse, values: Array) -> Array:
    return np.reshape(matrix @ values.reshape(len(values), -1), (matrix.shape[0], *values.shape[1:]))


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


def _around(mesh: Mesh, crs: Crs) -> list[float] | None:
    """Return a region that holds the mesh, and the file's points beside it."""
    low, high = extent(mesh.comm, internals.data(mesh.coordinates), 0)
    reach = max(_AROUND * (high - low).max(), 1e5)
    lon, lat = transformed(crs, LONLAT, *np.meshgrid(*np.linspace(low - reach, high + reach, 21).T))
    lon = (lon - lon[10, 10] + 180) % 360 - 180 + lon[10, 10]
    return [lon.min(), lon.max(), lat.min(), lat.max()] if np.ptp(lon) < 180 else None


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
