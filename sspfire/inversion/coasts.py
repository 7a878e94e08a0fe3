"""Which of a mesh's boundaries are outer walls and which islands."""

import numpy as np

from ..aliases import Array
from ..arrays import components
from ..mesh.cells import Cells

OPEN_WATER, OUTER_WALL = -2, -1


def coasts(cells: Cells, piece: Array) -> tuple[int, Array, set[int]]:
    """Return the number of islands, each vertex's island (or OPEN_WATER or OUTER_WALL), and the pieces with walls.

    A piece's outer wall is its widest. Of a channel's two walls it is the lower, or the left, whatever their shapes.
    """
    face, cell = np.nonzero(cells.neighbour[:, : cells.owned] < 0)
    corners = cells.reference.face_corners[:, face]
    local = cells.vertices[corners, cell]
    gathered = cells.comm.allgather((cells.vertex_numbers[local], piece[local[0]], cells.points[:, corners, cell]))
    ends, edge_piece, points = (np.concatenate(parts, axis=-1) for parts in zip(*gathered, strict=True))
    kind = np.full(len(cells.vertex_numbers), OPEN_WATER)
    if not ends.size:
        return 0, kind, set()
    numbers, ends = np.unique(ends, return_inverse=True)
    ends = ends.reshape(2, -1)
    count, coast = components(len(numbers), *ends)
    low, high = np.full((count, len(points)), np.inf), np.full((count, len(points)), -np.inf)
    np.minimum.at(low, coast[ends], points.transpose(1, 2, 0))
    np.maximum.at(high, coast[ends], points.transpose(1, 2, 0))
    coast_piece = np.empty(count, dtype=int)
    coast_piece[coast[ends[0]]] = edge_piece
    width = np.linalg.norm(high - low, axis=1)
    # With the water on its left, a coast that does not close runs east if it is a lower wall, and south if a left one.
    east, north = (np.bincount(coast[ends[0]], axis[1] - axis[0], count) for axis in points[:2])
    is_lower = np.where(np.abs(east) >= 1e-6 * width, east, -north) > 1e-6 * width
    corner = np.round(low.T / width.max(), 9) if cells.is_surface else low.T
    order = np.lexsort([*corner, -np.round(width / width.max(), 9), ~is_lower])
    is_island = np.ones(count, dtype=bool)
    is_island[order[np.unique(coast_piece[order], return_index=True)[1]]] = False
    island = np.full(count, OUTER_WALL)
    island[order[is_island[order]]] = np.arange(is_island.sum())
    on_coast = np.isin(cells.vertex_numbers, numbers)
    kind[on_coast] = island[coast[np.searchsorted(numbers, cells.vertex_numbers[on_coast])]]
    return int(is_island.sum()), kind, set(edge_piece.tolist())
