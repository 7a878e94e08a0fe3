"""The vertices of this rank's cells as a graph. Nothing that is found on it depends on the ranks."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from ...aliases import Array
from ...mesh.faces import Faces
from ...parallel import anywhere


class Vertices:
    """The vertices of this rank's owned cells.

    `ends` is [first or last, face], `corners` [corner, owned cell], and `places` [axis, vertex].
    """

    def __init__(self, faces: Faces) -> None:
        self._cells = cells = faces.cells
        self._numbers = np.unique(cells.vertices[:, : cells.owned])
        self.count = len(self._numbers)
        self.corners = np.searchsorted(self._numbers, cells.vertices[:, : cells.owned])
        self.ends = np.searchsorted(
            self._numbers, cells.vertices[cells.reference.face_corners].reshape(2, -1)[:, faces.inner]
        )
        edges = (np.roll(cells.points, -1, axis=1) - cells.points).reshape(len(cells.points), -1)[:, faces.inner]
        self.lengths = np.sqrt(sum(edges**2))
        self.around = cells.around[:, self._numbers]
        # A vertex on a seam has several places. The first in order stands for all.
        points = cells.points.reshape(len(cells.points), -1)
        order = np.lexsort(points)
        self.places = points[:, order[np.unique(cells.vertices.ravel()[order], return_index=True)[1][self._numbers]]]
        self.on_boundary = np.zeros(self.count, dtype=bool)
        self.on_boundary[self.corners[cells.on_boundary]] = True
        # One more node leads to every vertex, by a way as long as the value there.
        rows = np.concatenate([*self.ends, np.full(self.count, self.count)])
        columns = np.concatenate([*self.ends[::-1], np.arange(self.count)])
        lengths = np.concatenate([self.lengths, self.lengths, np.ones(self.count)])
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
        first, last = values[self.ends]
        return bool((np.minimum(first, last) + self.lengths < np.maximum(first, last)).any())
