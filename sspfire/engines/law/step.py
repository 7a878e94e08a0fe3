"""A conservation law's stage, in order: its data, its halo, its flow, its CFL number, and then the update."""

from functools import partial
from itertools import product

import numpy as np

from ...aliases import Array, Numbers
from ...bounds import CFL_ROUNDING, INFINITE_SLOPE, MANY_SUBSTEPS, MOST_PROVED_SUBSTEPS, Keeps, TooManySubsteps
from ...methods.method import Recipe
from ...methods.program import Instruction
from ...parallel import gather, overall
from ..step import Batch, Register, Step
from ..step_bounds import OUTWARD, StepBounds
from .engine import LawEngine
from .kinetics import Kinetics


class LawStep(Step):
    """What the compiled step and the NumPy oracle do alike. Each gives the methods that raise NotImplementedError."""

    def __init__(self, model: LawEngine, batch: Batch) -> None:
        self.model = model
        bounds = StepBounds(batch.ranges, model.keeps, model.request.recipe.is_convex and model.is_limited, model.slack)
        super().__init__(model.request.recipe.program, batch, bounds)
        self._solved_for: Array | None = None  # the state whose drift is at hand
        self.widen_bounds()

    @property
    def checks_locally(self) -> bool:
        """Whether stages check their limiter's maximum principle."""
        return self.bounds.is_local and self.model.limiter.has_maximum_principle

    @property
    def trace_interval(self) -> Array:
        """[low or high, variable, member]: what a limiter keeps where it has no neighbours' values to go by."""
        if self.model.limiter.has_maximum_principle:
            return self.bounds.reachable
        return np.clip(self.bounds.unless_sourced(self.bounds.reachable), *self.model.finite_bounds)

    def run(self, registers: list[Register], t: float, length: float, substep: int = 0) -> None:
        self.place(substep)
        super().run(registers, t, length)

    def place(self, substep: int) -> None:
        """Note the share of the volumes' change that lies before a substep of each member, and in it."""
        before, share = self.batch.part
        self.extent = share * self.batch.fraction
        self.begun = before + substep * self.extent

    def run_stage(self, stage: Instruction, registers: list[Register], t: float) -> Numbers:
        if stage.euler:
            state = registers[stage.input].state
            dt = stage.euler.drift * self.batch.dt
            self.prepare(state, dt, t)
            self._solved_for = None
            if self.batch.checks_cfl:
                cfl = self._greatest_cfl(state, dt, stage.euler.noise, t)
                first, greatest = self.cfl
                self.cfl[:] = np.where((first == 0) & (cfl > 1), cfl, first), np.fmax(greatest, cfl)
        return self.update(stage, registers)

    def first_cfl(self) -> Array:
        batch = self.batch
        self.place(0)
        found = []
        for drift, noise in self.program.sizes:
            self.prepare(batch.state, drift * batch.dt, batch.t)
            found.append(self._greatest_cfl(batch.state, drift * batch.dt, noise, batch.t))
        return np.max(found, axis=0)

    def explain(self, members: Array, t: float, pieces: Numbers = 1, state: Array | None = None) -> None:
        model, batch = self.model, self.batch
        # A later stage of the substep may be the one that fails, so look further ahead than its end.
        substeps = np.broadcast_to(batch.fraction, len(batch.dS))[members] / pieces
        lengths = np.clip(4 * substeps, 1 / MANY_SUBSTEPS / batch.part[1], 1 / batch.part[1])
        for member, length in zip(members.tolist(), lengths, strict=True) if model.reactions else ():
            whole = np.array([batch.dt, *batch.dS[member, model.flux.modes : model.listed_modes]])
            with model.varying.set_to(batch.parameters[:, member]):
                kinetics = self.kinetics(batch.state if state is None else state, member)
                kinetics.refuse_undefined(model.calendar.named(t))
                kinetics.refuse_leaving(dict(enumerate(length * whole)), model.calendar.named(t))
                reach = min(model.request.recipe.radii) * model.margins_of(model.request.recipe).source
                kinetics.refuse_stiff(dict(enumerate(whole / batch.part[1])), reach or 1, model.calendar.named(t))

    def explain_overflow(self, members: Array) -> None:
        for member in members.tolist() if self.model.reactions else ():
            with self.model.varying.set_to(self.batch.parameters[:, member]):
                self.kinetics(self.batch.state, member).refuse_undefined(self.model.calendar.named(self.batch.t))

    def kinetics(self, state: Array, member: int) -> Kinetics:
        return Kinetics(self.model, state, member, self.bounds.checked[..., member], self.bounds.scale[:, member])

    def prepare(self, state: Array, dt: float, t: float) -> None:
        """Bring the data to time t, fill the state's halo, and solve for its drift."""
        if t != self.model.time and self.model.has_time:
            self.model.move_to(t)
            self.widen_bounds()
            self.load_data()
        self.model.storage.exchange(state)
        if dt and self._solved_for is not state:
            self.solve_drift(state)
            self._solved_for = state

    def load_data(self) -> None:
        """For a step that keeps a copy of the model's."""

    def solve_drift(self, state: Array) -> None:
        raise NotImplementedError

    def update(self, stage: Instruction, registers: list[Register]) -> Numbers:
        """As `run_stage`, once all is prepared."""
        raise NotImplementedError

    def cell_cfl(self, state: Array, values: Array, dt: float, noise: float, recipe: Recipe, by_cell: bool) -> Array:
        """[owned cell, member], for those `value_ranges`. Without `by_cell`, only its greatest need be right."""
        raise NotImplementedError

    def value_ranges(self, state: Array) -> Array:
        """[low or high, variable, member]: where a stage may read the slopes of the flux and of the sources."""
        if self.model.is_linear:
            return np.zeros(self.bounds.ranges.shape)
        ranges = self.bounds.proved
        if not np.isfinite(ranges).all():
            measures = self.model.store.measure(state, ranges.shape[2], self.model.time)
            present = self.model.store.reached(state, self.bounds.ranges, measures)
            ranges = np.where(np.isfinite(ranges), ranges, present)
        return ranges + self.model.limiter.overshoot * (ranges[1] - ranges[0]) * OUTWARD

    def widen_bounds(self) -> None:
        """Take in what the model's present data can do to the members."""
        bounds = self.bounds
        bounds.take_in(self.model.keeps, self.model.boundary_ranges)
        bounds.ranges = self.model.opened(bounds.ranges)
        self.model.flux.require_defined(bounds.ranges)
        if self.model.invariants:
            bounds.take_in_invariants({v: each.interval for v, each in self.model.invariants.items()})
        if not bounds.keeps_ranges and self.model.limiter.is_limited and self.batch.dt:
            bounds.take_in_changes(*self._changes(bounds.samples))

    def _changes(self, samples: Array) -> Array:
        """What the divergence and the sources add to them. Only DG1's limiter reads the second, on the boundary."""
        model = self.model
        u = np.concatenate(samples)
        dS = self.batch.dS[:, : model.listed_modes]
        amounts = self.batch.fraction * np.vstack([np.full(len(dS), self.batch.dt), dS.T])
        changes = np.zeros((2, 2, *u.shape))
        for mode in model.flux.divergent_modes if model.flow_keeps != Keeps.RANGE else ():
            changes[0] += np.sort(amounts[mode] * model.flux.divergence_rates(mode, u, self.batch.parameters), axis=0)
        changes = changes.reshape(2, 2, *samples.shape)
        if model.has_sources and model.limiter.acts_on_stages:
            where = np.flatnonzero(model.cells.on_boundary.any(axis=0))
            for (v, source), mode in product(model.sources.items(), range(model.problem.source_modes + 1)):
                mine = source.extremes(mode, samples[:, v], self.batch.parameters, where)
                rates = amounts[mode and model.flux.modes + mode] * overall(gather(model.cells.comm, mine))
                changes[1, :, :, v] += np.sort(rates, axis=0)
            for v in model.reactions.variables if model.reactions else ():  # whose interval alone limits them there
                changes[1, :, :, v] = np.inf * OUTWARD
        return changes

    def _greatest_cfl(self, state: Array, dt: float, noise: float, t: float) -> Array:
        """For each member, over all ranks."""
        cells = self.model.cells
        by_cell = partial(self.cell_cfl, state, self.value_ranges(state), dt, noise, self.model.request.recipe)
        cfl = gather(cells.comm, by_cell(False).max(axis=0, initial=0)).max(axis=0) * (1 - CFL_ROUNDING)
        needed = np.where(self.cfl[0] == 0, cfl / self.batch.fraction, 0)  # after a stage that failed, it means nothing
        if len(many := np.flatnonzero(needed >= MANY_SUBSTEPS)):
            self.explain(many, t, cfl[many], state)
        if (needed > MOST_PROVED_SUBSTEPS).any():
            found = by_cell(True)[:, np.nanargmax(needed)]
            worst = (found.max(), cells.place(int(found.argmax()))) if len(found) else (0, "")
            cure = "Shorten dt, or coarsen the mesh there."
            if np.nanmax(needed) > INFINITE_SLOPE:
                cure = "The flux or the source has an infinite slope in q: smooth it, or leave out substeps."
            raise TooManySubsteps(
                f"At {self.model.calendar.named(t)}, a step of {self.batch.dt:g} needs {np.nanmax(needed):.3g} "
                f"substeps for the cell at {max(cells.comm.allgather(worst))[1]}, and the limit is "
                f"{MOST_PROVED_SUBSTEPS}. {cure}"
            )
        return cfl
