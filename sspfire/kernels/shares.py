"""What shares.c needs, and what it finds."""

from ctypes import byref

import numpy as np

from ..aliases import Array
from .binding import address, struct
from .stage import Kernel
from .step_data import StepData
from .tables.common import shared_rows
from .tables.terms import PackedRows


class ShareKernel:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel, physics, cells = kernel, kernel.physics, kernel.stencil.cells
        counts, room = physics.limiter.conditions(kernel.stencil)
        owned, pack = kernel.tiling.tables.owned, kernel.algebra.pack
        rooms, kind = shared_rows(PackedRows([1 / (room * cells.capacity[: cells.owned])], owned, pack).array)
        self._rows = PackedRows([physics.diffusion.rates] if physics.diffusion else [], owned, pack)
        self._place = np.argsort(kernel.tiling.tables.owned, kind="stable")[: cells.owned]
        shapes = len(physics.source.separation.shapes) if physics.source else 0
        defines = kernel.tiling.defines | {"CONDITIONS": len(counts), "SOURCE_SHAPES": shapes}
        self._c = kernel.compile("shares.c", defines, counted_faces=counts)
        self._limits = struct("shares.c", "Limits")().set(inverse_room=rooms, kind=kind, diffusion=self._rows.array)

    def __call__(self, data: StepData, slopes: Array, dt: float, noise: float, margins: Array, by_cell: bool) -> Array:
        """[owned cell, member], or one row with the greatest. `slopes` is [shape, least or greatest, member]."""
        kernel, physics, storage = self._kernel, self._kernel.physics, self._kernel.algebra.storage
        if physics.diffusion:
            self._rows.update([physics.diffusion.rates])
        riemann, diverges = None if physics.flux.is_linear else physics.riemann, physics.flux.keeps != "range"
        blocks, lanes, pack = storage.blocks(data.members), storage.lanes, kernel.algebra.pack
        table = np.zeros((*slopes.shape[:2], blocks * lanes))
        table[..., : data.members] = slopes
        self._limits.set(
            slope=table,
            margin=margins,
            counts_inflow=int(physics.limiter.counts_inflow(riemann, diverges)),
            counts_convergence=int(diverges and physics.ignores_divergence),
        )
        worst, cells = (
            np.empty((blocks, pack, lanes)),
            np.empty((blocks, by_cell * len(self._rows.array) * pack, lanes)),
        )
        structs = byref(kernel.tiling.mesh), data.reference, byref(self._limits)
        self._c.shares(*structs, dt, noise, address(worst), address(cells))
        found = cells.take(self._place, axis=1) if by_cell else worst.max(axis=1, keepdims=True)
        return found.swapaxes(0, 1).reshape(-1, blocks * lanes)[:, : data.members]
