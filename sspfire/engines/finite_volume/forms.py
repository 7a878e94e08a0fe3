"""Run the stages of a conservation system with any UFL. Firedrake assembles the face fluxes, and NumPy does the rest.

It shares no arithmetic with the kernels, so each is the other's oracle in the tests.
"""

from functools import partial

import numpy as np

from ...aliases import Array, Numbers
from ...bounds import STAGE_ROUNDING, Keeps, joined_ranges
from ...mesh.faces import NEGLIGIBLE
from ...methods.method import Tableaux
from ...methods.program import Instruction
from ...parallel import gather
from ...scheme.budget import Budget, through_boundary
from ...scheme.cfl import volumes_needed, with_margins
from ...scheme.limiters.limiter import TraceLimits, neighbour_ranges
from ...scheme.stages.transport import CellFlux, CentredFlux, transport
from ...scheme.terms.reactions import reacted
from ...scheme.terms.sources import sourced
from ...systems.system import ConservationSystem, Face
from ..forcing.flows import OwnFlow
from ..forcing.transport import TransportData
from ..step import Batch, Register
from .step import FiniteVolumeStep, StepContext


class FormsBackend:
    """Runs a conservation system one member at a time, whatever UFL its flux and its sources hold."""

    why_not_local: str | None = "the stages run as forms"

    def __init__(self, context: StepContext, reason: str | None) -> None:
        self._context = context
        self.description = f"forms, because {reason}"
        self.work = 2 * context.store.size

    def begin(self, batch: Batch) -> FiniteVolumeStep:
        return _FormsStep(self._context, batch)


