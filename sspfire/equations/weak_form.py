"""Any equation that can be written as UFL forms, on any space."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..checks import Array, mode_list, stated_calculus
from ..parallel import anywhere, gather
from ..protocol import Engine, Equation, Terms, Unknown
from ..space import internals
from ..space.elements import (
    element_name,
    has_point_nodes,
    highest_degree,
    is_nodal,
    is_real,
    joined,
    lagrange_space,
    parts_of,
    scalar_element,
)
from ..space.expressions import check_time
from ..space.tags import boundary_tag
from ..space.transfer import MeshKeys
from ..space.unknown import FunctionUnknown, check_function

# The entries are as small as the cells, so no pivot is too small.
_BLOCK_DIAGONAL = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0}
_FACTORISED = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class WeakForm(Equation):
    """inner(dq, v) * dx = drift dt + sum of noise[p] dW_p, where drift and noise[p] are forms in q and v.

    `limiter` is applied to every stage value: an object with apply(function), or a function of one.
    """

    def __init__(
        self,
        q: Any,
        drift: Any,
        noise: Iterable[Any] = (),
        limiter: Any = None,
        bcs: Any = None,
        solver_parameters: dict[str, Any] | None = None,
        *,
        time: Any = None,
        calculus: str | None = None,
    ) -> None:
        check_function(q)
        _check_space(q.function_space())
        self.q, self._comm = q, q.function_space().comm
        self.calculus, self._time, self._parameters = stated_calculus(calculus), check_time(time), solver_parameters
        named = {"drift": drift} | {f"noise[{p}]": form for p, form in enumerate(mode_list(noise, "forms"))}
        self._forms = {name: _checked_form(q, form, name) for name, form in named.items()}
        self._limiter = getattr(limiter, "apply", limiter)
        if limiter is not None and not callable(self._limiter):
            raise TypeError(
                f"A WeakForm's limiter must be an object with apply(function), or a function, not {limiter!r}. "
                "Named limiters belong to ConservationLaw and Transport."
            )
        self._bcs = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
        if not all(isinstance(bc, fd.DirichletBC) for bc in self._bcs):
            raise TypeError("bcs must be a DirichletBC or a list of them. Write other conditions into the forms.")

    def _engine(self, members: int) -> Engine:
        return _WeakFormEngine(self)


def _checked_form(q: Any, form: Any, name: str) -> Any:
    """The form, or None if it is zero."""
    if form is None or (isinstance(form, int | float) and form == 0) or (isinstance(form, ufl.Form) and form.empty()):
        return None
    arguments: Any = form.arguments() if isinstance(form, ufl.Form) else ()
    if len(arguments) != 1 or arguments[0].function_space() != q.function_space():
        raise ValueError(
            f"{name} must be a form in q and in one TestFunction of q's space, such as -inner(grad(q), grad(v)) * dx. "
            "It needs a measure, and no TrialFunction."
        )
    for integral in form.integrals():
        wanted = (
            integral.subdomain_id() if integral.integral_type() in ("exterior_facet", "exterior_facet_vert") else ()
        )
        for tag in wanted if isinstance(wanted, tuple) else (wanted,):
            if not isinstance(tag, str):
                boundary_tag(integral.ufl_domain(), tag, f"ds({tag}) in {name}")
    return form


def _check_space(space: Any) -> None:
    parts = parts_of(space)
    if any(part.mesh() is not parts[0].mesh() for part in parts) or not parts[0].mesh().topological_dimension:
        raise ValueError("A WeakForm needs all parts of q on one mesh that has cells. For points alone, use an SDE.")
    for part in parts:
        if scalar_element(part).family() in ("HDiv Trace", "Boundary Quadrature"):
            raise ValueError(
                f"q is in {element_name(part)}, which lives on facets and so has no mass matrix. "
                "Keep that field out of q."
            )


class _WeakFormEngine(Engine):
    unknown: FunctionUnknown
    description = "forms, as a WeakForm always does"
    is_open = True

    def __init__(self, equation: WeakForm) -> None:
        self._equation, self.unknown = equation, FunctionUnknown(equation.q)
        space = self.unknown.space
        self.size, self.modes = self.unknown.shape[0], len(equation._forms) - 1
        self.work = 2 * self.size
        self._time = 0.0
        self.set_time(0.0)
        test, dx = fd.TestFunction(space), fd.dx(self.unknown.mesh)
        self.weights = self.unknown.flatten(fd.assemble(sum(_components(test)) * dx)) * self.unknown.shares

        # The change is a lift, which takes the boundary to its next values, and a part that is zero there.
        self._amounts = [fd.Constant(0.0) for _ in equation._forms]
        self._lift, self._change = fd.Function(space), fd.Function(space)
        source = -fd.inner(self._lift, test) * dx
        for amount, form in zip(self._amounts, equation._forms.values(), strict=True):
            source += 0 if form is None else amount * form
        mass, bcs = fd.inner(fd.TrialFunction(space), test) * dx, fd.homogenize(equation._bcs)
        problem = fd.LinearVariationalProblem(mass, source, self._change, bcs=bcs, constant_jacobian=True)
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=equation._parameters or _default(space))

    def set_time(self, t: float) -> None:
        self._time = t
        if self._equation._time is not None:
            internals.set_data(self._equation._time, t)

    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        unknown, result = self.unknown, source.copy()
        for member, dS in enumerate(self.dS):
            values = result[:, member]
            if anywhere(unknown.comm, not np.isfinite(values).all()):
                continue
            if self._equation._bcs:
                self.set_time(t + dt)
                self._constrain(unknown.fill(self._lift, values))
                unknown.fill(self._lift, unknown.flatten(self._lift) - values)
            self.set_time(t)
            unknown.set(values)
            for constant, amount in zip(self._amounts, [dt, *(noise * dS)], strict=True):
                internals.set_data(constant, amount)
            values += self._solve() + unknown.flatten(self._lift)
        self.combine(out, result, terms)

    def limit(self, state: Array, t: float) -> None:
        equation = self._equation
        self.set_time(t)
        for values in state.T if equation._limiter or equation._bcs else ():
            self.unknown.set(values)
            if equation._limiter:
                equation._limiter(equation.q)
            self._constrain(equation.q)
            values[:] = self.unknown.get()

    def identity(self) -> tuple[dict[str, Any], dict[str, Array]]:
        unknown, equation, now = self.unknown, self._equation, self._time
        shown, probe = unknown.get().copy(), self._probe
        self.set_time(0.0)
        unknown.set(probe)
        terms = {}
        for name, form in equation._forms.items():
            terms[name] = 0 * probe if form is None else probe * unknown.flatten(fd.assemble(form))
        self._constrain(equation.q)
        terms["The boundary conditions"] = (unknown.get() - probe) * (1 if unknown.is_nodal else np.nan)
        unknown.set(shown)
        self.set_time(now)
        samples = {name: _sums(unknown, values) for name, values in terms.items()}
        elements = [(part.ufl_element(), part.ufl_shape) for part in equation.q.subfunctions]
        space = " x ".join(f"{element.family()} {element.degree()} {shape}" for element, shape in elements)
        return {"space": space, "limiter": equation._limiter is not None}, samples

    def drawable(self) -> tuple[Unknown, Callable[[Array, int], Array]]:
        if self.unknown.is_nodal:
            return super().drawable()
        drawn, member = self._drawn, fd.Function(self.unknown.space)

        def read_points(state: Array, index: int) -> Array:
            self.unknown.fill(member, state[:, index])
            for target, part in zip(drawn.q.subfunctions, member.subfunctions, strict=True):
                (target.assign if is_real(part.function_space()) else target.interpolate)(part)
            return drawn.get().copy()

        return drawn, read_points

    @cached_property
    def _drawn(self) -> FunctionUnknown:
        """Statistics must be taken of point values, and not of moments or derivatives."""
        spaces = [
            part if is_nodal(part) else lagrange_space(part, max(highest_degree(part), 1), "equispaced")
            for part in parts_of(self.unknown.space)
        ]
        return FunctionUnknown(fd.Function(joined(spaces, self.unknown.space)))

    @cached_property
    def _probe(self) -> Array:
        """A smooth positive field that is periodic on the mesh's bounding box."""
        mesh, probe = self.unknown.mesh, fd.Function(self.unknown.space)
        keys = MeshKeys(mesh, lowest_layer=True)
        box = zip(fd.SpatialCoordinate(mesh), keys.low, np.maximum(keys.high - keys.low, 1e-300), strict=True)
        angles = [(x - fd.Constant(low)) * fd.Constant(2 * np.pi / size) for x, low, size in box]
        for number, part in enumerate(probe.subfunctions):
            if is_real(part.function_space()):
                part.assign(0.5)
                continue
            phases = number + np.arange(np.prod(part.ufl_shape, dtype=int))
            values = [0.5 + sum(fd.sin(a + fd.Constant(p + k)) for k, a in enumerate(angles)) / 12 for p in phases]
            tensor = np.reshape(np.array(values, dtype=object), part.ufl_shape).tolist()
            _approximate(part, fd.as_tensor(tensor) if part.ufl_shape else tensor)
        return self.unknown.flatten(probe)

    def _constrain(self, function: Any) -> None:
        for bc in self._equation._bcs:
            bc.apply(function)

    def _solve(self) -> Array:
        self.unknown.fill(self._change, np.zeros(self.size))  # a guess left by another member would couple them
        try:
            self._solver.solve()
        except fd.ConvergenceError as error:
            if "NAN" not in str(error).upper():
                raise
            return np.full(self.size, np.nan)  # for the guard to report
        return self.unknown.flatten(self._change)


