"""The peak, arrival, dose and duration of the values that a cell passes through. loops/passage.h is the C twin."""

from typing import NamedTuple

import numpy as np

from ..aliases import Array, Numbers


class Exposed(NamedTuple):
    """What some members have passed through, in five arrays of one layout.

    An arrival has a meaning only where the peak is above the threshold.
    """

    above: float
    peak: Array
    arrival: Array
    dose: Array
    duration: Array  # the time spent above the threshold
    peak_time: Array


def extend(exposed: Exposed, old: Array, new: Array, start: Numbers, length: Numbers) -> None:
    """Take in values that go linearly from `old` to `new` over a time `length` from `start`, where that is positive."""
    above, peak, arrival, dose, duration, peak_time = exposed
    takes_part = np.greater(length, 0)
    reached = np.where(takes_part, np.maximum(old, new), peak)
    if (arrives := (reached > above) & (peak <= above)).any():
        share = np.divide(above - old, new - old, out=np.zeros(old.shape), where=arrives & (old < above))
        np.copyto(arrival, start + length * share, where=arrives)
    np.copyto(peak_time, start + length * (new > old), where=reached > peak)
    np.fmax(peak, reached, out=peak)
    high, low = np.maximum(old, new), np.minimum(old, new)
    share = np.divide(high - above, high - low, out=np.ones(old.shape), where=(low < above) & (high > above))
    np.add(duration, length * share, out=duration, where=takes_part & (high > above))
    np.add(dose, 0.5 * length * (old + new), out=dose, where=takes_part)


def append(earlier: Exposed, later: Exposed) -> None:
    """Append a later passage of the same members to an earlier one."""
    above, peak, arrival, dose, duration, peak_time = earlier
    np.copyto(peak_time, later.peak_time, where=later.peak > peak)
    duration += later.duration
    np.copyto(arrival, later.arrival, where=(later.peak > above) & (peak <= above))
    np.fmax(peak, later.peak, out=peak)
    dose += later.dose
