"""A finite volume stage, in order: its data, its halo, its drift, its CFL number, and then the update."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Numbers
from ...bounds import MANY_SUBSTEPS, Keeps, joined_ranges
from ...methods.method import Tableaux
from ...methods.program import Instruction
from ...methods.stability import Margins
from ...parallel import gather, overall
from ...scheme.discretisation import LinearFields
from ...scheme.watched import WatchedFaces
from ...systems.balance import BalanceSystem
from ...systems.hyperbolic import Hyperbolic
from ..forcing.provider import Forcing
from ..step import OUTWARD, Batch, Register, Step, StepBounds
from .kinetics import Kinetics
from .layers.implicit import ImplicitStep, ImplicitTerms
from .leaving import refuse_leaving
from .store import FiniteVolumeStore

_HOPELESS = 4  # a measured CFL number after which no later stage can change the count of substeps


class Measured(NamedTuple):
    """What some stages have found on this rank, each as [stage, member]."""

    cfl: Array  # the greatest that the waves have anywhere
    face: Array  # the face that has that CFL number
    share: Array  # the greatest share of the limit that diffusion and sources take in any cell
    limited: Array  # how many of the owned cells' faces had their flux limited


class CflRule(ABC):
    """How a step learns its CFL numbers. `cfl.py` has the two ways."""

    breach: str  # what a stage that fails its own check has done
    is_measured: bool  # whether the stages find the numbers as they go, or else they are predicted before each

    @abstractmethod
    def first(self, step: "FiniteVolumeStep") -> Array:
        """Return for each member the greatest CFL number of the method's stages at the start of the step."""

    @abstractmethod
    def before_stage(self, step: "FiniteVolumeStep", state: Array, dt: float, noise: float, t: float) -> None:
        """Note in the step the CFL numbers of a stage that is about to run."""

    @abstractmethod
    def after_stages(self, step: "FiniteVolumeStep") -> None:
        """Note in the step the CFL numbers of the stages that have just run."""


class StepContext:
    """What all steps of one engine share. None of them changes it."""

    def __init__(self, forcing: Forcing, store: FiniteVolumeStore, cfl: CflRule) -> None:
        self.store = store
        self.forcing = forcing
        self.cfl = cfl
        self.scheme = scheme = forcing.scheme
        self.tableaux = tableaux = forcing.request.tableaux
        self.margins = self.margins_of(tableaux)  # the part of each term's limit that substeps use
        self.is_local = tableaux.is_convex and scheme.limiter.is_limited  # whether a stage has a principle to check
        self.implicit = ImplicitTerms(scheme, store.algebra) if scheme.vertical else None
        self.watched = WatchedFaces(forcing.own.shore, []) if forcing.own.shore else None
        self.limits_stages = scheme.limits_stages
        self.slack = np.array([[0.0 if each.keeps == Keeps.RANGE else np.inf] for each in scheme.system.variables])
        # The bounds are made finite, so that 0 times a bound is 0.
        self.finite_bounds = np.clip(np.transpose(forcing.bounds), -1e300, 1e300)[..., None]
        terms = [*filter(None, [scheme.flux]), *scheme.sources.values()]
        self.is_linear = all(each.is_linear for each in terms)
        # Slopes that are known from samples prove nothing, so each stage then finds its terms' exact shares too.
        self.is_sampled = not cfl.is_measured and (bool(scheme.reactions) or not all(t.is_quadratic for t in terms))

    def margins_of(self, tableaux: Tableaux) -> Margins:
        return tableaux.margins(self.scheme.limiter.stability)


