"""The admissible set of some members during one step."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..aliases import Array, Numbers
from ..bounds import RANGE_ROUNDING, STAGE_ROUNDING, Keeps, joined_ranges

OUTWARD = np.reshape([-1.0, 1.0], (2, 1, 1))


class StepBounds:
    """What the stages must keep, and what they find of it. Intervals are [low or high, variable, member]."""

    def __init__(self, ranges: Array, keeps: Sequence[Keeps], is_local: bool = False, slack: Numbers = np.inf) -> None:
        """`slack` is 0 for a variable that obeys a maximum principle, and otherwise infinite."""
        self.ranges = ranges.copy()  # the data so far, inflow included
        self.keeps = keeps
        self.is_local = is_local  # whether stages are to check their local maximum principle
        self.invariant = np.full(ranges.shape, np.inf * OUTWARD)  # the interval that sources keep
        self.has_source = np.zeros((ranges.shape[1], 1), dtype=bool)  # [variable, 1]
        self.breach = np.zeros(ranges.shape[2])  # the worst of the local maximum principle on this rank
        self.breach_dof = np.zeros(ranges.shape[2], dtype=int)
        self.unproved = np.zeros(ranges.shape[1:])  # on this rank, the largest change whose exact share was above 1
        self._growth = np.full(ranges.shape, slack)  # how far each end of the range can move outward in this step
        self._largest_change = slack

    def take_in(self, keeps: Sequence[Keeps], on_boundary: Array) -> None:
        """The data of a stage."""
        self.keeps = [*map(min, self.keeps, keeps)]
        self.ranges = joined_ranges(self.ranges, on_boundary)

    def take_in_changes(self, by_divergence: Array, by_sources: Array) -> None:
        """The [least or greatest, sample, variable, member] that one plain step would add to uniform `samples`."""
        changes = by_divergence + by_sources
        relative = np.abs(changes).max(axis=(0, 1)) / np.maximum(self.scale, np.finfo(float).tiny)
        compounding = 2 * np.exp(np.minimum(relative, 100))
        self._growth = np.fmax(self._growth, compounding * [-changes[0, 0], changes[1, -1]])
        self._largest_change = np.fmax(self._largest_change, compounding * np.abs(by_divergence).max(axis=(0, 1)))

    def take_in_invariants(self, narrowest: Mapping[int, Callable[[Array], Array]]) -> None:
        """A stage must keep an interval that holds all that the earlier ones may have made."""
        # Each by itself, since an infinite end hides the scale by which rounding at the other is judged.
        earlier, self.invariant = self.invariant, self.invariant.copy()
        for v, interval in narrowest.items():
            found = interval(self.ranges[:, v])
            self.invariant[:, v] = joined_ranges(found, interval(earlier[:, v])) if self.has_source[v, 0] else found
            self.has_source[v] = True

    @property
    def keeps_ranges(self) -> bool:
        return min(self.keeps) == Keeps.RANGE

    @property
    def samples(self) -> Array:
        """[sample, variable, member]: values from the low to the high end of each range."""
        low, high = self.ranges
        return np.array([low, low + 0.382 * (high - low), high])

    @property
    def scale(self) -> Array:
        return np.abs(self.ranges).max(axis=0)

    @property
    def stage_tolerance(self) -> Array:
        return STAGE_ROUNDING * self.scale + self._largest_change

    @property
    def reachable(self) -> Array:
        """Where the exact solution stays in this step. It tends to the range as the divergence vanishes."""
        return self.ranges if self.keeps_ranges else np.clip(self._widened(self._growth), *self.invariant)

    @property
    def allowed(self) -> Array:
        """Wider than `reachable`, since the divergence acts again on traces that are limited to that."""
        return self.unless_sourced(self._widened(2 * self._growth)) if self.is_local else self.proved

    @property
    def proved(self) -> Array:
        """What the stages so far keep if they are short enough."""
        return self.unless_sourced(self._widened(np.inf))

    @property
    def checked(self) -> Array:
        """Within which the sources are read, and exact shares are measured."""
        return self.proved if self.is_local else np.full(self.ranges.shape, np.inf * OUTWARD)

    def unless_sourced(self, intervals: Array) -> Array:
        return intervals if self.keeps_ranges else np.where(self.has_source, self.invariant, intervals)

    def _widened(self, growth: Numbers) -> Array:
        if self.keeps_ranges:
            return self.ranges
        keeps = np.reshape(self.keeps, (-1, 1))
        low, high = np.where(keeps == Keeps.RANGE, self.ranges, self.ranges + growth * OUTWARD)
        is_positive = (keeps == Keeps.POSITIVITY) & (self.ranges[0] >= -RANGE_ROUNDING * self.scale)
        return np.array([np.where(is_positive, np.maximum(low, 0), low), high])
