"""Godunov's numerical flux, which riemann="godunov" chooses."""

import numpy as np

from ...aliases import Array
from ...systems.scalar import greatest_between
from ...systems.system import ConservationSystem, Face
from . import NumericalFlux


class Godunov(NumericalFlux):
    """The exact Riemann solver of a scalar law: the least or greatest H between the traces."""

    name = "godunov"

    def between(self, system: ConservationSystem, face: Face, left: Array, right: Array) -> Array:
        def extreme(a: Array, b: Array) -> Array:
            sign = np.where(a <= b, -1.0, 1.0)
            return sign * greatest_between(lambda u: (sign * face.H(u, 0), sign * face.H(u, 1)), a, b, face.comm)

        return np.array([*map(extreme, left, right)])
