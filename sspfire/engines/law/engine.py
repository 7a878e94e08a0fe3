"""What both ways of running a conservation law's stage share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...aliases import Array, Function, Numbers
from ...bounds import Keeps, StageCondition, joined_ranges
from ...mesh.cells import Cells
from ...mesh.faces import NEGLIGIBLE
from ..engine import Fingerprint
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
        self.has_sources = bool(self.source)
        self.slack = np.array([[0.0 if each.keeps == Keeps.RANGE else np.inf] for each in self.law.variables])
        self._known_noise: dict[object, Array] = {}

    @property
    def flow_note(self) -> str | None:
        choice = self.problem.divergence
        if choice == "ignore":
            return f"its divergence is ignored, and the budget counts that as a source. {self.flux.remark}"
        if choice != "remove" and not any(self.flux.removed):
            return None
        drift, noise = self.flux.removed
        origin = " that the surface's creases make" * (choice != "remove")
        note = f"removing the divergence{origin} changed the velocity by {100 * drift:.2g}%"
        note += f", and the noise by up to {100 * noise:.2g}%" * bool(noise)
        if self.flux.rescaled > NEGLIGIBLE:
            note += f"; the outflow was changed by {100 * self.flux.rescaled:.2g}% to balance the inflow"
        return note

    def accept(self, batch: Batch) -> Array:
        ranges = joined_ranges(batch.ranges, self.boundary_range)
        self.check_members(batch.state, ranges)
        step = self.begin(replace(batch, ranges=ranges))
        step.limit(batch.state, batch.t)
        return step.bounds.ranges

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        return condition(self, state, ranges, self._known_noise)

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        return self.pulses.cuts(t, dt, full_dt, gap)

    def smearing(self, state: Array, parameters: Array, dt: float) -> str | None:
        return smearing(self, state, parameters, dt)

    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        return fingerprint(self, marked)

    def gauge(self, points: Numbers) -> Gauge:
        return observing.gauge(self.storage, self.problem.unknown.ufl_shape, points)

    def flow_gauge(self, points: Numbers, of: str) -> Gauge:
        return (self.flow.gauge or super().flow_gauge)(points, of)

    def sites(self) -> Sites:
        return observing.sites(self.storage, *self.store.means)

    def derived_fields(self, member: Callable[[], Array]) -> dict[str, Function]:
        return self.flow.derived_fields(member)
