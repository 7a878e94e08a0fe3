"""Roots, logarithms and arcsines that survive an argument which rounding has put just outside their domain."""

import math
from collections.abc import Sequence

import ufl
from ufl import classes

from ..aliases import Expr
from .expressions import involves, rewritten

_NEAR_ZERO = 1e-100  # where a slope that is infinite at zero is taken instead, so that 0 * slope is 0
_ROUNDING = 1e-12


def guarded_derivatives(derivatives: Sequence[Expr], variable: Expr) -> list[Expr]:
    return [_within_domains(each, variable, is_slope=order > 0) for order, each in enumerate(derivatives)]


def _within_domains(expression: Expr, variable: Expr, is_slope: bool) -> Expr:
    """Continue each operator that `variable` reaches beyond its domain, by its value at the domain's edge.

    Differentiate first: at the edge itself, the result's own derivative would be that of the constant.
    """

    def guarded(node: Expr) -> Expr:
        if not _has_edge(node) or not involves(node, variable):
            return node
        argument, *rest = node.ufl_operands
        if isinstance(node, classes.Asin | classes.Acos):
            return type(node)(ufl.max_value(-1, ufl.min_value(1, argument)))
        inside = ufl.max_value(argument, _NEAR_ZERO if is_slope or isinstance(node, classes.Ln) else 0)
        if rest and not isinstance(rest[0], classes.RealValue):  # a whole exponent takes any base
            is_whole = ufl.eq(abs(ufl.cos(math.pi * rest[0])), 1)
            inside = ufl.conditional(ufl.And(is_whole, argument < 0), argument, inside)
        return type(node)(inside, *rest)

    return rewritten(expression, guarded)


def forgiving_roots(expression: Expr) -> Expr:
    """Make the root of a rounding error below zero, such as that of 1 - y on the wall y = 1, a root of zero."""

    def forgiven(node: Expr) -> Expr:
        if not _has_edge(node) or not isinstance(node, classes.Sqrt | classes.Power):
            return node
        base, *rest = node.ufl_operands
        if isinstance(base, classes.Abs | classes.MaxValue):
            return node
        return type(node)(ufl.conditional(ufl.And(base < 0, base > -_ROUNDING), 0, base), *rest)

    return rewritten(expression, forgiven)


def _has_edge(node: Expr) -> bool:
    if isinstance(node, classes.Power):
        base, exponent = node.ufl_operands
        is_whole = isinstance(exponent, classes.RealValue) and float(exponent).is_integer()
        return not is_whole and not isinstance(base, classes.RealValue)
    if isinstance(node, classes.Sqrt | classes.Ln | classes.Asin | classes.Acos):
        return not isinstance(node.ufl_operands[0], classes.RealValue)
    return False
