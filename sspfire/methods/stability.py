"""How near the proved limit a method may go, and still be accurate.

A stage at its limit keeps the bounds, but may leave ripples undamped, or miss a decay by much. So steps that sspfire
chooses use only part of each term's limit, which follows from the method's stability function.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..aliases import Array

_PARTS = 64  # margins are multiples of 1 / this, so that no processor's rounding shows in them
_LEAST = 16  # parts. One Euler stage is unstable in DG1 at any step.
_LEFT_OF_A_RIPPLE = 0.8  # after a step
# A wave's growth for each cell that it crosses. SSP22 at its limit has 0.010, which does not show.
_SLOW_GROWTH = 0.012
_DECAY_ERROR = 0.01  # the error in a step, as a share of what decays
_MOST_TURN = 0.5  # radians in a stage
_WAVE_ERROR = 0.002  # in amplitude and phase together, for each radian through which a wave turns


class Margins(NamedTuple):
    """The part of each term's limit that a chosen step may use."""

    transport: float = 1.0
    diffusion: float = 1.0
    source: float = 1.0
    turn: float = _MOST_TURN / 2  # the radians through which a wave that nothing damps may turn in a stage


# Whether transport is stable, given a tableau, its radius and a part of the limit.
Stability = Callable[[Array, float, float], bool]


def margins(parts: Sequence[Array], radii: Sequence[float], is_stable: Stability | None) -> Margins:
    """Return a method's margins. Without `is_stable`, transport may go up to its limit."""
    each = [_margins(tableau, radius, is_stable) for tableau, radius in zip(parts, radii, strict=True)]
    return Margins(*np.min(each, axis=0).tolist())


def damps_dg1(tableau: Array, radius: float, part: float) -> bool:
    """Return whether the method damps the ripples of upwind DG1, at that part of its limit."""
    return _damps(tableau, part * (radius / 2 * _dg1_spectrum()))


def carries_fifth_order(tableau: Array, radius: float, part: float) -> bool:
    """Return whether the method is stable for fifth-order traces under noise alone.

    A stage upwinds the noise only by its Courant number.
    """
    k = np.linspace(0, np.pi, 65)
    centred, damping = (45 * np.sin(k) - 9 * np.sin(2 * k) + np.sin(3 * k)) / 30, (2 * np.sin(k / 2)) ** 6 / 60
    moved = radius * part / 2
    growth = _growth(tableau, -moved * (1j * centred + part / 2 * damping))
    return bool(np.abs(growth).max() <= np.exp(_SLOW_GROWTH * moved))


def _margins(tableau: Array, radius: float, is_stable: Stability | None) -> Margins:
    rates = -radius * np.linspace(0, 1, 33)
    return Margins(
        _largest(partial(is_stable, tableau, radius)) if is_stable else 1.0,
        _largest(lambda part: _damps(tableau, part * 2 * rates)),
        _largest(lambda part: _decays(tableau, part * rates)),
        _MOST_TURN * _largest(lambda part: _turns(tableau, part * _MOST_TURN * rates)),
    )


def _damps(tableau: Array, z: Array) -> bool:
    return bool((np.abs(_growth(tableau, z)) <= np.maximum(np.exp(z.real / 2), _LEFT_OF_A_RIPPLE) + 1e-6).all())


def _decays(tableau: Array, z: Array) -> bool:
    return bool((np.abs(_growth(tableau, z) - np.exp(z)) <= _DECAY_ERROR).all())


def _turns(tableau: Array, angles: Array) -> bool:
    return bool((np.abs(_growth(tableau, 1j * angles) - np.exp(1j * angles)) <= _WAVE_ERROR * np.abs(angles)).all())


def _largest(holds: Callable[[float], bool]) -> float:
    tried = range(_LEAST + 1, _PARTS + 1)
    return (_LEAST + bisect_left(tried, True, key=lambda parts: not holds(parts / _PARTS))) / _PARTS


def _growth(tableau: Array, z: Array) -> Array:
    """Return the factor by which a step multiplies y, if dy = z y dt and dt is 1."""
    stages = np.ones((len(tableau), len(z)), dtype=complex)
    for stage, row in enumerate(tableau):
        stages[stage] += z * (row[:stage] @ stages[:stage])
    return stages[-1]


def _dg1_spectrum() -> Array:
    """Return the eigenvalues of upwind DG1 on a line of even cells, at a CFL number of 1."""
    shift = np.exp(-1j * np.linspace(0, np.pi, 33))
    trace, determinant = -4 - 2 * shift, 6 * (1 - shift)
    return (trace / 2 + np.outer([1, -1], np.sqrt(trace**2 / 4 - determinant))).ravel()
