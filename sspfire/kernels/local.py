"""The lists of cells that local.c works through, made anew for every step.

A cell of level l takes 2^l substeps, and arrays of levels are [slot, member].
"""

import ctypes
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..aliases import Array
from ..arrays import address
from ..host import heed_signals, is_signal_overdue
from ..methods.method import tableaux_of
from ..methods.runge_kutta import SSP22
from ..parallel import gather
from ..scheme.discretisation import StageData
from ..scheme.limiters.limiter import Limiter
from ..scheme.passage import Exposed
from ..scheme.stencil import Stencil
from .algebra import exposed_in_c
from .binding import struct
from .calls import KernelCalls
from .stage import CompiledProgram, Kernel
from .tables.mesh import PackedMesh
from .tables.tiles import TileTables

LOCAL_METHOD = tableaux_of(SSP22())
START, _HALFWAY, _END, _SUM, _LIMITED, _LIMITED_HALFWAY = _STATES = range(6)  # as in local.c
_PASSES = 7
LENGTHS = np.ldexp(1.0, -np.arange(64))  # of the substeps of each level
_NEVER = 2.0  # the length of a substep for padding, which is longer than the step


class Reach(NamedTuple):
    """The finest level at which the inputs of each pass of a stage change."""

    read: Array
    ranged: Array
    sloped: Array
    inner: Array


def levels_for(shares: Array) -> Array:
    """Return the least levels whose substeps bring each CFL number down to 1."""
    fraction, exponent = np.frexp(np.maximum(shares, 1))
    return (exponent - (fraction == 0.5)).astype(np.int8)


def reach(stencil: Stencil, limiter: Limiter, reads_corners: bool, owned_levels: Array) -> Reach:
    """Return the levels for the passes of a stage whose input changes at the `owned_levels`."""
    cells = stencil.cells
    read = cells.halo.extend(owned_levels.T).T
    read = np.concatenate([read, read[stencil.ghost_cell]])
    ranged = sloped = greatest_of(read, stencil.neighbour, read)
    if limiter.reads_second_ring:
        sloped = greatest_of(ranged, stencil.neighbour, ranged)
    if reads_corners:
        by_corners = greatest_of(greatest_of(read, cells.around), cells.vertices, sloped[: cells.count])
        sloped = np.concatenate([by_corners, sloped[cells.count :]])
    return Reach(read, ranged, sloped, greatest_of(sloped, stencil.neighbour[:, : cells.owned], sloped[: cells.owned]))


def greatest_of(levels: Array, table: Array, least: Array | None = None) -> Array:
    """Return for each row of table[k, row] the greatest of the levels that it lists, and of `least`."""
    result = np.zeros((table.shape[1], levels.shape[1]), levels.dtype) if least is None else least.copy()
    for rows in table:
        np.maximum(result, levels.take(rows, axis=0), out=result)
    return result


