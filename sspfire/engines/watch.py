"""The bounds of some members during one step."""

from collections.abc import Callable

import numpy as np

from ..aliases import Array, Numbers
from ..bounds import RANGE_ROUNDING, STAGE_ROUNDING, Property


class Watch:
    """What an engine knows and finds about the bounds of each member during one step."""

    def __init__(self, ranges: Array, keeps: Property, locally: bool, parameters: Array, dt: float = 0.0) -> None:
        self.parameters = parameters  # [constant, member]
        self.kept: Array | None = None  # [low or high, member]: the interval that sources keep, if there are any
        self.ranges = ranges.copy()  # [low or high, member]: the data so far, inflow included
        self.keeps, self.dt = keeps, dt
        self.fraction: Numbers = 1.0  # of dt and dS that each member's stages take
        self.checks_shares = False  # whether stages are to check their Courant conditions
        self.shares = np.zeros((2, ranges.shape[1]))  # the first share above 1, and the greatest
        self.exact_share = np.zeros(ranges.shape[1])  # the greatest above 1 on this rank, of the changes really made
        self.locally = locally  # whether stages are to check their local maximum principle
        self.excess = np.zeros(ranges.shape[1])  # the worst breach of it on this rank
        self.dof = np.zeros(ranges.shape[1], dtype=int)
        self.growth = np.full(ranges.shape, np.inf)  # how far each end of the range can move outward in this step
        self._largest_change = np.zeros(ranges.shape[1])

    def admit(self, keeps: Property, inflow: tuple[float, float]) -> None:
        """Take in the data of a stage."""
        if self.keeps == "range" or keeps is None:
            self.keeps = keeps
        if inflow[0] <= inflow[1]:
            np.minimum(self.ranges[0], inflow[0], out=self.ranges[0])
            np.maximum(self.ranges[1], inflow[1], out=self.ranges[1])

    @property
    def samples(self) -> Array:
        """[sample, member]: values from the low to the high end of each range."""
        low, high = self.ranges
        return np.array([low, low + 0.382 * (high - low), high])

    def admit_changes(self, by_divergence: Array, by_sources: Array) -> None:
        """Take in the [least or greatest, sample, member] that one plain step would add to uniform `samples`."""
        changes = by_divergence + by_sources
        relative = np.abs(changes).max(axis=(0, 1)) / np.maximum(self.scale, np.finfo(float).tiny)
        compounding = 2 * np.exp(np.minimum(relative, 100))
        self.growth = np.fmax(self.growth, compounding * [-changes[0, 0], changes[1, -1]])
        self._largest_change = np.fmax(self._largest_change, compounding * np.abs(by_divergence).max(axis=(0, 1)))

    def admit_interval(self, interval_for: Callable[[Array], Array]) -> None:
        """A stage must keep an interval that holds all that the earlier ones may have made."""
        held = (
            self.ranges
            if self.kept is None
            else np.array([np.minimum(self.kept, self.ranges)[0], np.maximum(self.kept, self.ranges)[1]])
        )
        self.kept = interval_for(held)

    @property
    def scale(self) -> Array:
        return np.abs(self.ranges).max(axis=0)

    @property
    def stage_tolerance(self) -> Array:
        return STAGE_ROUNDING * self.scale + self._largest_change

    @property
    def reachable(self) -> Array:
        """Where the exact solution stays in this step. It tends to the range as the divergence vanishes."""
        widened = self._widened(self.growth)
        return widened if self.kept is None else np.clip(widened, *self.kept)

    @property
    def allowed(self) -> Array:
        """Wider than `reachable`, since the divergence acts again on traces that are limited to that."""
        if self.kept is not None:
            return self.kept
        return self._widened(2 * self.growth if self.locally else np.full(self.growth.shape, np.inf))

    @property
    def proved(self) -> Array:
        """[low or high, member]: what the stages so far keep if they are short enough."""
        return self.kept if self.kept is not None else self._widened(np.full(self.growth.shape, np.inf))

    def _widened(self, growth: Array) -> Array:
        if self.keeps == "range":
            return self.ranges
        widened = self.ranges + growth * [[-1], [1]]
        if self.keeps == "positivity":
            is_positive = self.ranges[0] >= -RANGE_ROUNDING * self.scale
            widened[0, is_positive] = np.maximum(widened[0, is_positive], 0)
        return widened
