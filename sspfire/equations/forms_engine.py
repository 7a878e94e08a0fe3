"""A conservation law's stage for any UFL flux: Firedrake assembles the face fluxes, one member at a time."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Array
from ..protocol import Terms
from ..space import limiters
from ..space.ordered import mix
from ..space.riemann import CellFlux
from .mesh_engine import MeshEngine

if TYPE_CHECKING:
    from .conservation import ConservationLaw

_ONE_TILE = 2**40, 1.0


class FormsEngine(MeshEngine):
    def __init__(self, law: "ConservationLaw", reason: str) -> None:
        super().__init__(law, _ONE_TILE, lanes=1)
        self.description = f"forms, because {reason}"
        self.work = 2 * self.size

    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        self._prepare_stage(source, t)
        watch, storage, owned = self.watch, self.storage, self.cells.owned
        flows = self.flow.face_fluxes(source, len(self.dS)) if self.flow and dt else None
        result = source.copy()
        for member, dS in enumerate(self.dS):
            weights = dict(enumerate([dt, *(noise * dS)]))
            H = partial(self._flux, weights, 0.0 if flows is None else dt * flows[member])
            values = storage.member(source, member)
            change, spread = (part / self.cells.area[:owned] for part in self._change(H, values))
            storage.owned(result, member)[:] += change
            if watch.locally and owned:
                means = values[0, : self.stencil.slots]
                reachable = watch.reachable[:, member]
                low, high = limiters.local_range(self.stencil, storage.degree, self.limiter, means, reachable)
                kept = storage.owned(result, member)[0] + spread
                excess = np.nan_to_num(np.maximum(low - kept, kept - high))
                if excess.max() > max(watch.stage_tolerance[member], watch.excess[member]):
                    watch.excess[member], watch.dof[member] = excess.max(), storage.dofs[0, excess.argmax()]
        self.combine(out, result, terms)

    def limit(self, state: Array, t: float) -> None:
        if self.storage.degree and self.is_limited:
            self.storage.exchange(state)
            for member, allowed in enumerate(self.watch.reachable.T):
                offsets = self.storage.owned(state, member)[1:]
                offsets[:] = limiters.limited_corners(self.stencil, state[member, 0, :, 0], offsets, allowed)

    def measure(self, state: Array, members: int) -> Array:
        dofs = np.array([self.read(state, member) for member in range(members)])
        mass = (dofs * self.weights).sum(axis=1)
        return np.array([dofs.min(axis=1, initial=np.inf), dofs.max(axis=1, initial=-np.inf), mass])

    def span(self, state: Array, members: int) -> Array | None:
        if not self.storage.degree:
            return None
        corners = [(values := self.storage.owned(state, member))[0] + values[1:] for member in range(members)]
        return np.array([np.min(corners, axis=(1, 2), initial=np.inf), np.max(corners, axis=(1, 2), initial=-np.inf)])

    def _flux(self, weights: dict[int, float], flow: Any, u: Array, derivative: int = 0) -> Array:
        return self.flux.at(weights, u, derivative) + flow * (u, 1, 0)[derivative]

    def _change(self, H: Any, values: Array) -> tuple[Array, Array]:
        """[component, owned cell], and what the divergence alone takes from the mean, both times the area."""
        stencil, owned = self.stencil, self.cells.owned
        mean, neighbour = values[0, :owned], stencil.neighbour[:, :owned]
        flux = CellFlux(self.faces, H, mean, None if self.flux.is_linear else self.law._riemann)
        ahead = values[0, neighbour] - mean
        # In a divergence-free flow this sum is rounding alone, and leaving it out keeps a constant to the bit.
        source = np.zeros(owned) if self.keeps == "range" else flux.at_mean.sum(axis=0)
        if not self.storage.degree:
            offsets = np.zeros((self.cells.corners, stencil.slots))
            offsets[:, : self.cells.count] = limiters.face_offsets(stencil, self.limiter, values[0, : stencil.slots])
            outer = ahead + offsets[stencil.opposite[:, :owned], neighbour]
            return -(flux.crossing(offsets[None, :, :owned], outer[None]).sum(axis=1) + source), source

        reference, offsets = self.cells.reference, values[1:, :owned]
        carried = [rise for inside in mix(reference.basis, offsets) for rise in flux.rise(inside)]
        inner = mix(reference.face_basis, offsets[reference.ends])
        outer = mix(reference.face_basis, values[1:][stencil.opposite_ends[..., :owned], neighbour])
        crossing = flux.crossing(inner, ahead + outer) / len(inner)
        residual = mix(reference.transport.reshape(len(carried), -1).T, carried) - source / self.cells.corners
        for corners, part in zip(reference.ends, mix(reference.face_basis.T, crossing), strict=True):
            residual[corners] -= part
        outflow = crossing.sum(axis=0).sum(axis=0) + source
        return np.vstack([-outflow, mix(stencil.slope_response, residual)]), source
