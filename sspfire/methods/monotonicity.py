"""Absolute monotonicity of tableaux. `parts` holds one matrix [[A, 0], [b, 0]] for each part of the equation."""

from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from ..aliases import Array

_ROUNDING = 1e-15


def shu_osher(parts: Sequence[Array], radii: Sequence[float]) -> Array:
    """Return the Shu-Osher weights.

    Row i makes stage i from q, in column 0, and from each part's EM stages, in the other columns.
    """
    scaled = [radius * part for radius, part in zip(radii, parts, strict=True)]
    return _solve(np.sum(scaled, axis=0), scaled)


def is_monotone(parts: Sequence[Array], radii: Sequence[float]) -> bool:
    total = np.sum([radius * part for radius, part in zip(radii, parts, strict=True)], axis=0)
    return bool(_solve(total, parts).min() >= -_ROUNDING * max(1, len(total) / 16))


def radii(parts: Sequence[Array]) -> tuple[float, ...]:
    """Return the point of the region of absolute monotonicity that is farthest towards the parts' own radii."""
    if not _has_region(parts):
        return (0.0,) * len(parts)
    own = [_own_radius(part) for part in parts]
    share = _largest(lambda s: is_monotone(parts, [s * radius for radius in own]), 1.0)
    return tuple(share * radius for radius in own)


def _own_radius(part: Array) -> float:
    return _largest(lambda radius: is_monotone([part], [radius]), float(len(part)))


def _solve(lower: Array, right: Sequence[Array]) -> Array:
    """Return (I + lower)^-1 [e, *right] by forward substitution, which keeps exact zeros exact."""
    rows = np.hstack([np.ones((len(lower), 1)), *right])
    for i in range(1, len(rows)):
        rows[i] -= lower[i, :i] @ rows[:i]
    return rows


def _has_region(parts: Sequence[Array]) -> bool:
    """Return whether the region of monotonicity is more than a point, by Kraaijevanger's test.

    No weight may be negative, and no stage may be reached in two moves that is not reached in one.
    """
    if any((part < 0).any() for part in parts):
        return False
    total = np.sum(parts, axis=0)
    return not any(((total @ part > _ROUNDING) & (part == 0)).any() for part in parts)


def _largest(holds: Callable[[float], bool], high: float) -> float:
    """Return the largest number up to `high` for which a test holds, by bisection."""
    if holds(high):
        return high
    low = 0.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    # Most radii are simple fractions, and only the exact value makes the Shu-Osher form sparse.
    simple = float(Fraction(low).limit_denominator(1000))
    return simple if abs(simple - low) < 1e-10 and holds(simple) else low
