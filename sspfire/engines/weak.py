"""The stage of a weak form: one solve with the mass matrix for each member."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import Array, Constant, Expr, Form, Function, Numbers, Options
from ..fields.inputs import EditWatcher, MemberParameters
from ..fields.resolution.pulses import StepCutter
from ..fields.series.timeline import Timeline, crowded_times, with_held_records
from ..mesh import internals
from ..mesh.elements import equispaced_space, is_nodal, is_real, joined, parts_of
from ..mesh.functions import FunctionUnknown, part_names
from ..parallel import anywhere
from .engine import Engine, Fingerprint, StepperOptions
from .mass import MassSolver
from .observing import ObservationOperator, Sites, nodes
from .probe import invariant_sums, probe_field
from .step import Batch, Step, StepBounds
from .store import MemberView, Store


class Amounts:
    """The Constants that hold a stage's dt and dS."""

    def __init__(self, modes: int) -> None:
        self.modes = modes
        self.dt = fd.Constant(0.0)
        self.dS = fd.Constant(np.zeros(max(modes, 1)))

    def set(self, dt: float, dS: Array) -> None:
        internals.set_data(self.dt, dt)
        internals.set_data(self.dS, dS if self.modes else 0.0)


@dataclass(frozen=True)
class WeakProblem:
    """A WeakForm as its engine sees it."""

    q: Function
    forms: dict[str, Form | None]  # by name
    amounts: Amounts
    stage: Form | None  # the whole change, in those amounts
    solvers: list[Callable[[], object]]
    limiter: Callable[[Function], object] | None
    bcs: list[fd.DirichletBC]
    solver_parameters: Options | None
    time: Constant | None
    solved: list[Expr]  # what the solvers read, as far as that can be seen


class WeakEngine(Engine):
    """The engine of a WeakForm."""

    description = "forms, as a WeakForm always does"

    def __init__(self, problem: WeakProblem, request: StepperOptions) -> None:
        self.varying = MemberParameters(request.constants, request.parameters, problem.time)
        expressions = [integral.integrand() for integral in problem.stage.integrals()] if problem.stage else []
        expressions += [ufl.as_ufl(internals.boundary_value(bc)) for bc in problem.bcs]
        if not problem.solvers and not problem.limiter:  # A solver or a limiter may hold any Constant.
            self.varying.require_in(expressions)
        self.calendar = self._timeline = Timeline(problem.time, [*expressions, *problem.solved], request.start)
        self.concerns = {}
        self.program = request.tableaux.program
        unknowns = [problem.q, *problem.q.subfunctions, problem.amounts.dt, problem.amounts.dS]
        self._pulses = StepCutter(expressions, self.varying, request.tableaux.quadrature, self.concerns, *unknowns)
        ours = [*unknowns, problem.time, *request.constants]
        terminals = {each for expression in expressions for each in traverse_unique_terminals(expression)}
        theirs = (each for each in terminals if not any(each is other for other in ours))
        self._inputs = [EditWatcher(each, None, by_value=False) for each in theirs]
        self.note_own_edits()
        self.problem = problem
        self.unknown = FunctionUnknown(problem.q)
        self.set_time(0.0)
        test = fd.TestFunction(self.unknown.space)
        dx = fd.dx(self.unknown.mesh)
        total = sum(test[index] for index in np.ndindex(test.ufl_shape))
        self.store = _WeakStore(self.unknown, self.unknown.flatten(fd.assemble(total * dx)) * self.unknown.shares)
        self.modes = problem.amounts.modes
        self.work = 2 * self.store.size
        self._change = MassSolver(self.unknown, problem.stage, problem.bcs, problem.solver_parameters)

    def set_time(self, t: float) -> None:
        self._timeline.set(t)

    def require_data(self, start: float, end: float) -> None:
        self._timeline.require(start, end)

    def enter(self, batch: Batch) -> Batch:
        self._timeline.read_ahead(batch.ends[1])
        return batch

    def begin(self, batch: Batch) -> Step:
        return _WeakStep(self, batch)

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        return with_held_records(self._pulses.cuts(t, dt, full_dt, gap), self._timeline.tracks, t, dt, gap)

    def events(self, start: float, end: float, dt: float) -> list[float]:
        return crowded_times(self._timeline.tracks, start, end, dt)

    def change(self, values: Array, dt: float, dS: Array, t: float) -> Array:
        """Return what one member's stage adds."""
        if self.problem.bcs:
            self.set_time(t + dt)
            self.constrain(self.unknown.fill(self._change.lift, values))
            self.unknown.fill(self._change.lift, self.unknown.flatten(self._change.lift) - values)
        self.set_time(t)
        self.unknown.set(values)
        self.problem.amounts.set(dt, dS)
        for solve in self.problem.solvers:
            solve()
        return self._change.solve()

    def constrain(self, function: Function) -> None:
        for bc in self.problem.bcs:
            bc.apply(function)

    def refresh(self, t: float) -> bool:
        self.varying.look_for_edits(self.concerns)
        is_edited = any(inputs.have_changed() for inputs in self._inputs)
        self.note_own_edits()
        return anywhere(self.unknown.comm, is_edited)

    def note_own_edits(self) -> None:
        for inputs in self._inputs:
            inputs.note()

    def gauge(self, points: Numbers) -> ObservationOperator:
        return nodes.gauge(self.unknown, points)

    def sites(self) -> Sites:
        return nodes.sites(self.unknown, self.store.as_drawn)

    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        unknown = self.unknown
        now = self._timeline.now
        shown = unknown.get().copy()
        self.set_time(0.0)
        unknown.set(self._probe)
        self.problem.amounts.set(0.7, np.cos(np.arange(self.modes)) / 3)
        terms = {}
        with self.varying.set_to(self.varying.probe(marked)):
            # With solvers, the forms hold fields that are left over from the last stage.
            for name, form in () if self.problem.solvers else self.problem.forms.items():
                terms[name] = 0 * self._probe if form is None else self._probe * unknown.flatten(fd.assemble(form))
            self.constrain(self.problem.q)
        terms["The boundary conditions"] = (unknown.get() - self._probe) * (1 if unknown.is_nodal else np.nan)
        unknown.set(shown)
        self.set_time(now)
        samples = {name: invariant_sums(unknown, values) for name, values in terms.items()}
        elements = [(part.ufl_element(), part.ufl_shape) for part in self.problem.q.subfunctions]
        space = " x ".join(f"{element.family()} {element.degree()} {shape}" for element, shape in elements)
        return Fingerprint({"space": space, "limiter": self.problem.limiter is not None}, samples)

    @cached_property
    def _probe(self) -> Array:
        return self.unknown.flatten(probe_field(self.unknown.space))


