"""The lists of cells that local.c works through, made anew for every step."""

import ctypes

import numpy as np

from ..aliases import Array
from ..parallel import gather
from ..scheme.levels import Reach, greatest_of, reach
from ..scheme.storage import aligned_zeros
from .binding import struct
from .stage import Kernel, Tiling
from .step_data import StepData
from .tables.tiles import TileTables

_START, _SUM, _STATES = 0, 3, 6  # as in local.c
_NEVER = 2.0  # as the length of a substep, for padding


class LocalKernel:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel, algebra, cells = kernel, kernel.algebra, kernel.stencil.cells
        self._tiling = tiling = Tiling(algebra, kernel.stencil, kernel.physics, kernel.face_order, 2**30)
        assert isinstance(tiling.tables, TileTables)
        self._tables = tiling.tables
        scratch = aligned_zeros(2, *tiling.scratch_shape)
        tiling.mesh.set(scratch=scratch)
        self._c = kernel.compile("local.c", tiling.defines)
        self._states = algebra.storage.allocate(_STATES * algebra.storage.lanes)
        self._lengths = np.full((2, -(-cells.owned // algebra.pack) * algebra.pack, algebra.storage.lanes), _NEVER)
        self._listed = np.zeros((2, 5, max(len(self._tables.slot), self._tables.around.shape[1])), dtype=np.int32)
        self._exchange = ctypes.CFUNCTYPE(None, ctypes.c_int64)(
            lambda k: algebra.storage.exchange(self._states[k : k + 1])
        )
        self._plan = struct("local.c", "Plan")().set(
            row=self._listed.shape[2],
            scratch_size=scratch[0].size,
            owned=cells.owned,
            listed=self._listed,
            own=self._lengths[0],
            visit=self._lengths[1],
            states=self._states,
            exchange=ctypes.cast(self._exchange, ctypes.c_void_p).value or 0,
        )

    def step(self, data: StepData, out: Array, source: Array, levels: Array, dt: float, is_given: Array) -> None:
        """`levels` is [owned cell, member], and `is_given` says which ghosts keep their values."""
        stencil, storage, limiter = self._kernel.stencil, self._kernel.algebra.storage, self._kernel.physics.limiter
        cells, lanes, members = stencil.cells, storage.lanes, levels.shape[1]
        self._tiling.update_rows()
        ghosts = np.array([np.arange(cells.count, stencil.slots), stencil.ghost_cell], dtype=np.int32)
        self._plan.set(ghost=np.ascontiguousarray(ghosts[:, ~is_given]), ghosts=int((~is_given).sum()))
        # Further columns hold each block's finest, since its lanes are visited together.
        levels = np.pad(levels, ((0, 0), (0, -members % lanes)))
        finest = np.maximum.reduce([levels[:, lane::lanes] for lane in range(lanes)])
        first = reach(stencil, limiter, self._tables.uses_corners, np.hstack([levels, finest]))
        second = reach(stencil, limiter, self._tables.uses_corners, first.inner)
        lengths = np.ldexp(1.0, -np.arange(64))
        for block in range(len(source)):
            for row, found in zip(self._lengths, (levels, second.inner), strict=True):
                row[: cells.owned] = lengths[found[:, block * lanes : (block + 1) * lanes]]
            self._list([Reach(*(each[:, levels.shape[1] + block] for each in stage)) for stage in (first, second)])
            self._states[:], self._states[_SUM] = source[block], 0
            self._c.local_step(ctypes.byref(self._tiling.mesh), data.reference, ctypes.byref(self._plan), block, dt)
            out[block] = self._states[_START]

    def _list(self, stages: list[Reach]) -> None:
        tables, pack, cells = self._tables, self._kernel.algebra.pack, self._kernel.stencil.cells
        tile, last = tables.arrays["tile"][0], stages[-1]
        in_halo = last.sloped[cells.owned : cells.count].max(initial=0 if cells.comm.size > 1 else -1)
        shared = int(gather(cells.comm, in_halo).max())
        finest = max(int(last.sloped.max(initial=0)), shared)
        counts = np.zeros((*self._listed.shape[:2], finest + 2), dtype=np.int32)
        for stage, found in enumerate(stages):
            read, inner = found.read[tables.slot], np.pad(found.inner, (0, -cells.owned % pack))
            ranged, sloped = (getattr(found, name)[tables.slot[: tile[name] * pack]] for name in ("ranged", "sloped"))
            vertices = greatest_of(read[:, None], tables.around)[:, 0]
            for index, rows in enumerate([read, ranged, vertices, sloped, inner]):
                packs = np.maximum.reduce([rows[k::pack] for k in range(pack)])
                self._listed[stage, index, : len(packs)] = np.argsort(-packs, kind="stable")
                counts[stage, index] = np.cumsum(np.bincount(packs, minlength=finest + 2)[::-1])[::-1]
        self._plan.set(finest=finest, shared=shared, count=counts)
