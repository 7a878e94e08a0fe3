"""What some members have passed through over a span of time, for each threshold that an Exposure has named."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np

from ..aliases import Array, Numbers
from ..arrays import aligned_zeros
from ..scheme.passage import Exposed
from .store import Store

NEVER = -1.0  # the arrival time of what has not arrived, so that a checkpoint holds finite numbers alone
_SAME_SHARE = 1e-9
_KINDS = "peak", "arrival", "dose"
_IN_COLUMNS = " of depth means"


class Threshold(NamedTuple):
    """The value above which an Exposure counts an arrival, and what it watches."""

    above: float
    constraint: int | None = None  # the index of one of the store's constraints, or None for all variables
    is_depth_mean: bool = False  # whether it watches the mean over each column of layers

    def watched(self, store: Store, state: Array, parameters: Array) -> Array:
        """Return a state whose means are what it watches, for the members that have those parameters."""
        if self.is_depth_mean:
            return store.depth_means(state)
        return state if self.constraint is None else store.constraint_as_state(self.constraint, state, parameters)

    @property
    def names(self) -> list[str]:
        """The names under which checkpoints hold its peak, its arrival and its dose."""
        whose = "" if self.constraint is None else f" of constraint {self.constraint}"
        whose += _IN_COLUMNS * self.is_depth_mean
        return [f"{kind}{whose} above {self.above!r}" for kind in _KINDS]

    @classmethod
    def named(cls, name: str) -> "Threshold":
        _, *whose, _, above = name.replace(_IN_COLUMNS, "").split()
        return cls(float(above), int(whose[-1]) if whose else None, _IN_COLUMNS in name)


class Passage:
    """The peak, the arrival and the dose of some members' cell means. Without a threshold it holds and does nothing."""

    def __init__(self, store: Store, arrays: Mapping[Threshold, Iterable[Array]] | None = None) -> None:
        """Take the states that hold each threshold's peak, arrival and dose."""
        self._store = store
        self.exposed = {each: Exposed(each.above, *states) for each, states in (arrays or {}).items()}

    @classmethod
    def empty(cls, store: Store, members: int, thresholds: Iterable[Threshold]) -> Self:
        """Return a passage over no time at all, in which every peak is minus infinity."""
        passage = cls(store, {each: [store.allocate(members) for _ in _KINDS] for each in thresholds})
        for each in passage.exposed.values():
            store.means_in(each.peak)[:] = -np.inf
        return passage

    @classmethod
    def from_states(cls, store: Store, states: Mapping[str, Array]) -> Self:
        """Return a passage that holds copies of what `states` has given."""
        thresholds = dict.fromkeys(map(Threshold.named, states))
        return cls(store, {each: [_aligned_copy(states[name]) for name in each.names] for each in thresholds})

    @property
    def thresholds(self) -> tuple[Threshold, ...]:
        return tuple(self.exposed)

    def states(self) -> dict[str, Array]:
        """Return its own arrays, by the names under which checkpoints hold them."""
        pairs = (zip(each.names, exposed[1:], strict=True) for each, exposed in self.exposed.items())
        return {name: state for each in pairs for name, state in each}

    def copy(self) -> Self:
        return self.from_states(self._store, self.states())

    def begin(self, threshold: Threshold, state: Array, parameters: Array, t: float) -> None:
        """Add a threshold, for members that are in `state` at the time t."""
        exposed = Exposed(threshold.above, np.zeros(state.shape), np.full(state.shape, NEVER), np.zeros(state.shape))
        self._store.means_in(exposed.peak)[:] = -np.inf
        self.exposed[threshold] = exposed
        self.exposed[threshold] = self.with_present(threshold, state, parameters, t)

    def with_present(self, threshold: Threshold, state: Array, parameters: Array, t: float) -> Exposed:
        """Return a copy that also takes in the present state, which an analysis or an edit may have replaced."""
        store, above = self._store, threshold.above
        peak, arrival, dose = map(_aligned_copy, self.exposed[threshold][1:])
        values = store.means_in(threshold.watched(store, state, parameters))
        store.means_in(arrival)[(values > above) & (store.means_in(peak) <= above)] = t
        np.fmax(store.means_in(peak), values, out=store.means_in(peak))
        return Exposed(above, peak, arrival, dose)

    def extend(self, old: Array, new: Array, parameters: Array, start: Numbers, length: Numbers) -> None:
        """Take in a span of time over which the first members, with those parameters, go linearly between two states.

        `start` and `length` may differ by member, and a member whose length is 0 takes no part.
        """
        for threshold, exposed in self.exposed.items():
            times = np.empty((2, parameters.shape[1]))
            times[0], times[1] = start, length
            before, after = (threshold.watched(self._store, each, parameters) for each in (old, new))
            self._store.extend_passage(exposed, before, after, times)

    def append(self, later: "Passage", places: Array) -> None:
        """Append a later passage. `places` has each member's place in that one, or -1 if it takes no part."""
        for threshold, each in self.exposed.items():
            self._store.append_passage(each, later.exposed[threshold], places)


