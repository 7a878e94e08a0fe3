"""riemann="llf"."""

import numpy as np

from ...aliases import Array
from ..laws import Face, Law
from . import NumericalFlux


class LaxFriedrichs(NumericalFlux):
    """The local Lax-Friedrichs or Rusanov flux, which suits any law."""

    name = "llf"

    def between(self, law: Law, face: Face, left: Array, right: Array) -> Array:
        fluxes = law.face_flux(face, left) + law.face_flux(face, right)
        return (fluxes - law.fastest_wave(face, left, right) * (right - left)) / 2

    def outflow_rate(self, least: Array, greatest: Array) -> Array:
        return (greatest + np.maximum(greatest, -least)) / 2
