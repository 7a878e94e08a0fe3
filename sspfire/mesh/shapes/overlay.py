"""How much of each cell a shape covers, which cells it holds, and which faces it crosses. Arrays go by owned cell."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...aliases import Array, Mesh, Shape
from ...parallel import extent
from ..cells import Cells
from ..geography import LONLAT, crs_of, transformed, written_lonlat
from ..points import written_point

# Centres are moved this far, as a fraction of the least width, so that none lies on a line that was drawn through it.
_NUDGE = np.array([7.548776662e-7, 5.698402910e-7])
_BEYOND = 1e-4  # as a fraction of the way from a centre to a face: how far outside a line still crosses the boundary
_TREES: WeakKeyDictionary[Cells, Any] = WeakKeyDictionary()


def require_plane(mesh: Mesh, name: str) -> None:
    if (mesh.topological_dimension, mesh.geometric_dimension) != (2, 2):
        raise ValueError(f"{name} needs a flat two-dimensional mesh. On this one, use points.")


def covered(cells: Cells, shape: Shape) -> tuple[Array, Array]:
    """Return the cells that a polygon or a line touches, and its area or its length in each."""
    import shapely

    tree, parts = _tree(cells), shapely.get_parts(shape)
    shapely.prepare(parts)
    part, cell = tree.query(parts, predicate="intersects")
    polygons, touching = tree.geometries[cell], parts[part]
    if shapely.get_dimensions(shape) == 2:
        sizes, is_cut = shapely.area(polygons), ~shapely.contains(touching, polygons)
        sizes[is_cut] = shapely.area(shapely.intersection(polygons[is_cut], touching[is_cut]))
    else:  # Where a line runs along a face, each of its two cells has half.
        whole, along = (shapely.intersection(each, touching) for each in (polygons, shapely.boundary(polygons)))
        sizes = shapely.length(whole) - shapely.length(along) / 2
    totals = np.bincount(cell, sizes, cells.owned)
    return np.flatnonzero(totals > 0), totals[totals > 0]


def holds_centres(cells: Cells, polygon: Shape) -> Array:
    import shapely

    shapely.prepare(polygon)
    return np.asarray(shapely.contains_xy(polygon, *_centres(cells)))


def holds_coast(cells: Cells, polygon: Shape) -> Array:
    """Return whether a polygon holds the middle of any of each cell's faces on the boundary."""
    import shapely

    face, cell = np.nonzero(cells.neighbour[:, : cells.owned] < 0)
    is_held = shapely.intersects_xy(polygon, *_midpoints(cells)[:, face, cell])
    return np.bincount(cell[is_held], minlength=cells.owned) > 0


def crossed_sides(cells: Cells, line: Shape) -> tuple[Array, Array, Array]:
    """Return the cells and their faces whose outflows add up to the flux across a line, and the sign of each.

    The way from a cell's centre to a face's middle crosses the line there. What goes from its left to its right
    counts as positive. So a closed line parts the cells exactly as `holds_centres` does.
    """
    import shapely

    segments = np.concatenate([np.stack([xy[:-1], xy[1:]], axis=1) for xy in map(_points, shapely.get_parts(line))])
    centres, midpoints = _centres(cells), _midpoints(cells)
    reach = 2 * _BEYOND * extent(cells.comm, np.ptp(cells.points[..., : cells.owned], axis=1))[1]
    segment, cell = _tree(cells).query(shapely.linestrings(segments), predicate="dwithin", distance=reach)
    (a, b), centre = segments[segment].transpose(1, 2, 0), centres[:, cell]
    signs = np.zeros((cells.faces_per_cell, cells.owned))
    for row, middle, is_boundary in zip(
        signs, midpoints[..., cell].swapaxes(0, 1), cells.neighbour[:, cell] < 0, strict=True
    ):
        end = middle + _nudge(cells) + _BEYOND * is_boundary * (middle - centre)
        is_met = _is_left(centre, end, a) != _is_left(centre, end, b)
        np.add.at(row, cell, is_met * (1 * _is_left(a, b, centre) - _is_left(a, b, end)))
    face, cell = np.nonzero(signs)
    return cell, face, signs[face, cell]


def as_section(shape: Shape) -> Shape:
    """Return a line, or a polygon's outline. Whatever is closed runs clockwise, so that what enters it is positive."""
    import shapely

    if shapely.get_dimensions(shape) == 2:
        return shapely.orient_polygons(shape, exterior_cw=True).boundary
    lines = shapely.get_parts(shapely.line_merge(shape, directed=True))
    return shapely.multilinestrings(
        [each.reverse() if each.is_closed and shapely.is_ccw(each) else each for each in lines]
    )


def off_the_mesh(cells: Cells, shape: Shape, name: str) -> ValueError:
    """Return the error for a shape that touches no cell. Collective."""
    import shapely

    tree, mine = _tree(cells), (np.inf, [0.0, 0.0])
    if cells.owned:
        (nearest, *_), (distance, *_) = tree.query_nearest(shape, return_distance=True)
        mine = float(distance), _points(shapely.centroid(tree.geometries[nearest]))[0].tolist()
    distance, place = min(cells.comm.allgather(mine))
    crs = crs_of(cells.mesh)
    where = written_lonlat(*transformed(crs, LONLAT, *place)) if crs else written_point(place, 7)
    return ValueError(
        f"{name} lies wholly on land or off the mesh. The nearest water is {distance:.4g}{' m' * bool(crs)} away, at "
        f"{where}. Move it or widen it, and check its coordinates: those of a Shapely geometry must be the mesh's."
    )


def _tree(cells: Cells) -> Any:
    import shapely

    if cells not in _TREES:
        _TREES[cells] = shapely.STRtree(shapely.polygons(cells.points[..., : cells.owned].T))
    return _TREES[cells]


def _points(shape: Shape) -> Array:
    import shapely

    return np.asarray(shapely.get_coordinates(shape))


def _nudge(cells: Cells) -> Array:
    return _NUDGE[:, None] * extent(cells.comm, cells.area[: cells.owned])[0] ** 0.5


def _centres(cells: Cells) -> Array:
    return cells.points[..., : cells.owned].mean(axis=1) + _nudge(cells)


def _midpoints(cells: Cells) -> Array:
    return cells.points[..., : cells.owned][:, cells.reference.face_corners].mean(axis=1)


def _is_left(start: Array, end: Array, point: Array) -> Array:
    return (end[0] - start[0]) * (point[1] - start[1]) > (end[1] - start[1]) * (point[0] - start[0])
