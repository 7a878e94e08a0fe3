"""Shallow water's stage as one compiled kernel, for all members at once."""

from functools import cached_property

import numpy as np

from ...aliases import Array
from ...kernels.binding import Struct
from ...kernels.build import vector_width
from ...kernels.water import WaterKernel
from ...mesh.cells import Cells
from ...mesh.tiling import Tiles
from ...methods.program import Euler
from ...parallel import together
from ...scheme.budget import Budget
from ...scheme.water import Forcing
from ..engine import Request
from ..step import Batch
from .engine import WaterEngine
from .problem import WaterProblem
from .step import Findings, Terms, WaterStep

_PATCH_VALUES = 2048  # with its rings and scratch arrays, a patch then takes under 1 MB
_COST_OVER_CELLS = 2  # of a member, where vectors must be gathered


class CompiledWater(WaterEngine):
    """Holds the kernel."""

    def __init__(self, problem: WaterProblem, request: Request) -> None:
        with together(problem.mesh.comm):
            width = vector_width()
        width = min(problem.mesh.comm.allgather(width))
        lanes = width if -(-request.members // width) * width < _COST_OVER_CELLS * request.members else 1
        cells = Cells(problem.mesh, Tiles(_PATCH_VALUES // lanes, in_rows=lanes == 1))
        super().__init__(problem, request, cells, lanes, width)
        self.kernel = WaterKernel(self.scheme, width)
        self.description = f"compiled, with vectors over {'cells' if lanes == 1 else 'members'}"

    def begin(self, batch: Batch) -> WaterStep:
        return _CompiledStep(self, batch)


class _CompiledStep(WaterStep):
    """Hands each stage to the kernel."""

    engine: CompiledWater
    _prepared: tuple[Forcing, Struct] | None = None

    @cached_property
    def _findings(self) -> Array:
        return np.zeros((3 + 2 * len(self.engine.store.massive), self.shares.shape[1]))

    @property
    def _substep(self) -> Struct:
        if not self._prepared or self._prepared[0] is not self.forcing:
            substep = self.engine.kernel.substep(self.forcing, self.indices, self.shares, self._findings)
            self._prepared = self.forcing, substep
        return self._prepared[1]

    def update(
        self, euler: Euler | None, state: Array, added: Array | None, target: Array | None, terms: Terms
    ) -> Findings:
        amounts = (euler.drift * self.batch.dt, euler.noise, euler.time) if euler else (0.0, 0.0, 0.0)
        self.engine.kernel.stage(self._substep, amounts, state, added, target, terms)
        rows = self._findings[:, : self.count].copy()
        budget = np.zeros((len(Budget), self.scheme.storage.variables, self.count))
        massive = self.engine.store.massive
        budget[Budget.SOURCES, 0] = rows[2]
        budget[Budget.BOUNDARY, massive] = rows[3 : 3 + len(massive)]
        budget[Budget.INFLOW, massive] = rows[3 + len(massive) :]
        return Findings(rows[0], rows[1], budget)
