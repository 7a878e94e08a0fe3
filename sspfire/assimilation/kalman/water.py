"""How much longer the way from a gauge is by water than it is straight."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import ConvexHull

from ...aliases import Array
from ...arrays import nearest
from ...mesh.cells import Cells
from ...mesh.points import corner_weights, locate
from ...parallel import gather

_ZIGZAG = 1.1  # how much longer than a straight line a way from centre to centre can be in open water
_POINTED = "triangle", "tetrahedron", "prism"  # cells whose neighbours lie in few directions


class WaterPaths:
    """The whole mesh's cells on every rank, in an order that no ranks change."""

    def __init__(self, cells: Cells, periods: Array) -> None:
        self._cells = cells
        self._periods = periods
        neighbour = cells.neighbour[:, : cells.owned]
        mine = cells.points[:, :, : cells.owned].mean(axis=1).T, np.where(neighbour < 0, -1, cells.numbers[neighbour]).T
        centres, neighbours = (np.concatenate(parts) for parts in zip(*cells.comm.allgather(mine), strict=True))
        order = np.lexsort(centres.T)
        place = np.append(np.argsort(order), -1)
        self._centres, self._neighbours = centres[order], place[neighbours[order]]
        self.nodes = place[cells.numbers[: cells.owned]]  # the node of each owned cell
        self._index = np.full(len(centres) + 1, -1)  # of the cells that are being searched

    def nodes_at(self, points: Array) -> Array:
        try:
            located = locate(self._cells.mesh, points)
        except ValueError:  # a function given as of= may have its place anywhere
            return nearest(self._centres, points)[1][:, 0]
        nodes = np.empty(len(points), dtype=int)
        mine = located.mine, self.nodes[corner_weights(self._cells, located)[0]]
        for indices, found in self._cells.comm.allgather(mine):
            nodes[indices] = found
        return nodes

    def detours(self, start: int, ends: Array, reach: float) -> Array:
        """Return how much longer the way through water is than the straight line, from one node to others.

        It is 0 in open water, and infinite if the way is well beyond `reach`.
        """
        near = self._within(start, reach)
        self._index[near] = np.arange(len(near))
        links, ends_among = self._index[self._neighbours[near]], self._index[ends]
        self._index[near] = -1
        if not (self._neighbours[near] < 0).any():
            return np.zeros(len(ends))
        row, face = np.nonzero(links >= 0)
        beside = scipy.sparse.csr_matrix((np.ones(len(row)), (row, links[row, face])), shape=(len(near),) * 2)
        steps = beside + beside @ beside  # longer steps give more directions
        row, column = (steps + beside @ steps if self._cells.shape in _POINTED else steps).nonzero()
        graph = scipy.sparse.csr_matrix((self._distances(near[row], near[column]), (row, column)), shape=beside.shape)
        ways = np.append(dijkstra(graph, indices=0), np.inf)[ends_among]
        return np.maximum(ways / _ZIGZAG - self._distances(start, ends), 0)

    def _within(self, start: int, reach: float) -> Array:
        """Return the nodes that can be reached from `start` without leaving a circle.

        Two more rings of nodes allow for the cells' width.
        """
        rings = [np.array([start])]
        self._index[[start, -1]] = 0
        front, spare = rings[0], 0
        while len(front) or (spare := spare + 1) <= 2:
            beyond = np.unique(self._neighbours[np.concatenate(rings) if spare else front])
            rings.append(ring := beyond[self._index[beyond] < 0])
            self._index[ring] = 0
            front = ring[:0] if spare else ring[self._distances(start, ring) <= _ZIGZAG * reach]
        near = np.concatenate(rings)
        self._index[near] = self._index[-1] = -1
        return near

    def _distances(self, first: Array | int, second: Array) -> Array:
        steps = self._centres[second] - self._centres[first]
        for period in self._periods:
            steps -= np.rint((steps * period).sum(axis=1) / (period @ period))[:, None] * period
        return np.sqrt(np.square(steps).sum(axis=1))


def has_detours(cells: Cells) -> bool:
    """Return whether a mesh has a boundary that is not convex, so that some paths must go round land."""
    face, cell = np.nonzero(cells.neighbour[:, : cells.owned] < 0)
    if cells.dimension == 1 or not gather(cells.comm, len(cell)).any():
        return False
    ends = np.concatenate(cells.comm.allgather(cells.points[:, cells.reference.face_corners[:, face], cell]), axis=-1)
    size = gather(cells.comm, np.linalg.norm(cells.face_normals[:, face, cell], axis=0).sum()).sum()
    return cells.is_surface or not np.isclose(size, ConvexHull(np.hstack([*ends.swapaxes(0, 1)]).T).area, 1e-9, 0)
