"""The polygons in which the cells of two flat meshes overlap, and the matrices that follow from them."""

from functools import cached_property

import numpy as np
import scipy.sparse
import shapely

from ..aliases import Array, Mesh, Sparse
from ..arrays import nearest
from ..mesh import internals
from ..mesh.cells import Cells, check_mesh, is_surface
from ..parallel import RowExchange, anywhere, gather

_KEPT = "_sspfire_overlaps"  # the attribute of a source mesh that holds its overlaps with other meshes
_MOST_KEPT = 4
_TOUCHING = 1e-11  # as a fraction of a cell's width
_LEAST_COMMON = 0.75  # the share of each mesh's area that the other must cover
_BATCH = 2**15  # triangles
# Dunavant's rule of degree 4, which integrates the product of two bilinear functions on a parallelogram.
_RULE = (0.445948490915965, 0.223381589678011), (0.091576213509771, 0.109951743655322)
_POINTS = np.array([np.roll([1 - 2 * a, a, a], k) for a, _ in _RULE for k in range(3)])
_WEIGHTS = np.repeat([weight for _, weight in _RULE], 3) / (3 * sum(weight for _, weight in _RULE))


def overlaps_of(source: Mesh, target: Mesh) -> "Overlaps":
    """Return the overlaps of two meshes, which are found only once unless one of them moves."""
    known = [each for each in vars(source).get(_KEPT, []) if each.target.mesh is target and each.is_current()]
    others = [each for each in vars(source).get(_KEPT, []) if each.target.mesh is not target]
    found = known[0] if known else Overlaps(source, target)
    setattr(source, _KEPT, [found, *others][:_MOST_KEPT])
    return found


