"""read_terrain: the first rank reads the raster and the shapes, and all ranks make the mesh."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ..aliases import Array, Comm, Shape
from ..checks import positive_number, warn_user
from ..host import machine_memory
from ..mesh import internals
from ..mesh.geography import Crs, checked_projection
from ..mesh.shapes.vectors import read_shape
from ..mesh.tags import keep_names
from ..parallel import together
from .rasters import Grid, averaged, footprint, in_metres, metres_of_height, opened
from .squares import NO_SQUARES, squares_of
from .terrain import Terrain

_BYTES = 4000  # the memory for one cell of a mesh, with a stepper's tables
_BYTES_OF_A_SQUARE = 80  # and for one square of the grid, whether or not it becomes a cell
_ROUNDING = 1e-6  # as a fraction of a square


def read_terrain(
    path: Any, *, cell: float | None = None, area: Any = None, buildings: Any = None,
    boundaries: Mapping[str, Any] | None = None, crs: Any = None, comm: Comm | None = None,
) -> Terrain:  # fmt: skip
    """Make a mesh of squares over a raster of the ground's height, with that height as its bed.

    The Terrain is in metres, whatever the raster's units. A square is kept if its centre has data and lies in the area,
    but not in a building. Each shape is a Shapely geometry in the mesh's coordinates, or the path of a vector file.

    Example:
        land = sspfire.read_terrain("terrain.tif", cell=2, buildings="houses.geojson")

    Args:
        path: a raster in any format that GDAL reads. Only the part under the mesh is read.
        cell: the squares' width in m. The default is that of a pixel.
        area: polygons that the mesh is to stay within.
        buildings: polygons to cut out, whose sides become walls.
        boundaries: a dict of shapes by name. Each names the part of the rim that a line follows or a polygon holds.
        crs: the mesh's projection, which is also the raster's if that has none. The default is the raster's if that is
            in true metres, and otherwise the UTM zone of its middle.
        comm: the ranks that share the mesh. The default is all.
    """
    width = None if cell is None else positive_number("cell", cell)
    projection = None if crs is None else checked_projection(crs)
    if not isinstance(boundaries, Mapping | None) or not all(isinstance(name, str) for name in boundaries or ()):
        raise TypeError(f'boundaries must be a dict of shapes by name, such as {{"river": line}}, not {boundaries!r}.')
    comm = fd.COMM_WORLD if comm is None else comm
    grid, heights, squares = None, None, NO_SQUARES
    with together(comm):
        if comm.rank == 0:
            with opened(path) as raster:
                projection = projection or in_metres(raster)
                within = None if area is None else read_shape(area, projection, "area", dimension=2)
                grid = _grid_over(raster, projection, width, within)
                heights = metres_of_height(raster) * averaged(raster, grid)
            is_ground = np.isfinite(heights) & (within is None or grid.holds(within))
            is_built = _built(grid, buildings)
            if not (is_ground & ~is_built).any():
                raise ValueError("No square has its centre on open ground with data. Check area and cell, in metres.")
            named = {
                name: read_shape(each, projection, f"boundaries[{name!r}]") for name, each in (boundaries or {}).items()
            }
            squares = squares_of(grid, is_ground, is_built, named)
    shared, names = comm.bcast((grid, squares.names))
    mesh = internals.mesh_from_cells(comm, squares.cells, squares.points, squares.edges, squares.tags)
    keep_names(mesh, names)
    mesh.crs = shared.crs
    return Terrain(mesh, shared, heights)


def _grid_over(raster: Any, crs: Crs | None, width: float | None, area: Shape | None) -> Grid:
    """Return squares that start at the raster's north-west corner, or refuse them if memory cannot hold them."""
    ((west, south), (east, north)), pixel = footprint(raster, crs)
    width = width or pixel
    box = np.array([[0, 0], [east - west, north - south]])  # eastward and southward
    if area is not None:
        left, bottom, right, top = area.bounds
        box = np.clip([[left - west, north - top], [right - west, north - bottom]], 0, box[1])
    if not (box[1] > box[0]).all():
        raise ValueError(
            f"area lies off the raster, which spans x from {west:.7g} to {east:.7g} and y from {south:.7g} to "
            f"{north:.7g}. Check its coordinates: those of a Shapely geometry must be the mesh's."
        )
    first, last = np.floor(box[0] / width + _ROUNDING), np.ceil(box[1] / width - _ROUNDING)
    squares = float(np.prod(last - first))
    cells = squares if area is None else min(squares, area.area / width**2)
    if (needed := _BYTES * cells + _BYTES_OF_A_SQUARE * squares) > (memory := machine_memory()):
        raise MemoryError(
            f"A mesh of {cells:.3g} squares {width:.3g} m wide needs about {needed / 2**30:.3g} GiB, on a machine that "
            f"has {memory / 2**30:.3g} GiB. Give a cell of {2 * width * (needed / memory) ** 0.5:.2g} or more, or cut "
            "out a part with area=."
        )
    columns, rows = np.maximum(last - first, 1).astype(int).tolist()
    return Grid(west + width * first[0], north - width * first[1], width, (rows, columns), crs)


def _built(grid: Grid, buildings: Any) -> Array:
    if buildings is None:
        return np.zeros(grid.shape, dtype=bool)
    if not (is_built := grid.holds(read_shape(buildings, grid.crs, "buildings", dimension=2))).any():
        warn_user(
            "No building holds the centre of any cell, so none is cut out. Check their place, or give a finer cell."
        )
    return is_built
