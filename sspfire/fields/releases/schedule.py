"""What an equation's releases add in each step. Steps are cut where one starts or ends."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from operator import itemgetter, mul

import numpy as np
import ufl

from ...aliases import Array
from ..evaluator import Evaluator
from ..expressions import evaluate
from ..inputs import EditWatcher, TrackedData
from ..series.timeline import crowded_times, record_times
from ..terms.tide import Tide
from .footprint import Footprint, side_by_side
from .places import Place
from .release import ReleaseParameters

_MIDPOINT, _GAUSS = map(np.polynomial.legendre.leggauss, (1, 3))
_EARLY = 1 - 1e-12  # a mass that is due at a step's very end belongs to the next step
_TOO_EARLY = (
    "Give a later start, or start the run earlier. To continue from a checkpoint with a newer file, give the stepper "
    "the start= of the run that wrote it."
)


class PlacedRelease:
    """One release on a mesh and a clock."""

    def __init__(self, evaluator: Evaluator, amount: ReleaseParameters, name: str, tide: Tide | None) -> None:
        self.name = name
        self.amount = amount
        self.variable = int(amount.part)
        self._timeline = timeline = evaluator.timeline
        self._varying = evaluator.varying
        self.start = timeline.seconds(f"The start of {name}", amount.start)
        self.end = math.inf if amount.end is None else timeline.seconds(f"The end of {name}", amount.end)
        if self.start < 0 or self.end <= self.start:
            fault = "before the run does" if self.start < 0 else f"and ends at {timeline.named(self.end)}"
            cure = _TOO_EARLY if self.start < 0 else "Give a later end."
            raise ValueError(f"{name} starts at {timeline.named(self.start)}, {fault}. {cure}")
        if any(evaluator.varying.is_in(each) for each in amount.frozen):
            raise ValueError(
                f"The radius, the depth and the times of {name} must be the same for all members, but they hold one of "
                "the stepper's parameters. Only its point, and its mass or rate, may."
            )
        self.place = Place(evaluator, amount, name, tide)
        self._of_amount = timeline.tracks_in(amount.value)
        self.tracks = self._of_amount + self.place.tracks
        self.varies = evaluator.varying.is_in(amount.value)
        columns = self._varying.values.T[: None if self.place.varies else 1]
        # This is that of all members, unless its place varies.
        self.footprint = [self.place.at_start(self.start, each) for each in columns][0]

    def move_over(self, start: float, end: float) -> bool:
        """Take on the footprint that all members share in a step, and return whether that can differ from the last."""
        if not (self.place.moves and self.amount.is_rate) or self.place.varies:
            return False
        first, last = self.within(start, end)
        if first <= last:
            self.footprint = self._over(first, last, self._varying.values[:, 0])
        else:
            self.footprint = self.place.over([self.start], np.ones(1), self._varying.values[:, 0])
        return True

    def by_member(self, start: float, end: float, parameters: Array) -> Footprint:
        """Return the footprint in the step that was entered, with its shares as [cell, member or 1]."""
        if not self.place.varies:
            return Footprint(self.footprint.cells, self.footprint.shares[:, None])
        span = self.within(start, end) if self.amount.is_rate else (self.start, self.start)
        return side_by_side([self._over(*span, each) for each in parameters.T])

    def _over(self, start: float, end: float, parameters: Array) -> Footprint:
        if start >= end or not self.place.tracks:
            return self.place.over([start, end] if start < end else [start], np.ones(1), parameters)
        times = [start, *record_times(self.tracks, start, end), end]
        masses = [self.mass(*span, parameters[:, None])[0] for span in pairwise(times)]
        return self.place.over(times, np.abs(masses), parameters)

    def within(self, start: float, end: float) -> tuple[float, float]:
        return max(start, self.start), min(end, self.end)

    def mass(self, start: float, end: float, parameters: Array) -> Array:
        """Return the mass that a rate releases between those times, for each member."""
        start, end = self.within(start, end)
        total = np.zeros(parameters.shape[1])
        for a, b in pairwise([start, *record_times(self._of_amount, start, end), end]) if start < end else ():
            nodes, weights = _GAUSS if self._of_amount else _MIDPOINT
            values = (self.value(a + (b - a) * (1 + node) / 2, parameters) for node in nodes)
            total += (b - a) / 2 * sum(map(mul, weights, values))
        return total

    def value(self, t: float, parameters: Array) -> Array:
        for track in self._of_amount:
            track.records.show(*track.locate(t))
        values = evaluate(self.amount.value, self._varying.given(parameters)) * np.ones(parameters.shape[1])
        if self._of_amount:
            self._timeline.set(self._timeline.now)  # for a Series that the equation holds too
        if not (np.isfinite(values) & ((values >= 0) | self.amount.may_be_negative)).all():
            raise ValueError(
                f"The {'rate' if self.amount.is_rate else 'mass'} of {self.name} is {values.min():g} at "
                f"{self._timeline.named(t)}. Make it zero or more. To take mass out, use source=."
            )
        return values


class Releases(TrackedData):
    """An equation's releases.

    A step adds dt * sum of rates[k, member] * tables[k][owned cell], each to its one of `variables`.

    A variable's first table is alike for all members, and each rate that differs between them has a further one.
    Rates whose place differs between them have no table, and come from `own_rates`.
    """

    def __init__(self, evaluator: Evaluator, amounts: Sequence[ReleaseParameters], tide: Tide | None) -> None:
        self._varying = evaluator.varying
        self._owned = evaluator.cells.owned
        self.all = [PlacedRelease(evaluator, each, f"releases[{k}]", tide) for k, each in enumerate(amounts)]
        rates = [each for each in self.all if each.amount.is_rate]
        self.placed_by_member = [each for each in rates if each.place.varies]
        in_tables = [each for each in rates if not each.place.varies]
        self._shared = [each for each in in_tables if not each.varies]
        self._shared_rates = [0.0] * len(self._shared)
        listed: list[tuple[int, PlacedRelease | None]] = [(v, None) for v in {each.variable for each in rates}]
        listed = sorted(listed + [(each.variable, each) for each in in_tables if each.varies], key=itemgetter(0))
        self.variables, self._own = [v for v, _ in listed], [each for _, each in listed]
        self.tables = [self.table([(each.footprint, 1.0)] if each else []) for each in self._own]
        self._step = 0.0, 0.0, 1.0
        self._track(
            evaluator.cells.comm, [EditWatcher(ufl.as_vector([each.value for each in amounts]), evaluator.time)]
        )
        self.hold()

    def table(self, parts: list[tuple[Footprint, float]]) -> Array:
        table = np.zeros(self._owned)
        for (cells, shares), amount in parts:
            table[cells] += amount * shares
        return table

    def require(self, start: float, end: float) -> None:
        for each in self.all:
            first, last = each.within(start, end)
            for track in each.tracks if first < last else ():
                track.require(first, last, each.name, "Give it a start and an end within them, or more records.")
            if first < last and each.place.tracks:  # A track that runs aground is refused before the run.
                legs = pairwise([first, *record_times(each.place.tracks, first, last), last])
                for leg in legs if all(track.records.is_listed for track in each.place.tracks) else ():
                    each.place.over(leg, np.ones(1), self._varying.values[:, 0])
            if first < last and all(track.records.is_listed for track in each.tracks):
                for track in each.tracks:  # a periodic one shows any negative record soon
                    for t in record_times([track], first, min(last, first + 2 * (track.records.period or math.inf))):
                        each.value(t, self._varying.values)

    def events(self, start: float, end: float, dt: float) -> list[float]:
        times = [t for each in self.all for t in (each.start, each.end)]
        for each in (each for each in self.all if each.amount.may_be_negative):  # Water itself moves within a step.
            times += record_times(each.tracks, *each.within(start, end)) if dt else []
        return times + [t for each in self.all for t in crowded_times(each.tracks, *each.within(start, end), dt)]

    def enter(self, start: float, end: float, dt: float) -> None:
        self._step = start, end, dt or 1.0
        rates = [float(each.mass(start, end, self._varying.values[:, :1])[0]) / (dt or 1.0) for each in self._shared]
        if has_moved := any([each.move_over(start, end) for each in self.all]):  # noqa: C419 - all must move
            self.tables = [self.table([(each.footprint, 1.0)] if each else []) for each in self._own]
        if has_moved or rates != self._shared_rates:
            self._shared_rates = rates
            for v in set(self.variables):
                parts = [(each.footprint, r) for each, r in zip(self._shared, rates, strict=True) if each.variable == v]
                self.tables[self.variables.index(v)] = self.table(parts)

    def rates(self, parameters: Array) -> Array:
        """Return the factor on each table in the step that was entered, as [table, member]."""
        start, end, dt = self._step
        members = parameters.shape[1]
        rows = [each.mass(start, end, parameters) / dt if each else np.ones(members) for each in self._own]
        return np.reshape(rows, (len(rows), members))

    def own_rates(self, parameters: Array) -> Iterator[tuple[int, Footprint]]:
        """Yield the variable, and the mass in unit time in each [cell, member], of each that is placed by member."""
        start, end, dt = self._step
        for each in self.placed_by_member:
            if (masses := each.mass(start, end, parameters)).any():
                cells, shares = each.by_member(start, end, parameters)
                yield each.variable, Footprint(cells, shares * (masses / dt))

    def masses_due(self, start: float, end: float, parameters: Array) -> list[tuple[PlacedRelease, Array]]:
        """Return the releases that are due at the start of a step, each with its members' masses."""
        due = (each for each in self.all if not each.amount.is_rate and _EARLY * start <= each.start < _EARLY * end)
        return [(each, each.value(each.start, parameters)) for each in due]

    def _update(self, stale: list[bool]) -> None:
        for each in self.all:
            each.value(each.start, self._varying.values)
