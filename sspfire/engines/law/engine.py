"""What both ways of running a conservation law's stage share: its guarantee, and the data of a step."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...aliases import Array, Function
from ...bounds import RANGE_ROUNDING, Property, StageCondition
from ...inversion.diagnostics import flow_fields
from ...scheme.courant import stage_limits
from ..engine import Engine, Fingerprint, Step
from ..watch import Watch
from .fingerprint import fingerprint
from .model import Model


class MeshEngine(Engine):
    def __init__(self, model: Model, description: str) -> None:
        self.model, self.modes, self.is_limited = model, model.flux.modes, model.limiter.is_limited
        self.description = description + (f"; stream function by {model.flow.solver.description}" if model.flow else "")

    @property
    def keeps(self) -> Property:
        return self.model.keeps

    @property
    def is_open(self) -> bool:
        return self.model.is_open

    @property
    def derived(self) -> Callable[[Array], dict[str, Function]] | None:
        return partial(flow_fields, self.model.flow, self.store.unknown) if self.model.flow else None

    def set_time(self, t: float) -> None:
        self.model.set_time(t)

    def refresh(self, t: float) -> bool:
        return self.model.refresh(t)

    def admit(self, state: Array, watch: Watch, t: float) -> Array:
        watch.admit(self.keeps, self.model.inflow.range)
        self.model.admit(state, watch.ranges)
        self.begin(np.zeros((watch.ranges.shape[1], self.modes)), watch).limit(state, t)
        return state

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        model, flux, inflow = self.model, self.model.flux, self.model.inflow
        if not self.is_limited or not flux.keeps:
            return StageCondition(None, flux.remark if self.is_limited else "there is no limiter")
        low, high = min(ranges[0].min(), inflow.range[0]), max(ranges[1].max(), inflow.range[1])
        if flux.keeps == "positivity":
            if low < -RANGE_ROUNDING * abs(high):
                return StageCondition(None, f"{flux.remark}, and the data are not positive")
            low = 0.0
        margin = model.limiter.overshoot * (high - low)
        low, high = low - margin, high + margin
        drift = model.flow.speeds(state, ranges.shape[1]) if model.flow else flux.speeds(0, low, high)
        noise = (flux.speeds(mode, low, high) for mode in range(1, self.modes + 1))
        solver = None if flux.is_linear else model.problem.scheme.riemann
        limits = stage_limits(model.faces, model.stencil, model.limiter, drift, noise, solver, flux.keeps != "range")
        grows = not flux.is_linear and (flux.keeps != "range" or inflow.has_time)
        return StageCondition(flux.keeps, flux.remark, limits, evolves=bool(model.flow) or flux.has_time or grows)

    def fingerprint(self) -> Fingerprint:
        return fingerprint(self.model)


class MeshStep(Step):
    def __init__(self, model: Model, dS: Array, watch: Watch) -> None:
        super().__init__(dS, watch)
        self.model = model
        watch.growth[:] = 0
        self._admit_data()

    def prepare(self, source: Array, t: float) -> bool:
        """Bring the data to time t, and surround `source`. Returns whether the data changed."""
        changed = t != self.model.time and self.model.has_time
        if changed:
            self.model.move_to(t)
            self._admit_data()
        self.model.surround(source)
        return changed

    def _admit_data(self) -> None:
        watch, model, flux = self.watch, self.model, self.model.flux
        watch.admit(model.keeps, model.inflow.range)
        flux.require_defined(watch.ranges)
        if model.keeps != "range" and model.limiter.is_limited and watch.dt:
            changes = np.zeros((2, *watch.samples.shape))
            for mode in flux.divergent_modes:
                amounts = self.dS[:, mode - 1] if mode else watch.dt
                changes += np.sort(amounts * flux.sources(mode, watch.samples), axis=0)
            watch.admit_divergence(changes)
