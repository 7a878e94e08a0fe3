"""Checks of the arguments that conservation laws share."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain
from types import EllipsisType
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from ..aliases import Array, Constant, Expr, Function
from ..checks import mode_list, one_of, part_index
from ..engines.engine import Engine, StepperOptions
from ..engines.finite_volume.engine import FiniteVolumeEngine
from ..engines.forcing.plan import Plan, Problem
from ..engines.forcing.transport import TransportData
from ..fields.boundary import Tagged, checked_values, checked_walls
from ..fields.eddies.coast import with_filling
from ..fields.eddies.eddies import EddyParameters
from ..fields.expressions import as_expression, check_time, involves, nodes_in
from ..fields.releases.release import Release, checked_releases
from ..mesh.cells import check_mesh, shape_of
from ..mesh.elements import dg_degree, element_name
from ..mesh.functions import check_function, part_names
from ..mesh.layers.terrain import follows_terrain
from ..scheme.fluxes.godunov import Godunov
from ..scheme.fluxes.lax_friedrichs import LaxFriedrichs
from ..scheme.limiters import LIMITERS
from ..systems.scalar import Scalars
from .equation import Equation
from .tracers import by_part, holds, is_mixed, scalar_like, split_sources, with_parts

LimiterName = str | EllipsisType | None
NOT_SCALAR = (
    "q is a vector or mixed Function, but a conservation law needs a scalar. Use HyperbolicSystem or a WeakForm, or "
    "for several tracers give Transport a q in a mixed space."
)
_PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}
_NUMERICAL_FLUXES = {each.name: each for each in (LaxFriedrichs(), Godunov())}


class LawEquation(Equation):
    """An equation that the finite volume engine runs."""

    _problem: Problem

    def _own_parameters(self, members: int) -> dict[Constant, Array]:
        choice = self._problem.choice_of_current
        return {choice[0]: np.arange(members) % choice[1]} if choice else {}

    def _engine(self, request: StepperOptions) -> Engine:
        return FiniteVolumeEngine(Plan(self._problem, request))


def scalar_problem(q: Function, riemann: str, limiter: LimiterName, compiled: bool, time: Constant | None) -> Problem:
    """Return the problem of a q that holds one or more scalars, as yet without any terms."""
    unknown, q = q, scalar_like(q)
    degree = _checked_degree(q)
    cell = shape_of(q.function_space().mesh())
    numerical_flux = _NUMERICAL_FLUXES[one_of("riemann", riemann, _NUMERICAL_FLUXES)]
    fitting = {each.name: each for each in LIMITERS if each.degree == degree and cell in each.cells}
    name = (
        next(iter(fitting))
        if limiter is ...
        else one_of(f"For DG{degree} on {_PLURALS.get(cell, cell + 's')}, limiter", limiter, fitting)
    )
    system = Scalars(*part_names(unknown))
    return Problem(unknown, q, system, numerical_flux, fitting[name], compiled, check_time(time), TransportData)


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


def with_boundary(problem: Problem, inflow: Any, walls: Any) -> Problem:
    inflows = _boundary_values(problem, inflow, "inflow")
    return replace(problem, inflows=inflows, walls=checked_walls(problem.q, walls, [*chain(*inflows)]))


def with_terms(problem: Problem, source: Any, source_noise: Iterable[Any], diffusion: Any, fixed: Any) -> Problem:
    q, count = problem.unknown, len(problem.system.variables)
    modes = mode_list(source_noise, "UFL expressions", "source_noise")
    named = {"source": source} | {f"source_noise[{p}]": rate for p, rate in enumerate(modes)}
    rates = [
        by_part(q, count, _listed(q, rate), name, partial(_checked_rate, problem, name)) for name, rate in named.items()
    ]
    sources, reactions = split_sources(q, problem.q, [*map(list, zip(*rates, strict=True))])
    sources = {0: [each[0] for each in rates]} if modes and not (sources or reactions) else sources
    kappas = by_part(q, count, diffusion, "diffusion", partial(checked_diffusivity, problem.q))
    diffusions = {v: kappa for v, kappa in enumerate(kappas) if kappa is not None}
    values = _boundary_values(problem, fixed, "fixed")
    if diffusions and len({*map(id, values)}) == 1:  # one value for all is for those that diffuse
        values = [tagged if v in diffusions else [] for v, tagged in enumerate(values)]
    if any(tagged and v not in diffusions for v, tagged in enumerate(values)):
        raise ValueError("fixed gives boundary values for diffusion, but there is none. Pass diffusion= or inflow=.")
    return replace(
        problem, sources=sources, reactions=reactions, source_modes=len(modes), diffusions=diffusions, fixed=values
    )


def _listed(q: Function, rate: Any) -> Any:
    """Return a rate as a list by part if it is a UFL vector, such as -k * q."""
    return list(rate) if is_mixed(q) and len(getattr(rate, "ufl_shape", ())) == 1 else rate


def _checked_rate(problem: Problem, name: str, rate: Expr | None) -> Expr:
    name = "The source" if name == "source" else name
    checked = checked_scalar(problem.q, 0 if rate is None else rate, name)
    if is_mixed(problem.unknown):
        check_terminals(
            problem.q, with_parts(checked, problem.unknown, [problem.q] * len(problem.system.variables)), name
        )
    return checked


def checked_diffusivity(q: Function, given: Expr | None) -> Expr | None:
    if given is None:
        return None
    size, kappa = q.function_space().mesh().geometric_dimension, as_expression(given, "The diffusivity")
    if kappa.ufl_shape not in ((), (size, size)):
        raise ValueError(
            f"The diffusivity has the shape {kappa.ufl_shape}, but must be a scalar or of shape {(size, size)}."
        )
    if involves(kappa, q):
        raise ValueError("The diffusivity must not depend on q. Use a WeakForm for nonlinear diffusion.")
    check_terminals(q, kappa, "The diffusivity")
    if not follows_terrain(q.function_space().mesh()):
        return kappa
    if kappa.ufl_shape:
        raise ValueError("In a Flow's layers, diffusion is a scalar and acts along them. Give vertical_diffusion= too.")
    return kappa * ufl.diag(ufl.as_vector([1, 1, 0]))


def _boundary_values(problem: Problem, given: Any, option: str) -> list[Tagged]:
    values = by_part(
        problem.unknown,
        len(problem.system.variables),
        given,
        option,
        lambda each: checked_values(problem.q, each, option),
    )
    return values if any(values) else []


def with_eddies(problem: Problem, eddies: list[EddyParameters]) -> Problem:
    """Return the problem with these Eddies, and with the diffusion that fills them added to its own."""
    if eddies and problem.mesh.topological_dimension == 1:
        raise ValueError(
            "Eddies need a two-dimensional mesh, or a solid one. On an interval, use diffusion=, or modes in UFL."
        )
    for each in eddies:
        checked_scalar(problem.q, each.diffusivity, "The diffusivity of Eddies", may_hold_q=False)
    diffusions = with_filling(problem.mesh, problem.diffusions, range(len(problem.system.variables)), eddies)
    return replace(problem, eddies=eddies, diffusions=diffusions)


def with_releases(problem: Problem, releases: Iterable[Release] | Release | None) -> Problem:
    """Return the problem with its releases.

    Each comes with a source, which may be zero, since the proof treats it as one.
    """
    names = [each.name for each in problem.system.variables]
    amounts = [
        each._replace(part=part_index(names, each.part, "A Release's part"))
        for each in checked_releases(releases, problem.time)
    ]
    reacting = problem.reactions.rates if problem.reactions else {}
    zeros = {
        int(each.part): [classes.Zero()] * (1 + problem.source_modes) for each in amounts if each.part not in reacting
    }
    return replace(problem, releases=amounts, sources=dict(sorted((zeros | problem.sources).items())))


def require_passive(problem: Problem) -> None:
    """Refuse a problem with several tracers in which anything but a source depends on q."""
    data = [
        *problem.fluxes,
        problem.weight,
        *problem.diffusions.values(),
        *problem.held_data,
    ]
    data += [value for _, value in problem.shared_data]
    if is_mixed(problem.unknown) and any(holds(ufl.as_ufl(each), problem.unknown) for each in data):
        raise ValueError(
            "With several tracers, only source and source_noise may depend on q, but the flow, the weight, a "
            "diffusivity or a value on the boundary does. Take q out of it, or use a WeakForm."
        )


def checked_weight(q: Function, weight: Expr, time: Constant | None) -> Expr:
    scalar = checked_scalar(q, 1 if weight is None else weight, "The weight", may_hold_q=False)
    if involves(scalar, time):
        raise ValueError(
            "The weight holds the time, but must be constant in time, or change through a sspfire.Series. "
            "Give its values at some times as Series(times, records)."
        )
    return scalar


def check_terminals(q: Function, expression: Expr, name: str, unknown: Function | None = None) -> None:
    """Refuse an expression that is not pointwise on q's mesh, or that holds a derivative of q or of the `unknown`."""
    if any(domain is not q.function_space().mesh() for domain in extract_domains(expression)):
        raise ValueError(f"{name} lives on another mesh than q. Write it on q's mesh, or interpolate it there.")
    if nodes_in(expression, classes.Argument):
        raise ValueError(f"{name} holds a test or trial function. Write it in terms of q, or use a WeakForm.")
    q = q if unknown is None else unknown
    # UFL drops the gradient of a DG0 function at once, so only DG1 can show one.
    lowered = (expand_derivatives(node) for node in nodes_in(expression, classes.Derivative) if involves(node, q))
    if any(involves(part, q) for node in lowered for part in nodes_in(node, classes.Grad)):
        raise ValueError(f"{name} holds a derivative of q. Use diffusion=, or a WeakForm.")


def _checked_degree(q: Function) -> int:
    check_function(q)
    space = q.function_space()
    if q.ufl_shape:
        raise ValueError(NOT_SCALAR)
    check_mesh(space.mesh())
    if (degree := dg_degree(space)) is None:
        raise ValueError(
            f"q is in {element_name(space)}, but a conservation law needs "
            "FunctionSpace(mesh, 'DG', 0) or FunctionSpace(mesh, 'DG', 1). Other spaces need a WeakForm."
        )
    return degree
