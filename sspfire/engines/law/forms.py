"""A conservation law's stage for any UFL flux: Firedrake assembles the face fluxes, one member at a time."""

from functools import partial

import numpy as np

from ...aliases import Array, Numbers
from ...bounds import STAGE_ROUNDING
from ...mesh.cells import Cells
from ...mesh.faces import NEGLIGIBLE
from ...methods.stability import Margins
from ...parallel import gather
from ...scheme.limiters.limiter import hull, neighbour_ranges
from ...scheme.riemann import CellFlux, Flux
from ...scheme.sources import sourced
from ...scheme.transport import transport
from ..engine import Step, Terms
from ..watch import Watch
from .engine import MeshEngine
from .model import Model
from .plan import Plan
from .shares import member_shares, share_of_room, value_ranges
from .step import MeshStep
from .store import MeshStore


class FormsEngine(MeshEngine):
    def __init__(self, plan: Plan) -> None:
        super().__init__(Model(plan, Cells(plan.problem.mesh), lanes=1), f"forms, because {plan.reason}")
        self.store = MeshStore(plan.problem.q, self.model.storage)
        self.work, self.why_not_local = 2 * self.store.size, "the stages run as forms"

    def begin(self, dS: Array, watch: Watch) -> Step:
        return _FormsStep(self.model, dS, watch)


