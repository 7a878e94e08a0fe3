"""The local Lax-Friedrichs flux, which riemann="llf" chooses."""

import numpy as np

from ...aliases import Array
from ...systems.system import ConservationSystem, Face
from . import NumericalFlux


class LaxFriedrichs(NumericalFlux):
    """The local Lax-Friedrichs or Rusanov flux, which suits any law."""

    name = "llf"

    def between(self, system: ConservationSystem, face: Face, left: Array, right: Array) -> Array:
        fluxes = np.add(system.face_flux(face, [*left]), system.face_flux(face, [*right]))
        return (fluxes - system.fastest_wave(face, [*left], [*right]) * (right - left)) / 2

    def outflow_rate(self, least: Array, greatest: Array) -> Array:
        return (greatest + np.maximum(greatest, -least)) / 2