class SparePassage:
    """Lends one empty Passage at a time from memory that it keeps, since new memory is slower than the sums."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._kept, self._members = Passage(store), 0
        self.is_lent = False  # Its owner resets this once nothing needs the passage any longer.

    def empty(self, members: int, thresholds: tuple[Threshold, ...]) -> Passage:
        """Return an empty passage, in new memory if the kept one is lent already."""
        store = self._store
        if self.is_lent or not thresholds:
            return Passage.empty(store, members, thresholds)
        if members > self._members or thresholds != self._kept.thresholds:
            self._kept, self._members = Passage.empty(store, members, thresholds), members
        self.is_lent = True
        kept = self._kept.exposed.items()
        lent = Passage(store, {each: [store.first(state, members) for state in exposed[1:]] for each, exposed in kept})
        for exposed in lent.exposed.values():
            store.means_in(exposed.peak)[:] = -np.inf
            store.means_in(exposed.dose)[:] = 0
        return lent


class StagePassage:
    """Finds the passage of one substep from its stage values, where the substep's two ends would not do.

    A method such as SSP104 moves a puff by several cells in one substep. Once the puff is as wide as that, the ends
    describe it well. A spill that has just been put into one cell is narrower, and would pass the next cells unseen.
    """

    def __init__(self, store: Store, passage: Passage, origin: Array, parameters: Array, start: float, length: Numbers):
        """Get ready to extend `passage`, which must be empty, over a substep from the state `origin`."""
        self._store, self._passage, self._parameters = store, passage, parameters
        self._start, self._length = start, np.broadcast_to(length, parameters.shape[1])
        self._latest, self._share = origin, 0.0
        # The means over the substep, by the method's own quadrature
        self._means = {each: np.zeros(store.means_in(origin).shape) for each in passage.thresholds}

    def take_stage(self, state: Array, share: float, weight: float) -> None:
        """Take in a stage value, which stands for that share of the substep and has that weight in the method."""
        for threshold, mean in self._means.items():
            mean += weight * self._store.means_in(threshold.watched(self._store, state, self._parameters))
        if self._share + _SAME_SHARE < share < 1 - _SAME_SHARE:
            self._go_on_to(state.copy(), share)

    def finish(self, result: Array) -> None:
        self._go_on_to(result, 1.0)
        for threshold, each in self._passage.exposed.items():
            self._store.means_in(each.dose)[:] = self._means[threshold] * self._store.along_members(self._length)

    def _go_on_to(self, state: Array, share: float) -> None:
        start, length = self._start + self._share * self._length, (share - self._share) * self._length
        self._passage.extend(self._latest, state, self._parameters, start, length)
        self._latest, self._share = state, share


def _aligned_copy(state: Array) -> Array:
    copy = aligned_zeros(*state.shape)
    copy[...] = state
    return copy