class FiniteVolumeStep(Step):
    """What the compiled and the NumPy stages do alike. Each gives the methods that raise NotImplementedError."""

    def __init__(self, context: StepContext, batch: Batch) -> None:
        self.context = context
        self.scheme = context.scheme
        self.forcing = context.forcing
        self.data = context.forcing.latest
        self.fields: LinearFields = batch.data.fields if batch.data else {}  # those of the present substep
        super().__init__(
            context.tableaux.program, batch, StepBounds(batch.ranges, self.data.keeps, context.is_local, context.slack)
        )
        self._solved_for: Array | None = None  # the state whose drift is at hand
        if context.watched:
            self._outflows = np.zeros((len(context.watched.cells), self.scheme.storage.variables, len(batch.dS)))
        if batch.data:
            self.bounds.ranges = joined_ranges(self.bounds.ranges, batch.data.entering[..., batch.indices])
        self.widen_bounds()

    # What a backend gives

    def update(self, stage: Instruction, registers: list[Register]) -> Numbers:
        """Do what `run_stage` does, once all is prepared."""
        raise NotImplementedError

    def load_data(self) -> None:
        """Take up new stage data and bounds, if the backend keeps a copy of them."""

    def solve_drift(self, state: Array) -> None:
        raise NotImplementedError

    def predict_cfl(self, state: Array, dt: float, noise: float, tableaux: Tableaux, by_cell: bool) -> Array:
        """Return a stage's CFL numbers as [owned cell, member]. Without `by_cell`, only the greatest need be right."""
        raise NotImplementedError

    def measure_cfl(self, state: Array, dt: float, noise: float) -> None:
        """Measure a stage without taking it. The result counts as that of the program's first instruction."""
        raise NotImplementedError

    def take_measured(self) -> Measured:
        """Return what each of the program's instructions has measured since this was last called."""
        raise NotImplementedError

    def take_outflows(self) -> Array:
        """Return what has left through each [watched face, variable, member] since this was last called."""
        outflows, self._outflows = self._outflows, np.zeros_like(self._outflows)
        return outflows

    def run_stages(self, registers: list[Register], t: float, length: float) -> None:
        """Run the method's program. A backend may do that in one call, if nothing has to happen between the stages."""
        super().run(registers, t, length)

    # The stages

    def run(self, registers: list[Register], t: float, length: float, substep: int = 0) -> None:
        batch = self.batch
        if self.is_hopeless():
            registers[self.program.result].state[...] = registers[0].state
            return
        self.place(substep)
        if batch.data and batch.data.for_substep and batch.indices is not None:
            times = np.array([self.begun, self.begun + self.extent]).reshape(2, -1) + np.zeros(len(batch.dS))
            self.fields = batch.data.for_substep(batch.data.fields, registers[0].state, batch.indices, times)
        had_held = self.cfl[0] == 0
        self.run_stages(registers, t, length)
        self.book_outflows(registers[0], registers[self.program.result])
        if self.context.cfl.is_measured and batch.checks_cfl:
            is_suspect = had_held & (self.cfl[0] > 0) & (batch.fraction <= 1 / MANY_SUBSTEPS)
            self.explain(np.flatnonzero(is_suspect), t, state=registers[0].state)

    def book_outflows(self, start: Register, end: Register) -> None:
        """Give a substep's result what has stranded in it, and what has crossed the sections."""
        if not (watched := self.context.watched):
            return
        stranded, crossed = watched.totals(self.take_outflows())
        end.crossed = start.crossed + crossed
        if watched.strands:
            storage = self.scheme.storage
            end.state[:, :, 0, storage.beds] = start.state[:, :, 0, storage.beds] + storage.in_blocks(stranded)

    def note_outflows(self, stage: Instruction, member: int, leaving: Array) -> None:
        """Take in what a NumPy stage has moved out through each [variable, face of cell, owned cell]."""
        if watched := self.context.watched:
            influence = self.program.influences()[stage.number]
            self._outflows[..., member] += influence * leaving[:, watched.faces, watched.cells].T

    def is_hopeless(self) -> bool:
        """Return whether all members' stages were so long that no later one could change their counts of substeps."""
        return self.context.cfl.is_measured and self.batch.checks_cfl and self.cfl[1].min() >= _HOPELESS

    def place(self, substep: int) -> None:
        """Note the share of the whole step that lies before a substep of each member, and the share in it."""
        before, share = self.batch.part
        self.extent = share * self.batch.fraction
        self.begun = before + substep * self.extent

    def run_stage(self, stage: Instruction, registers: list[Register], t: float) -> Numbers:
        if not self.context.implicit:
            return self._explicit_stage(stage, registers, t)
        beds = self._implicit.averaged_beds(stage, registers)
        gained = self._explicit_stage(stage, registers, t)
        elapsed = self.begun + stage.elapsed[1] * self.extent if self.scheme.changes_volume else 0.0
        state = registers[stage.target].state
        return gained + self._implicit.finish(stage, state, beds, elapsed, self.bounds.stays_non_negative)

    @cached_property
    def _implicit(self) -> ImplicitStep:
        assert self.context.implicit
        return ImplicitStep(self.context.implicit, self.batch, self.data.flow.volumes)

    def _explicit_stage(self, stage: Instruction, registers: list[Register], t: float) -> Numbers:
        if not stage.euler:
            return self.update(stage, registers)
        state, dt = registers[stage.input].state, stage.euler.drift * self.batch.dt
        self.prepare(state, dt, t)
        self._solved_for = None
        self.context.cfl.before_stage(self, state, dt, stage.euler.noise, t)
        gained = self.update(stage, registers)
        self.context.cfl.after_stages(self)
        return gained

    def prepare(self, state: Array, dt: float, t: float) -> None:
        """Fetch the data for the time t, fill the state's halo, and solve for its drift."""
        if self.forcing.has_time and t != self.forcing.time:
            self.data = self.forcing.for_stage(t)
            self.widen_bounds()
            self.load_data()
        if self.scheme.cells.comm.size > 1:
            self.scheme.storage.exchange(state)
        if dt and self.scheme.has_own_drift and self._solved_for is not state:
            self.solve_drift(state)
            self._solved_for = state

    def first_cfl(self) -> Array:
        self.place(0)
        return self.context.cfl.first(self)

    def admit(self, state: Array) -> None:
        self.limit(state, self.batch.t)
        if isinstance(system := self.scheme.system, BalanceSystem):
            own = state[:, : system.first_tracer].swapaxes(0, 1)
            own[:] = system.initial_value([*own])

    # The bounds

    @property
    def is_open(self) -> bool:
        return self.data.flow.is_open or self.forcing.has_sources

    @property
    def checks_locally(self) -> bool:
        """Whether stages check their limiter's maximum principle."""
        return self.bounds.is_local and self.scheme.limiter.has_maximum_principle

    @property
    def trace_interval(self) -> Array:
        """The intervals [low or high, variable, member] that a limiter keeps where it has no neighbours to go by."""
        if self.scheme.limiter.has_maximum_principle:
            return self.bounds.reachable
        return np.clip(self.bounds.unless_sourced(self.bounds.reachable), *self.context.finite_bounds)

    def value_ranges(self, state: Array) -> Array:
        """Return where a stage may read the slopes of the flux and the sources, as [low or high, variable, member]."""
        if self.context.is_linear:
            return np.zeros(self.bounds.ranges.shape)
        ranges = self.bounds.proved
        if not np.isfinite(ranges).all():
            store = self.context.store
            present = store.reached(state, self.bounds.ranges, store.measure(state, ranges.shape[2], self.forcing.time))
            ranges = np.where(np.isfinite(ranges), ranges, present)
        return ranges + self.scheme.limiter.overshoot * (ranges[1] - ranges[0]) * OUTWARD

    def widen_bounds(self) -> None:
        """Take in what the stage's data can do to the members."""
        bounds, data = self.bounds, self.data
        bounds.take_in(data.keeps, data.flow.boundary_ranges)
        bounds.ranges = self.forcing.opened(bounds.ranges)
        if (flux := self.scheme.flux) and flux.has_edges:
            flux.require_defined(bounds.ranges)
        if data.invariants:
            bounds.take_in_invariants({v: each.interval for v, each in data.invariants.items()})
        may_grow = data.flow.keeps != Keeps.RANGE or (self.forcing.has_sources and self.context.limits_stages)
        if may_grow and not bounds.keeps_ranges and self.scheme.limiter.is_limited and self.batch.dt:
            bounds.take_in_changes(*self._changes(bounds.samples))

    def _changes(self, samples: Array) -> Array:
        """Return what the divergence adds to uniform samples in the step, and what the sources add on the boundary.

        Only the limiter of DG1 reads the second.
        """
        scheme, batch = self.scheme, self.batch
        assert scheme.flux
        u = np.concatenate(samples)
        dS = batch.dS[:, : scheme.listed_modes]
        amounts = batch.fraction * np.vstack([np.full(len(dS), batch.dt), dS.T])
        changes = np.zeros((2, 2, *u.shape))
        for mode in scheme.flux.divergent_modes if self.data.flow.keeps != Keeps.RANGE else ():
            changes[0] += np.sort(amounts[mode] * scheme.flux.divergence_rates(mode, u, batch.parameters), axis=0)
        changes = changes.reshape(2, 2, *samples.shape)
        if self.forcing.has_sources and self.context.limits_stages:
            where = np.flatnonzero(scheme.cells.on_boundary.any(axis=0))
            for (v, source), mode in product(scheme.sources.items(), range(self.forcing.problem.source_modes + 1)):
                mine = source.extremes(mode, samples[:, v], batch.parameters, where)
                rates = amounts[mode and scheme.flux.modes + mode] * overall(gather(scheme.cells.comm, mine))
                changes[1, :, :, v] += np.sort(rates, axis=0)
            for v in scheme.reactions.variables if scheme.reactions else ():  # whose interval alone limits them there
                changes[1, :, :, v] = np.inf * OUTWARD
        return changes

    # Why a step has failed

    def explain(self, members: Array, t: float, pieces: Numbers = 1, state: Array | None = None) -> None:
        scheme, batch, when = self.scheme, self.batch, self.forcing.timeline.named
        if not scheme.reactions:
            return
        # A later stage of the substep may be the one that fails, so look further ahead than its end.
        substeps = np.broadcast_to(batch.fraction, len(batch.dS))[members] / pieces
        lengths = np.clip(4 * substeps, 1 / MANY_SUBSTEPS / batch.part[1], 1 / batch.part[1])
        reach = min(self.context.tableaux.radii) * self.context.margins.source
        for member, substep, length in zip(members.tolist(), substeps, lengths, strict=True):
            whole = np.array([batch.dt, *batch.dS[member, scheme.flux_modes : scheme.listed_modes]])
            with self.forcing.varying.set_to(batch.parameters[:, member]):
                kinetics = self.kinetics(batch.state if state is None else state, member)
                kinetics.refuse_undefined(when(t))
                if isinstance(scheme.system, Hyperbolic):
                    q = scheme.storage.owned(batch.state if state is None else state, member)[0]
                    numbers = self.forcing.by_member(scheme.system.formulas.numbers, batch.parameters[:, [member]])
                    refuse_leaving(scheme, q, numbers[:, 0], dict(enumerate(substep * whole)), when(t))
                if not self.context.cfl.is_measured:  # A measured CFL number has the reactions' exact share in it.
                    kinetics.refuse_leaving(dict(enumerate(length * whole)), when(t))
                    kinetics.refuse_stiff(dict(enumerate(whole / batch.part[1])), reach or 1, when(t))

    def explain_overflow(self, members: Array) -> None:
        for member in members.tolist() if self.scheme.reactions else ():
            with self.forcing.varying.set_to(self.batch.parameters[:, member]):
                self.kinetics(self.batch.state, member).refuse_undefined(self.forcing.timeline.named(self.batch.t))

    def kinetics(self, state: Array, member: int) -> Kinetics:
        return Kinetics(self.scheme, state, member, self.bounds.checked[..., member], self.bounds.scale[:, member])
