"""Notice when a tracer comes near a coast at which its eddies fade, and nothing else mixes it."""

import numpy as np

from ....aliases import Array
from ....fields.eddies.coast import lost_share
from ....parallel import gather
from ....systems.balance import BalanceSystem
from ...forcing.provider import Forcing

_NOTEWORTHY = 0.02  # as a fraction of a tracer's mixing, weighted by its mass
# As a fraction of the lost diffusivity. Diffusion that is at least this brings a spill to the beach too.
_ENOUGH = 0.25


class Fading:
    """The mixing that unfilled Eddies lose beside the coast. What they lose at an open boundary is harmless."""

    def __init__(self, forcing: Forcing) -> None:
        self._forcing = forcing
        scheme, coast = forcing.scheme, forcing.own.coast()
        self._comm = scheme.cells.comm
        self._eddies = scheme.eddies
        self._has_density = isinstance(scheme.system, BalanceSystem)
        variables = (
            scheme.system.tracers if isinstance(scheme.system, BalanceSystem) else range(scheme.storage.variables)
        )
        self._tracers = [v for v in variables if v not in forcing.problem.signed]  # A vorticity is no tracer.
        self._lost = []  # for each Eddies, by owned cell
        for each in scheme.eddies:
            is_coast = np.zeros(each.vertices.count, dtype=bool)
            walls = each.vertices.ends[:, coast][:, each.vertices.is_stirred[coast]]
            is_coast[walls] = not each.stirring.is_filled
            self._lost.append(lost_share(each.vertices, is_coast, each.stirring.length))
        self._is_possible = bool(self._tracers) and gather(self._comm, np.any(self._lost)).any()

    def concern(self, state: Array, parameters: Array) -> str | None:
        """Return a warning if much of a tracer of the state's first member lies there."""
        if not self._is_possible:
            return None
        scheme, diffusions = self._forcing.scheme, self._forcing.scheme.diffusions
        means = scheme.storage.owned(state, 0)[0]
        volumes = self._forcing.latest.flow.volumes.start[: scheme.cells.owned] * (means[0] if self._has_density else 1)
        axes = 2 if scheme.cells.is_upright else scheme.cells.dimension  # along which the eddies stir
        column = parameters[:, None]
        given = [each.diffusivities(column) for each in self._eddies]
        lost = sum(map(np.multiply, given, self._lost))
        for v in self._tracers:
            mass = volumes * means[v]
            unmet = lost
            if v in diffusions:
                kappa = diffusions[v].diffusivity
                own = kappa.gains(column)[0] * np.trace(kappa.tensor[:axes, :axes, : len(mass)]) / axes
                unmet = np.where(own < _ENOUGH * lost, lost, 0)
            missing, whole = gather(self._comm, [np.abs(mass) @ unmet, np.abs(mass) @ sum(given)]).sum(axis=0)
            if missing > _NOTEWORTHY * whole:
                length = max(each.stirring.length for each in self._eddies if not each.stirring.is_filled)
                return (
                    f"A tracer has come within {length:g} of a coast, where Eddies fade, so far too little of it will "
                    "reach the shore. Give Eddies(..., fill=True), which makes up for them with diffusion."
                )
        return None
