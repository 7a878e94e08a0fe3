"""The compiled loops that know no equation: sums over states, and flow.c, sweeps.c and eddies.c."""

from collections.abc import Sequence
from ctypes import byref

import numpy as np

from ..aliases import Array, Sparse
from ..arrays import address, aligned_zeros, padded
from ..fields.eddies.modes import EddyModes
from ..parallel import together
from ..scheme.passage import Exposed
from ..scheme.storage import Storage
from .binding import bind, struct
from .tables.common import FaceOrder, Links, by_pack, shared_rows

_EXPOSED_IN_C = np.dtype(struct("passage.h", "Exposed"))


class StateKernels:
    """algebra.c, compiled for one layout of states. It measures states, sums noise modes and extends passages."""

    def __init__(self, storage: Storage, width: int) -> None:
        self.storage = storage
        self.width = width
        self.pack = width // storage.lanes
        with together(storage.cells.comm):
            self.c = bind("algebra.c", width, storage.lanes)


def exposed_in_c(exposed: Sequence[Exposed], block: int = 0) -> Array:
    """Return an array of passage.h's structure, which points at the states from one block of members on."""
    rows = [(above, *(address(state[block:]) for state in states)) for above, *states in exposed]
    return np.array(rows, dtype=_EXPOSED_IN_C)


class FlowKernel:
    """The compiled loops that take a state to Poisson's right-hand sides, and a stream function to face fluxes."""

    def __init__(self, algebra: StateKernels, mass: Sparse, ends: Array) -> None:
        """Pack the mass matrix, and the vertices at the two `ends` of each face, as [face, first or last]."""
        lengths = np.diff(mass.indptr)
        self._c = bind("flow.c", algebra.width, algebra.storage.lanes)
        is_used = np.arange(lengths.max(initial=1)) < lengths[:, None]
        column = np.zeros(is_used.shape, dtype=np.int32)
        weight = np.zeros(is_used.shape)
        column[is_used] = mass.indices
        weight[is_used] = mass.data
        weights, kind = shared_rows(by_pack(weight.T, algebra.pack))
        links = Links(algebra.pack, 1)
        self._tables = struct("flow.c", "Tables")().set(
            rows=len(lengths),
            width=is_used.shape[1],
            face_packs=len(ends) // algebra.pack,
            column=links(padded(column.T, algebra.pack)) * algebra.storage.lanes,
            kind=kind,
            weight=weights,
            ends=links(ends.T),
            scattered=links.scattered,
        )

    def right_sides(self, state: Array, variable: int, out: Array) -> None:
        first = address(state[0, variable])
        self._c.right_sides(byref(self._tables), len(out), first, state[0, ..., 0].size, address(out))

    def mix(self, matrix: Array, values: Array, out: Array) -> None:
        """Write matrix @ values[layer, ...] into `out`."""
        matrix = np.ascontiguousarray(matrix)
        self._c.mix(len(matrix), values[0].size, address(matrix), address(values), address(out))

    def differences(self, psi: Array, out: Array) -> None:
        self._c.differences(byref(self._tables), len(psi), address(psi), psi.shape[1], address(out))


class EddyKernel:
    """The compiled loop that takes the increments of one Eddies to each member's face fluxes."""

    def __init__(self, algebra: StateKernels, modes: EddyModes, order: FaceOrder) -> None:
        self._modes = modes
        self._lanes = lanes = algebra.storage.lanes
        with together(algebra.storage.cells.comm):
            self._c = bind("eddies.c", algebra.width, lanes)
        slots, weights = modes.circulation.slots[:, order.face], modes.circulation.weights[:, order.face]
        if len(slots) == 2:  # A difference needs no weights.
            slots, weights = np.where(order.sign > 0, slots, slots[::-1]) * (order.sign != 0), weights[:0]
        self._bumps = struct("eddies.c", "Bumps")().set(
            slots=modes.bumps.shape[0],
            terms=len(weights),
            modes=modes.count,
            places=len(order.face),
            first=modes.bumps.indptr.astype(np.int32, copy=False),
            mode=modes.bumps.indices.astype(np.int32, copy=False),
            bump=modes.bumps.data,
            slot=np.ascontiguousarray(slots.T, np.int32),
            weight=np.ascontiguousarray((weights * order.sign).T),
            stream=aligned_zeros(modes.bumps.shape[0], lanes),
        )

    def write(self, amplitude: Array, dS: Array, parameters: Array, out: Array, is_added: bool) -> None:
        increments = padded(self._modes.increments(dS, parameters).T, self._lanes)
        by_block = np.ascontiguousarray(increments.reshape(len(increments), -1, self._lanes).swapaxes(0, 1))
        arrays = map(address, (amplitude, by_block))
        self._c.eddy_fluxes(byref(self._bumps), len(by_block), *arrays, is_added, address(out))


class TridiagonalSolver:
    """Solves level u[j] + coupling (2 u[j] - u[j - 1] - u[j + 1]) = f[j] in every column of an array."""

    def __init__(self, level: Array, coupling: Array, rows: int, is_ring: bool, width: int) -> None:
        """Factorise the systems.

        Beyond the ends u is 0, unless the rows form a ring. A ring of level 0 gets u = 0 in its last row.
        """
        self._c = bind("sweeps.c", width, 1)
        self._rows = rows - is_ring
        self._coupling = coupling
        self._inverse_pivot = inverse = np.zeros((rows, len(level)))
        # Each pivot is carried as its excess over the coupling, since long waves would lose their level in the sum.
        excess = level + coupling
        for row in inverse[: self._rows]:
            row[:] = 1 / (coupling + excess)
            excess = level + coupling * excess * row
        self._response = np.empty(0)
        if is_ring:
            # How far the other rows fall short of 1, if the last is held there.
            shortfall = np.tile(level, (self._rows, 1))
            self.solve(shortfall[None])
            pivot = level + coupling * (shortfall[0] + shortfall[-1])
            self._response = 1 - shortfall
            inverse[-1] = 1 / np.where(pivot == 0, np.inf, pivot)

    def solve(self, values: Array) -> None:
        """Replace the right-hand sides values[member, row, column] by the solutions."""
        addresses = [*map(address, (self._coupling, self._inverse_pivot, self._response))]
        for member in values:
            self._c.sweep(self._rows, member.shape[1], address(member), *addresses)
