"""Places in a mesh: the cell that holds each point, its corners' weights there, and the mesh's periods.

The geometry alone decides, whatever the ranks.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..aliases import Array, Mesh, Numbers
from ..arrays import solved
from ..checks import finite_points, warn_user
from ..parallel import extent, gather, is_first_rank
from . import internals
from .cells import Cells, at_corners, corner_space, has_curved_sides, heights
from .geography import LONLAT, crs_of, transformed, written_lonlat
from .reference import Reference

_OUTSIDE = 1e-4  # as a fraction of a cell's width: what rounded coordinates of a point on the boundary can explain
_OFF_SURFACE = 0.3  # as a fraction of a cell's width, since a sphere bulges beyond its flat cells
_TIED = 1e-9
_MOST_CELLS = 128  # round a vertex
_NEWTON_STEPS = 3


class Located(NamedTuple):
    """Some points, and the cells that hold them."""

    points: Array  # [point, axis], all of them
    mine: Array  # the indices of those that lie in this rank's cells
    cells: Array  # Firedrake's number for each of those
    reference: Array  # [point of mine, axis], within Firedrake's reference cell
    inside: Array  # all points, each moved a hair into its cell


class Outside(ValueError):
    """A point lies outside the mesh, as a gauge on a pier does. `remedy` says how far, and where to move it."""

    def __init__(self, mesh: Mesh, point: Array, others: int) -> None:
        corners = at_corners(mesh, mesh.coordinates).reshape(
            -1, internals.cell_nodes(corner_space(mesh)).shape[1], len(point)
        )
        starts, edges = corners[:, :, None] - point, corners[:, None] - corners[:, :, None]
        shares = np.clip(-(starts * edges).sum(axis=-1) / (edges**2).sum(axis=-1).clip(1e-300), 0, 1)
        ways = (starts + shares[..., None] * edges).reshape(len(corners), corners.shape[1] ** 2, len(point))
        distances = np.linalg.norm(ways, axis=-1)
        mine = np.inf, point.tolist()
        if distances.size:
            cell, way = np.unravel_index(distances.argmin(), distances.shape)
            mine = distances[cell, way], (0.9 * (point + ways[cell, way]) + 0.1 * corners[cell].mean(axis=0)).tolist()
        distance, inside = min(mesh.comm.allgather(mine))
        self.point, self.distance, self.nearest = point, float(distance), np.array(inside)
        place = written_point(inside, 8)
        if crs := crs_of(mesh):
            place += f", which is {written_lonlat(*transformed(crs, LONLAT, *inside[:2]))}"
        self.remedy = f"{distance:.3g}{' m' * bool(crs)} from the nearest water. Check its units, or move it to {place}"
        more = f", and so do {others} more" * bool(others)
        super().__init__(
            f"The point {written_point(point)} lies outside the mesh{more}. It is {self.remedy}, or leave it out."
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ValueError, self.args  # Other ranks receive a plain ValueError.


def written_point(point: Numbers, digits: int = 10) -> str:
    return f"({', '.join(f'{x:.{digits}g}' for x in point)})"


def checked_points(points: Numbers, axes: int) -> Array:
    """Return the user's points as [point, axis], or refuse them."""
    array = finite_points("points", points)
    if array.ndim < 2 and (axes == 1 or array.size in (0, axes)):
        array = array.reshape(-1, axes)
    if array.ndim != 2 or array.shape[1] != axes:
        raise ValueError(
            f"The mesh has {axes} coordinates, but points has the shape {array.shape}. "
            f"Give a list of points, each with {', '.join('xyz'[:axes])}."
        )
    return array