class _WeakStep(Step):
    """Stages of a weak form, one member after another."""

    def __init__(self, engine: WeakEngine, batch: Batch) -> None:
        super().__init__(engine.program, batch, StepBounds(batch.ranges, engine.keeps))
        self._engine = engine

    def euler(self, state: Array, dt: float, noise: float, t: float) -> Array:
        result = state.copy()
        for values, dS, column in zip(result.T, self.batch.dS, self.batch.parameters.T, strict=True):
            if not anywhere(self._engine.unknown.comm, not np.isfinite(values).all()):
                with self._engine.varying.set_to(column):
                    values += self._engine.change(values, dt, noise * dS, t)
        return result

    def limit(self, state: Array, t: float) -> None:
        engine = self._engine
        problem = engine.problem
        engine.set_time(t)
        columns = zip(state.T, self.batch.parameters.T, strict=True)
        for values, column in columns if problem.limiter or problem.bcs else ():
            engine.unknown.set(values)
            with engine.varying.set_to(column):
                if problem.limiter:
                    problem.limiter(problem.q)
                engine.constrain(problem.q)
            values[:] = engine.unknown.get()
        engine.note_own_edits()  # those of the solvers and the limiter


class _WeakStore(Store):
    """The members of a WeakForm."""

    unknown: FunctionUnknown

    def __init__(self, unknown: FunctionUnknown, weights: Array) -> None:
        """Make each part of a mixed space a variable, with its own range and mass."""
        super().__init__(unknown, weights)
        if len(unknown.parts) > 1:
            self.variables = part_names(unknown.q)
            self.part_of = range(len(unknown.parts))
            self.dofs_of = unknown.parts

    @cached_property
    def as_drawn(self) -> MemberView:
        """A view of the members as point values, since statistics of moments or derivatives mean nothing."""
        if self.unknown.is_nodal:
            return self.as_q
        parts = [part if is_nodal(part) else equispaced_space(part) for part in parts_of(self.unknown.space)]
        drawn = FunctionUnknown(fd.Function(joined(parts, self.unknown.space)))
        member = fd.Function(self.unknown.space)

        def read(state: Array, index: int) -> Array:
            self.unknown.fill(member, state[:, index])
            for target, part in zip(drawn.q.subfunctions, member.subfunctions, strict=True):
                (target.assign if is_real(part.function_space()) else target.interpolate)(part)
            return drawn.get().copy()

        return MemberView(drawn, read)
