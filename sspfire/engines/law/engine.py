"""What both ways of running a conservation law's stage share."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...aliases import Array, Function, Numbers
from ...bounds import Property, StageCondition
from ...inversion.diagnostics import flow_fields
from ...mesh.faces import NEGLIGIBLE
from ..engine import Engine, Fingerprint
from ..observing import cells
from ..observing.access import Gauge, Sites
from ..watch import Watch
from .fingerprint import fingerprint
from .model import Model
from .proof import condition
from .smearing import smearing
from .store import MeshStore


class MeshEngine(Engine):
    has_budget = has_shares = True
    store: MeshStore

    def __init__(self, model: Model, description: str) -> None:
        self.model, self.modes, self.is_limited = model, model.modes, model.limiter.is_limited
        self.has_time, self.has_sources = model.has_time, bool(model.source)
        self.is_sampled, self.concerns = model.is_sampled, model.concerns
        self._flow_gauges = cells.FlowGauges(model.flow, model.cells) if model.flow else None
        self._known_noise: dict[object, Array] = {}
        self.description = description + (f"; stream function by {model.flow.solver.description}" if model.flow else "")

    @property
    def keeps(self) -> Property:
        return None if self.model.source else self.model.keeps

    @property
    def is_open(self) -> bool:
        return self.model.is_open

    @property
    def derived(self) -> Callable[[Array], dict[str, Function]] | None:
        return partial(flow_fields, self.model.flow, self.store.unknown) if self.model.flow else None

    @property
    def notes(self) -> list[tuple[str, str]]:
        flux, choice = self.model.flux, self.model.problem.divergence
        if choice == "ignore":
            return [("flow", f"its divergence is ignored, and the budget counts that as a source. {flux.remark}")]
        if choice != "remove" and not any(flux.removed):
            return []
        drift, noise = flux.removed[0], max(flux.removed[1:], default=0)
        origin = " that the surface's creases make" * (choice != "remove")
        note = f"removing the divergence{origin} changed the velocity by {100 * drift:.2g}%"
        note += f", and the noise by up to {100 * noise:.2g}%" * bool(noise)
        if flux.rescaled > NEGLIGIBLE:
            note += f"; the outflow was changed by {100 * flux.rescaled:.2g}% to balance the inflow"
        return [("flow", note)]

    def set_parameters(self, parameters: Array) -> None:
        self.model.set_parameters(parameters)

    def set_time(self, t: float) -> None:
        self.model.set_time(t)

    def refresh(self, t: float) -> bool:
        return self.model.refresh(t)

    def admit(self, state: Array, watch: Watch, t: float) -> Array:
        watch.admit(self.keeps, self.model.boundary_range)
        self.model.admit(state, watch.ranges)
        self.begin(np.zeros((watch.ranges.shape[1], self.modes)), watch).limit(state, t)
        return state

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
        return cells.gauge(self.model.storage, points)

    def flow_gauge(self, points: Numbers, of: str) -> Gauge:
        return (self._flow_gauges or super().flow_gauge)(points, of)

    def sites(self) -> Sites:
        return cells.sites(self.model.storage, *self.store.means)