def locate(mesh: Mesh, points: Numbers) -> Located:
    points = checked_points(points, mesh.geometric_dimension)
    _warn_of_degrees(mesh, points)
    point, cell, reference = _candidates(mesh, points)
    space = mesh.coordinates.function_space()
    nodes = internals.data_with_halos(mesh.coordinates).reshape(-1, points.shape[1])[internals.cell_nodes(space)[cell]]

    def placed(reference: Array) -> Array:
        return np.einsum("pn,pna->pa", internals.basis_at(space, reference), nodes) if len(cell) else points[:0]

    centres, widths = nodes.mean(axis=1), np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
    within = _within_cell(mesh, reference)
    nearest = placed(within)
    above = np.linalg.norm(placed(reference) - points[point], axis=1)
    misses = np.linalg.norm(nearest - points[point], axis=1)
    is_in = np.abs(within - reference).max(axis=1, initial=0) <= _OUTSIDE
    if mesh.geometric_dimension > mesh.topological_dimension:  # above a crease, a point is over neither cell
        is_in = (above <= _OFF_SURFACE * widths) & (misses <= 1.25 * above + _OUTSIDE * widths)
    inside = nearest + _TIED * (centres - nearest)
    rows = np.column_stack([point, misses, widths, heights(centres.T), inside])[is_in]
    ranks = mesh.comm.allgather(rows)
    everyone = np.concatenate(ranks)
    if len(lost := np.setdiff1d(np.arange(len(points)), everyone[:, 0].astype(int))):
        raise Outside(mesh, points[lost[0]], len(lost) - 1)
    chosen = _choose(points, everyone)
    here = chosen - sum(map(len, ranks[: mesh.comm.rank]))
    mine = np.flatnonzero((here >= 0) & (here < len(rows)))
    return Located(points, mine, cell[is_in][here[mine]], within[is_in][here[mine]], everyone[chosen, 4:])


def _warn_of_degrees(mesh: Mesh, points: Array) -> None:
    """Warn of a point in metres whose numbers are the longitude and the latitude of a place in the mesh.

    A local projection has its origin within the mesh, so such a point is not even outside it.
    """
    suspects = points[(np.abs(points) <= 360).all(axis=1)]
    if not (crs := crs_of(mesh)) or points.shape[1] != 2 or not len(suspects):
        return
    low, high = extent(mesh.comm, internals.data(mesh.coordinates), 0)
    for lon, lat in (suspects.T, suspects.T[::-1]):
        meant = transformed(LONLAT, crs, lon, lat).T
        is_within = ((low <= meant) & (meant <= high)).all(axis=1)
        is_elsewhere = np.abs(meant - suspects).max(axis=1) > _OUTSIDE * (high - low).max()
        if len(found := np.flatnonzero(is_within & is_elsewhere)) and is_first_rank(mesh.comm):
            k = found[0]
            warn_user(
                f"The point {written_point(suspects[k])} is taken in metres, but it looks like degrees. For "
                f"{written_lonlat(lon[k], lat[k])}, give flow.xy(longitude, latitude), which is "
                f"{written_point(meant[k], 7)}."
            )
            return


def _candidates(mesh: Mesh, points: Array) -> tuple[Array, Array, Array]:
    """Return the point, owned cell and reference coordinates of every close pair.

    Firedrake finds one cell at a time.
    """
    reach = 0.3 if mesh.geometric_dimension > mesh.topological_dimension else 3 * _OUTSIDE
    looking, seen = np.arange(len(points)), np.full((len(points), 1), -1)
    found = []
    for _ in range(_MOST_CELLS):
        cell, reference, distance = internals.nearest_cells(mesh, points[looking], seen)
        is_close = (cell >= 0) & (distance <= reach)
        looking, seen = looking[is_close], np.column_stack([seen, cell])[is_close]
        found.append((looking, cell[is_close], reference[is_close]))
        if not any(mesh.comm.allgather(len(looking))):
            break
    point, cell, reference = (np.concatenate(parts) for parts in zip(*found, strict=True))
    is_owned = cell < len(internals.columns_and_layers(mesh)[0])
    return point[is_owned], cell[is_owned], reference[is_owned]


def _within_cell(mesh: Mesh, reference: Array) -> Array:
    cell = mesh.ufl_cell()
    base = cell.sub_cells[0] if mesh.extruded else cell
    within = np.clip(reference, 0, 1)
    if base.is_simplex:
        simplex = within[:, : base.topological_dimension]
        simplex /= np.maximum(simplex.sum(axis=1, keepdims=True), 1)
    return within