class LocalKernel:
    """Takes a step in multirate substeps, each cell's as short as it needs."""

    def __init__(self, kernel: Kernel, data: StageData) -> None:
        self._scheme = scheme = kernel.scheme
        self._pack = pack = kernel.algebra.pack
        self._mesh = PackedMesh(scheme, data, kernel.algebra.width, kernel.face_order, 2**30, (2, kernel.scratch_rows))
        assert isinstance(self._mesh.tables, TileTables)
        self.tables = self._mesh.tables
        self._c = kernel.compile("local.c", self._mesh.defines | {"IS_LOCAL": True})
        self._states = states = scheme.storage.allocate(len(_STATES) * scheme.storage.lanes)
        self._program = CompiledProgram(LOCAL_METHOD.program)
        averaged_with = states[_LIMITED if scheme.storage.degree else START]
        self._program.addresses[:] = [*map(address, [*states[:_SUM], averaged_with])]
        self._lengths = np.full((2, -(-scheme.cells.owned // pack) * pack, scheme.storage.lanes), _NEVER)
        self._begun = np.zeros(self._lengths.shape[1:])
        self._mesh.struct.set(constant=kernel.constants)
        longest = max(len(self.tables.slot), self.tables.around.shape[1], len(self.tables.face_cells.T))
        self._listed = np.zeros((2, _PASSES, longest), dtype=np.int32)
        self._exchange = ctypes.CFUNCTYPE(None, ctypes.c_int64)(lambda k: scheme.storage.exchange(states[k : k + 1]))
        self._counts: Array = np.zeros(0, dtype=np.int32)
        self._look_up = ctypes.CFUNCTYPE(None)(self._idle_if_signalled)
        self._plan = struct("local.c", "Plan")().set(
            row=self._listed.shape[2],
            scratch_size=self._mesh.scratch[0].size,
            owned=scheme.cells.owned,
            listed=self._listed,
            own=self._lengths[0],
            visit=self._lengths[1],
            begun=self._begun,
            states=states,
            exchange=ctypes.cast(self._exchange, ctypes.c_void_p).value or 0,
            look_up=ctypes.cast(self._look_up, ctypes.c_void_p).value or 0,
        )

    def step(
        self,
        calls: KernelCalls,
        out: Array,
        state: Array,
        levels: Array,
        t: float,
        dt: float,
        exposed: Sequence[Exposed],
    ) -> None:
        """Take the step from the time t, and extend `exposed` with each cell's substeps.

        `levels` is [owned cell, member]. The state's halo must be filled.
        """
        lanes = self._scheme.storage.lanes
        self._mesh.update(calls.data)
        levels = np.pad(levels, ((0, 0), (0, -levels.shape[1] % lanes)))
        for block in range(len(state)):
            self._plan.set(thresholds=len(exposed), exposed=exposed_in_c(exposed, block))
            self._step_block(calls, state, block, levels[:, block * lanes : (block + 1) * lanes], t, dt)
            out[block] = self._states[START]

    def _step_block(self, calls: KernelCalls, state: Array, block: int, levels: Array, t: float, dt: float) -> None:
        """Take the step for one block, whose levels are [owned cell, lane]."""
        scheme = self._scheme
        first = reach(scheme.stencil, scheme.limiter, self.tables.uses_corners, levels)
        second = reach(scheme.stencil, scheme.limiter, self.tables.uses_corners, first.inner)
        for row, found in zip(self._lengths, (levels, second.inner), strict=True):
            row[: scheme.cells.owned] = LENGTHS[found]
        # A block's lanes are visited together.
        self._list([Reach(*(reduce(np.maximum, each.T) for each in stage)) for stage in (first, second)])
        self._states[:_SUM] = self._states[_LIMITED : _LIMITED + 2 * scheme.storage.degree] = state[block]
        self._states[_SUM] = self._begun[:] = 0
        self._c.local_step(*self._structs(calls), block, t, dt)
        heed_signals(scheme.cells.comm)

    def _structs(self, calls: KernelCalls) -> tuple[object, ...]:
        return ctypes.byref(self._mesh.struct), calls.reference, self._program.reference, ctypes.byref(self._plan)

    def _idle_if_signalled(self) -> None:
        """Empty the kernel's lists if a signal is overdue. It cannot just return, since other ranks await its halo."""
        if is_signal_overdue():
            self._counts[:] = 0

    def _list(self, stages: list[Reach]) -> None:
        tables = self.tables
        pack = self._pack
        cells = self._scheme.cells
        tile = tables.arrays["tile"][0]
        last = stages[-1]
        in_halo = last.sloped[cells.owned : cells.count].max(initial=0 if cells.comm.size > 1 else -1)
        shared = int(gather(cells.comm, in_halo).max())
        finest = max(int(last.sloped.max(initial=0)), shared)
        counts = np.zeros((*self._listed.shape[:2], finest + 2), dtype=np.int32)
        for stage, found in enumerate(stages):
            read = found.read[tables.slot]
            inner = np.pad(found.inner, (0, -cells.owned % pack))
            ranged, sloped = (getattr(found, name)[tables.slot[: tile[name] * pack]] for name in ("ranged", "sloped"))
            vertices = greatest_of(read[:, None], tables.around)[:, 0]
            faces = sloped[tables.face_cells].max(axis=0)
            if len(faces):  # A balance system's traces replace its planes, so those are found again with them.
                ranged[: len(sloped)] = sloped
            interior = int(tile["interior_faces"])
            passes = [read, ranged, vertices, sloped, inner, faces[: interior * pack], faces[interior * pack :]]
            for index, rows in enumerate(passes):
                packs = np.maximum.reduce([rows[k::pack] for k in range(pack)])
                first = interior if index == _PASSES - 1 else 0
                self._listed[stage, index, : len(packs)] = first + np.argsort(-packs, kind="stable")
                counts[stage, index] = np.cumsum(np.bincount(packs, minlength=finest + 2)[::-1])[::-1]
        self._counts = counts
        self._plan.set(finest=finest, shared=shared, count=counts)
