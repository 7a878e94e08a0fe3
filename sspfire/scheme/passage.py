"""The peak, the arrival and the dose of the values that a cell passes through. loops/passage.h is the C twin."""

from typing import NamedTuple

import numpy as np

from ..aliases import Array, Numbers


class Exposed(NamedTuple):
    """What some members have passed through, in three arrays of one layout.

    An arrival has a meaning only where the peak is above the threshold.
    """

    above: float
    peak: Array
    arrival: Array
    dose: Array


def extend(exposed: Exposed, old: Array, new: Array, start: Numbers, length: Numbers) -> None:
    """Take in values that go linearly from `old` to `new` over a time `length` from `start`, where that is positive."""
    above, peak, arrival, dose = exposed
    takes_part = np.greater(length, 0)
    reached = np.where(takes_part, np.maximum(old, new), peak)
    if (arrives := (reached > above) & (peak <= above)).any():
        share = np.divide(above - old, new - old, out=np.zeros(old.shape), where=arrives & (old < above))
        np.copyto(arrival, start + length * share, where=arrives)
    np.fmax(peak, reached, out=peak)
    np.add(dose, 0.5 * length * (old + new), out=dose, where=takes_part)


def append(earlier: Exposed, later: Exposed) -> None:
    """Append a later passage of the same members to an earlier one."""
    above, peak, arrival, dose = earlier
    np.copyto(arrival, later.arrival, where=(later.peak > above) & (peak <= above))
    np.fmax(peak, later.peak, out=peak)
    dose += later.dose
