"""The loops of algebra.c, on arrays."""

from collections.abc import Sequence
from ctypes import byref

import numpy as np

from ..aliases import Array, Sparse
from ..parallel import together
from ..scheme.storage import Storage, padded
from .binding import Struct, address, bind, c_terms, struct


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
        result, nodes = np.empty((3, len(state) * storage.lanes, pack)), np.ascontiguousarray(nodes)
        sizes = len(state), storage.components - 1, storage.slots // pack, len(self._area) // pack
        self._c.measure(*sizes, address(state), address(self._area), address(nodes), address(result))
        return np.array([result[0].min(axis=1), result[1].max(axis=1), result[2].sum(axis=1)])

    def sum_modes(self, fields: Array, dS: Array, out: Array) -> None:
        blocks = dS.shape[1] // self.storage.lanes
        self._c.sum_modes(blocks, out.shape[1], len(dS), address(fields), address(dS), address(out))

    def multiply(self, matrix: Struct, state: Array, out: Array) -> None:
        """out[member] = matrix @ that member's values."""
        self._c.state_to_columns(byref(matrix), len(out), address(state), state[0, ..., 0].size, address(out))

    def differences(self, ends: Array, psi: Array, out: Array) -> None:
        """out[block, face, lane] = the difference of psi[member] between the face's ends."""
        self._c.differences(out.shape[1], address(ends), len(psi), address(psi), psi.shape[1], address(out))


def c_matrix(matrix: Sparse) -> Struct:
    lengths = np.diff(matrix.indptr)
    is_used = np.arange(lengths.max(initial=0)) < lengths[:, None]
    column, value = np.zeros(is_used.shape, dtype=np.int32), np.zeros(is_used.shape)
    column[is_used], value[is_used] = matrix.indices, matrix.data
    return struct("algebra.c", "Matrix")().set(rows=len(lengths), width=is_used.shape[1], column=column, value=value)
