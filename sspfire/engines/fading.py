"""Notice when a tracer comes near a coast at which its eddies fade, and nothing else mixes it."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..aliases import Array
from ..fields.eddies.coast import lost_share
from ..fields.eddies.modes import EddyModes
from ..mesh.faces import Faces
from ..parallel import gather
from ..scheme.terms.diffusion import Diffusion

_NOTEWORTHY = 0.02  # of a tracer's mixing, weighted by its mass
_ENOUGH = 0.25  # of the lost diffusivity. Diffusion that is at least this brings a spill to the beach too.


class Fading:
    """The mixing that unfilled Eddies lose beside the coast. What they lose at an open boundary is harmless."""

    def __init__(self, faces: Faces, eddies: Sequence[EddyModes], coast: Array) -> None:
        """`coast` lists this rank's faces through which nothing flows."""
        self._comm = faces.cells.comm
        self._eddies = eddies
        self._lost = []  # for each Eddies, by owned cell
        for each in eddies:
            is_coast = np.zeros(each.vertices.count, dtype=bool)
            is_coast[each.vertices.ends[:, coast]] = not each.stirring.is_filled
            self._lost.append(lost_share(each.vertices, is_coast, each.stirring.length))
        self._is_possible = gather(self._comm, np.any(self._lost)).any()

    def concern(
        self, masses: Mapping[int, Array], diffusions: Mapping[int, Diffusion], parameters: Array
    ) -> str | None:
        """Return a warning if much of a tracer lies there. `masses` has one member's, by variable and owned cell."""
        if not self._is_possible:
            return None
        column = parameters[:, None]
        given = [each.diffusivities(column) for each in self._eddies]
        lost = sum(map(np.multiply, given, self._lost))
        for v, mass in masses.items():
            unmet = lost
            if v in diffusions:
                kappa = diffusions[v].diffusivity
                own = kappa.gains(column)[0] * np.trace(kappa.tensor[..., : len(mass)]) / 2
                unmet = np.where(own < _ENOUGH * lost, lost, 0)
            missing, whole = gather(self._comm, [np.abs(mass) @ unmet, np.abs(mass) @ sum(given)]).sum(axis=0)
            if missing > _NOTEWORTHY * whole:
                length = max(each.stirring.length for each in self._eddies if not each.stirring.is_filled)
                return (
                    f"A tracer has come within {length:g} of a coast, where Eddies fade, so far too little of it will "
                    "reach the shore. Give Eddies(..., fill=True), which makes up for them with diffusion."
                )
        return None
