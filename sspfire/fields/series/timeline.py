"""An equation's Series on one stepper's clock, and what is costly to find from them, found once for each record."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from operator import attrgetter

import numpy as np

from ...aliases import Array, Constant, Expr
from ...checks import RECORDS
from ...dates import Calendar
from ...mesh import internals
from ..expressions import degree_in_series, involves, series_in
from ..inputs import EditWatcher
from .records import Records, between

_ROUNDING = 1e-9  # as a fraction of the time between records
_MOST_REPEATS = 2**17  # the most periodic records in one step, which then takes minutes
_CROWDED = 4  # steps. Records that are further apart are resolved by the stages.


class RecordTimes:
    """The times of some records, in seconds of a run. They are numbered on through the periods."""

    def __init__(self, records: Records, calendar: Calendar) -> None:
        self.records = records
        records.take_edits()
        self._calendar = calendar
        times = records.times[: records.count]
        self._times = calendar.seconds_of(times) if records.has_dates else times
        self.first: float = -math.inf if records.period else float(self._times[0])
        self.last: float = math.inf if records.period else float(self._times[-1])

    def time(self, number: int) -> float:
        cycle, index = divmod(number, self.records.count)
        if self.records.period or not cycle:
            return float(self._times[index] + cycle * (self.records.period or 0))
        return math.copysign(math.inf, cycle)

    def number_at(self, t: float) -> int:
        """Return the number of the last record up to that time."""
        period = self.records.period or 0
        cycle = math.floor((t - self._times[0]) / period) if period else 0
        number = cycle * self.records.count + int(np.searchsorted(self._times, t - cycle * period, "right")) - 1
        return number + (self.time(number + 1) <= t) - (self.time(number) > t)  # This corrects the period's rounding.

    def locate(self, t: float) -> tuple[int, float]:
        """Return the record before a time, and the share of the way to the next.

        Beyond the ends, the nearest record is taken.
        """
        number = self.number_at(t := min(max(t, self.first), self.last))
        if self.records.is_held:
            return number, 0.0
        return number, (t - self.time(number)) / (self.time(number + 1) - self.time(number))

    def numbers_within(self, start: float, end: float) -> range:
        """Return the numbers of the records that lie strictly between two times."""
        last = self.number_at(end)
        numbers = range(self.number_at(start) + 1, last + (self.time(last) < end))
        if numbers.stop - numbers.start > max(_MOST_REPEATS, self.records.count):
            raise ValueError(
                f"A Series with period={self.records.period:g} has {numbers.stop - numbers.start:.3g} records between "
                f"{self._calendar.named(start)} and {self._calendar.named(end)}, and a step is cut at each. Check the "
                "units of its times and period, or replace it by its mean."
            )
        return numbers

    def require(self, start: float, end: float, what: str, cure: str = "Give more records, or a period.") -> None:
        self.records.notice_edits()
        slack = _ROUNDING * (self.time(1) - self.time(0))
        if start < self.first - slack or end > self.last + slack:
            named = self._calendar.named
            raise ValueError(
                f"{what} reaches {named(start if start < self.first - slack else end)}, beyond the records of "
                f"{self.records.name}, which go from {named(self.first)} to {named(self.last)}. {cure}"
            )


class Timeline(Calendar):
    """Sets the user's `time` and every Series in an equation."""

    now = 0.0

    def __init__(self, time: Constant, data: Iterable[Expr], start: np.datetime64 | None, rates: Iterable[Expr] = ()):
        """Find the Series in the `data`. Those in the releases' `rates` need cover only their own release."""
        shown = [getattr(each, RECORDS) for each in series_in(*data)]
        dated = [each for each in (*shown, *(getattr(each, RECORDS) for each in series_in(*rates))) if each.has_dates]
        firsts = [each.times[0] for each in dated if not each.period] or [each.times[0] for each in dated]
        super().__init__(max(firsts, default=None) if start is None else start)
        self.time = time
        self.tracks = [RecordTimes(each, self) for each in shown]
        self.first = max((each.first for each in self.tracks), default=-math.inf)
        self.last = min((each.last for each in self.tracks), default=math.inf)
        if self.first >= self.last:
            early, late = min(self.tracks, key=attrgetter("last")), max(self.tracks, key=attrgetter("first"))
            one, other = (each.records.name for each in (early, late))
            one, other = ("one Series", "another") if one == other else (one, other)
            raise ValueError(
                f"{one[0].upper()}{one[1:]} ends at {self.named(self.last)}, and {other} begins at "
                f"{self.named(self.first)}. Give records that overlap."
            )

    def set(self, t: float) -> None:
        self.now = t
        if self.time is not None:
            internals.set_data(self.time, t)
        for track in self.tracks:
            track.records.show(*track.locate(t))

    @contextmanager
    def visiting(self, t: float) -> Iterator[None]:
        now = self.now
        try:
            self.set(t)
            yield
        finally:
            self.set(now)

    def read_ahead(self, t: float) -> None:
        """Read the records up to a time, so that a bad one is refused before the step that needs it."""
        for track in self.tracks:
            number, share = track.locate(t)
            track.records.values((number + bool(share)) % track.records.count)

    def clamped(self, t: float) -> float:
        return min(max(t, self.first), self.last)

    def require(self, start: float, end: float) -> None:
        for track in self.tracks:
            track.require(start, end, "The run", "Keep within them, or give more records, or a period.")

    def tracks_in(self, *expressions: Expr) -> list[RecordTimes]:
        return [RecordTimes(getattr(each, RECORDS), self) for each in series_in(*expressions)]


