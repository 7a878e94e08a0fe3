"""What both ways of running a step share: the data of each stage, and the budget of mass."""

import numpy as np

from ...aliases import Array
from ...parallel import gather
from ..engine import Step, Terms
from ..watch import Watch
from .model import Model


class MeshStep(Step):
    def __init__(self, model: Model, dS: Array, watch: Watch) -> None:
        super().__init__(dS, watch)
        self.model = model
        self._budgets: dict[int, Array] = {}  # by the id of a state; that at the step's start has none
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

    def budget(self, state: Array) -> Array | None:
        return self._budgets.get(id(state))

    def account(self, out: Array, source: Array, terms: Terms, gained: Array | float = 0.0) -> None:
        """Budgets go through the same averages as the states."""
        start, *others = (self._budgets.get(id(state), 0.0) for state in (source, *(term for _, term in terms)))
        total = start + gained + np.zeros((2, len(self.dS)))
        self._budgets[id(out)] = total + sum(w * (other - total) for (w, _), other in zip(terms, others, strict=True))

    @property
    def source_interval(self) -> Array:
        """[low or high, member], within which the sources are read."""
        if self.watch.kept is not None and self.watch.locally:
            return self.watch.kept
        return np.outer([-np.inf, np.inf], np.ones(len(self.dS)))

    def _admit_data(self) -> None:
        watch, model, flux = self.watch, self.model, self.model.flux
        watch.admit(None if model.source else model.keeps, model.boundary_range)
        flux.require_defined(watch.ranges)
        if model.invariants:
            watch.admit_interval(model.invariants.interval(watch.ranges))
        if watch.keeps != "range" and model.limiter.is_limited and watch.dt:
            watch.admit_changes(self._by_divergence(), self._by_sources())

    def _by_divergence(self) -> Array:
        watch, flux = self.watch, self.model.flux
        changes = np.zeros((2, *watch.samples.shape))
        for mode in flux.divergent_modes if self.model.keeps != "range" else ():
            amounts = self.dS[:, mode - 1] if mode else watch.dt
            changes += np.sort(amounts * flux.sources(mode, watch.samples, watch.parameters), axis=0)
        return changes

    def _by_sources(self) -> Array:
        """Only DG1's limiter reads these, and only on the boundary."""
        watch, model = self.watch, self.model
        changes = np.zeros((2, *watch.samples.shape))
        if model.source and model.limiter.acts_on_stages:
            where = np.flatnonzero(model.cells.on_boundary.any(axis=0))
            for mode in range(model.source.modes + 1):
                ranks = gather(model.cells.comm, model.source.extremes(mode, watch.samples, watch.parameters, where))
                amounts = self.dS[:, model.flux.modes + mode - 1] if mode else watch.dt
                changes += np.sort(amounts * np.array([ranks[:, 0].min(axis=0), ranks[:, 1].max(axis=0)]), axis=0)
        return changes
