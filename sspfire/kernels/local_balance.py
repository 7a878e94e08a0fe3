"""Local substeps for a system that measures its CFL numbers. docs/steps.md has the scheme.

The levels come from the speeds at the start of a round. If a wave then speeds up beyond what its cell's substep allows,
the cells round that place get finer levels, and the round is taken again.
"""

import numpy as np

from ..aliases import Array
from ..arrays import aligned_zeros
from ..parallel import gather
from ..scheme.discretisation import StageData
from .calls import KernelCalls
from .local import LENGTHS, START, LocalKernel, Reach, greatest_of, levels_for
from .stage import Kernel

USUAL_LEVEL = 5  # A round is as long as 2 to this power substeps of its fastest cell.
_FINEST_LEVEL = USUAL_LEVEL + 2  # A member that needs more takes shorter rounds.
# The rings of cells that take a cell's level: in general, in a member with empty ground, and round a failure.
_AHEAD, _AHEAD_OF_FRONT, _AHEAD_OF_FAILURE = 1, 4, 6
_MOST_RISE = 2  # levels at one try, since what follows a failed stage is unreliable


class BalanceLocalKernel(LocalKernel):
    """Takes one round of every member."""

    def __init__(self, kernel: Kernel, data: StageData) -> None:
        super().__init__(kernel, data)
        scheme, listed = kernel.scheme, self.tables.listed_faces
        self._face_cfl = aligned_zeros(len(listed), scheme.storage.lanes)
        self._cell_share = aligned_zeros(*self._begun.shape)
        self._plan.set(face_cfl=self._face_cfl, cell_share=self._cell_share)
        self._faces_of_cell = np.unique(listed, return_index=True)[1][scheme.faces.of_cell]
        self._has_shares = bool(scheme.diffusions or scheme.reactions)
        self._neighbour = scheme.stencil.neighbour[:, : scheme.cells.owned]
        self._count = sum(scheme.cells.comm.allgather(scheme.cells.owned))

    def round(
        self, calls: KernelCalls, out: Array, state: Array, dt: float, margin: float, limit: float
    ) -> tuple[Array, Array]:
        """Take a round, in substeps that are meant to use `margin` of the CFL limit, and are proved to keep `limit`.

        Returns each member's mean number of substeps, and the factor by which its round is too long, or else 0.
        """
        self._mesh.update(calls.data)
        found = [self._round_of_block(calls, out, state, block, dt, margin, limit) for block in range(len(state))]
        substeps, excess = np.hstack(found)
        return substeps, excess

    def _round_of_block(
        self, calls: KernelCalls, out: Array, state: Array, block: int, dt: float, margin: float, limit: float
    ) -> Array:
        comm = self._scheme.cells.comm
        cfl = self._measured(calls, state, block, dt)
        rings = np.where(gather(comm, (cfl == 0).any(axis=0)).any(axis=0), _AHEAD_OF_FRONT, _AHEAD)
        levels = self._widened(levels_for(np.fmin(cfl / margin, 2.0**40)), rings, _AHEAD_OF_FRONT)
        before, excess = [each.copy() for each in calls.totals()], np.zeros(levels.shape[1])
        while True:
            finest = gather(comm, levels.max(axis=0, initial=0)).max(axis=0)
            excess = np.where((excess == 0) & (finest > _FINEST_LEVEL), 2.0 ** (finest - USUAL_LEVEL), excess)
            levels[:, excess > 0] = 0
            self._face_cfl[:] = self._cell_share[:] = 0
            self._step_block(calls, state, block, levels, 0.0, dt)
            needed = self._needed()
            has_failed = (needed * LENGTHS[levels] > limit) & (excess == 0)
            if not gather(comm, has_failed.any()).any():
                break
            wanted = np.minimum(levels_for(np.fmin(needed / margin, 2.0**40)), finest.astype(np.int8) + _MOST_RISE)
            levels = np.maximum(levels, self._widened(wanted * has_failed, _AHEAD_OF_FAILURE, _AHEAD_OF_FAILURE))
            for total, old in zip(calls.totals(), before, strict=True):
                total[:] = old
        out[block] = self._states[START]
        out[block][..., excess > 0] = state[block][..., excess > 0]
        substeps = gather(comm, np.left_shift(1, levels, dtype=np.int32).sum(axis=0, dtype=int)).sum(axis=0)
        return np.array([substeps / self._count, excess])

    def _measured(self, calls: KernelCalls, state: Array, block: int, dt: float) -> Array:
        """Return the CFL numbers [owned cell, lane] of a whole round, at the speeds of its start."""
        cells, everywhere = self._scheme.cells, np.zeros(self._scheme.stencil.slots, dtype=np.int8)
        self._list([Reach(everywhere, everywhere, everywhere, everywhere[: cells.owned])])
        self._states[START] = state[block]
        self._lengths[0, : cells.owned] = 1
        self._face_cfl[:] = self._cell_share[:] = self._begun[:] = 0
        self._c.local_measure(*self._structs(calls), block, dt)
        return self._needed()

    def _needed(self) -> Array:
        cfl = greatest_of(self._face_cfl, self._faces_of_cell)
        return cfl + self._cell_share[: len(cfl)] if self._has_shares else cfl

    def _widened(self, levels: Array, rings: int | Array, most_rings: int) -> Array:
        """Spread each level over some rings of cells, and let it fall by one with each further ring."""
        halo = self._scheme.cells.halo
        for ring in range(most_rings + USUAL_LEVEL - 1):
            around = greatest_of(np.ascontiguousarray(halo.extend(levels.T).T), self._neighbour)
            levels = np.maximum(levels, around - np.asarray(ring >= rings, dtype=np.int8))
        return levels
