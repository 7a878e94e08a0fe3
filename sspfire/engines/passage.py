"""What some members have passed through over a span of time, for each threshold that an Exposure has named."""

from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np

from ..aliases import Array, Numbers
from ..arrays import aligned_zeros
from ..scheme.passage import Exposed
from .store import Store

NEVER = -1.0  # the arrival time of what has not arrived, so that a checkpoint holds finite numbers alone
_SAME_SHARE = 1e-9
_KINDS = "peak", "arrival", "dose"


class Passage:
    """The peak, the arrival and the dose of some members' cell means. Without a threshold it holds and does nothing."""

    def __init__(self, store: Store, exposed: Iterable[Exposed] = ()) -> None:
        self._store = store
        self.exposed = {each.above: each for each in exposed}

    @classmethod
    def empty(cls, store: Store, members: int, thresholds: Iterable[float]) -> Self:
        """Return a passage over no time at all, in which every peak is minus infinity."""
        passage = cls(store, (Exposed(above, *(store.allocate(members) for _ in _KINDS)) for above in thresholds))
        for each in passage.exposed.values():
            store.means_in(each.peak)[:] = -np.inf
        return passage

    @classmethod
    def from_states(cls, store: Store, states: Mapping[str, Array]) -> Self:
        """Return a passage that holds copies of what `states` has given."""
        thresholds = dict.fromkeys(float(name.split()[-1]) for name in states)
        return cls(
            store, (Exposed(above, *(_aligned_copy(states[name]) for name in _names(above))) for above in thresholds)
        )

    @property
    def thresholds(self) -> tuple[float, ...]:
        return tuple(self.exposed)

    def states(self) -> dict[str, Array]:
        """Return its own arrays, by the names under which checkpoints hold them."""
        pairs = (zip(_names(above), arrays, strict=True) for above, *arrays in self.exposed.values())
        return {name: state for each in pairs for name, state in each}

    def copy(self) -> Self:
        return self.from_states(self._store, self.states())

    def begin(self, above: float, state: Array, t: float) -> None:
        """Add a threshold, for members that are in `state` at the time t."""
        exposed = Exposed(above, np.zeros(state.shape), np.full(state.shape, NEVER), np.zeros(state.shape))
        self._store.means_in(exposed.peak)[:] = -np.inf
        self.exposed[above] = with_present(self._store, exposed, state, t)

    def extend(self, old: Array, new: Array, members: int, start: Numbers, length: Numbers) -> None:
        """Take in a span of time over which the first `members` go linearly from one state to another.

        `start` and `length` may differ by member, and a member whose length is 0 takes no part.
        """
        for each in self.exposed.values():
            times = np.empty((2, members))
            times[0], times[1] = start, length
            self._store.extend_passage(each, old, new, times)

    def append(self, later: "Passage", places: Array) -> None:
        """Append a later passage. `places` has each member's place in that one, or -1 if it takes no part."""
        for above, each in self.exposed.items():
            self._store.append_passage(each, later.exposed[above], places)


class SparePassage:
    """Lends one empty Passage at a time from memory that it keeps, since new memory is slower than the sums."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._kept, self._members = Passage(store), 0
        self.is_lent = False  # Its owner resets this once nothing needs the passage any longer.

    def empty(self, members: int, thresholds: tuple[float, ...]) -> Passage:
        """Return an empty passage, in new memory if the kept one is lent already."""
        store = self._store
        if self.is_lent or not thresholds:
            return Passage.empty(store, members, thresholds)
        if members > self._members or thresholds != self._kept.thresholds:
            self._kept, self._members = Passage.empty(store, members, thresholds), members
        self.is_lent = True
        lent = [
            Exposed(above, *(store.first(each, members) for each in states))
            for above, *states in self._kept.exposed.values()
        ]
        for each in lent:
            store.means_in(each.peak)[:] = -np.inf
            store.means_in(each.dose)[:] = 0
        return Passage(store, lent)


class StagePassage:
    """Finds the passage of one substep from its stage values, where the substep's two ends would not do.

    A method such as SSP104 moves a puff by several cells in one substep. Once the puff is as wide as that, the ends
    describe it well. A spill that has just been put into one cell is narrower, and would pass the next cells unseen.
    """

    def __init__(self, store: Store, passage: Passage, origin: Array, members: int, start: float, length: Numbers):
        """Get ready to extend `passage`, which must be empty, over a substep from the state `origin`."""
        self._store, self._passage, self._members = store, passage, members
        self._start, self._length = start, np.broadcast_to(length, members)
        self._latest, self._share = origin, 0.0
        self._mean = np.zeros(store.means_in(origin).shape)  # over the substep, by the method's own quadrature

    def take_stage(self, state: Array, share: float, weight: float) -> None:
        """Take in a stage value, which stands for that share of the substep and has that weight in the method."""
        self._mean += weight * self._store.means_in(state)
        if self._share + _SAME_SHARE < share < 1 - _SAME_SHARE:
            self._go_on_to(state.copy(), share)

    def finish(self, result: Array) -> None:
        self._go_on_to(result, 1.0)
        for each in self._passage.exposed.values():
            self._store.means_in(each.dose)[:] = self._mean * self._store.along_members(self._length)

    def _go_on_to(self, state: Array, share: float) -> None:
        start, length = self._start + self._share * self._length, (share - self._share) * self._length
        self._passage.extend(self._latest, state, self._members, start, length)
        self._latest, self._share = state, share


def with_present(store: Store, exposed: Exposed, state: Array, t: float) -> Exposed:
    """Return a copy that also takes in the members' present state, which an analysis or an edit may have replaced."""
    peak, arrival, dose = map(_aligned_copy, exposed[1:])
    values = store.means_in(state)
    store.means_in(arrival)[(values > exposed.above) & (store.means_in(peak) <= exposed.above)] = t
    np.fmax(store.means_in(peak), values, out=store.means_in(peak))
    return Exposed(exposed.above, peak, arrival, dose)


def _aligned_copy(state: Array) -> Array:
    copy = aligned_zeros(*state.shape)
    copy[...] = state
    return copy


def _names(above: float) -> list[str]:
    return [f"{kind} above {above!r}" for kind in _KINDS]
