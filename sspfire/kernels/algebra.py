"""The loops of algebra.c, on arrays."""

from collections.abc import Sequence

import numpy as np

from ..aliases import Array
from ..parallel import together
from ..scheme.storage import Storage, padded
from .binding import address, bind, c_terms


class Algebra:
    def __init__(self, storage: Storage, width: int) -> None:
        self.storage, self.width, self.pack = storage, width, width // storage.lanes
        cells = storage.cells
        self._area = padded(cells.capacity[: cells.owned], self.pack)
        with together(cells.comm):
            self._c = bind("algebra.c", width, storage.lanes)

    def combine(self, out: Array, source: Array, terms: Sequence[tuple[float, Array]]) -> None:
        self._c.combine(out.size // self.width, address(out), address(source), c_terms(terms))

    def measure(self, state: Array, nodes: Array) -> Array:
        """[minimum or maximum or mass, member]. `nodes` weighs the corners' offsets at each point that is looked at."""
        storage, pack = self.storage, self.pack
        result, nodes = np.empty((3, len(state) * storage.lanes)), np.ascontiguousarray(nodes)
        sizes = len(state), storage.components - 1, storage.slots // pack, len(self._area) // pack
        self._c.measure(*sizes, address(state), address(self._area), address(nodes), address(result))
        return result

    def sum_modes(self, fields: Array, dS: Array, out: Array) -> None:
        blocks = dS.shape[1] // self.storage.lanes
        self._c.sum_modes(blocks, out.shape[1], len(dS), address(fields), address(dS), address(out))
