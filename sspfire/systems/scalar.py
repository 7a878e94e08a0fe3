"""The systems of ConservationLaw, Transport and the vortical flows: scalars that one flux carries."""

from collections.abc import Callable, Container, Mapping, Sequence

import numpy as np

from ..aliases import Array, Comm
from ..bounds import Keeps
from ..parallel import anywhere
from .system import ConservationSystem, Coupling, Face, Speeds, Variable

SAMPLES = 8
BISECTIONS = 48
_PILES_UP = "what settles or rises can pile up"


class Scalars(ConservationSystem):
    """Scalars that each have the flux H, and each keep their range.

    The kernels do not trace this system. They take the tuned path in scheme/fluxes/scalar.h.
    """

    is_scalar = True

    def __init__(self, *names: str, settling: Container[int] = ()) -> None:
        """Name the scalars. Those that are `settling` keep only their sign."""
        self.variables = tuple(
            Variable(name, Keeps.POSITIVITY, why_unbounded=_PILES_UP) if v in settling else Variable(name, Keeps.RANGE)
            for v, name in enumerate(names)
        )

    def face_flux(self, face: Face, q: Sequence[Array]) -> list[Array]:
        return [face.H(u, 0) for u in q]

    def fastest_wave(self, face: Face, left: Sequence[Array], right: Sequence[Array]) -> Array:
        def magnitude(u: Array) -> tuple[Array, Array]:
            speed = face.H(u, 1)
            return np.abs(speed), np.where(speed < 0, -1, 1) * face.H(u, 2)

        return np.array([greatest_between(magnitude, a, b, face.comm) for a, b in zip(left, right, strict=True)])

    def wave_speeds(self, data: Sequence[Array], of_flow: Speeds) -> Speeds:
        return of_flow


class ActiveScalars(Scalars):
    """Scalars that drive their own flow, in one layer or several. Those that nothing else acts on keep their range."""

    def __init__(
        self, names: Sequence[str], layers: int, couplings: Sequence[Coupling], induced: Sequence[int],
        why_unbounded: Mapping[int, str],
    ) -> None:  # fmt: skip
        self.layers, self.couplings, self.induced = layers, couplings, induced
        driven = {*induced, *(each.target for each in couplings)}
        self.variables = tuple(
            Variable(name, why_unbounded=why_unbounded[v]) if v in driven else Variable(name, Keeps.RANGE)
            for v, name in enumerate(names)
        )


def greatest_between(f: Callable[[Array], tuple[Array, Array]], left: Array, right: Array, comm: Comm) -> Array:
    """Return the maximum of f between two values. f gives its value and its slope.

    The interval is sampled, and bisected wherever the slope turns negative.
    """
    low, high = np.minimum(left, right), np.maximum(left, right)
    points = low + np.outer(np.arange(SAMPLES + 1) / SAMPLES, high - low)  # linspace rounds by what else is in it
    points[-1] = high
    values, slopes = np.array([f(point) for point in points]).swapaxes(0, 1)
    best = values.max(axis=0)
    peaks = (slopes[:-1] >= 0) & (slopes[1:] < 0)
    face = np.arange(len(low))
    while anywhere(comm, peaks.any()):
        first = peaks.argmax(axis=0)
        before, after = points[first, face], points[first + 1, face]
        for _ in range(BISECTIONS):
            middle = (before + after) / 2
            value, slope = f(middle)
            best = np.where(peaks[first, face], np.maximum(best, value), best)
            before, after = np.where(slope > 0, middle, before), np.where(slope > 0, after, middle)
        peaks[first, face] = False
    return best
