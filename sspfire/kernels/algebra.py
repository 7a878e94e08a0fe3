"""The loops of algebra.c, on arrays."""

import numpy as np

from ..aliases import Array
from ..parallel import together
from ..scheme.storage import Storage, padded
from .binding import address, bind


class Algebra:
    """Sums over whole states, for vectors of one width."""

    def __init__(self, storage: Storage, width: int) -> None:
        self.storage = storage
        self.width = width
        self.pack = width // storage.lanes
        with together(storage.cells.comm):
            self._c = bind("algebra.c", width, storage.lanes)

    def measure(self, state: Array, nodes: Array, volumes: Array) -> Array:
        """[minimum or maximum or mass, variable, member]. `nodes` weighs the corners' offsets at each point."""
        storage = self.storage
        volumes = padded(volumes[: storage.cells.owned], self.pack)
        nodes = np.ascontiguousarray(nodes)
        result = np.empty((3, len(state), storage.variables, storage.lanes))
        sizes = storage.components - 1, storage.slots // self.pack, len(volumes) // self.pack
        arrays = map(address, (state, volumes, nodes, result))
        self._c.measure(len(state) * storage.variables, *sizes, *arrays)
        return result.swapaxes(1, 2).reshape(3, storage.variables, -1)

    def sum_modes(self, fields: Array, dS: Array, out: Array) -> None:
        blocks = dS.shape[1] // self.storage.lanes
        self._c.sum_modes(blocks, out.shape[1], len(dS), address(fields), address(dS), address(out))
