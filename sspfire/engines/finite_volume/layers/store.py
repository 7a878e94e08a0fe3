"""Hold the members of an equation in layers, with what each has deposited."""

from functools import cached_property, reduce

import numpy as np

from ....aliases import Array
from ....mesh.cells import Cells
from ....mesh.layers.columns import Columns
from ..deposits.store import DepositStore


class LayeredStore(DepositStore):
    """The store of a conservation law on an extruded mesh, whose deposit is what has settled under each column."""

    deposit_name = "deposited"

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.storage.cells, "A depth")

    def with_heights(self, points: Array, depths: Array, t: float) -> Array:
        film = float((self._tide.film / self.storage.cells.volume).max(initial=0)) if self._tide else 0.0
        return self.columns.with_heights(points, depths, self.volumes_at(t), film * self.columns.follows_terrain)

    def depth_means(self, state: Array) -> Array:
        means, cells = state.copy(), self.columns.cells
        means[:, :, 0, cells] = reduce(np.add, (state[:, :, 0, layer] for layer in cells))[:, :, None] / len(cells)
        return means

    def _flat_cells(self) -> tuple[Cells, Array]:
        return self.columns.flat, self.columns.cells[0, self.columns.of_flat]
