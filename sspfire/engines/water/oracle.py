"""Shallow water's stage in NumPy, one member at a time. It and the kernel are each other's oracle in the tests."""

import numpy as np

from ...aliases import Array
from ...mesh.cells import Cells
from ...methods.program import Euler
from ...scheme.budget import Budget
from ...scheme.water import FIRST_TRACER, Forcing
from ...scheme.water.stage import averaged, euler
from ..engine import Request
from ..step import Batch
from .engine import WaterEngine
from .problem import WaterProblem
from .step import Findings, Terms, WaterStep


class NumPyWater(WaterEngine):
    """Needs no compiler of its own."""

    description = "NumPy, because compiled=False"

    def __init__(self, problem: WaterProblem, request: Request) -> None:
        super().__init__(problem, request, Cells(problem.mesh), lanes=1, width=None)

    def begin(self, batch: Batch) -> WaterStep:
        return _NumPyStep(self, batch)


class _NumPyStep(WaterStep):
    """Goes through the members."""

    def update(
        self, stage: Euler | None, state: Array, added: Array | None, target: Array | None, terms: Terms
    ) -> Findings:
        scheme, storage = self.scheme, self.scheme.storage
        budget = np.zeros((len(Budget), storage.variables, self.count))
        found = Findings(np.zeros(self.count), np.zeros(self.count), budget)
        for member, (fraction, extent, begun) in enumerate(self.shares.T):
            x = storage.owned(state, member)[0]
            if stage:
                now = self._forcing(member, np.clip(begun + stage.time * extent, 0, 1))
                q = storage.member(state, member)[0, :, : scheme.cells.count]
                further = 0.0 if added is None else storage.owned(added, member)[0, FIRST_TRACER:]
                amounts = stage.drift * self.batch.dt * fraction, stage.noise * extent
                x, cfl, found.budget[..., member] = euler(scheme, q, now, *amounts, further)
                cfl = np.append(np.nan_to_num(cfl), 0)
                found.cfl[member], found.face[member] = cfl.max(), cfl.argmax()
            if target is not None:
                others = [(weight, storage.owned(other, member)[0]) for weight, other in terms]
                storage.owned(target, member)[0] = averaged(scheme, x, others)
        return found

    def _forcing(self, member: int, elapsed: float) -> Forcing:
        """With arrays [place]."""

        def at_instant(values: Array) -> Array:
            column = values[..., self.indices[member] if values.shape[2] > 1 else 0]
            return column[0] + elapsed * (column[-1] - column[0])

        *arrays, inflow = self.forcing
        now = Forcing._make(
            [*(each if each is None else at_instant(each) for each in arrays), [*map(at_instant, inflow)]]
        )
        return now._replace(bed=np.broadcast_to(now.bed, self.scheme.cells.count))
