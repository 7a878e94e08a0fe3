"""Checks of the arguments that conservation laws share."""

from collections.abc import Iterable
from dataclasses import replace
from types import EllipsisType

import firedrake as fd
import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from ..aliases import Constant, Expr, Function
from ..checks import mode_list, one_of
from ..engines.engine import Engine, Request
from ..engines.law.compiled import CompiledEngine
from ..engines.law.oracle import FormsEngine
from ..engines.law.plan import Plan, Problem
from ..fields.boundary import checked_values
from ..fields.expressions import as_expression, check_time, involves, nodes_in
from ..fields.releases.release import Release, checked_releases
from ..mesh import internals
from ..mesh.cells import check_mesh
from ..mesh.elements import element_name, has_point_nodes
from ..mesh.functions import check_function
from ..scheme.fluxes.godunov import Godunov
from ..scheme.fluxes.lax_friedrichs import LaxFriedrichs
from ..scheme.laws.scalar import ScalarLaw
from ..scheme.limiters import LIMITERS
from .equation import Equation

LimiterName = str | EllipsisType | None
_NUMERICAL_FLUXES = {each.name: each for each in (LaxFriedrichs(), Godunov())}


class LawEquation(Equation):
    """An equation that is a conservation law."""

    _problem: Problem

    def _engine(self, request: Request) -> Engine:
        plan = Plan(self._problem, request)
        return FormsEngine(plan) if plan.reason else CompiledEngine(plan)


def scalar_problem(q: Function, riemann: str, limiter: LimiterName, compiled: bool, time: Constant | None) -> Problem:
    """As yet without any terms."""
    degree = _checked_degree(q)
    cell = q.function_space().mesh().ufl_cell().cellname
    numerical_flux = _NUMERICAL_FLUXES[one_of("riemann", riemann, _NUMERICAL_FLUXES)]
    fitting = {each.name: each for each in LIMITERS if each.degree == degree and cell in each.cells}
    name = next(iter(fitting)) if limiter is ... else one_of(f"For DG{degree} on {cell}s, limiter", limiter, fitting)
    return Problem(q, q, ScalarLaw(q.name()), numerical_flux, fitting[name], compiled, check_time(time))


def checked_vector(q: Function, value: Expr, name: str) -> Expr:
    vector = as_expression(value, name)
    dimension = q.function_space().mesh().geometric_dimension
    if dimension == 1 and not vector.ufl_shape:
        vector = fd.as_vector([vector])
    if vector.ufl_shape != (dimension,):
        raise ValueError(
            f"{name} has the shape {vector.ufl_shape}, but on this mesh it must be a vector of shape "
            f"({dimension},). Write it with as_vector([...]), or as curl(psi), or on a surface as "
            "sspfire.stream_velocity(psi)."
        )
    check_terminals(q, vector, name)
    return vector


def checked_scalar(q: Function, value: Expr, name: str, may_hold_q: bool = True) -> Expr:
    scalar = as_expression(value, name)
    if scalar.ufl_shape:
        raise ValueError(f"{name} must be a scalar, but it has the shape {scalar.ufl_shape}.")
    if not may_hold_q and involves(scalar, q):
        raise ValueError(f"{name} must not depend on q. Use a WeakForm for that.")
    check_terminals(q, scalar, name)
    return scalar


def with_terms(problem: Problem, source: Expr, source_noise: Iterable[Expr], diffusion: Expr, fixed: Expr) -> Problem:
    size = problem.mesh.geometric_dimension
    modes = mode_list(source_noise, "UFL expressions", "source_noise")
    named = {"The source": 0 if source is None else source} | {f"source_noise[{p}]": r for p, r in enumerate(modes)}
    sources = [checked_scalar(problem.q, rate, name) for name, rate in named.items()]
    if not modes and isinstance(sources[0], classes.Zero):
        sources = []
    if diffusion is None and fixed is not None and not (isinstance(fixed, dict) and not fixed):
        raise ValueError("fixed gives boundary values for diffusion, but there is none. Pass diffusion= or inflow=.")
    if diffusion is not None:
        diffusion = as_expression(diffusion, "The diffusivity")
        if diffusion.ufl_shape not in ((), (size, size)):
            raise ValueError(
                f"The diffusivity has the shape {diffusion.ufl_shape}, but must be a scalar or of shape {(size, size)}."
            )
        if involves(diffusion, problem.q):
            raise ValueError("The diffusivity must not depend on q. Use a WeakForm for nonlinear diffusion.")
        check_terminals(problem.q, diffusion, "The diffusivity")
    values = checked_values(problem.q, fixed, "fixed")
    return replace(problem, sources=sources, diffusion=diffusion, fixed=values)


def with_eddies(problem: Problem, eddies: list[tuple[Expr, float]]) -> Problem:
    if eddies and problem.mesh.topological_dimension != 2:
        raise ValueError("Eddies need a two-dimensional mesh. On an interval, use diffusion=, or modes in UFL.")
    for diffusivity, _ in eddies:
        checked_scalar(problem.q, diffusivity, "The diffusivity of Eddies", may_hold_q=False)
    return replace(problem, eddies=eddies)


def with_releases(problem: Problem, releases: Iterable[Release] | Release | None) -> Problem:
    """They come with a source, which may be zero, since what a source keeps is what they keep."""
    amounts = checked_releases(releases, problem.time)
    return replace(problem, releases=amounts, sources=problem.sources or [classes.Zero()] * bool(amounts))


def checked_weight(q: Function, weight: Expr, time: Constant | None) -> Expr:
    scalar = checked_scalar(q, 1 if weight is None else weight, "The weight", may_hold_q=False)
    if involves(scalar, time):
        raise ValueError(
            "The weight holds the time, but must be constant in time, or change through a sspfire.Series. "
            "Give its values at some times as Series(times, records)."
        )
    return scalar


def check_terminals(q: Function, expression: Expr, name: str) -> None:
    if any(domain is not q.function_space().mesh() for domain in extract_domains(expression)):
        raise ValueError(f"{name} lives on another mesh than q. Write it on q's mesh, or interpolate it there.")
    if nodes_in(expression, classes.Argument):
        raise ValueError(f"{name} holds a test or trial function. Write it in terms of q, or use a WeakForm.")
    # UFL drops the gradient of a DG0 function at once, so only DG1 can show one.
    lowered = (expand_derivatives(node) for node in nodes_in(expression, classes.Derivative) if involves(node, q))
    if any(involves(part, q) for node in lowered for part in nodes_in(node, classes.Grad)):
        raise ValueError(f"{name} holds a derivative of q. Use diffusion=, or a WeakForm.")


def _checked_degree(q: Function) -> int:
    check_function(q)
    space = q.function_space()
    element = q.ufl_element()
    if q.ufl_shape:
        raise ValueError("q is a vector or mixed Function, but a conservation law needs a scalar. Use a WeakForm.")
    check_mesh(space.mesh())
    is_plain = element.family() in ("Discontinuous Lagrange", "DQ") and np.max(element.degree()) <= 1
    if not is_plain or not has_point_nodes(space) or internals.is_macro(space):
        raise ValueError(
            f"q is in {element_name(space)}, but a conservation law needs "
            "FunctionSpace(mesh, 'DG', 0) or FunctionSpace(mesh, 'DG', 1). Other spaces need a WeakForm."
        )
    return int(internals.cell_nodes(space).shape[1] > 1)
