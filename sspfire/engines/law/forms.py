"""A conservation law's stage for any UFL flux: Firedrake assembles the face fluxes, one member at a time."""

from functools import partial

import numpy as np

from ...aliases import Array, Numbers
from ...mesh.cells import ONE_TILE
from ...scheme.riemann import CellFlux
from ...scheme.transport import transport
from ..engine import Step, Terms
from ..watch import Watch
from .engine import MeshEngine, MeshStep
from .model import Model
from .problem import Problem
from .store import MeshStore


class FormsEngine(MeshEngine):
    def __init__(self, problem: Problem, reason: str) -> None:
        super().__init__(Model(problem, ONE_TILE, lanes=1), f"forms, because {reason}")
        self.store = MeshStore(problem.q, self.model.storage)
        self.work = 2 * self.store.size

    def begin(self, dS: Array, watch: Watch) -> Step:
        return _FormsStep(self.model, dS, watch)


class _FormsStep(MeshStep):
    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        self.prepare(source, t)
        model, storage, owned = self.model, self.model.storage, self.model.cells.owned
        flows = model.flow.face_fluxes(source, len(self.dS)) if model.flow and dt else None
        solver, result = None if model.flux.is_linear else model.problem.scheme.riemann, source.copy()
        for member, dS in enumerate(self.dS):
            H = partial(self._flux, dict(enumerate([dt, *(noise * dS)])), 0.0 if flows is None else dt * flows[member])
            values = storage.member(source, member)
            flux = CellFlux(model.faces, H, values[0, :owned], solver)
            # In a divergence-free flow this sum is rounding alone, and leaving it out keeps a constant to the bit.
            spread = np.zeros(owned) if model.keeps == "range" else flux.at_mean.sum(axis=0)
            area, updated = model.cells.area[:owned], storage.owned(result, member)
            updated += transport(model.stencil, model.limiter, flux, spread, values) / area
            if self.watch.locally and owned:
                self._check_locally(member, values[0, : model.stencil.slots], updated[0] + spread / area)
        self.combine(out, result, terms)

    def limit(self, state: Array, t: float) -> None:
        model = self.model
        if model.limiter.acts_on_stages:
            model.storage.exchange(state)
            for member, reachable in enumerate(self.watch.reachable.T):
                offsets = model.storage.owned(state, member)[1:]
                offsets[:] = model.limiter.limited(model.stencil, state[member, 0, :, 0], offsets, reachable)

    def _flux(self, weights: dict[int, float], flow: Numbers, u: Array, derivative: int = 0) -> Array:
        return self.model.flux.at(weights, u, derivative) + flow * (u, 1, 0)[derivative]

    def _check_locally(self, member: int, means: Array, carried: Array) -> None:
        watch, model = self.watch, self.model
        low, high = model.limiter.local_range(model.stencil, means, watch.reachable[:, member])
        excess = np.nan_to_num(np.maximum(low - carried, carried - high))
        if excess.max() > max(watch.stage_tolerance[member], watch.excess[member]):
            watch.excess[member], watch.dof[member] = excess.max(), model.storage.dofs[0, excess.argmax()]
