"""The stage of a weak form: one solve with the mass matrix for each member."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from ..aliases import Array, Constant, Form, Function, Options, Space
from ..mesh import internals
from ..mesh.elements import highest_degree, is_nodal, is_real, joined, lagrange_space, parts_of
from ..mesh.functions import FunctionUnknown
from ..parallel import anywhere
from .engine import Engine, Fingerprint, Step, Terms
from .probe import FACTORISED, invariant_sums, probe_field
from .store import Reading, Store
from .watch import Watch

# The entries are as small as the cells, so no pivot is too small.
_BLOCK_DIAGONAL = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0}


@dataclass(frozen=True)
class WeakProblem:
    q: Function
    forms: dict[str, Form | None]  # the drift and then the noise modes, by name
    limiter: Callable[[Function], object] | None
    bcs: list[fd.DirichletBC]
    solver_parameters: Options | None
    time: Constant | None


class WeakEngine(Engine):
    description = "forms, as a WeakForm always does"

    def __init__(self, problem: WeakProblem) -> None:
        self.problem, self.unknown = problem, FunctionUnknown(problem.q)
        self.set_time(0.0)
        space = self.unknown.space
        test, dx = fd.TestFunction(space), fd.dx(self.unknown.mesh)
        total = sum(test[index] for index in np.ndindex(test.ufl_shape))
        self.store = _WeakStore(self.unknown, self.unknown.flatten(fd.assemble(total * dx)) * self.unknown.shares)
        self.modes, self.work = len(problem.forms) - 1, 2 * self.store.size

        # The change is a lift, which takes the boundary to its next values, and a part that is zero there.
        self._amounts = [fd.Constant(0.0) for _ in problem.forms]
        self._lift, self._change = fd.Function(space), fd.Function(space)
        source = -fd.inner(self._lift, test) * dx
        for amount, form in zip(self._amounts, problem.forms.values(), strict=True):
            source += 0 if form is None else amount * form
        mass, bcs = fd.inner(fd.TrialFunction(space), test) * dx, fd.homogenize(problem.bcs)
        linear = fd.LinearVariationalProblem(mass, source, self._change, bcs=bcs, constant_jacobian=True)
        self._solver = fd.LinearVariationalSolver(
            linear, solver_parameters=problem.solver_parameters or _default(space)
        )

    def set_time(self, t: float) -> None:
        self._time = t
        if self.problem.time is not None:
            internals.set_data(self.problem.time, t)

    def begin(self, dS: Array, watch: Watch) -> Step:
        return _WeakStep(self, dS, watch)

    def change(self, values: Array, dt: float, dS: Array, t: float) -> Array:
        """What one member's stage adds."""
        unknown = self.unknown
        if self.problem.bcs:
            self.set_time(t + dt)
            self.constrain(unknown.fill(self._lift, values))
            unknown.fill(self._lift, unknown.flatten(self._lift) - values)
        self.set_time(t)
        unknown.set(values)
        for constant, amount in zip(self._amounts, [dt, *dS], strict=True):
            internals.set_data(constant, amount)
        unknown.fill(self._change, np.zeros(len(values)))  # a guess left by another member would couple them
        try:
            self._solver.solve()
        except fd.ConvergenceError as error:
            if "NAN" not in str(error).upper():
                raise
            return np.full(len(values), np.nan)  # for the guard to report
        return unknown.flatten(self._change) + unknown.flatten(self._lift)

    def constrain(self, function: Function) -> None:
        for bc in self.problem.bcs:
            bc.apply(function)

    def fingerprint(self) -> Fingerprint:
        unknown, problem, now = self.unknown, self.problem, self._time
        shown, probe = unknown.get().copy(), self._probe
        self.set_time(0.0)
        unknown.set(probe)
        terms = {}
        for name, form in problem.forms.items():
            terms[name] = 0 * probe if form is None else probe * unknown.flatten(fd.assemble(form))
        self.constrain(problem.q)
        terms["The boundary conditions"] = (unknown.get() - probe) * (1 if unknown.is_nodal else np.nan)
        unknown.set(shown)
        self.set_time(now)
        samples = {name: invariant_sums(unknown, values) for name, values in terms.items()}
        elements = [(part.ufl_element(), part.ufl_shape) for part in problem.q.subfunctions]
        space = " x ".join(f"{element.family()} {element.degree()} {shape}" for element, shape in elements)
        return Fingerprint({"space": space, "limiter": problem.limiter is not None}, samples)

    @cached_property
    def _probe(self) -> Array:
        return self.unknown.flatten(probe_field(self.unknown.space))


class _WeakStep(Step):
    def __init__(self, engine: WeakEngine, dS: Array, watch: Watch) -> None:
        super().__init__(dS, watch)
        self._engine = engine

    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        result = source.copy()
        for values, dS in zip(result.T, self.dS, strict=True):
            if not anywhere(self._engine.unknown.comm, not np.isfinite(values).all()):
                values += self._engine.change(values, dt, noise * dS, t)
        self.combine(out, result, terms)

    def limit(self, state: Array, t: float) -> None:
        engine, problem = self._engine, self._engine.problem
        engine.set_time(t)
        for values in state.T if problem.limiter or problem.bcs else ():
            engine.unknown.set(values)
            if problem.limiter:
                problem.limiter(problem.q)
            engine.constrain(problem.q)
            values[:] = engine.unknown.get()


class _WeakStore(Store):
    unknown: FunctionUnknown

    @cached_property
    def as_drawn(self) -> Reading:
        """Statistics must be taken of point values, and not of moments or derivatives."""
        space = self.unknown.space
        if self.unknown.is_nodal:
            return self.as_q
        parts = [
            p if is_nodal(p) else lagrange_space(p, max(highest_degree(p), 1), "equispaced") for p in parts_of(space)
        ]
        drawn, member = FunctionUnknown(fd.Function(joined(parts, space))), fd.Function(space)

        def read(state: Array, index: int) -> Array:
            self.unknown.fill(member, state[:, index])
            for target, part in zip(drawn.q.subfunctions, member.subfunctions, strict=True):
                (target.assign if is_real(part.function_space()) else target.interpolate)(part)
            return drawn.get().copy()

        return Reading(drawn, read)


def _default(space: Space) -> Options:
    families = {part.ufl_element().family() for part in space}
    if "Real" in families:
        return {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-14}
    return {"mat_type": "aij"} | (_BLOCK_DIAGONAL if families <= {"Discontinuous Lagrange", "DQ"} else FACTORISED)
