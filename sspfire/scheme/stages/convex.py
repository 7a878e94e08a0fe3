"""Convex limiting in NumPy: how far a state may move, and still make every constraint positive.

convex.h is the compiled twin. States are [variable, ...], and constraints [constraint, ...].
"""

from collections.abc import Sequence

import numpy as np

from ...aliases import Array
from ...systems.hyperbolic import Hyperbolic, Values

KEPT_SHARE = 0.1  # A limited state keeps this share of each constraint's value at the centre.
ABOVE_ROUNDING = 1e-11  # It also keeps this share of the terms that cancel in the constraint,
ABOVE_UNDERFLOW = 1e-100  # and this value, whose reciprocal can still be squared.
LEAST_SHARE = 1 / 64  # the least share of a stage that is set aside for sources
MOST_HALVINGS = 70
CONSTANTS = {
    "KEPT_SHARE": KEPT_SHARE,
    "ABOVE_ROUNDING": ABOVE_ROUNDING,
    "ABOVE_UNDERFLOW": ABOVE_UNDERFLOW,
    "LEAST_SHARE": LEAST_SHARE,
    "MOST_HALVINGS": MOST_HALVINGS,
}


class AdmissibleSet:
    """The states that make a system's constraints positive, for some values of the numbers in those."""

    def __init__(self, system: Hyperbolic, numbers: Values) -> None:
        self._system = system
        self._numbers = numbers

    @np.errstate(all="ignore")
    def constraints(self, q: Array) -> Array:
        return _stacked(self._system.constraints([*q], self._numbers), q)

    @np.errstate(all="ignore")
    def rounding_scales(self, q: Array) -> Array:
        return _stacked(self._system.rounding_scales([*q], self._numbers), q)

    def holds(self, q: Array) -> Array:
        return (self.constraints(q) > 0).all(axis=0)

    @np.errstate(all="ignore")
    def limiting_factor(self, centre: Array, changes: Sequence[Array], kept_share: float = KEPT_SHARE) -> Array:
        """Return a factor in [0, 1] for which centre + factor * change is well inside the set, for each change.

        A concave function lies above its chord, so one reduction for each constraint is enough.
        """
        at_centre = self.constraints(centre)
        safe = ABOVE_ROUNDING * self.rounding_scales(centre) + ABOVE_UNDERFLOW
        floors = np.minimum(np.maximum(kept_share * at_centre, safe), at_centre)
        factor = np.ones(centre.shape[1:])
        for k, (value, floor) in enumerate(zip(at_centre, floors, strict=True)):
            worst = np.min([self.constraints(centre + factor * change)[k] for change in changes], axis=0)
            worst = np.where(np.isnan(worst), -np.inf, worst)
            factor = np.where(worst < floor, factor * ((value - floor) / (value - worst)), factor)
        return factor

    def share_of_change(self, q: Array, change: Array) -> Array:
        """Return a share s of a stage, a power of two, for which q + change / s is admissible."""
        share, is_lost = np.full(q.shape[1:], LEAST_SHARE), ~self.holds(q)
        for _ in range(MOST_HALVINGS):
            if (is_settled := self.holds(q + change / share) | is_lost).all():
                break
            share = np.where(is_settled, share, 2 * share)
        return share


def scaled(factor: Array, change: Array) -> Array:
    """Return factor * change, which is zero for a factor of zero even if the change is not finite."""
    return np.where(factor > 0, change, 0) * factor


def _stacked(rows: Values, q: Array) -> Array:
    stacked = np.empty((len(rows), *q.shape[1:]))
    for target, row in zip(stacked[:, None], rows, strict=True):
        target[:] = row
    return stacked
