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
UNKNOWN = -1e30  # a duration or a time of peak from before a restart, if the checkpoint did not hold it
_KINDS = "peak", "arrival", "dose", "duration", "time_of_peak"
_IN_COLUMNS = " of depth means"


class Threshold(NamedTuple):
    """The value above which an Exposure counts an arrival, and what it watches."""

    above: float
    constraint: int | None = None  # the index of one of the store's constraints, or None for all variables
    is_depth_mean: bool = False  # whether it watches the mean over each column of layers
    formula: str | None = None  # the name of one of the store's formulas, which it watches in place of the variables

    def watched(self, store: Store, state: Array, parameters: Array) -> Array:
        """Return a state whose means are what it watches, for the members that have those parameters."""
        if self.is_depth_mean:
            state = store.depth_means(state)
        if self.formula:
            return store.with_formula(self.formula, state, parameters)
        return state if self.constraint is None else store.constraint_as_state(self.constraint, state, parameters)

    @property
    def names(self) -> list[str]:
        """The names under which checkpoints hold its arrays."""
        whose = "" if self.constraint is None else f" of constraint {self.constraint}"
        whose += f" of formula {self.formula}" if self.formula else ""
        whose += _IN_COLUMNS * self.is_depth_mean
        return [f"{kind}{whose} above {self.above!r}" for kind in _KINDS]

    @classmethod
    def named(cls, name: str) -> "Threshold":
        _, *whose, _, above = name.replace(_IN_COLUMNS, "").split()
        _, kind, which = whose or [""] * 3
        constraint, formula = int(which) if kind == "constraint" else None, which if kind == "formula" else None
        return cls(float(above), constraint, _IN_COLUMNS in name, formula)


class Passage:
    """What some members' cell means have passed through. Without a threshold it holds and does nothing."""

    def __init__(self, store: Store, arrays: Mapping[Threshold, Iterable[Array]] | None = None) -> None:
        """Take the states that hold each threshold's Exposed."""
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
        arrays = {}
        for each in dict.fromkeys(map(Threshold.named, states)):
            peak, *_, duration, peak_time = each.names
            older = {} if duration in states else _unknown_times(states[peak], each.above, duration, peak_time)
            arrays[each] = [_aligned_copy({**states, **older}[name]) for name in each.names]
        return cls(store, arrays)

    @property
    def thresholds(self) -> tuple[Threshold, ...]:
        return tuple(self.exposed)

    def states(self) -> dict[str, Array]:
        """Return its own arrays, by the names under which checkpoints hold them."""
        pairs = (zip(each.names, exposed[1:], strict=True) for each, exposed in self.exposed.items())
        return {name: state for each in pairs for name, state in each}

    def copy(self) -> Self:
        return self.from_states(self._store, self.states())

    def split(self) -> tuple["Passage", "Passage"]:
        """Return two passages with its own arrays: for the thresholds of the variables, and for those of formulas."""
        own = {each: exposed[1:] for each, exposed in self.exposed.items()}
        first, second = ({each: own[each] for each in own if bool(each.formula) == flag} for flag in (False, True))
        return Passage(self._store, first), Passage(self._store, second)

    def drop_unknown(self) -> None:
        """Forget a checkpoint's thresholds whose formula no Exposure has given, since steps cannot follow those."""
        for each in [each for each in self.exposed if each.formula and each.formula not in self._store.formulas]:
            del self.exposed[each]

    def begin(self, threshold: Threshold, state: Array, parameters: Array, t: float) -> None:
        """Add a threshold, for members that are in `state` at the time t."""
        exposed = Exposed(threshold.above, *np.zeros((len(_KINDS), *state.shape)))
        exposed.arrival[:] = NEVER
        self._store.means_in(exposed.peak)[:] = -np.inf
        self.exposed[threshold] = exposed
        self.exposed[threshold] = self.with_present(threshold, state, parameters, t)

    def with_present(self, threshold: Threshold, state: Array, parameters: Array, t: float) -> Exposed:
        """Return a copy that also takes in the present state, which an analysis or an edit may have replaced."""
        store, above = self._store, threshold.above
        peak, arrival, dose, duration, peak_time = map(_aligned_copy, self.exposed[threshold][1:])
        values = store.means_in(threshold.watched(store, state, parameters))
        store.means_in(arrival)[(values > above) & (store.means_in(peak) <= above)] = t
        store.means_in(peak_time)[values > store.means_in(peak)] = t
        np.fmax(store.means_in(peak), values, out=store.means_in(peak))
        return Exposed(above, peak, arrival, dose, duration, peak_time)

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
            store.means_in(exposed.dose)[:] = store.means_in(exposed.duration)[:] = 0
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


def _unknown_times(peak: Array, above: float, duration: str, peak_time: str) -> dict[str, Array]:
    """Return the two arrays, by those names, that the checkpoints of earlier releases lack."""
    return {duration: UNKNOWN * (peak > above), peak_time: np.full(peak.shape, UNKNOWN)}


def _aligned_copy(state: Array) -> Array:
    copy = aligned_zeros(*state.shape)
    copy[...] = state
    return copy