class _FormsStep(MeshStep):
    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        self.begin_stage(source, dt, noise, t)
        model, result, gained = self.model, source.copy(), np.zeros((2, len(self.dS)))
        for member, (own_dt, *dS) in enumerate(self._amounts(dt, noise)):
            values, updated = model.storage.member(source, member), model.storage.owned(result, member)
            with model.varying.set_to(self.watch.parameters[:, member]):
                flow = self._flow(member, own_dt)
                H = partial(self._flux, dict(enumerate([own_dt, *dS[: model.flux.modes]])), flow)
                gained[:, member] = self._move(member, H, own_dt, values, updated)
                changes = [updated[0] - values[0, : model.cells.owned]]
                if model.source:
                    weights, owned = dict(enumerate([own_dt, *dS[model.flux.modes :]])), model.cells.owned
                    change = sourced(
                        model.stencil, model.source, weights, values[:, :owned], self.kept_interval[:, member]
                    )
                    updated += change
                    changes.append(change[0])
                    gained[1, member] += change[0] @ model.cells.capacity[:owned]
            if model.is_sampled:
                self._check_room(member, values[0], changes)
        super().combine(out, result, terms)
        self.account(out, source, terms, gained)

    def combine(self, out: Array, source: Array, terms: Terms) -> None:
        super().combine(out, source, terms)
        self.account(out, source, terms)

    def limit(self, state: Array, t: float) -> None:
        model = self.model
        if model.limiter.acts_on_stages:
            model.storage.exchange(state)
            for member, reachable in enumerate(self.watch.reachable.T):
                offsets = model.storage.owned(state, member)[1:]
                offsets[:] = model.limiter.limited(model.stencil, state[member, 0, :, 0], offsets, reachable)

    def solve_flow(self, source: Array) -> None:
        assert self.model.flow
        self._flows = self.model.flow.face_fluxes(source, len(self.dS))

    def cell_shares(self, source: Array, dt: float, noise: float, margins: Margins, by_cell: bool) -> Array:
        model, parameters, shares = self.model, self.watch.parameters, []
        gains = model.diffusion.diffusivity.gains(parameters) if model.diffusion else np.zeros(len(self.dS))
        ranges = value_ranges(model, self.watch, source)
        for member, amounts in enumerate(self._amounts(dt, noise)):
            with model.varying.set_to(parameters[:, member]):
                flow = self._flow(member, amounts[0])
                shares.append(member_shares(model, amounts, flow, ranges[:, member], gains[member], margins))
        return np.transpose(shares)

    def _amounts(self, dt: float, noise: float) -> Array:
        """[member, dt and then dS]"""
        return np.column_stack([np.full(len(self.dS), dt), noise * self.dS]) * np.reshape(self.watch.fraction, (-1, 1))

    def _flow(self, member: int, dt: float) -> Numbers:
        return dt * self._flows[member] if self.model.flow and dt else 0.0

    def _flux(self, weights: dict[int, float], flow: Numbers, u: Array, derivative: int = 0) -> Array:
        return self.model.flux.at(weights, u, derivative) + flow * (u, 1, 0)[derivative]

    def _move(self, member: int, H: Flux, dt: float, values: Array, updated: Array) -> tuple[float, float]:
        """Add transport and diffusion to `updated`. Returns the mass that they bring in, and that they make."""
        model, stencil, owned = self.model, self.model.stencil, self.model.cells.owned
        riemann = None if model.flux.is_linear else model.problem.scheme.riemann
        flux = CellFlux(model.faces, H, values[0, :owned], riemann)
        if not model.flux.is_quadratic and model.keeps == "range" and self._finds_divergence(flux, values[0, :owned]):
            flux = CellFlux(model.faces, H, values[0, :owned], riemann)  # which may now cross the boundary
        # In a divergence-free flow this sum is rounding alone, and leaving it out keeps a constant to the bit.
        spread = np.zeros(owned) if model.keeps == "range" else flux.at_mean.sum(axis=0)
        capacity, means, on_boundary = (
            model.cells.capacity[:owned],
            values[0, : stencil.slots],
            stencil.is_boundary[:, :owned],
        )
        change, leaving = transport(stencil, model.limiter, flux, spread, values)
        updated += change / capacity
        through = -(leaving + flux.at_mean)[on_boundary].sum() if model.is_crossed else 0.0
        if model.ignores_divergence and model.limiter.degree:  # the offsets do not thin out either
            offsets = values[1:, :owned] - (model.cells.mass_shares[:, :owned] * values[1:, :owned]).sum(axis=0)
            updated[1:] += offsets * (flux.speeds.sum(axis=0) / capacity)
        further = None
        if model.diffusion:
            amount = dt * model.diffusion.diffusivity.gains(self.watch.parameters[:, [member]])[0]
            entering, further = model.diffusion.inflows(means)
            updated[0] += amount * entering.sum(axis=0) / capacity
            if model.limiter.degree:
                updated[1:] += amount * model.diffusion.relaxation(values)
            through += amount * entering[on_boundary].sum()
        if self.watch.locally and owned:
            ranges = model.limiter.local_range(stencil, means, self.watch.reachable[:, member])
            self._check_locally(
                member, updated[0] + spread / capacity, ranges if further is None else hull(ranges, further)
            )
        return through, flux.at_mean.sum() if model.ignores_divergence else 0.0

    def _finds_divergence(self, flux: CellFlux, means: Array) -> bool:
        """At a stage's own values, which the flux's samples may have passed over."""
        model, spread = self.model, np.abs(flux.at_mean.sum(axis=0))
        worst = (
            [spread.max(), means[spread == spread.max()].max()] if np.isfinite(spread).all() and len(means) else [0, 0]
        )
        size, u = max(gather(model.cells.comm, worst).tolist())
        if size <= NEGLIGIBLE * model.faces.largest(flux.at_mean) or not model.flux.probe_at(u):
            return False
        model.take_up([model.flux])
        self._admit_data()
        return True

    def _check_room(self, member: int, means: Array, changes: list[Array]) -> None:
        stencil, watch = self.model.stencil, self.watch
        nearby = np.abs(neighbour_ranges(stencil, means[: stencil.slots])[:, : stencil.cells.owned]).max(axis=0)
        rounding, mean = STAGE_ROUNDING * np.maximum(nearby, watch.scale[member]), means[: stencil.cells.owned]
        shares = sum(share_of_room(mean, change, self.kept_interval[:, member], rounding) for change in changes)
        watch.exact_share[member] = np.max(shares, initial=watch.exact_share[member], where=np.greater(shares, 1))

    def _check_locally(self, member: int, carried: Array, ranges: Array) -> None:
        watch, excess = self.watch, np.nan_to_num(np.maximum(ranges[0] - carried, carried - ranges[1]))
        excess[excess <= STAGE_ROUNDING * np.abs(ranges).max(axis=0)] = 0
        if excess.max() > max(watch.stage_tolerance[member], watch.excess[member]):
            watch.excess[member], watch.dof[member] = excess.max(), self.model.storage.dofs[0, excess.argmax()]