class _FormsStep(FiniteVolumeStep):
    """A step that goes through the members in turn. A member's `values` are [component, variable, slot]."""

    def __init__(self, context: StepContext, batch: Batch) -> None:
        super().__init__(context, batch)
        scheme = self.scheme
        assert isinstance(self.forcing.own, TransportData)
        assert isinstance(scheme.system, ConservationSystem)
        self._flow, self._flux, self._system = self.forcing.own.flow, self.forcing.own.flux, scheme.system
        self._own = OwnFlow(np.zeros((scheme.system.layers, len(batch.dS), 1)), scheme.storage.allocate(len(batch.dS)))
        nothing = np.zeros((len(batch.dS), 1))
        self._eddies = sum((each.fluxes(batch.dS, batch.parameters) for each in scheme.eddies), nothing)
        self._released = {}  # by variable: [member, owned cell], in unit time
        for v in set(releases.variables) if (releases := scheme.releases) else ():
            assert releases
            is_its = np.equal(releases.variables, v)
            self._released[v] = releases.rates(batch.parameters)[is_its].T @ np.array(releases.tables)[is_its]
        for v, (cells, rates) in releases.own_rates(batch.parameters) if releases else ():
            self._released[v][:, cells] += rates.T

    def update(self, stage: Instruction, registers: list[Register]) -> Numbers:
        scheme = self.scheme
        state = registers[stage.input].state
        x = state.copy()
        gained = np.zeros((len(Budget), scheme.storage.variables, len(self.batch.dS)))
        before, after, averaged = map(self._volumes, stage.elapsed)
        if stage.euler:
            for member, amounts in enumerate(self._amounts(stage.euler.drift * self.batch.dt, stage.euler.noise)):
                scheme.fill_ghosts(state[member : member + 1], self.data.flow.ghost_values)
                with self.forcing.varying.set_to(self.batch.parameters[:, member]):
                    values, updated = scheme.storage.member(state, member), scheme.storage.owned(x, member)
                    gained[..., member], leaving = self._euler(
                        member, amounts, stage.euler.noise, values, updated, before[member], after[member]
                    )
                self.note_outflows(stage, member, leaving)
        x = x[..., : scheme.cells.owned, :]
        # It is volume * q that is averaged.
        weights = (w * (self._volumes(elapsed) / averaged)[:, None, None, :, None] for w, _, elapsed in stage.terms)
        others = (registers[term.register].state[..., : scheme.cells.owned, :] for term in stage.terms)
        average = x + sum(weight * (other - x) for weight, other in zip(weights, others, strict=True))
        registers[stage.target].state[..., : scheme.cells.owned, :] = average
        return gained

    def limit(self, state: Array, t: float) -> None:
        scheme = self.scheme
        if scheme.limiter.acts_on_stages:
            scheme.storage.exchange(state)
            for member, v in np.ndindex(state.shape[:2]):
                offsets = scheme.storage.owned(state, member)[1:, v]
                reachable = self.trace_interval[:, v, member]
                offsets[:] = scheme.limiter.limited(scheme.stencil, state[member, v, 0, :, 0], offsets, reachable)

    def solve_drift(self, state: Array) -> None:
        self._own = self._flow.own_flow(state, self.batch.parameters)

    def predict_cfl(self, state: Array, dt: float, noise: float, tableaux: Tableaux, by_cell: bool) -> Array:
        values = self.value_ranges(state)
        found = []
        for member, amounts in enumerate(self._amounts(dt, noise)):
            with self.forcing.varying.set_to(self.batch.parameters[:, member]):
                found.append(self._member_cfl(state, member, amounts, noise, values[..., member], tableaux))
        return np.transpose(found)

    def _member_cfl(
        self, state: Array, member: int, amounts: Array, noise: float, values: Array, tableaux: Tableaux
    ) -> Array:
        """Return one member's CFL number in each owned cell, for values[low or high, variable] of q."""
        scheme = self.scheme
        low, high = values[0].min(), values[1].max()
        dt, *dS = amounts
        needed = []
        for layer in range(self._system.layers):
            flux, drift = self._flux.in_layer(layer), self._drift(member, layer, dt, noise)
            least, greatest = flux.joint_speeds(dict(enumerate([dt, *dS[: flux.modes]])), low, high)
            speeds = self._system.wave_speeds(self._face_data(dt), (least + drift, greatest + drift))
            needed.append(volumes_needed(scheme, self.data.flow, speeds))
        at_rest, start, end = (
            each[: scheme.cells.owned] for each in (scheme.cells.volume, *map(self.data.flow.volumes.at, (0, 1)))
        )
        least = np.minimum(start, end)
        by_transport = np.max(needed, axis=0) / least
        diffusion = decay = growth = np.zeros(scheme.cells.owned)
        weights = dict(enumerate([dt, *dS[self._flux.modes :]]))
        for v, each in scheme.diffusions.items():
            diffusion = np.maximum(diffusion, self._diffusivity(member, v, dt) * each.rates * (at_rest / least))
        for v, source in scheme.sources.items():
            slopes = source.joint_slopes(weights, *values[:, v])
            decay = np.maximum(decay, -slopes[0].min(axis=0))
            if all(each.is_quadratic for each in scheme.sources.values()):
                growth = np.maximum(growth, slopes[1].max(axis=0))
        if scheme.reactions:
            decay = np.maximum(decay, self.kinetics(state, member).shares(weights))
        decay, growth = np.array([decay, growth]) * (np.maximum(start, end) / least)
        drained = (
            tableaux.program.overrun * np.broadcast_to(self.extent, len(self.batch.dS))[member] * (start / least - 1)
        )
        shares = by_transport, diffusion, decay + drained, np.maximum(decay, growth)
        return with_margins(self.context.margins_of(tableaux), *shares).max(axis=0)

    def _volumes(self, elapsed: float) -> Array:
        """Return the volumes [member, owned cell], once that share of the substep has passed."""
        shares = np.broadcast_to(self.begun + elapsed * self.extent, len(self.batch.dS))
        return np.array([self.data.flow.volumes.at(share)[: self.scheme.cells.owned] for share in shares])

    def _amounts(self, dt: float, noise: float) -> Array:
        """Return each member's dt and then its increments, for one stage of its substep."""
        dS = self.batch.dS[:, : self.scheme.listed_modes]
        return np.column_stack([np.full(len(dS), dt), noise * dS]) * np.reshape(self.batch.fraction, (-1, 1))

    def _drift(self, member: int, layer: int, dt: float, noise: float) -> Numbers:
        """Return the face fluxes that carry q itself, beside the flux: the member's own drift, and its eddies."""
        stirred = noise * np.broadcast_to(self.batch.fraction, len(self.batch.dS))[member] * self._eddies[member]
        return dt * self._own.drift[layer, member] + stirred if dt else stirred

    def _face_data(self, dt: float) -> list[Array]:
        return [dt * each for each in self.data.flow.face_data]

    def _diffusivity(self, member: int, v: int, dt: float) -> float:
        return dt * self.scheme.diffusions[v].diffusivity.gains(self.batch.parameters[:, [member]])[0]

    def _face(self, member: int, layer: int, amounts: Array, noise: float) -> Face:
        """Return the faces of one layer, in a stage with those amounts of dt and of the listed modes."""
        flux, drift = self._flux.in_layer(layer), self._drift(member, layer, amounts[0], noise)
        weights = dict(enumerate(amounts[: 1 + flux.modes]))

        def H(u: Array, derivative: int) -> Array:
            return flux.at(weights, u, derivative) + drift * (u, 1, 0)[derivative]

        return Face(H, self._face_data(amounts[0]), self.scheme.cells.comm)

    def _euler(
        self, member: int, amounts: Array, noise: float, values: Array, updated: Array, before: Array, after: Array
    ) -> tuple[Array, Array]:
        """Add the stage's change to `updated`, between those volumes.

        Returns the budget by variable, and what leaves through each [variable, face of cell, owned cell].
        """
        scheme = self.scheme
        owned = scheme.cells.owned
        dt, *dS = amounts
        face = self._face(member, 0, amounts, noise)
        seen_by_cells = partial(CellFlux, scheme.faces, self._system, scheme.numerical_flux, face, values[0, :, :owned])
        flux = seen_by_cells()
        if not self._flux.is_quadratic and self.data.flow.keeps == Keeps.RANGE and self._finds_divergence(flux, values):
            flux = seen_by_cells()  # The flux may now cross the boundary.
        # In a divergence-free flow this sum is rounding alone, and leaving it out keeps a constant to the bit.
        spread = np.zeros(updated.shape[1:]) if self.data.flow.keeps == Keeps.RANGE else flux.at_mean.sum(axis=1)
        trace_limits = self._trace_limits(member, 0, face, dt, slice(None))
        change, leaving = transport(scheme.stencil, scheme.limiter, flux, spread, values, trace_limits)
        outflows = leaving + flux.at_mean if self.context.watched else np.zeros(leaving.shape)
        for layer in range(1, self._system.layers):
            change[:, [layer]], outflows[[layer]] = self._in_lower_layer(member, layer, amounts, noise, values)
        driven = self._driven(member, amounts, values, change)
        updated += change / after
        volume_gain = values[0, :, :owned] * (after - before)  # A flow that is fitted to the volumes cancels this.
        if scheme.changes_volume and self.data.flow.keeps != Keeps.RANGE:
            updated[0] -= volume_gain / after
            spread = spread + volume_gain
        if (
            scheme.ignores_divergence or scheme.changes_volume
        ) and scheme.limiter.degree:  # offsets thin out as means do
            offsets = values[1:, :, :owned]
            offsets = offsets - (scheme.cells.mass_shares[:, None, :owned] * offsets).sum(axis=0)
            updated[1:] += offsets * (
                (flux.speeds.sum(axis=1) if scheme.ignores_divergence else before - after) / after
            )

        on_boundary = scheme.stencil.is_boundary[:, :owned]
        weights, kept = dict(enumerate([dt, *dS[self._flux.modes :]])), self.bounds.checked[..., member]
        sources = {
            v: sourced(scheme.stencil, s, weights, values[:, v, :owned], kept[:, v]) for v, s in scheme.sources.items()
        }
        if scheme.reactions:
            by_reactions = reacted(scheme.stencil, scheme.reactions, weights, values[..., :owned], kept)
            sources |= {v: by_reactions[v] for v in scheme.reactions.variables}
        gained = np.zeros((len(Budget), scheme.storage.variables))
        made = gained[Budget.SOURCES]
        for v, (old, new) in enumerate(zip(values.swapaxes(0, 1), updated.swapaxes(0, 1), strict=True)):
            if self.data.flow.is_crossed:
                gained[:, v] += through_boundary(-(leaving[v] + flux.at_mean[v])[on_boundary])
            made[v] = flux.at_mean[v].sum() + volume_gain[v].sum() if scheme.ignores_divergence else 0
            means = old[0, : scheme.stencil.slots]
            further = None
            if diffusion := scheme.diffusions.get(v):
                amount = self._diffusivity(member, v, dt)
                entering, further = diffusion.inflows(means)
                new[0] += amount * entering.sum(axis=0) / after
                outflows[v] -= amount * entering
                if scheme.limiter.degree:
                    new[1:] += amount * diffusion.relaxation(old)
                gained[:, v] += through_boundary(amount * entering[on_boundary])
            if self.checks_locally and owned:
                ranges = scheme.limiter.local_range(scheme.stencil, means, self.bounds.reachable[:, v, member])
                ranges = ranges if further is None else joined_ranges(ranges, further)
                self._check_locally(member, v, new[0] + spread[v] / after, ranges)
            changes = [new[0] - means[:owned]]
            if (added := sources.get(v)) is not None:
                new += added * (before / after)
                changes.append(added[0] * (before / after))
                made[v] += added[0] @ before
            if v in self._released:
                new[0] += dt * self._released[v][member] / after
                gained[[Budget.SOURCES, Budget.RELEASED], v] += dt * self._released[v][member].sum()
            if self.context.is_sampled:
                self._check_room(member, v, means, changes)
            if v in driven:
                new += driven[v] / after
                made[v] += driven[v][0].sum()
        return gained, outflows

    def _in_lower_layer(
        self, member: int, layer: int, amounts: Array, noise: float, values: Array
    ) -> tuple[Array, Array]:
        """Return the change times the volumes, and the outflows, of the variable that a layer's own flow carries."""
        scheme, own = self.scheme, slice(layer, layer + 1)
        face, means = self._face(member, layer, amounts, noise), values[0, own, : scheme.cells.owned]
        flux = CellFlux(scheme.faces, self._system, scheme.numerical_flux, face, means)
        limits = self._trace_limits(member, layer, face, amounts[0], own)
        change, leaving = transport(scheme.stencil, scheme.limiter, flux, np.zeros(means.shape), values[:, own], limits)
        return change, leaving + flux.at_mean

    def _driven(self, member: int, amounts: Array, values: Array, carried: Array) -> dict[int, Array]:
        """Return by variable what the couplings and the induced sources add, times the volumes.

        `carried` is what transport adds to every variable.
        """
        scheme, dt = self.scheme, amounts[0]
        induced = scheme.storage.owned(self._own.sources, member) if self._system.induced else np.empty(0)
        driven = {v: dt * induced[:, v] * scheme.cells.volume[: scheme.cells.owned] for v in self._system.induced}
        for k, (target, origin, carries_difference) in enumerate(self._system.couplings):
            own, limits = slice(origin, origin + 1), None
            if not (scheme.limiter.has_maximum_principle or scheme.centres_noise):
                limits = TraceLimits(self.trace_interval[:, own, member], np.ones(1))
            field = self._face_data(dt)[k]
            if carries_difference and (translation := self._flow.translation):
                distances = translation.distances(amounts[None, 1:], self.batch.parameters[:, [member]])[:, 0]
                field = field + sum(map(np.multiply, distances, translation.fields))
            flux, spread = CentredFlux(scheme.faces.outward(field)), np.zeros((1, scheme.cells.owned))
            change = transport(scheme.stencil, scheme.limiter, flux, spread, values[:, own], limits)[0][:, 0]
            driven[target] = driven.get(target, 0) + change - (carried[:, origin] if carries_difference else 0)
        return driven

    def _trace_limits(self, member: int, layer: int, face: Face, dt: float, variables: slice) -> TraceLimits | None:
        """Return what a limiter without a maximum principle needs to know of a member's stage, or None for another."""
        scheme = self.scheme
        if scheme.limiter.has_maximum_principle:
            return None
        zero = np.zeros(scheme.faces.count)
        whole, drift = (np.abs(each.H(zero, 1)) for each in (face, self._face(member, layer, np.array([dt]), 0)))
        share = np.divide(drift, whole, out=np.ones_like(whole), where=whole > 0)
        upwinding = np.minimum(share + whole * scheme.courant_factors(self.data.flow.volumes.start), 1)
        return TraceLimits(self.trace_interval[:, variables, member], upwinding[scheme.faces.of_cell])

    def _finds_divergence(self, flux: CellFlux, values: Array) -> bool:
        """Return whether the flux has a divergence at a stage's own values, which its samples had passed over."""
        spread = np.abs(flux.at_mean.sum(axis=1))
        worst = [0, 0]
        if np.isfinite(spread).all() and spread.size:
            worst = [spread.max(), values[0, :, : self.scheme.cells.owned][spread == spread.max()].max()]
        size, u = max(gather(self.scheme.cells.comm, worst).tolist())
        if size <= NEGLIGIBLE * self.scheme.faces.largest(flux.at_mean) or not self._flux.probe_at(u):
            return False
        self.forcing.take_up([self._flux])
        self.data = self.forcing.latest
        self.widen_bounds()
        return True

    def _check_room(self, member: int, v: int, means: Array, changes: list[Array]) -> None:
        """Note any change whose exact share of the limit is above 1.

        A term's exact share is how much of the way to the interval's end it is about to move a mean.
        """
        mean = means[: self.scheme.cells.owned]
        nearby = np.abs(neighbour_ranges(self.scheme.stencil, means)[:, : len(mean)]).max(axis=0)
        rounding = STAGE_ROUNDING * np.maximum(nearby, self.bounds.scale[v, member])
        low, high = self.bounds.checked[:, v, member]
        rooms = np.maximum(np.where(np.less(changes, 0), mean - low, high - mean), 0)
        shares = (np.abs(changes) / (rooms + rounding + np.finfo(float).tiny)).sum(axis=0)
        worst = self.bounds.unproved[v]
        worst[member] = np.max(np.abs(changes).sum(axis=0), initial=worst[member], where=shares > 1)

    def _check_locally(self, member: int, v: int, carried: Array, ranges: Array) -> None:
        """Note the worst breach of the local maximum principle."""
        excess = np.nan_to_num(np.maximum(ranges[0] - carried, carried - ranges[1]))
        excess[excess <= STAGE_ROUNDING * np.abs(ranges).max(axis=0)] = 0
        if excess.max() > max(self.bounds.stage_tolerance[v, member], self.bounds.breach[member]):
            self.bounds.breach[member] = excess.max()
            self.bounds.breach_dof[member] = self.scheme.storage.dofs[0, v, excess.argmax()]
