"""How near the proved limit a method may go, and still be accurate.

A stage at its limit keeps the bounds, but may leave ripples undamped, or miss a decay by much. So steps that sspfire
chooses use only part of each term's limit, which follows from the method's stability function.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..aliases import Array

_PARTS = 64  # margins are multiples of 1 / this, so that no processor's rounding shows in them
_LEAST = 16  # parts. One Euler stage is unstable in DG1 at any step.
_LEFT_OF_A_RIPPLE = 0.8  # after a step
_DECAY_ERROR = 0.01  # in a step, as a share of what decays


class Margins(NamedTuple):
    """The part of each term's limit that a chosen step may use."""

    transport: float = 1.0  # in DG1; finite volumes are stable up to their limit
    diffusion: float = 1.0
    source: float = 1.0


def margins(parts: Sequence[Array], radii: Sequence[float]) -> Margins:
    each = [_margins(tableau, radius) for tableau, radius in zip(parts, radii, strict=True)]
    return Margins(*np.min(each, axis=0).tolist())


def _margins(tableau: Array, radius: float) -> Margins:
    def damps(z: Array) -> bool:
        return bool((np.abs(_growth(tableau, z)) <= np.maximum(np.exp(z.real / 2), _LEFT_OF_A_RIPPLE) + 1e-6).all())

    def decays(z: Array) -> bool:
        return bool((np.abs(_growth(tableau, z) - np.exp(z)) <= _DECAY_ERROR).all())

    rates = -radius * np.linspace(0, 1, 33)
    return Margins(_largest(damps, radius / 2 * _dg1_spectrum()), _largest(damps, 2 * rates), _largest(decays, rates))


def _largest(holds: Callable[[Array], bool], at_the_limit: Array) -> float:
    tried = range(_LEAST + 1, _PARTS + 1)
    return (_LEAST + bisect_left(tried, True, key=lambda parts: not holds(parts / _PARTS * at_the_limit))) / _PARTS


def _growth(tableau: Array, z: Array) -> Array:
    """The factor by which a step multiplies y, if dy = z y dt and dt is 1."""
    stages = np.ones((len(tableau), len(z)), dtype=complex)
    for stage, row in enumerate(tableau):
        stages[stage] += z * (row[:stage] @ stages[:stage])
    return stages[-1]


def _dg1_spectrum() -> Array:
    """The eigenvalues of upwind DG1 on a line of even cells, at a CFL number of 1."""
    shift = np.exp(-1j * np.linspace(0, np.pi, 33))
    trace, determinant = -4 - 2 * shift, 6 * (1 - shift)
    return (trace / 2 + np.outer([1, -1], np.sqrt(trace**2 / 4 - determinant))).ravel()
