"""What cfl.c needs, and what it finds."""

from ctypes import byref

import numpy as np

from ..aliases import Array
from .binding import address, struct
from .stage import Kernel
from .step_data import StepData
from .tables.common import shared_rows
from .tables.mesh import PackedRows


class CflKernel:
    """Finds the CFL numbers of a kernel's stage."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        scheme = kernel.scheme
        counts, room = scheme.limiter.conditions(scheme.stencil)
        order = kernel.mesh.tables.owned, kernel.algebra.pack
        rooms, kind = shared_rows(PackedRows([1 / (room * scheme.cells.volume[: scheme.cells.owned])], *order).array)
        self._rates = PackedRows(self._diffusion_rates(), *order)
        self._place = np.argsort(kernel.mesh.tables.owned, kind="stable")[: scheme.cells.owned]
        defines = kernel.mesh.defines | {"CONDITIONS": len(counts)}
        self._c = kernel.compile("cfl.c", defines, counted_faces=counts)
        self._limits = struct("cfl.c", "Limits")().set(inverse_room=rooms, kind=kind, diffusion=self._rates.array)

    def __call__(
        self,
        data: StepData,
        state: Array,
        slopes: Array,
        dt: float,
        noise: float,
        margins: Array,
        overrun: float,
        by_cell: bool,
    ) -> Array:
        """[owned cell, member], or one row with the greatest. `slopes` is [shape, least or greatest, member]."""
        scheme = self._kernel.scheme
        self._rates.update(self._diffusion_rates())
        blocks, lanes = scheme.storage.blocks(data.members), scheme.storage.lanes
        table = np.zeros((*slopes.shape[:2], blocks * lanes))
        table[..., : data.members] = slopes
        self._limits.overrun = overrun
        self._limits.set(slope=table, margin=margins, state=address(state))
        self._limits.set(counts_inflow=int(scheme.counts_inflow), counts_convergence=int(scheme.counts_convergence))
        worst = np.empty((blocks, self._kernel.algebra.pack, lanes))
        cells = np.empty((blocks, by_cell * len(self._rates.array) * self._kernel.algebra.pack, lanes))
        structs = byref(self._kernel.mesh.struct), data.reference, byref(self._limits)
        self._c.cfl_numbers(*structs, dt, noise, address(worst), address(cells))
        found = cells.take(self._place, axis=1) if by_cell else worst.max(axis=1, keepdims=True)
        return found.swapaxes(0, 1).reshape(-1, blocks * lanes)[:, : data.members]

    def _diffusion_rates(self) -> list[Array]:
        """A variable that does not diffuse has a gain of 0, so any rates will do for it."""
        scheme = self._kernel.scheme
        first = next(iter(scheme.diffusions.values()), None)
        return [scheme.diffusions.get(v, first).rates for v in range(scheme.storage.variables)] if first else []