class Overlaps:
    """The overlaps of this rank's target cells with the source cells of any rank, which `fetch` brings here.

    A target cell that nothing overlaps is given the nearest source cell.
    """

    def __init__(self, source: Mesh, target: Mesh) -> None:
        _check_pair(source, target)
        self.source, self.target = Cells(source), Cells(target)
        self._coordinates = [internals.data(each.coordinates).copy() for each in (source, target)]
        comm = target.comm
        origin = gather(comm, _polygons(self.target).min(axis=(0, 1), initial=np.inf)).min(axis=0)
        theirs, self._mine = _polygons(self.source) - origin, _polygons(self.target) - origin
        margin = sum(gather(comm, np.ptp(each, axis=1).max(initial=0)).max() for each in (theirs, self._mine))
        boxes = gather(comm, [self._mine.min((0, 1), initial=np.inf), self._mine.max((0, 1), initial=-np.inf)])
        centres = theirs.mean(axis=1)
        ranks, self._sent = np.nonzero(
            [((centres > low - margin) & (centres < high + margin)).all(1) for low, high in boxes]
        )
        self._exchange = RowExchange(comm, ranks)
        self._theirs = self._exchange.forth(theirs[self._sent])

        self._pairs, self._pair_of, self._triangles = _intersections(self._mine, self._theirs)
        self._areas = _doubled_area(*self._triangles.swapaxes(0, 1)) / 2
        self.covered = np.bincount(self._pairs[0, self._pair_of], self._areas, self.target.owned)
        self._require_common_ground()
        self._lonely = lonely = np.flatnonzero(self.covered <= 0)
        self._nearest = lonely
        if len(lonely):
            self._nearest = nearest(self._theirs.mean(axis=1), self._mine[lonely].mean(axis=1))[1][:, 0]

    def is_current(self) -> bool:
        now = (internals.data(each.mesh.coordinates) for each in (self.source, self.target))
        return not anywhere(self.target.comm, not all(map(np.array_equal, now, self._coordinates)))

    def fetch(self, values: Array) -> Array:
        """Return values[owned source cell, ...] for the source cells that this rank needs."""
        return self._exchange.forth(values[self._sent])

    @cached_property
    def of_means(self) -> Sparse:
        """The matrix [target cell, fetched cell] of the mean over the part of each target cell that is covered."""
        cell, other = self._pairs[:, self._pair_of]
        entries = np.concatenate([self._areas / self.covered[cell], np.ones(len(self._lonely))])
        where = np.concatenate([cell, self._lonely]), np.concatenate([other, self._nearest])
        return scipy.sparse.csr_matrix((entries, where), (len(self._mine), len(self._theirs)))

    @cached_property
    def of_corners(self) -> Sparse:
        """The integrals of products of the two DG1 bases, as [target cell and corner, fetched cell and corner]."""
        mine, theirs = self.target.corners, self.source.corners
        blocks = np.zeros((self._pairs.shape[1], mine, theirs))
        for first in range(0, len(self._areas), _BATCH):
            part = slice(first, first + _BATCH)
            points, (cell, other) = _POINTS @ self._triangles[part], self._pairs[:, self._pair_of[part]]
            weighted = _basis(self._mine[cell], points, mine) * np.outer(self._areas[part], _WEIGHTS)[..., None]
            np.add.at(
                blocks, self._pair_of[part], weighted.swapaxes(1, 2) @ _basis(self._theirs[other], points, theirs)
            )
        starts = np.searchsorted(self._pairs[0], np.arange(len(self._mine) + 1))
        shape = mine * len(self._mine), theirs * len(self._theirs)
        return scipy.sparse.bsr_matrix((blocks, self._pairs[1], starts), shape, blocksize=(mine, theirs))

    @cached_property
    def at_corners(self) -> Sparse:
        """The matrix like `of_corners` that gives a continuous function's values at the target cells' corners.

        A corner beyond the source mesh takes the value at a nearby point on its boundary.
        """
        mine, theirs = self.target.corners, self.source.corners
        cell, other = np.hstack([self._pairs, [self._lonely, self._nearest]])
        weights = _basis(self._theirs[other], self._mine[cell, :mine], theirs).reshape(-1, theirs)
        rows = (mine * cell[:, None] + np.arange(mine)).ravel()
        order = np.lexsort([-weights.min(axis=1), rows])
        best = order[np.unique(rows[order], return_index=True)[1]]
        chosen = np.maximum(weights[best], 0)
        columns = theirs * other[best // mine, None] + np.arange(theirs)
        entries = (
            (chosen / chosen.sum(axis=1, keepdims=True)).ravel(),
            columns.ravel(),
            theirs * np.arange(len(best) + 1),
        )
        return scipy.sparse.csr_matrix(entries, (mine * len(self._mine), theirs * len(self._theirs)))

    def _require_common_ground(self) -> None:
        mine = [self.covered.sum(), *(each.area[: each.owned].sum() for each in (self.source, self.target))]
        common, *areas = gather(self.target.comm, mine).sum(axis=0)
        is_far = not len(self._theirs) and len(self._mine)
        if common < _LEAST_COMMON * max(areas) or anywhere(self.target.comm, is_far):
            raise ValueError(
                f"The two meshes cover different regions: they share {common / areas[0]:.0%} of the first and "
                f"{common / areas[1]:.0%} of the second, so no field can keep both its integral and its range. "
                "Check their coordinates, or use Firedrake's interpolate."
            )


def _check_pair(source: Mesh, target: Mesh) -> None:
    for mesh in (source, target):
        if mesh.topological_dimension > 2 or mesh.extruded or is_surface(mesh):
            raise ValueError(
                "remap needs flat meshes of one or two dimensions. For others, use Firedrake's interpolate."
            )
        check_mesh(mesh)
    if source.topological_dimension != target.topological_dimension:
        raise ValueError("remap needs two meshes of the same dimension, but one is an interval and the other a plane.")
    if source.comm.size != target.comm.size:
        raise ValueError("remap needs two meshes on the same ranks. Make both with the same comm=.")


def _polygons(cells: Cells) -> Array:
    """Return the owned cells' corners [cell, corner, axis], anticlockwise. An interval is given the height 1."""
    points = cells.points[..., : cells.owned].T
    if cells.dimension == 2:
        return points
    return np.stack(np.broadcast_arrays(points[:, [0, 1, 1, 0], 0], [0.0, 0.0, 1.0, 1.0]), axis=-1)


def _intersections(mine: Array, theirs: Array) -> tuple[Array, Array, Array]:
    """Return the pairs [mine or theirs, pair] that overlap, in order, and for their triangles the pair and corners."""
    ours, others = (shapely.polygons(each) if len(each) else np.empty(0, dtype=object) for each in (mine, theirs))
    pairs = shapely.STRtree(others).query(ours)
    pairs = pairs[:, np.lexsort(pairs[::-1])]
    # Shapely's intersection is the slow part, and most pairs lie apart or one within the other.
    found = [_relation(mine[a], theirs[b]) for a, b in np.array_split(pairs, pairs.shape[1] // _BATCH + 1, axis=1)]
    is_apart, holds, is_held = np.hstack(found)
    pairs, holds, is_held = pairs[:, ~is_apart], holds[~is_apart], is_held[~is_apart]
    pieces = np.where(holds, others[pairs[1]], ours[pairs[0]])
    is_cut = ~(holds | is_held)
    pieces[is_cut] = shapely.intersection(ours[pairs[0, is_cut]], others[pairs[1, is_cut]])
    parts, pair_of = shapely.get_parts(pieces, return_index=True)
    points, part_of = shapely.get_coordinates(shapely.get_exterior_ring(parts), return_index=True)
    # Each piece is convex, so it is a fan of triangles round its first point. Its last point is the first again.
    first = np.searchsorted(part_of, part_of)
    second = np.flatnonzero((first[:-2] < np.arange(len(first) - 2)) & (first[:-2] == first[2:]))
    triangles = np.stack([points[first[second]], points[second], points[second + 1]], axis=1)
    areas = _doubled_area(*triangles.swapaxes(0, 1))
    triangles[areas < 0] = triangles[areas < 0, ::-1]
    return pairs, pair_of[part_of[second]][areas != 0], triangles[areas != 0]


def _relation(a: Array, b: Array) -> Array:
    """Return whether each pair of convex polygons lies apart, whether the first holds the second, and the reverse."""
    is_apart, holds = np.zeros(len(a), dtype=bool), []
    width = np.minimum(*(np.ptp(each, axis=1).min(axis=1) for each in (a, b)))
    for outer, inner in ((a, b), (b, a)):
        start, end = outer[:, :, None], np.roll(outer, -1, axis=1)[:, :, None]
        depth = _doubled_area(start, end, inner[:, None]) / (np.linalg.norm(end - start, axis=3) * width[:, None, None])
        is_apart |= (depth < _TOUCHING).all(axis=2).any(axis=1)
        holds.append((depth > -_TOUCHING).all(axis=(1, 2)))
    return np.array([is_apart, *holds])


def _doubled_area(a: Array, b: Array, c: Array) -> Array:
    """Return twice the signed area of triangles, from their corners [..., axis]."""
    return _cross(b - a, c - a)


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _basis(polygons: Array, points: Array, corners: int) -> Array:
    """Return DG1's basis [polygon, point, corner] at points[polygon, point, axis], in cells with so many corners."""
    first, second, third, *fourth = polygons.swapaxes(0, 1)[:, :, None]
    along, across = second - first, (fourth[0] if fourth else third) - first
    twist = third - second - across if fourth else 0 * along
    s, t = np.full((2, *points.shape[:2], 1), 0.5)
    for _ in range(
        8 if np.abs(twist).max(initial=0) > _TOUCHING * np.abs(along).max(initial=0) else 1
    ):  # Newton's method
        miss = points - first - s * along - t * across - s * t * twist
        by_s, by_t = along + t * twist, across + s * twist
        jacobian = _cross(by_s, by_t)[..., None]
        s, t = s + _cross(miss, by_t)[..., None] / jacobian, t + _cross(by_s, miss)[..., None] / jacobian
        s, t = (np.clip(np.nan_to_num(each), -0.5, 1.5) for each in (s, t))  # far outside, the map may fold
    if corners == 2:
        return np.concatenate([1 - s, s], axis=2)
    return np.concatenate([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t] if fourth else [1 - s - t, s, t], axis=2)