def _choose(points: Array, rows: Array) -> Array:
    """Return for each point the row of the highest among its nearest cells."""
    point = rows[:, 0].astype(int)
    misses, widths, height = rows[:, 1:4].T
    least = np.full(len(points), np.inf)
    np.minimum.at(least, point, misses)
    order = np.lexsort((-height, misses > least[point] + _TIED * widths, point))
    return order[np.unique(point[order], return_index=True)[1]]


def corner_weights(cells: Cells, located: Located) -> tuple[Array, Array]:
    """Return the owned cell of each of this rank's points, and the weights [corner, point]."""
    cell = np.argsort(cells.from_cells(np.arange(cells.owned)))[located.cells]
    space = corner_space(cells.mesh)
    if not len(cell):
        return cell, np.empty((cells.corners, 0))
    weights = np.take_along_axis(internals.basis_at(space, located.reference).T, cells.corner_numbers[:, cell], 0)
    grid = 2.0 ** (34 if has_curved_sides(cells.mesh) else 20)  # Firedrake's rounding errors do not survive it
    xi = (np.rint(weights * grid)[:, None] / grid * cells.reference.corners[..., None]).sum(axis=0)
    corners = cells.points[:, :, cell]
    target = located.points[located.mine].T - corners[:, 0]
    for _ in range(0 if has_curved_sides(cells.mesh) else _NEWTON_STEPS + (cells.dimension == 3)):
        xi = xi + _newton_step(cells.reference, corners - corners[:, :1], xi, target)
    weights = np.maximum(cells.reference.basis_at(xi.T)[0].T, 0)
    return cell, weights / sum(weights)


def _newton_step(cell: Reference, corners: Array, xi: Array, target: Array) -> Array:
    """Take a Newton step towards the reference coordinates of some targets.

    Least squares serve for surfaces too. The map is linear along each axis, so differences give its tangents.
    """

    def mapped(xi: Array) -> Array:
        return sum(corners.swapaxes(0, 1) * cell.basis_at(xi.T)[0].T[:, None], np.zeros(target.shape))

    here = mapped(xi)
    tangents = [mapped(xi + step[:, None]) - here for step in np.eye(len(xi))]
    if len(xi) == 3:
        return solved(np.stack(tangents, axis=1), target - here)
    right = [sum(tangent * (target - here)) for tangent in tangents]
    a, b, d = (sum(tangents[i] * tangents[j]) for i, j in ((0, 0), (0, -1), (-1, -1)))
    if len(xi) == 1:
        return np.array(right) / a
    return np.array([d * right[0] - b * right[1], a * right[1] - b * right[0]]) / (a * d - b * b)


def periods(mesh: Mesh) -> Array:
    """Return a mesh's shortest independent periods, as [period, axis].

    They show at a seam, where a vertex has another place in each of its cells.
    """
    axes = mesh.geometric_dimension
    if mesh.coordinates.ufl_element() in fd.H1:
        return np.empty((0, axes))
    places = at_corners(mesh, mesh.coordinates).reshape(-1, axes)
    one_place = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates)
    nodes = internals.cell_nodes(one_place.function_space()).ravel()
    shifts = places - internals.data_with_halos(one_place).reshape(-1, axes)[nodes]
    size = gather(mesh.comm, np.abs(shifts).max(initial=0)).max()
    if size <= 1e-9 * gather(mesh.comm, np.abs(places).max(initial=0)).max():
        return np.empty((0, axes))
    grid = 2.0 ** (np.frexp(size)[1] - 30)  # so that the ranks, which may see other vertices, find the same bits
    found = np.unique(np.concatenate(mesh.comm.allgather(np.unique(np.rint(shifts / grid), axis=0))), axis=0)
    found = np.unique((found[:, None] - found).reshape(-1, axes), axis=0)
    basis: list[Array] = []
    for shift in found[np.argsort(np.linalg.norm(found, axis=1), kind="stable")]:
        if np.linalg.matrix_rank([*basis, shift], tol=2**10) > len(basis):
            basis.append(shift)
    return np.array(basis) * grid
