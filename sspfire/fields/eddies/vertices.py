"""The vertices of this rank's cells as a graph. Nothing that is found on it depends on the ranks."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from ...aliases import Array
from ...mesh.faces import Faces
from ...parallel import anywhere


class Vertices:
    """The vertices of this rank's owned cells.

    `ends` is [corner of the face, face], `corners` [corner, owned cell], and `places` [axis, vertex]. In upright
    layers eddies are horizontal, so the places have no height, and the top and the bottom count as no boundary.
    """

    def __init__(self, faces: Faces) -> None:
        self._cells = cells = faces.cells
        self._numbers = np.unique(cells.vertices[:, : cells.owned])
        self.count = len(self._numbers)
        self.corners = np.searchsorted(self._numbers, cells.vertices[:, : cells.owned])
        cell, local = faces.cell_and_face(np.arange(faces.count))
        listed = cells.reference.face_corners[:, local]
        self.ends = np.searchsorted(self._numbers, cells.vertices[listed, cell])
        self.face_points = cells.points[:, listed, cell]  # [axis, corner of the face, face]
        self.is_stirred = ~(cells.is_upright & np.isin(local, cells.reference.face_groups[-1]))  # by face
        self._edges, self._lengths = _edges(self.ends, self.face_points)
        self.around = cells.around[:, self._numbers]
        # A vertex on a seam has several places. The first in order stands for all.
        points = cells.points.reshape(len(cells.points), -1)
        order = np.lexsort(points)
        self.places = points[:, order[np.unique(cells.vertices.ravel()[order], return_index=True)[1][self._numbers]]]
        stirred = np.concatenate(cells.reference.face_groups[: -1 if cells.is_upright else None])
        walls = cells.vertices[cells.reference.face_corners[:, stirred]][:, cells.neighbour[stirred] < 0]
        self.on_boundary = np.isin(self._numbers, walls)
        self.places = self.places[: 2 if cells.is_upright else None]
        # One more node leads to every vertex, by a way as long as the value there.
        rows = np.concatenate([*self._edges, np.full(self.count, self.count)])
        columns = np.concatenate([*self._edges[::-1], np.arange(self.count)])
        lengths = np.concatenate([self._lengths, self._lengths, np.ones(self.count)])
        self._graph = scipy.sparse.csr_matrix((lengths, (rows, columns)), shape=(self.count + 1,) * 2)

    def envelope(self, values: Array) -> Array:
        """Return the greatest field below some positive values whose slope along every edge is at most 1."""
        comm = self._cells.comm
        while anywhere(comm, is_steep := self._is_steep(values)):
            if is_steep:
                self._graph.data[self._graph.indptr[-2] :] = values
                values = dijkstra(self._graph, indices=self.count)[:-1]
            if comm.size > 1:
                everywhere = np.full(len(self._cells.vertex_numbers), np.inf)
                np.minimum.at(everywhere, self._cells.vertices, self._cells.halo.extend(values[self.corners]))
                values = everywhere[self._numbers]
        return values

    def _is_steep(self, values: Array) -> bool:
        first, last = values[self._edges]
        return bool((np.minimum(first, last) + self._lengths < np.maximum(first, last)).any())


def _edges(ends: Array, points: Array) -> tuple[Array, Array]:
    """Return the vertices [first or last, edge] of the faces' edges, and their lengths."""
    if len(ends) == 2:
        return ends, np.sqrt(sum((points[:, 1] - points[:, 0]) ** 2))
    pairs = np.sort([ends.ravel(), np.roll(ends, -1, axis=0).ravel()], axis=0)
    lengths = np.sqrt(sum((np.roll(points, -1, axis=1) - points) ** 2)).ravel()
    kept = np.unique(pairs[0] * (ends.max(initial=0) + 1) + pairs[1], return_index=True)[1]
    kept = kept[pairs[0, kept] != pairs[1, kept]]
    return pairs[:, kept], lengths[kept]
