"""Any equation that can be written as UFL forms."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Self, TypeAlias

import firedrake as fd
import ufl

from ..aliases import Constant, Form, Function, Options, Space
from ..checks import mode_list, whole_number
from ..engines.engine import Engine, StepperOptions
from ..engines.weak import Amounts, WeakEngine, WeakProblem
from ..fields.eddies.eddies import Eddies
from ..fields.expressions import check_time, involves
from ..mesh import internals
from ..mesh.elements import element_name, parts_of, scalar_element
from ..mesh.functions import check_function
from ..mesh.tags import boundary_tag
from .equation import Equation

StageLimiter: TypeAlias = fd.VertexBasedLimiter | Callable[[Function], object]
Solver: TypeAlias = fd.NonlinearVariationalSolver | Callable[[], object]


class WeakForm(Equation):
    """An equation in weak form, on any space: inner(dq, v) * dx = drift dt + sum of noise[p] dW_p.

    Example:
        growth = sspfire.WeakForm(q, drift=q * (1 - q) * v * dx, noise=[0.1 * q * v * dx])

    Args:
        q: a Function that holds the initial data, and then member 0.
        drift: a form in q and in a TestFunction v.
        noise: for each mode, the form that multiplies its Brownian increment.
        limiter: an object with apply(function), or a function of one, that is applied to every stage value.
        bcs: a DirichletBC, or a list of them.
        solver_parameters: PETSc's options for the mass matrix, which is by default solved exactly.
        time: a Constant that is set to each stage's time.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        solvers: Firedrake solvers, or functions without arguments, to run in order before each stage, with the member's
            stage value in q.
    """

    def __init__(
        self,
        q: Function,
        drift: Form,
        noise: Iterable[Form] = (),
        limiter: StageLimiter | None = None,
        bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = None,
        solver_parameters: Options | None = None,
        *,
        time: Constant | None = None,
        calculus: str | None = None,
        solvers: Iterable[Solver] = (),
    ) -> None:
        check_function(q)
        _check_space(q.function_space())
        self.q = q
        super().__init__(calculus, q.function_space().comm)
        if isinstance(noise, Eddies) or (isinstance(noise, list | tuple) and any(isinstance(p, Eddies) for p in noise)):
            raise ValueError("A WeakForm has no transport for Eddies to join. Use Transport, or forms of smooth_modes.")
        named = {"drift": drift} | {f"noise[{p}]": form for p, form in enumerate(mode_list(noise, "forms"))}
        forms = {name: _checked_form(q, form, name) for name, form in named.items()}
        apply = getattr(limiter, "apply", limiter)
        if limiter is not None and not callable(apply):
            raise TypeError(
                f"A WeakForm's limiter must be an object with apply(function), or a function, not {limiter!r}. "
                "Named limiters belong to ConservationLaw and Transport."
            )
        conditions = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
        if not all(isinstance(bc, fd.DirichletBC) for bc in conditions):
            raise TypeError("bcs must be a DirichletBC or a list of them. Write other conditions into the forms.")
        amounts = Amounts(len(forms) - 1)
        first, *modes = forms.values()
        weighted = [(amounts.dt, first), *((amounts.dS[p], form) for p, form in enumerate(modes))]
        stage = sum(amount * form for amount, form in weighted if form is not None) or None
        listed = list(solvers) if isinstance(solvers, Iterable) else [solvers]
        solved = [part for solver in listed for part in internals.solver_inputs(solver)]
        self._problem = WeakProblem(
            q, forms, amounts, stage, _checked_solvers(listed), apply, conditions, solver_parameters, check_time(time),
            solved,
        )  # fmt: skip

    @classmethod
    def from_stage(
        cls,
        q: Function,
        stage: Callable[[Constant, Constant], Form],
        modes: int,
        limiter: StageLimiter | None = None,
        bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = None,
        solver_parameters: Options | None = None,
        *,
        time: Constant | None = None,
        calculus: str | None = None,
        solvers: Iterable[Solver] = (),
    ) -> Self:
        """Make an equation from the form of a whole stage's change, to upwind drift and noise together.

        Args:
            q: as for WeakForm.
            stage: called once, as stage(dt, dS), with a Constant and a vector Constant. It returns that form.
            modes: the length of dS.
            limiter: as for WeakForm.
            bcs: as for WeakForm.
            solver_parameters: as for WeakForm.
            time: as for WeakForm.
            calculus: as for WeakForm.
            solvers: as for WeakForm.
        """
        equation = cls(q, 0, (), limiter, bcs, solver_parameters, time=time, calculus=calculus, solvers=solvers)
        if not callable(stage) or isinstance(stage, ufl.Form):
            raise TypeError("stage must be a function of dt and dS that returns a form, such as lambda dt, dS: ...")
        amounts = Amounts(whole_number("modes", modes, 0))
        form = _checked_form(q, stage(amounts.dt, amounts.dS), "The result of stage(dt, dS)")
        held = [] if form is None else [integral.integrand() for integral in form.integrals()]
        if not any(involves(part, amount) for part in held for amount in (amounts.dt, amounts.dS)):
            raise ValueError("stage(dt, dS) must return a form that holds dt or dS: it is the change in one stage.")
        named = {"The stage": form}
        equation._problem = replace(equation._problem, forms=named, amounts=amounts, stage=form)  # noqa: SLF001
        return equation

    def _engine(self, request: StepperOptions) -> Engine:
        return WeakEngine(self._problem, request)


def _checked_solvers(solvers: list[Solver]) -> list[Callable[[], object]]:
    calls = [getattr(solver, "solve", solver) for solver in solvers]
    if not all(map(callable, calls)):
        raise TypeError("solvers must be a list of Firedrake solvers, or of functions without arguments.")
    return calls


def _checked_form(q: Function, form: Form, name: str) -> Form | None:
    """Return the form, or None if it is zero."""
    if form is None or (isinstance(form, int | float) and form == 0) or (isinstance(form, ufl.Form) and form.empty()):
        return None
    arguments: list[fd.Argument] = form.arguments() if isinstance(form, ufl.Form) else []
    if len(arguments) != 1 or arguments[0].function_space() != q.function_space():
        raise ValueError(
            f"{name} must be a form in q and in one TestFunction of q's space, such as -inner(grad(q), grad(v)) * dx. "
            "It needs a measure, and no TrialFunction."
        )
    for integral in form.integrals():
        wanted = integral.subdomain_id() if integral.integral_type().removesuffix("_vert") == "exterior_facet" else ()
        for tag in wanted if isinstance(wanted, tuple) else (wanted,):
            if not isinstance(tag, str):
                boundary_tag(integral.ufl_domain(), tag, f"ds({tag}) in {name}")
    return form


def _check_space(space: Space) -> None:
    parts = parts_of(space)
    if any(part.mesh() is not parts[0].mesh() for part in parts) or not parts[0].mesh().topological_dimension:
        raise ValueError("A WeakForm needs all parts of q on one mesh that has cells. For points alone, use an SDE.")
    for part in parts:
        if scalar_element(part).family() in ("HDiv Trace", "Boundary Quadrature"):
            raise ValueError(
                f"q is in {element_name(part)}, which lives on facets and so has no mass matrix. "
                "Keep that field out of q."
            )
