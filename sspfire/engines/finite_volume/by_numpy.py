"""Run the stages of a balance system in NumPy, one member at a time. It needs no C compiler."""

import numpy as np

from ...aliases import Array, Numbers
from ...methods.program import Instruction
from ...scheme.budget import Budget
from ...scheme.stages.balance import BalanceStage, StageInput, StageResult
from ..step import Batch, Register
from .step import FiniteVolumeStep, Measured, StepContext


class NumPyBackend:
    """Calls the system's pointwise methods with whole arrays."""

    why_not_local: str | None = "the stages run in NumPy"

    def __init__(self, context: StepContext, reason: str | None) -> None:
        self._context = context
        self._stage = BalanceStage(context.scheme)
        self.description = f"NumPy, because {reason}"
        self.work = 2 * context.store.size

    def begin(self, batch: Batch) -> FiniteVolumeStep:
        return _NumPyStep(self._context, batch, self._stage)


class _NumPyStep(FiniteVolumeStep):
    """Goes through the members in turn."""

    def __init__(self, context: StepContext, batch: Batch, stage: BalanceStage) -> None:
        super().__init__(context, batch)
        self._stage = stage
        self._measured = np.zeros((len(Measured._fields), len(self.program.instructions), len(batch.dS)))

    def update(self, stage: Instruction, registers: list[Register]) -> Numbers:
        storage, euler = self.scheme.storage, stage.euler
        state, target = registers[stage.input].state, registers[stage.target].state
        budget = np.zeros((len(Budget), storage.variables, len(self.batch.dS)))
        for member in range(len(self.batch.dS)):
            q, held = storage.owned(state, member)[0], self._held(state, member)
            if euler:
                amounts = euler.drift * self.batch.dt, euler.noise, euler.time
                result = self._euler(state, member, stage.number, *amounts)
                q, held, budget[..., member] = result.q, result.held, result.budget
                self.note_outflows(stage, member, result.outflows)
            others = [(weight, storage.owned(registers[k].state, member)[0]) for weight, k, _ in stage.terms]
            shifts = (weight * (self._held(registers[k].state, member) - held) for weight, k, _ in stage.terms)
            self._held(target, member)[:] = held + sum(shifts)
            storage.owned(target, member)[0] = self._stage.averaged(q, others)
        return budget if self.is_open else 0.0

    def measure_cfl(self, state: Array, dt: float, noise: float) -> None:
        for member in range(len(self.batch.dS)):
            self._euler(state, member, 0, dt, noise, 0.0)

    def take_measured(self) -> Measured:
        measured, self._measured = self._measured, np.zeros_like(self._measured)
        return Measured(*measured)

    def _held(self, state: Array, member: int) -> Array:
        return self.scheme.storage.member(state, member)[0, :, self.scheme.storage.beds]

    def _euler(self, state: Array, member: int, number: int, dt: float, noise: float, time: float) -> StageResult:
        """Return one member's stage, and note its CFL number. `time` is a share of the substep."""
        batch = self.batch
        assert batch.indices is not None
        shares = batch.fraction, self.extent, self.begun
        fraction, extent, begun = (np.broadcast_to(each, len(batch.dS))[member] for each in shares)
        elapsed = np.clip(begun + time * extent, 0, 1)
        fields = {}
        for name, values in self.fields.items():
            ends = values[..., batch.indices[member] if values.shape[2] > 1 else 0]
            fields[name] = ends[0] + elapsed * (ends[-1] - ends[0])
        gains = dict(enumerate(self.forcing.diffusivities(batch.parameters[:, [member]])[:, 0]))
        intervals, margin = self.bounds.checked[..., member], self.context.margins.source
        given = StageInput(dt * fraction, noise * extent, fields, gains, intervals, margin)
        with self.forcing.varying.set_to(batch.parameters[:, member]):
            result = self._stage.euler(
                self.scheme.storage.member(state, member)[0, :, : self.scheme.cells.count],
                self._held(state, member),
                given,
            )
        cfl = np.append(np.nan_to_num(result.cfl), 0)
        self._measured[:, number, member] = cfl.max(), cfl.argmax(), result.share, 0
        return result
