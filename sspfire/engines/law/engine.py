"""What both ways of running a conservation law's stage share."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...aliases import Array, Function, Numbers
from ...bounds import Keeps, StageCondition, joined_ranges
from ...mesh.faces import NEGLIGIBLE
from ..engine import Engine, Fingerprint
from ..observing import cells
from ..observing.access import Gauge, Sites
from ..step import Batch
from .fingerprint import fingerprint
from .model import Model
from .proof import condition
from .smearing import smearing
from .store import LawStore


class LawEngine(Engine):
    """The engine of a conservation law, apart from how it runs a stage."""

    is_law = True
    store: LawStore

    def __init__(self, model: Model, description: str) -> None:
        self.model = model
        self.description = description + model.flow.description
        self.modes = model.modes
        self.concerns = model.concerns
        self.is_limited = model.limiter.is_limited
        self.is_sampled = model.is_sampled
        self.has_time = model.has_time
        self.has_sources = bool(model.source)
        # For each variable: whether its law has no maximum principle.
        self.slack = np.array(
            [[0 if each.keeps == Keeps.RANGE else np.inf] for each in model.law.variables], dtype=float
        )
        self._known_noise: dict[object, Array] = {}

    @property
    def keeps(self) -> Sequence[Keeps]:
        return self.model.equation_keeps

    @property
    def is_open(self) -> bool:
        return self.model.is_open

    @property
    def flow_note(self) -> str | None:
        flux = self.model.flux
        choice = self.model.problem.divergence
        if choice == "ignore":
            return f"its divergence is ignored, and the budget counts that as a source. {flux.remark}"
        if choice != "remove" and not any(flux.removed):
            return None
        drift, noise = flux.removed[0], max(flux.removed[1:], default=0)
        origin = " that the surface's creases make" * (choice != "remove")
        note = f"removing the divergence{origin} changed the velocity by {100 * drift:.2g}%"
        note += f", and the noise by up to {100 * noise:.2g}%" * bool(noise)
        if flux.rescaled > NEGLIGIBLE:
            note += f"; the outflow was changed by {100 * flux.rescaled:.2g}% to balance the inflow"
        return note

    def set_parameters(self, parameters: Array) -> None:
        self.model.set_parameters(parameters)

    def set_time(self, t: float) -> None:
        self.model.set_time(t)

    def refresh(self, t: float) -> bool:
        return self.model.refresh(t)

    def accept(self, batch: Batch) -> Array:
        ranges = joined_ranges(batch.ranges, self.model.boundary_range)
        self.model.check_members(batch.state, ranges)
        step = self.begin(replace(batch, ranges=ranges))
        step.limit(batch.state, batch.t)
        return step.bounds.ranges

    def cover(self, ranges: Array) -> None:
        self.model.cover(ranges)

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        return condition(self.model, state, ranges, self._known_noise)

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        return self.model.pulses.cuts(t, dt, full_dt, gap)

    def smearing(self, state: Array, parameters: Array, dt: float) -> str | None:
        return smearing(self.model, state, parameters, dt)

    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        return fingerprint(self.model, marked)

    def gauge(self, points: Numbers) -> Gauge:
        return cells.gauge(self.model.storage, self.model.problem.unknown.ufl_shape, points)

    def flow_gauge(self, points: Numbers, of: str) -> Gauge:
        return (self.model.flow.gauge or super().flow_gauge)(points, of)

    def sites(self) -> Sites:
        return cells.sites(self.model.storage, *self.store.means)

    def derived_fields(self, member: Callable[[], Array]) -> dict[str, Function]:
        return self.model.flow.derived_fields(member)
