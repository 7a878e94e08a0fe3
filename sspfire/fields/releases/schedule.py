"""What an equation's releases add in each step. Steps are cut where one starts or ends."""

import math
from collections.abc import Sequence
from itertools import pairwise
from operator import itemgetter, mul

import numpy as np
import ufl

from ...aliases import Array
from ...mesh.layers.terrain import follows_terrain
from ..evaluator import Evaluator
from ..expressions import evaluate
from ..inputs import EditWatcher, TrackedData
from ..series.timeline import crowded_times, record_times
from ..terms.tide import Tide
from .footprint import Footprint, footprint
from .release import ReleaseParameters
from .submerged import Submerged

_MIDPOINT, _GAUSS = map(np.polynomial.legendre.leggauss, (1, 3))
_EARLY = 1 - 1e-12  # a mass that is due at a step's very end belongs to the next step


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
            cure = "Give a later start, or start the run earlier." if self.start < 0 else "Give a later end."
            raise ValueError(f"{name} starts at {timeline.named(self.start)}, {fault}. {cure}")
        if any(evaluator.varying.is_in(each) for each in amount.frozen):
            raise ValueError(
                f"The point, the radius and the times of {name} must be the same for all members, but they hold one of "
                "the stepper's parameters. Only its mass or rate may."
            )
        self._moving = None
        if amount.depths is not None:
            submerged = Submerged(evaluator.cells, amount, name, tide, self.start)
            self.footprint, self._moving = submerged.footprint(self.start), tide and amount.is_rate and submerged
        elif follows_terrain(evaluator.cells.mesh):
            raise ValueError(f"In layers, {name} needs a depth. Give depth=0 for the surface, and two coordinates.")
        else:
            self.footprint = footprint(evaluator.cells, amount.point, amount.radius, name)
        self.tracks = timeline.tracks_in(amount.value)
        self.varies = evaluator.varying.is_in(amount.value)

    def move_to(self, t: float) -> bool:
        """Take on the footprint of the time t, and return whether that can differ from the last."""
        if self._moving:
            self.footprint = self._moving.footprint(t)
        return bool(self._moving)

    def within(self, start: float, end: float) -> tuple[float, float]:
        return max(start, self.start), min(end, self.end)

    def mass(self, start: float, end: float, parameters: Array) -> Array:
        """Return the mass that a rate releases between those times, for each member."""
        start, end = self.within(start, end)
        total = np.zeros(parameters.shape[1])
        for a, b in pairwise([start, *record_times(self.tracks, start, end), end]) if start < end else ():
            nodes, weights = _GAUSS if self.tracks else _MIDPOINT
            values = (self.value(a + (b - a) * (1 + node) / 2, parameters) for node in nodes)
            total += (b - a) / 2 * sum(map(mul, weights, values))
        return total

    def value(self, t: float, parameters: Array) -> Array:
        for track in self.tracks:
            track.records.show(*track.locate(t))
        values = evaluate(self.amount.value, self._varying.given(parameters)) * np.ones(parameters.shape[1])
        if self.tracks:
            self._timeline.set(self._timeline.now)  # for a Series that the equation holds too
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(
                f"The {'rate' if self.amount.is_rate else 'mass'} of {self.name} is {values.min():g} at "
                f"{self._timeline.named(t)}. Make it zero or more. To take mass out, use source=."
            )
        return values


class Releases(TrackedData):
    """An equation's releases.

    A step adds dt * sum of rates[k, member] * tables[k][owned cell], each to its one of `variables`.

    A variable's first table is alike for all members, and each rate that differs between them has a further one.
    """

    def __init__(self, evaluator: Evaluator, amounts: Sequence[ReleaseParameters], tide: Tide | None) -> None:
        self._varying = evaluator.varying
        self._owned = evaluator.cells.owned
        self.all = [PlacedRelease(evaluator, each, f"releases[{k}]", tide) for k, each in enumerate(amounts)]
        rates = [each for each in self.all if each.amount.is_rate]
        self._shared = [each for each in rates if not each.varies]
        self._shared_rates = [0.0] * len(self._shared)
        listed: list[tuple[int, PlacedRelease | None]] = [(v, None) for v in {each.variable for each in rates}]
        listed = sorted(listed + [(each.variable, each) for each in rates if each.varies], key=itemgetter(0))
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
            if first < last and all(track.records.is_listed for track in each.tracks):
                for track in each.tracks:  # a periodic one shows any negative record soon
                    for t in record_times([track], first, min(last, first + 2 * (track.records.period or math.inf))):
                        each.value(t, self._varying.values)

    def events(self, start: float, end: float, dt: float) -> list[float]:
        times = [t for each in self.all for t in (each.start, each.end)]
        return times + [t for each in self.all for t in crowded_times(each.tracks, *each.within(start, end), dt)]

    def enter(self, start: float, end: float, dt: float) -> None:
        self._step = start, end, dt or 1.0
        rates = [float(each.mass(start, end, self._varying.values[:, :1])[0]) / (dt or 1.0) for each in self._shared]
        if has_moved := any([each.move_to((start + end) / 2) for each in self.all]):  # noqa: C419 - all must move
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

    def masses_due(self, start: float, end: float, parameters: Array) -> list[tuple[PlacedRelease, Array]]:
        """Return the releases that are due at the start of a step, each with its members' masses."""
        due = (each for each in self.all if not each.amount.is_rate and _EARLY * start <= each.start < _EARLY * end)
        return [(each, each.value(each.start, parameters)) for each in due]

    def _update(self, stale: list[bool]) -> None:
        for each in self.all:
            each.value(each.start, self._varying.values)
