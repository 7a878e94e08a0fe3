"""What both ways of running a conservation law's stage share."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...aliases import Array, Function, Numbers
from ...bounds import Keeps, StageCondition, joined_ranges
from ...fields.series.timeline import crowded_times
from ...kernels.algebra import Algebra
from ...mesh.cells import Cells
from ..engine import Fingerprint
from ..fading import Fading
from ..observing import Gauge, Sites
from ..observing import cells as observing
from ..step import Batch
from .fingerprint import fingerprint
from .model import Model
from .plan import Plan
from .proof import condition
from .smearing import smearing
from .store import LawStore


class LawEngine(Model):
    """The engine of a conservation law, apart from how it runs a stage."""

    is_law = True
    store: LawStore

    def __init__(self, plan: Plan, cells: Cells, lanes: int) -> None:
        super().__init__(plan, cells, lanes)
        self.is_limited = self.limiter.is_limited
        self.is_range_only = not self.limiter.has_maximum_principle
        self.slack = np.array([[0.0 if each.keeps == Keeps.RANGE else np.inf] for each in self.law.variables])
        self._known_noise: dict[object, Array] = {}

    @property
    def flow_note(self) -> str | None:
        return self.flow.note

    def require_data(self, start: float, end: float) -> None:
        for part in (self.timeline, self.flow.tide, self.releases):
            if part:
                part.require(start, end)

    def enter(self, batch: Batch) -> Batch:
        self.timeline.read_ahead(batch.ends[1])
        self.move_over(*batch.ends, batch.dt)
        if not (due := self.releases.masses_due(*batch.ends, batch.parameters) if self.releases else []):
            return batch
        members = len(batch.dS)
        state = self.store.take(batch.state, np.arange(members))
        released = np.zeros(batch.ranges.shape[1:])
        for release, masses in due:
            (cells, shares), v = release.footprint, release.variable
            released[v] += masses
            for member, mass in enumerate(masses):
                self.storage.member(state, member)[0][v, cells] += mass * shares / self.volumes.start[cells]
        self.begin(replace(batch, dt=0.0)).limit(state, batch.t)
        ranges = self.store.reached(state, batch.ranges, self.store.measure(state, members, batch.ends[0]))
        return replace(batch, state=state, ranges=ranges, released=released)

    def accept(self, batch: Batch) -> Array:
        self.move_over(batch.t, batch.t, 0.0)
        ranges = joined_ranges(batch.ranges, self.boundary_ranges)
        self.check_members(batch.state, ranges)
        step = self.begin(replace(batch, ranges=ranges))
        step.limit(batch.state, batch.t)
        return step.bounds.ranges

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        self.move_over(self.time, self.time, 0.0)
        return condition(self, state, ranges, self._known_noise)

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        return self.pulses.cuts(t, dt, full_dt, gap)

    def events(self, start: float, end: float, dt: float) -> list[float]:
        of_releases = self.releases.events(start, end, dt) if self.releases else []
        return crowded_times(self.timeline.tracks, start, end, dt) + of_releases

    def smearing(self, state: Array, parameters: Array, dt: float) -> str | None:
        return smearing(self, state, parameters, dt)

    def fading(self, state: Array, parameters: Array) -> str | None:
        tracers = [v for v in range(self.storage.variables) if v not in self.problem.signed]  # not a vorticity
        if not (self.eddies and tracers):
            return None
        masses = self.storage.owned(state, 0)[0] * self.volumes.start[: self.cells.owned]
        return self._fading.concern({v: masses[v] for v in tracers}, self.diffusions, parameters)

    @cached_property
    def _fading(self) -> Fading:
        """The coast is the walls that the user has named, or else wherever the flow does not cross the boundary."""
        crossed, _ = self.flux.crossings()
        return Fading(
            self.faces, self.eddies, self.faces.walls if self.problem.walls else self.faces.boundary[~crossed]
        )

    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        return fingerprint(self, marked)

    def gauge(self, points: Numbers) -> Gauge:
        return observing.gauge(self.storage, self.problem.unknown.ufl_shape, points, self.flow.tide)

    def flow_gauge(self, points: Numbers, of: str) -> Gauge:
        return (self.flow.gauge if self.flow.gauge and of != "level" else super().flow_gauge)(points, of)

    def stored(self, algebra: Algebra | None = None) -> LawStore:
        names = [each.name for each in self.law.variables]
        return LawStore(
            self.storage, self.problem.unknown, names, self.flow.volumes if self.flow.tide else None, algebra
        )

    def sites(self) -> Sites:
        return observing.sites(self.storage, self.flow.volumes, *self.store.means)

    def derived_fields(self, member: Callable[[], Function]) -> dict[str, Function]:
        return self.flow.derived_fields(member)
