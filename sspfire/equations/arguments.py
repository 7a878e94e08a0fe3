"""Checks of the arguments that conservation laws share."""

from types import EllipsisType

import firedrake as fd
import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from ..aliases import Expr, Function
from ..checks import one_of
from ..engines.engine import Engine
from ..engines.law.compiled import CompiledEngine
from ..engines.law.forms import FormsEngine
from ..engines.law.problem import Problem, Scheme
from ..fields.expressions import as_expression, involves
from ..mesh import internals
from ..mesh.cells import check_mesh
from ..mesh.elements import element_name, has_point_nodes
from ..mesh.functions import check_function
from ..scheme.limiters import LIMITERS
from .equation import Blueprint

LimiterName = str | EllipsisType | None


def blueprint(problem: Problem) -> Blueprint:
    def engine(members: int) -> Engine:
        reason = problem.separation if problem.scheme.compiled else "compiled=False"
        return FormsEngine(problem, reason) if isinstance(reason, str) else CompiledEngine(problem, members)

    return Blueprint(problem.mesh.comm, engine)


def checked_scheme(q: Function, riemann: str, limiter: LimiterName, compiled: bool) -> Scheme:
    degree, cell = _checked_degree(q), q.function_space().mesh().ufl_cell().cellname
    one_of("riemann", riemann, ("llf", "godunov"))
    fitting = {each.name: each for each in LIMITERS if each.degree == degree and cell in each.cells}
    name = next(iter(fitting)) if limiter is ... else one_of(f"For DG{degree} on {cell}s, limiter", limiter, fitting)
    return Scheme(fitting[name], riemann, compiled)


def checked_vector(q: Function, value: Expr, name: str) -> Expr:
    vector, dimension = as_expression(value, name), q.function_space().mesh().geometric_dimension
    if dimension == 1 and not vector.ufl_shape:
        vector = fd.as_vector([vector])
    if vector.ufl_shape != (dimension,):
        raise ValueError(
            f"{name} has the shape {vector.ufl_shape}, but on this mesh it must be a vector of shape "
            f"({dimension},). Write it with as_vector([...]), or as curl(psi) for a stream function."
        )
    check_terminals(q, vector, name)
    return vector


def check_terminals(q: Function, expression: Expr, name: str) -> None:
    if any(domain is not q.function_space().mesh() for domain in extract_domains(expression)):
        raise ValueError(f"{name} lives on another mesh than q. Write it on q's mesh, or interpolate it there.")
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.Argument):
            raise ValueError(f"{name} holds a test or trial function. Write it in terms of q, or use a WeakForm.")
        # UFL drops the gradient of a DG0 function at once, so only DG1 can show one.
        if isinstance(node, classes.Derivative) and involves(node, q):
            lowered = unique_pre_traversal(expand_derivatives(node))
            if any(isinstance(part, classes.Grad) and involves(part, q) for part in lowered):
                raise ValueError(f"{name} holds a derivative of q, so it is no first-order flux. Use a WeakForm.")


def _checked_degree(q: Function) -> int:
    check_function(q)
    space, element = q.function_space(), q.ufl_element()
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