def _sums(unknown: FunctionUnknown, terms: Array) -> Array:
    """Sums that are the same on any ranks. NaN is not compared, and stands for sums in stored files that are not."""
    shares = unknown.shares
    sums = gather(unknown.comm, [np.abs(terms) @ shares if unknown.is_nodal else np.nan, terms @ shares]).sum(axis=0)
    return sums if all(map(has_point_nodes, parts_of(unknown.space))) else np.r_[np.nan, np.nan, sums]


def _approximate(function: Any, expression: Any) -> None:
    space = function.function_space()
    if isinstance(space.ufl_element(), fd.TensorElement) and space.ufl_element().symmetry():
        expression = fd.sym(expression)
    if is_nodal(space) or scalar_element(space).family() == "Quadrature":
        function.interpolate(expression)
    else:  # other elements may interpolate differently in a cell that is turned
        function.project(expression, solver_parameters=_FACTORISED, form_compiler_parameters={"quadrature_degree": 20})


def _components(expression: Any) -> list[Any]:
    return [expression[index] for index in np.ndindex(expression.ufl_shape)] if expression.ufl_shape else [expression]


def _default(space: Any) -> dict[str, Any]:
    families = {part.ufl_element().family() for part in space}
    if "Real" in families:
        return {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-14}
    return {"mat_type": "aij"} | (_BLOCK_DIAGONAL if families <= {"Discontinuous Lagrange", "DQ"} else _FACTORISED)
