"""Run the stages of a hyperbolic system in NumPy, one member at a time. It needs no C compiler."""

import numpy as np

from ....aliases import Array, Numbers
from ....methods.program import Instruction
from ....scheme.budget import Budget, through_boundary
from ....scheme.stages.convex import AdmissibleSet, scaled
from ....scheme.stages.hyperbolic import GREATEST_SHARE, FaceFluxes
from ....scheme.terms.reactions import reacted
from ....systems.hyperbolic import FaceData
from ...forcing.hyperbolic.data import HyperbolicData
from ...step import Batch, Register
from ..step import FiniteVolumeStep, Measured, StepContext


class HyperbolicBackend:
    """Calls the system's pointwise methods with whole arrays."""

    why_not_local: str | None = "the stages run in NumPy"

    def __init__(self, context: StepContext, reason: str | None) -> None:
        self._context = context
        self.description = f"NumPy, because {reason}"
        self.work = 2 * context.store.size

    def begin(self, batch: Batch) -> FiniteVolumeStep:
        return _HyperbolicStep(self._context, batch)


class _HyperbolicStep(FiniteVolumeStep):
    """A step that goes through the members in turn. A member's `values` are [component, variable, slot]."""

    def __init__(self, context: StepContext, batch: Batch) -> None:
        super().__init__(context, batch)
        assert isinstance(self.forcing.own, HyperbolicData)
        self._own = self.forcing.own
        nothing = np.zeros((len(batch.dS), 1))
        self._eddies = sum((each.fluxes(batch.dS, batch.parameters) for each in self.scheme.eddies), nothing)
        self._measured = np.zeros((len(Measured._fields), len(self.program.instructions), len(batch.dS)))

    def update(self, stage: Instruction, registers: list[Register]) -> Numbers:
        storage, members = self.scheme.storage, len(self.batch.dS)
        state, target = registers[stage.input].state, registers[stage.target].state
        budget = np.zeros((len(Budget), storage.variables, members))
        for member in range(members):
            x = storage.owned(state, member)
            if stage.euler:
                amounts = stage.euler.drift * self.batch.dt, stage.euler.noise
                x, budget[..., member], found, outflows = self._euler(state, member, *amounts)
                self.note_outflows(stage, member, outflows)
            x = x + sum(weight * (storage.owned(registers[k].state, member) - x) for weight, k, _ in stage.terms)
            storage.owned(target, member)[:] = x
            if stage.euler:
                is_unexplained = ~self._admissible(member).holds(x[0]) & ~(found.cfl + found.share > 1)
                cfl, share = np.where(is_unexplained, GREATEST_SHARE, found.cfl), np.fmin(found.share, GREATEST_SHARE)
                self._note(stage.number, member, found._replace(cfl=cfl, share=share))
        return budget if self.is_open else 0.0

    def limit(self, state: Array, t: float) -> None:
        scheme = self.scheme
        if not scheme.limits_stages:
            return
        scheme.storage.exchange(state)
        for member in range(len(self.batch.dS)):
            means, values = scheme.storage.member(state, member)[0], scheme.storage.owned(state, member)
            for v in range(len(means) * scheme.limiter.is_limited):
                reachable = self.trace_interval[:, v, member]
                values[1:, v] = scheme.limiter.limited(scheme.stencil, means[v], values[1:, v], reachable)
            values[1:] = scaled(self._admissible(member).limiting_factor(values[0], [*values[1:]]), values[1:])

    def measure_cfl(self, state: Array, dt: float, noise: float) -> None:
        for member in range(len(self.batch.dS)):
            self._note(0, member, self._euler(state, member, dt, noise)[2])

    def take_measured(self) -> Measured:
        measured, self._measured = self._measured, np.zeros_like(self._measured)
        return Measured(*measured)

    def _numbers(self, member: int) -> Array:
        return self._own.coefficients.numbers(self.batch.parameters[:, [member]])[:, 0]

    def _admissible(self, member: int) -> AdmissibleSet:
        return AdmissibleSet(self._own.system, self._numbers(member))

    def _note(self, stage: int, member: int, by_cell: Measured) -> None:
        if len(cfl := np.fmin(by_cell.cfl, 1e300)):
            found = cfl.max(), by_cell.face[cfl.argmax()], np.fmin(by_cell.share, 1e300).max(), by_cell.limited
            self._measured[:, stage, member] = found

    @np.errstate(all="ignore")
    def _euler(self, state: Array, member: int, dt: float, noise: float) -> tuple[Array, Array, Measured, Array]:
        """Return one member's stage, its budget, and what it has measured in each owned cell."""
        scheme, batch, owned = self.scheme, self.batch, self.scheme.cells.owned
        scheme.fill_ghosts(state[member : member + 1], self.data.flow.ghost_values)
        values, volumes = scheme.storage.member(state, member), scheme.cells.volume[:owned]
        fraction = np.broadcast_to(batch.fraction, len(batch.dS))[member]
        amounts = fraction * np.append(dt, noise * batch.dS[member, : scheme.listed_modes])
        of_fluxes, of_sources = np.split(amounts, [1 + scheme.flux_modes])
        data = FaceData(
            amounts[[*self._own.system.declared.fluxes]], self._numbers(member), [*self.data.flow.face_fields]
        )
        terms, for_stability = np.zeros(values[..., :owned].shape), np.zeros(owned)
        with self.forcing.varying.set_to(batch.parameters[:, member]):
            carried = self._own.flux.at(dict(enumerate(of_fluxes)), 0.0, 1) + fraction * noise * self._eddies[member]
            if reactions := scheme.reactions:
                weights, kept = dict(enumerate([amounts[0], *of_sources])), self.bounds.checked[..., member]
                terms += reacted(scheme.stencil, reactions, weights, values[..., :owned], kept).swapaxes(0, 1)
                stiffness = self.kinetics(state, member).stiffness(weights)
                for_stability += stiffness / self.context.margins.source
        moved = FaceFluxes(scheme, data, carried).transport(values)
        budget, outflows = through_boundary(-moved.flux[:, scheme.faces.boundary]), scheme.faces.outward(moved.flux)
        budget[Budget.SOURCES] = terms[0] @ volumes
        gains = amounts[0] * self.forcing.diffusivities(batch.parameters[:, [member]])[:, 0]
        for v, diffusion in scheme.diffusions.items():
            entering = diffusion.inflows(values[0, v, : scheme.stencil.slots])[0]
            terms[0, v] += gains[v] * entering.sum(axis=0) / volumes
            outflows[v] -= gains[v] * entering
            if scheme.storage.degree:
                terms[1:, v] += gains[v] * diffusion.relaxation(values[:, v])
        for_stability += np.max([np.zeros(owned), *(gains[v] * d.rates for v, d in scheme.diffusions.items())], axis=0)
        share = np.zeros(owned)
        is_unbalanced = len(data.fields) or bool(self._own.flux.divergent_modes)
        if scheme.reactions or scheme.diffusions or is_unbalanced:
            change = terms[0] + moved.unbalanced if is_unbalanced else terms[0]
            share = np.maximum(for_stability, self._admissible(member).share_of_change(values[0, :, :owned], change))
        found = Measured(moved.cfl, scheme.faces.of_cell[0], share, np.array(moved.limited))
        return values[..., :owned] + (moved.change + terms), budget, found, outflows