def interval(tracks: Sequence[RecordTimes], t: float) -> tuple[float, float]:
    """Return the times of the nearest records of any track, up to t and after it."""
    numbers = [track.number_at(t) for track in tracks]
    before = max((track.time(k) for track, k in zip(tracks, numbers, strict=True)), default=-math.inf)
    return before, min((track.time(k + 1) for track, k in zip(tracks, numbers, strict=True)), default=math.inf)


def record_times(tracks: Iterable[RecordTimes], start: float, end: float) -> list[float]:
    """Return the record times that lie strictly between `start` and `end`."""
    return sorted({track.time(number) for track in tracks for number in track.numbers_within(start, end)})


def crowded_times(tracks: Iterable[RecordTimes], start: float, end: float, dt: float) -> list[float]:
    """Return the times of the records that lie so near another that the stages of a step of dt would miss some."""
    return [
        track.time(k)
        for track in tracks
        for k in track.numbers_within(start, end)
        if track.records.is_held
        or min(track.time(k + 1) - track.time(k), track.time(k) - track.time(k - 1)) < _CROWDED * dt
    ]


def with_held_records(
    cuts: Array | None, tracks: Iterable[RecordTimes], t: float, dt: float, gap: float
) -> Array | None:
    """Return a step's cuts, or at least its two ends if a Series jumps at one, which its stages must avoid."""
    held = [each for each in tracks if each.records.is_held]
    return np.array([t, t + dt]) if cuts is None and record_times(held, t - 4 * gap, t + dt + 4 * gap) else cuts


class PerRecord:
    """A function that gives the present value of `find()`, which must be linear in an expression.

    If that is linear in its Series, so is the value in time, and only the records need `find`.
    """

    def __init__(self, timeline: Timeline, inputs: EditWatcher, find: Callable[[], Array]) -> None:
        """Wrap `find`. The `inputs` are those of its expression."""
        self._timeline = timeline
        self._inputs = inputs
        self._find = find
        self.is_linear = degree_in_series(inputs.expression) == 1 and not involves(inputs.expression, timeline.time)
        self._tracks = timeline.tracks_in(inputs.expression)
        self.is_linear = self.is_linear and not any(each.records.is_held for each in self._tracks)
        self._at_record = lru_cache(3)(self._find_at)

    def __call__(self, key: object = None) -> Array:
        """Return the present value. `key` stands for anything else on which `find` depends."""
        return self.found(key)[0]

    def found(self, key: object = None) -> list[Array]:
        """Return the present value, and then the values at the records that it was made from."""
        if not self.is_linear:
            return [self._find()]
        t = self._timeline.now
        start, end = interval(self._tracks, t)
        times = [start] if t == start else [each for each in (start, end) if math.isfinite(each)]
        values = [self._at_record(each, self._inputs.edits, key) for each in times]
        return values if len(values) == 1 else [between(values[0], values[1], (t - start) / (end - start)), *values]

    def _find_at(self, t: float, *key: object) -> Array:
        with self._timeline.visiting(t):
            return self._find()
