"""Which side of each cell faces outward. docs/surfaces.md says what that means on an open surface."""

import numpy as np

from ...aliases import Array, Comm
from ...arrays import components
from ...parallel import gather, refuse
from .shape import area_vectors, find_sphere

BRANCHED = "The surface has three or more cells at the edge at {}. Keep one sheet of it, or part the sheets there."
_ONE_SIDED = "The surface cannot be oriented: it has one side only, as a Möbius strip has. Cut it open, as at {}."
_SHEET = 0.7  # the least length of a sheet's mean normal; a hemisphere's is 0.5


def senses(comm: Comm, points: Array, vertices: Array) -> Array:
    """Return 1 for each cell whose corners run anticlockwise seen from outside, else -1.

    `vertices` is [corner, cell].
    """
    corners, count = vertices.shape
    start, end = vertices.ravel().astype(np.int64), np.roll(vertices, -1, axis=0).ravel().astype(np.int64)
    keys = np.minimum(start, end) << 32 | np.maximum(start, end)
    ascends = start < end
    cell = np.tile(np.arange(count), corners)
    places = (points + np.roll(points, -1, axis=1)).reshape(3, -1) / 2
    piece, is_flipped, loose = _agreement(comm, count, cell, keys, ascends, places)
    # Each rank's pieces now agree within themselves, and are joined along their loose edges in the same way.
    counts = comm.allgather(piece.max(initial=-1) + 1)
    piece = piece + sum(counts[: comm.rank])
    edges = piece[cell[loose]], keys[loose], ascends[loose] ^ is_flipped[cell[loose]], places[:, loose]
    gathered = (np.concatenate(parts, axis=-1) for parts in zip(*comm.allgather(edges), strict=True))
    whole, is_turned, _ = _agreement(comm, sum(counts), *gathered)
    sense = np.where(is_flipped ^ is_turned[piece], -1, 1)
    return sense * _outward(comm, points, sense * area_vectors(points), whole[piece], whole.max() + 1)


def _agreement(comm: Comm, count: int, owner: Array, keys: Array, ascends: Array, places: Array) -> tuple[Array, ...]:
    """Return each owner's piece, whether to flip it so that it agrees with its neighbours, and the unshared edges."""
    order = np.argsort(keys)
    same = np.diff(keys[order]) == 0
    refuse(comm, _complaint(BRANCHED, places[:, order[2:][same[1:] & same[:-1]]]))
    first, second = order[:-1][same], order[1:][same]
    # The graph has a node for each side of each owner.
    here, there = owner[first], owner[second] + count * (ascends[first] == ascends[second])
    links = np.array([here, there])
    front, back = components(2 * count, *np.hstack([links, (links + count) % max(2 * count, 1)]))[1].reshape(2, count)
    refuse(comm, _complaint(_ONE_SIDED, places[:, (front == back)[owner]]))
    is_loose = np.ones(len(keys), dtype=bool)
    is_loose[first] = is_loose[second] = False
    return np.unique(np.minimum(front, back), return_inverse=True)[1], front > back, np.flatnonzero(is_loose)


def _outward(comm: Comm, points: Array, normals: Array, piece: Array, pieces: int) -> Array:
    """Return -1 for each cell whose whole piece is to be turned over, and 1 for the others."""

    def totals(rows: Array) -> Array:
        return gather(comm, [np.bincount(piece, row, pieces) for row in np.atleast_2d(rows)]).sum(axis=0)

    centres = points.mean(axis=1)
    areas = np.linalg.norm(normals, axis=0)
    sphere = find_sphere(comm, points)
    area = np.maximum(totals(areas), 1e-300)
    is_global = sphere is not None and not sphere.centre.any()
    offsets = centres if is_global else centres - (totals(areas * centres) / area)[:, piece]
    bulge = totals((offsets * normals).sum(axis=0))[0]
    mean = totals(normals) / area
    upward = np.select(list(np.abs(mean[::-1]) > 1e-6), list(mean[::-1]))
    is_sheet = (np.linalg.norm(mean, axis=0) > _SHEET) | (np.abs(bulge) < 1e-9 * area[0] ** 1.5)
    return np.where(np.where(is_sheet & (not is_global), upward, bulge) < 0, -1, 1)[piece]


def _complaint(message: str, places: Array) -> str | None:
    return message.format("(" + ", ".join(f"{x:.6g}" for x in places[:, 0]) + ")") if places.size else None
