"""Questions about UFL expressions: what they depend on, whether that has changed, and their values in NumPy."""

import itertools
import operator
from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal, unique_pre_traversal

from ..aliases import Array, Constant, Expr, Function, Numbers
from ..checks import RECORDS
from ..mesh import internals

SMOOTH_DEGREE = 15  # quadrature that takes any resolved smooth field to rounding
_SYMBOL_NUMBERS = itertools.count(10**12)
_HIGHEST_IN_CELLS = 6  # no bound rests on the accuracy of those integrals
_NOT_POLYNOMIAL = (
    classes.MathFunction, classes.Atan2, classes.BesselFunction, classes.Abs, classes.Conditional,
    classes.MinValue, classes.MaxValue,
)  # fmt: skip

_LINEAR = (
    classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor, classes.Variable,
    classes.Conj, classes.Grad, classes.Curl, classes.Div, classes.Perp, classes.Transposed, classes.Sym,
)  # fmt: skip
_BILINEAR = classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross

# The operators that a compiled flux may apply to q.
OPERATORS: dict[type, Callable[..., Numbers]] = {
    classes.Sum: operator.add, classes.Product: operator.mul, classes.Division: np.divide, classes.Power: np.power,
    classes.Abs: np.abs, classes.MinValue: np.minimum, classes.MaxValue: np.maximum, classes.Conditional: np.where,
    classes.LT: np.less, classes.LE: np.less_equal, classes.GT: np.greater, classes.GE: np.greater_equal,
    classes.EQ: np.equal, classes.NE: np.not_equal, classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or, classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt, classes.Exp: np.exp, classes.Ln: np.log, classes.Sin: np.sin, classes.Cos: np.cos,
    classes.Tan: np.tan, classes.Sinh: np.sinh, classes.Cosh: np.cosh, classes.Tanh: np.tanh,
    classes.Asin: np.arcsin, classes.Acos: np.arccos, classes.Atan: np.arctan, classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
}  # fmt: skip


def as_expression(value: Expr, name: str) -> Expr:
    if isinstance(value, np.timedelta64):  # UFL would take it for its count of nanoseconds.
        raise TypeError(f"{name} must be a number or a UFL expression, not the duration {value!r}. Give it in seconds.")
    try:
        is_listed = isinstance(value, tuple | list | np.ndarray)
        expression = ufl.as_tensor(_nested_lists(value)) if is_listed else ufl.as_ufl(value)
    except (ValueError, TypeError, AttributeError):
        raise TypeError(f"{name} must be a number or a UFL expression, not {value!r}.") from None
    return rewritten(expression, lambda node: _with_plain_curl(_with_integer_exponent(_unwrapped(node))))


def _with_plain_curl(node: Expr) -> Expr:
    """Write the curl of a list of components by its gradient, since UFL fails on a component that is a number."""
    if not (isinstance(node, classes.Curl) and isinstance(node.ufl_operands[0], classes.ListTensor)):
        return node
    slopes = ufl.grad(node.ufl_operands[0])
    if not node.ufl_shape:
        return slopes[1, 0] - slopes[0, 1]
    return ufl.as_vector([slopes[k, j] - slopes[j, k] for j, k in ((1, 2), (2, 0), (0, 1))])


def _nested_lists(value: Expr) -> Expr:
    return [*map(_nested_lists, value)] if isinstance(value, tuple | list | np.ndarray) else value


