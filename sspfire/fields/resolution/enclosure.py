"""Interval arithmetic on UFL: bounds that hold for every value in a box, where samples could miss a narrow feature."""

from collections.abc import Callable, Mapping

import numpy as np
from ufl import classes

from ...aliases import Array, Expr, Numbers
from ..expressions import OPERATORS, evaluate, whole_exponent

Interval = tuple[Numbers, Numbers]  # for a condition: whether it holds throughout, and whether anywhere
_DOMAINS = {classes.Sqrt: (0, None), classes.Ln: (0, None), classes.Asin: (-1, 1), classes.Acos: (-1, 1)}


class Enclosure:
    """An interval that holds every value of a `scalar_form`, by interval arithmetic.

    `given` holds the intervals of its inputs, by their id. All arrays broadcast together.
    """

    def __init__(self, expression: Expr, given: Mapping[int, Interval]) -> None:
        self._known = dict(given)
        self.may_jump: Numbers = False  # whether a condition may switch within the box
        with np.errstate(all="ignore"):
            self.low, self.high = self._of(expression)

    def _of(self, node: Expr) -> Interval:
        if id(node) not in self._known:
            self._known[id(node)] = self._found(node)
        return self._known[id(node)]

    def _found(self, node: Expr) -> Interval:
        kind = type(node)
        if kind not in OPERATORS:
            return (evaluate(node),) * 2
        parts = [self._of(part) for part in node.ufl_operands]
        if kind is classes.Conditional:
            self.may_jump = self.may_jump | (parts[0][0] != parts[0][1])
        if kind is classes.Product and node.ufl_operands[0] == node.ufl_operands[1]:
            return _whole_power(parts[0], 2)
        if (exponent := whole_exponent(node)) is not None:
            return _whole_power(parts[0], exponent)
        if kind in _DOMAINS:
            parts = [(np.clip(parts[0][0], *_DOMAINS[kind]), np.clip(parts[0][1], *_DOMAINS[kind]))]
        return _RULES[kind](*parts) if kind in _RULES else _at_corners(OPERATORS[kind], *parts)


def _at_corners(function: Callable[..., Numbers], first: Interval, second: Interval | None = None) -> Interval:
    """Return the range of a function that is monotone in each argument."""
    values = [function(a, b) for a in first for b in second] if second else [function(a) for a in first]
    low, high = np.minimum(values[0], values[-1]), np.maximum(values[0], values[-1])
    for value in values[1:-1]:
        low, high = np.minimum(low, value), np.maximum(high, value)
    return low, high


def _unless(is_unknown: Array, interval: Interval, limit: float = np.inf) -> Interval:
    return np.where(is_unknown, -limit, interval[0]), np.where(is_unknown, limit, interval[1])


def _holds_zero(x: Interval) -> Array:
    return (x[0] <= 0) & (x[1] >= 0)


def _magnitude(x: Interval) -> Interval:
    return np.maximum(np.maximum(x[0], -x[1]), 0), np.maximum(-x[0], x[1])


def _whole_power(x: Interval, exponent: int) -> Interval:
    low, high = x if exponent % 2 else _magnitude(x)
    return low**exponent, high**exponent


def _power(base: Interval, exponent: Interval) -> Interval:
    """Return the range of a power.

    An exponent that is a Constant may be whole, and then takes a negative base.
    """
    nearest_zero = np.clip(0, *base)
    ends, inner = (_at_corners(np.power, x, exponent) for x in (base, (nearest_zero, nearest_zero)))
    return np.fmin(ends[0], inner[0]), np.fmax(ends[1], inner[1])


def _quotient(a: Interval, b: Interval) -> Interval:
    return _unless(_holds_zero(b), _at_corners(np.divide, a, b))


def _cosine(x: Interval) -> Interval:
    low, high = _at_corners(np.cos, x)
    has_peak, has_trough = (np.floor((x[1] - at) / (2 * np.pi)) >= (x[0] - at) / (2 * np.pi) for at in (0, np.pi))
    return np.where(has_trough, -1, low), np.where(has_peak, 1, high)


def _sine(x: Interval) -> Interval:
    return _cosine((x[0] - np.pi / 2, x[1] - np.pi / 2))


def _equal(a: Interval, b: Interval) -> Interval:
    """Return the range of an equality's truth. Equality at single points weighs nothing in an integral."""
    return ((a[0] == b[1]) & (a[1] == b[0]),) * 2


def _negated(condition: Interval) -> Interval:
    return np.logical_not(condition[1]), np.logical_not(condition[0])


def _chosen(condition: Interval, a: Interval, b: Interval) -> Interval:
    low, high = ([np.where(holds, a[end], b[end]) for holds in condition] for end in (0, 1))
    return np.fmin(low[0], low[1]), np.fmax(high[0], high[1])


_RULES: dict[type, Callable[..., Interval]] = {
    classes.Sum: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    classes.Division: _quotient,
    classes.Power: _power,
    classes.Abs: _magnitude,
    classes.Cosh: lambda x: _at_corners(np.cosh, _magnitude(x)),
    classes.Cos: _cosine,
    classes.Sin: _sine,
    classes.Tan: lambda x: _quotient(_sine(x), _cosine(x)),
    classes.Atan2: lambda y, x: _unless(_holds_zero(y) & (x[0] <= 0), _at_corners(np.arctan2, y, x), np.pi),
    classes.EQ: _equal,
    classes.NE: lambda a, b: _negated(_equal(a, b)),
    classes.NotCondition: _negated,
    classes.Conditional: _chosen,
}


def hidden_variation(enclosure: Enclosure, samples: Array) -> Array:
    """Return for each box the enclosure's width if samples[point, box] may have missed it, and otherwise 0."""
    with np.errstate(invalid="ignore"):
        width = np.nan_to_num(enclosure.high - enclosure.low, nan=0, posinf=1e200)
        # Intervals overstate a smooth function's variation by a modest factor.
        is_hidden = width > 4 * np.ptp(samples, axis=0) + np.abs(samples).max(axis=0) / 4
    return np.where(is_hidden | enclosure.may_jump, width, 0)
