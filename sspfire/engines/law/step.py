"""What both ways of running a step share: the data of each stage, and the budget of mass."""

from abc import abstractmethod

import numpy as np

from ...aliases import Array
from ...bounds import INFINITE_SLOPE, MOST_PROVED_SUBSTEPS, SHARE_ROUNDING, TooManySubsteps
from ...methods.stability import Margins
from ...parallel import gather
from ..engine import Step, Terms
from ..watch import Watch
from .model import Model


class MeshStep(Step):
    def __init__(self, model: Model, dS: Array, watch: Watch) -> None:
        super().__init__(dS, watch)
        self.model = model
        self._flow_of: Array | None = None  # the state whose flow is at hand
        self._budgets: dict[int, Array] = {}  # by the id of a state; that at the step's start has none
        watch.growth[:] = 0
        self._admit_data()

    def prepare(self, source: Array, t: float) -> None:
        """Bring the data to time t, and surround `source`."""
        if t != self.model.time and self.model.has_time:
            self.model.move_to(t)
            self._admit_data()
            self.load_data()
        self.model.surround(source)

    def load_data(self) -> None:
        """For a step that keeps a copy of the data."""

    def shares(self, source: Array, dt: float, noise: float, t: float) -> Array:
        self.prepare(source, t)
        self.find_flow(source, dt)
        return self._worst_shares(source, dt, noise, t)

    def begin_stage(self, source: Array, dt: float, noise: float, t: float) -> None:
        self.prepare(source, t)
        self.find_flow(source, dt)
        self._flow_of, seen = None, self.watch.shares
        if self.watch.checks_shares:
            shares = self._worst_shares(source, dt, noise, t)
            seen[0], seen[1] = np.where((seen[0] == 0) & (shares > 1), shares, seen[0]), np.fmax(seen[1], shares)

    def find_flow(self, source: Array, dt: float) -> None:
        if self.model.flow and dt and self._flow_of is not source:
            self.solve_flow(source)
            self._flow_of = source

    @abstractmethod
    def solve_flow(self, source: Array) -> None: ...

    @abstractmethod
    def cell_shares(self, source: Array, dt: float, noise: float, margins: Margins, by_cell: bool) -> Array:
        """[owned cell, member]. Without `by_cell`, it may give fewer rows with the same greatest."""

    def _worst_shares(self, source: Array, dt: float, noise: float, t: float) -> Array:
        cells, watch = self.model.cells, self.watch
        mine = self.cell_shares(source, dt, noise, self.model.margins, by_cell=False).max(axis=0, initial=0)
        shares = gather(cells.comm, mine).max(axis=0) * (1 - SHARE_ROUNDING)
        needed = np.where(
            watch.shares[0] == 0, shares / watch.fraction, 0
        )  # after a stage that failed, it means nothing
        if (needed > MOST_PROVED_SUBSTEPS).any():
            found = self.cell_shares(source, dt, noise, self.model.margins, by_cell=True)[:, np.nanargmax(needed)]
            _, place = max(
                cells.comm.allgather((found.max(), cells.place(int(found.argmax()))) if len(found) else (0, ""))
            )
            cure = "Shorten dt, or coarsen the mesh there."
            if np.nanmax(needed) > INFINITE_SLOPE:
                cure = "The flux or the source has an infinite slope in q: smooth it, or leave out substeps."
            raise TooManySubsteps(
                f"At t = {t:g}, a step of {watch.dt:g} needs {np.nanmax(needed):.3g} substeps for the cell at {place}, "
                f"and the limit is {MOST_PROVED_SUBSTEPS}. {cure}"
            )
        return shares

    def budget(self, state: Array) -> Array | None:
        return self._budgets.get(id(state))

    def account(self, out: Array, source: Array, terms: Terms, gained: Array | float = 0.0) -> None:
        """Budgets go through the same averages as the states."""
        start, *others = (self._budgets.get(id(state), 0.0) for state in (source, *(term for _, term in terms)))
        total = start + gained + np.zeros((2, len(self.dS)))
        self._budgets[id(out)] = total + sum(w * (other - total) for (w, _), other in zip(terms, others, strict=True))

    @property
    def kept_interval(self) -> Array:
        """[low or high, member], within which the sources are read, and exact shares are measured."""
        if self.watch.locally:
            return self.watch.proved
        return np.outer([-np.inf, np.inf], np.ones(len(self.dS)))

    def _admit_data(self) -> None:
        watch, model, flux = self.watch, self.model, self.model.flux
        watch.admit(None if model.source else model.keeps, model.boundary_range)
        flux.require_defined(watch.ranges)
        if model.invariants:
            watch.admit_interval(model.invariants.interval)
        if watch.keeps != "range" and model.limiter.is_limited and watch.dt:
            watch.admit_changes(self._by_divergence(), self._by_sources())

    def _by_divergence(self) -> Array:
        watch, flux = self.watch, self.model.flux
        changes = np.zeros((2, *watch.samples.shape))
        for mode in flux.divergent_modes if self.model.keeps != "range" else ():
            amounts = watch.fraction * (self.dS[:, mode - 1] if mode else watch.dt)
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
                amounts = watch.fraction * (self.dS[:, model.flux.modes + mode - 1] if mode else watch.dt)
                changes += np.sort(amounts * np.array([ranks[:, 0].min(axis=0), ranks[:, 1].max(axis=0)]), axis=0)
        return changes
