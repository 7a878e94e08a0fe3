"""An outlet at normal depth, where the water leaves at the speed that Manning's formula gives for the bed's slope."""

from functools import reduce

import numpy as np

from ....aliases import Array
from ....scheme.stencil import least_squares
from .arguments import Basin

_SMOOTHINGS = 16  # The slope is averaged over some four cells, since that of one cell of a survey is mostly noise.
_LEAST_SHARE = 0.25  # of the outlet's median slope, so that a local rise in the bed does not dam it
_FLAT = 1e-9


class Outlet:
    """Some boundary faces, which are `chosen` among all of those."""

    def __init__(self, basin: Basin, chosen: Array, name: str) -> None:
        self.chosen = chosen
        self._basin, self._name = basin, name
        self._faces = basin.faces.boundary[chosen]
        self._cells = basin.faces.cells_beside[0, self._faces]
        self._latest: tuple[Array | None, Array] = None, np.empty(0)  # a bed, and its slopes

    def conveyance(self, bed: Array, manning: Array | None) -> Array:
        """Return sqrt(slope) / n, from fields of the form [start or end, cell or 1, member or 1]. Collective."""
        if bed is not self._latest[0]:
            self._latest = bed, np.array([[self._slopes(each) for each in ends.T] for ends in bed]).swapaxes(1, 2)
        n = np.zeros((1, 1, 1)) if manning is None else manning[:, self._cells * (manning.shape[1] > 1)]
        if any(self._basin.cells.comm.allgather(bool((n <= 0).any()))):
            raise ValueError(
                f"The outlet {self._name!r} is at normal depth, which needs friction. Give a positive manning."
            )
        return np.sqrt(self._latest[1]) / n

    def _slopes(self, bed: Array) -> Array:
        """Return how steeply one bed falls towards each face."""
        cells, stencil = self._basin.cells, self._basin.stencil
        heights, neighbour = np.broadcast_to(bed, cells.count), stencil.neighbour
        jumps = (heights[neighbour] - heights) * least_squares(stencil.steps, cells)
        gradient = cells.halo.extend(reduce(np.add, jumps.swapaxes(0, 1))[:, : cells.owned])
        for _ in range(_SMOOTHINGS):
            around = sum(gradient[:, each] for each in neighbour[:, : cells.owned]) / cells.faces_per_cell
            gradient = cells.halo.extend((gradient[:, : cells.owned] + around) / 2)
        slopes = -(gradient[:, self._cells] * self._basin.faces.unit_normals[:, self._faces]).sum(axis=0)
        if not len(falling := np.concatenate(cells.comm.allgather(slopes[slopes > _FLAT]))):
            raise ValueError(
                f"The outlet {self._name!r} is at normal depth, but the bed does not fall towards it anywhere. Give it "
                "a level, or None to let waves out."
            )
        return np.maximum(slopes, _LEAST_SHARE * np.median(falling))
