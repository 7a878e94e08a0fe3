"""Cut a step until shallow water's data are linear in time through each piece."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ....aliases import Array
from ....fields.evaluator import Evaluator
from ....fields.sampled import SampledField
from ....parallel import exact_sum, gather

_PROBES = 0.382, 0.786  # shares of a step that no period fits
_TOLERANCE = 2e-4  # as a fraction of a datum's size, by which it may depart from linear interpolation
_MOST_PIECES = 1024
_MOST_AT_ONCE = 16
_TOO_FAST = (
    f"{{}} changes too fast within a step to be followed in {_MOST_PIECES} straight pieces. Shorten dt, or smooth it."
)


class CurvedData:
    """The data that are not linear in time between the records of their Series."""

    def __init__(
        self, evaluator: Evaluator, data: Sequence[SampledField], heights: Sequence[SampledField], dry: float
    ) -> None:
        """Follow some `data`. The `heights` are the bed and then the levels, which are followed to within `dry`."""
        self._evaluator = evaluator
        self._data = data
        self._heights = heights
        self._dry = dry

    def cuts(self, start: float, end: float, gap: float) -> list[float]:
        """Return the times within a piece of a step at which to cut it. The data are read `gap` inside its ends."""
        times = [start, end]
        for datum in self._data:
            tolerance = self._tolerance(datum, start + gap, end - gap)
            cut = partial(self._cut, datum, tolerance, gap)
            while len(finer := [start, *(t for piece in pairwise(times) for t in cut(*piece))]) > len(times):
                if len(finer) > _MOST_PIECES:
                    self._evaluator.concerns["curved"] = _TOO_FAST.format(datum.name)
                    break
                times = finer
        return times[1:-1]

    def _samples(self, datum: SampledField, start: float, end: float) -> list[Array]:
        """Return a datum at some times, for the members of all groups of ranks, so that those cut alike."""
        times = start, *(start + share * (end - start) for share in _PROBES), end
        return [datum.at(t, self._evaluator.varying.values) for t in times]

    def _size(self, datum: SampledField, values: list[Array]) -> float:
        """Return the greatest mean over the places, so that a kink which passes a few of them costs little."""
        sizes = np.abs(values).swapaxes(0, 1)
        if datum.is_uniform:
            return float(sizes.max())
        comm, own = (
            self._evaluator.cells.comm,
            sizes[: self._evaluator.cells.owned] if datum is self._heights[0] else sizes,
        )
        return float(exact_sum(comm, own).max() / gather(comm, len(own)).sum())

    def _tolerance(self, datum: SampledField, start: float, end: float) -> float:
        """Return how far a datum may depart from a line. A height's size says nothing if its zero is far away."""
        tolerance = _TOLERANCE * self._size(datum, self._samples(datum, start, end))
        return min(tolerance, self._dry) if datum in self._heights else tolerance

    def _cut(self, datum: SampledField, tolerance: float, gap: float, start: float, end: float) -> list[float]:
        """Return the ends of the pieces into which one datum cuts an interval."""
        if not tolerance or end - start < 8 * _MOST_AT_ONCE * gap:
            return [end]
        first, *inside, last = self._samples(datum, start + gap, end - gap)
        miss = self._size(
            datum, [each - first - share * (last - first) for each, share in zip(inside, _PROBES, strict=True)]
        )
        count = min(math.ceil(1.2 * math.sqrt(miss / tolerance)), _MOST_AT_ONCE) if miss > tolerance else 1
        return [*(start + (end - start) * k / count for k in range(1, count)), end]