def rewritten(expression: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Apply `change` to every node, from the leaves up. Nodes that do not change stay the same objects."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            parts = [visit(part) for part in node.ufl_operands]
            is_same = all(new is old for new, old in zip(parts, node.ufl_operands, strict=True))
            rebuilt = node if is_same else node._ufl_expr_reconstruct_(*parts)
            # UFL may have simplified it to a part that is changed already.
            done[id(node)] = change(rebuilt) if type(rebuilt) is type(node) else rebuilt
        return done[id(node)]

    return visit(expression)


def _unwrapped(node: Expr) -> Expr:
    """Replace a Series by its terminal, so that whatever is quick for a Function is quick for a Series."""
    is_series = isinstance(node, classes.Variable) and hasattr(node.ufl_operands[0], RECORDS)
    return node.ufl_operands[0] if is_series else node


def _with_integer_exponent(node: Expr) -> Expr:
    """Rewrite b**4.0 as b**4, since UFL only guesses the degree of the first."""
    if isinstance(node, classes.Power):
        base, exponent = node.ufl_operands
        if isinstance(exponent, classes.FloatValue) and float(exponent).is_integer():
            return base ** int(float(exponent))
    return node


def stand_in(q: Function) -> Expr:
    """Return a symbol for one value of q.

    It is UFL's Constant, because UFL takes Firedrake's for a literal in places.
    """
    return ufl.Constant(q.function_space().mesh())


def symbol(q: Function) -> Expr:
    """Return a symbol for one of several values. UFL orders operands by their numbers' digits, so all have as many."""
    return ufl.Constant(q.function_space().mesh(), count=next(_SYMBOL_NUMBERS))


def at_value(expression: Expr, q: Function, value: float) -> Expr:
    """Substitute a number for q. It enters as a sum, because UFL would take a bare Constant for a literal."""
    return ufl.replace(expression, {q: fd.Constant(value) + fd.Constant(0.0)})


def scalar_form(expression: Expr) -> Expr:
    """Rewrite a scalar expression without index sums or tensor algebra, and with derivatives on terminals only."""
    return expand_indices(remove_complex_nodes(strip_variables(expand_derivatives(expression))))


def nodes_in(expression: Expr, *kinds: type) -> list[Expr]:
    return [node for node in unique_pre_traversal(expression) if isinstance(node, kinds)]


def involves(expression: Expr, terminal: Expr) -> bool:
    return any(other is terminal for other in traverse_unique_terminals(expression))


def series_in(*expressions: Expr) -> list[Expr]:
    """Return the terminals that stand for a Series, each once."""
    terminals = (each for expression in expressions for each in traverse_unique_terminals(expression))
    return list({id(each): each for each in terminals if hasattr(each, RECORDS)}.values())


def degree_in_series(expression: Expr) -> float:
    """Return an expression's degree as a polynomial in all its Series, or infinity if it is no polynomial."""
    degrees: dict[Expr, float] = {}
    for node in unique_post_traversal(expression):
        parts = [degrees[part] for part in node.ufl_operands]
        divides = isinstance(node, classes.Division) and not parts[1]
        chooses = isinstance(node, classes.Conditional) and not parts[0]
        if not any(parts):
            degrees[node] = int(hasattr(node, RECORDS))
        elif isinstance(node, _LINEAR) or divides or chooses:
            degrees[node] = max(parts)
        else:
            degrees[node] = sum(parts) if isinstance(node, _BILINEAR) else np.inf
    return degrees[expression]


def may_jump(expression: Expr, terminal: Expr) -> bool:
    """Return whether a condition or an angle in an expression depends on `terminal`."""
    return any(involves(node, terminal) for node in nodes_in(expression, classes.Condition, classes.Atan2))


def jumps(values: Array, slopes: Array, spacing: float) -> Array:
    """Return whether a function's values[sample, ...] change between samples by more than its slopes can explain."""
    explained = 2 * spacing * np.abs(slopes).max(axis=0) + 1e-12 * np.abs(values).max(axis=0)
    return np.abs(np.diff(values, axis=0)).max(axis=0) > explained


def is_parameter(terminal: Expr) -> bool:
    """Return whether a terminal is a number that the user can change."""
    is_real = isinstance(terminal, fd.Function) and terminal.ufl_element().family() == "Real"
    return is_real or isinstance(terminal, fd.Constant)


def varies_in_space(expression: Expr) -> bool:
    kinds = classes.GeometricQuantity, classes.Coefficient
    return any(isinstance(t, kinds) and not is_parameter(t) for t in traverse_unique_terminals(expression))


def varies_within_cells(expression: Expr) -> bool:
    """Return whether an expression holds the coordinates, or a field that is not constant in each cell."""
    fields = (part for each in nodes_in(expression, fd.Function) for part in each.subfunctions)
    has_slopes = any(np.max(part.ufl_element().degree()) > 0 for part in fields)
    return has_slopes or bool(nodes_in(expression, classes.SpatialCoordinate))


def can_evaluate(expression: Expr) -> bool:
    known = (*OPERATORS, classes.Indexed, classes.Terminal)
    return not varies_in_space(expression) and all(isinstance(node, known) for node in unique_pre_traversal(expression))


def evaluate(expression: Expr, given: Mapping[int, Numbers] | None = None) -> Numbers:
    """Return the value of a `scalar_form` that `can_evaluate`.

    Arrays stand in for the Constants whose id is in `given`.
    """
    if given and id(expression) in given:
        return given[id(expression)]
    if is_parameter(expression):
        return np.asarray(internals.data(expression), dtype=float).reshape(expression.ufl_shape)
    if isinstance(expression, classes.Indexed):
        tensor, indices = expression.ufl_operands
        return evaluate(tensor)[tuple(map(int, indices))]
    if isinstance(expression, classes.Terminal):
        return np.float64(float(expression))
    with np.errstate(all="ignore"):
        return OPERATORS[type(expression)](*(evaluate(part, given) for part in expression.ufl_operands))


def quadrature_degree(expression: Expr) -> int:
    for node in unique_pre_traversal(expression):
        divides = isinstance(node, classes.Division) and varies_in_space(node.ufl_operands[1])
        is_root = isinstance(node, classes.Power) and whole_exponent(node) is None
        if divides or (is_root or isinstance(node, _NOT_POLYNOMIAL)) and varies_in_space(node):
            return SMOOTH_DEGREE
    return int(np.max(estimate_total_polynomial_degree(expand_derivatives(expression))))


def cell_degree(expression: Expr, basis_degree: int) -> int:
    """Return the quadrature degree for an expression times a basis function and a quadrilateral's Jacobian."""
    return min(quadrature_degree(expression), _HIGHEST_IN_CELLS) + basis_degree + 1


def with_constants(expression: Expr) -> Expr:
    """Replace literal numbers by Constants, so that a hundred modes of one formula need one compilation."""
    exponents = {node.ufl_operands[1] for node in nodes_in(expression, classes.Power)}
    literals = [node for node in nodes_in(expression, classes.FloatValue) if node not in exponents]
    return ufl.replace(expression, {literal: fd.Constant(float(literal)) for literal in literals})


def whole_exponent(node: Expr) -> int | None:
    """Return n if the node is a power with a literal whole exponent n >= 0, and otherwise None."""
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        exponent = float(node.ufl_operands[1])
        return int(exponent) if exponent >= 0 and exponent.is_integer() else None
    return None


def check_time(time: Constant) -> Constant:
    if time is not None and not (is_parameter(time) and time.ufl_shape == ()):
        raise TypeError(f"time must be a scalar Constant, such as Constant(0.0), not {time!r}.")
    return time
