"""The law of ConservationLaw, Transport and SALTEuler."""

import numpy as np

from ...aliases import Array
from ...bounds import Keeps
from . import Face, Law, Speeds, Variable, greatest_between


class ScalarLaw(Law):
    """Scalars that the user's flux carries, each by itself, and that keep their ranges."""

    is_scalar = True

    def __init__(self, *names: str) -> None:
        self.variables = tuple(Variable(name, Keeps.RANGE) for name in names)

    def face_flux(self, face: Face, q: Array) -> Array:
        return np.array([face.H(u, 0) for u in q])

    def fastest_wave(self, face: Face, left: Array, right: Array) -> Array:
        def magnitude(u: Array) -> tuple[Array, Array]:
            speed = face.H(u, 1)
            return np.abs(speed), np.where(speed < 0, -1, 1) * face.H(u, 2)

        return np.array([greatest_between(magnitude, a, b, face.comm) for a, b in zip(left, right, strict=True)])

    def wave_speeds(self, data: Array, of_flow: Speeds) -> Speeds:
        return of_flow
