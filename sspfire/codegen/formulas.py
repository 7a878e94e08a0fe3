"""Evaluate and differentiate the user's UFL at points, with arrays or with the symbols of `tracing.py`."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import Constant, Expr
from ..fields.expressions import OPERATORS, can_evaluate, involves, is_parameter
from .tracing import Symbol, Value

Gradient = dict[int, Value]  # the partial derivatives by variable, without those that are identically zero

_TINY = 1e-300  # A root is differentiated as if its argument were at least this, so that 0 times its slope is 0.
_HIGHEST_PRODUCT = 16  # the greatest whole exponent that is multiplied out
_FUNCTIONS = OPERATORS | {
    classes.AndCondition: np.bitwise_and, classes.OrCondition: np.bitwise_or, classes.NotCondition: np.invert,
}  # fmt: skip
# The slope of each function of one argument, from its argument x and its value y.
_SLOPES: dict[type, Callable[[Value, Value], Value]] = {
    classes.Abs: lambda x, y: np.where(x < 0, -1.0, 1.0),
    classes.Sqrt: lambda x, y: 0.5 / np.maximum(y, _TINY**0.5),
    classes.Exp: lambda x, y: y,
    classes.Ln: lambda x, y: 1 / x,
    classes.Sin: lambda x, y: np.cos(x),
    classes.Cos: lambda x, y: -np.sin(x),
    classes.Tan: lambda x, y: 1 + y * y,
    classes.Sinh: lambda x, y: np.cosh(x),
    classes.Cosh: lambda x, y: np.sinh(x),
    classes.Tanh: lambda x, y: 1 - y * y,
    classes.Asin: lambda x, y: 1 / np.sqrt(1 - x * x),
    classes.Acos: lambda x, y: -1 / np.sqrt(1 - x * x),
    classes.Atan: lambda x, y: 1 / (1 + x * x),
    classes.Erf: lambda x, y: 2 / np.sqrt(np.pi) * np.exp(-x * x),
}


class Formulas:
    """Some `scalar_form`s in the symbols of a system's variables.

    What they hold besides is listed as `numbers`, which are uniform in space, and as `fields`, which are the same for
    all members. The caller finds the values of both.
    """

    def __init__(self, variables: Sequence[Expr], varying: Sequence[Constant]) -> None:
        """Start without formulas. The Constants that are `varying` by member are kept out of the fields."""
        self.variables = variables
        self.numbers: list[Expr] = []
        self.fields: list[Expr] = []
        self._varying = varying
        self._known = set(variables)
        self._outlines = {each: k for k, each in enumerate(variables)}

    def add(self, node: Expr, name: str) -> None:
        """List the numbers and the fields of a formula, which messages call `name`."""
        if node in self._known or _is_literal(node):
            return
        self._known.add(node)
        is_datum = not isinstance(node, classes.Condition) and not _holds_any(node, self.variables)
        if is_datum and can_evaluate(node):
            self.numbers.append(node)
        elif is_datum and not _holds_any(node, self._varying) and not _is_scaled(node):
            self.fields.append(node)
        elif type(node) in _FUNCTIONS:
            for part in self.operands(node):
                self.add(part, name)
        else:
            raise ValueError(
                f"{name} applies {type(node).__name__} to q or to a parameter, which has no compiled form. "
                "Write it with other functions, or use a WeakForm."
            )

    def operands(self, node: Expr) -> Sequence[Expr]:
        """Return a node's operands, in an order that depends on their structure alone.

        UFL orders a sum or a product by its Constants' numbers, so the same script could otherwise round differently.
        """
        commutes = isinstance(node, classes.Sum | classes.Product)
        return sorted(node.ufl_operands, key=self._outline) if commutes else node.ufl_operands

    def _outline(self, node: Expr) -> int:
        if node not in self._outlines:
            kind = repr(float(node)) if _is_literal(node) else type(node).__name__
            self._outlines[node] = zlib.crc32(repr([kind, *map(self._outline, self.operands(node))]).encode())
        return self._outlines[node]


class Evaluation:
    """The values and the gradients of some Formulas at one state. What several formulas share is found once."""

    def __init__(self, formulas: Formulas, q: Sequence[Value], numbers: Sequence[Value], fields: Sequence[Value] = ()):
        self._operands = formulas.operands
        self._values: dict[Expr, Value] = dict(zip(formulas.variables, q, strict=True))
        self._values |= dict(zip(formulas.numbers, numbers, strict=True))
        self._values |= dict(zip(formulas.fields, fields, strict=False))
        self._gradients: dict[Expr, Gradient] = {each: {} for each in self._values}
        self._gradients |= {each: {v: 1.0} for v, each in enumerate(formulas.variables)}
        self._reciprocals: dict[Expr, Value] = {}

    def value(self, node: Expr) -> Value:
        if node not in self._values:
            self._values[node] = np.float64(float(node)) if _is_literal(node) else self._find_value(node)
        return self._values[node]

    def gradient(self, node: Expr) -> Gradient:
        """Return a formula's derivatives in the variables, by the chain rule from the leaves up."""
        if node not in self._gradients:
            self._gradients[node] = {} if _is_literal(node) else self._find_gradient(node)
        return self._gradients[node]

    def _find_value(self, node: Expr) -> Value:
        parts = self._operands(node)
        if isinstance(node, classes.Division):
            return self.value(parts[0]) * self._reciprocal(parts[1])
        if (exponent := _whole_exponent(node)) is not None:
            return self._whole_power(parts[0], exponent)
        values = [*map(self.value, parts)]
        return _where(*values) if isinstance(node, classes.Conditional) else _FUNCTIONS[type(node)](*values)

    def _reciprocal(self, node: Expr) -> Value:
        """Return 1 / node. Divisions are slow, so 1 / (2 rho) and 1 / rho^2 share theirs with 1 / rho."""
        if node not in self._reciprocals:
            parts = self._operands(node)
            if isinstance(node, classes.Product) and any(map(_is_literal, parts)):
                found = self._reciprocal(parts[0]) * self._reciprocal(parts[1])
            elif (exponent := _whole_exponent(node)) is not None:
                found = self._whole_power(parts[0], -exponent)
            else:
                found = 1 / self.value(node)
            self._reciprocals[node] = found
        return self._reciprocals[node]

    def _whole_power(self, base: Expr, exponent: int) -> Value:
        if not exponent:
            return 1.0
        return (self.value(base) if exponent > 0 else self._reciprocal(base)) ** abs(exponent)

    def _find_gradient(self, node: Expr) -> Gradient:
        parts = self._operands(node)
        if isinstance(node, classes.Conditional):
            return self._chosen(self.value(parts[0]), *parts[1:])
        if isinstance(node, classes.MinValue | classes.MaxValue):
            lesser, greater = parts if isinstance(node, classes.MinValue) else parts[::-1]
            return self._chosen(self.value(lesser) < self.value(greater), *parts)
        total: Gradient = {}
        for k, part in enumerate(parts):
            if inner := self.gradient(part):
                slope = self._slope(node, k)
                total |= {v: total.get(v, 0) + slope * each for v, each in inner.items()}
        return total

    def _chosen(self, condition: Value, if_true: Expr, if_false: Expr) -> Gradient:
        first, second = self.gradient(if_true), self.gradient(if_false)
        return {v: _where(condition, first.get(v, 0.0), second.get(v, 0.0)) for v in sorted({*first, *second})}

    def _slope(self, node: Expr, k: int) -> Value:
        """Return a node's derivative in its operand k."""
        parts = self._operands(node)
        first, last = self.value(parts[0]), self.value(parts[-1])
        if isinstance(node, classes.Sum):
            return 1.0
        if isinstance(node, classes.Product):
            return first if k else last
        if isinstance(node, classes.Division):
            return -(self.value(node) * self._reciprocal(parts[1])) if k else self._reciprocal(parts[1])
        if (exponent := _whole_exponent(node)) is not None:
            return exponent * self._whole_power(parts[0], exponent - 1)
        if isinstance(node, classes.Power):
            return self.value(node) * (np.log(first) if k else last / np.where(first == 0, _TINY, first))
        if isinstance(node, classes.Atan2):
            return (-first if k else last) / np.maximum(first * first + last * last, _TINY)
        return _SLOPES[type(node)](first, self.value(node))


def _where(condition: Value, if_true: Value, if_false: Value) -> Value:
    if isinstance(condition, Symbol) or np.ndim(condition):
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


def _is_literal(node: Expr) -> bool:
    return isinstance(node, classes.ScalarValue | classes.Zero) and not is_parameter(node)


def _whole_exponent(node: Expr) -> int | None:
    """Return the exponent of a power that is to be multiplied out, and otherwise None."""
    if isinstance(node, classes.Power) and _is_literal(node.ufl_operands[1]):
        exponent = float(node.ufl_operands[1])
        return int(exponent) if exponent.is_integer() and abs(exponent) < _HIGHEST_PRODUCT else None
    return None


def _holds_any(node: Expr, terminals: Sequence[Expr]) -> bool:
    return any(involves(node, each) for each in terminals)


def _is_scaled(node: Expr) -> bool:
    """Return whether a field has a uniform factor that can change, so that the rest need be sampled only once."""
    factors = node.ufl_operands if isinstance(node, classes.Product) else ()
    return any(can_evaluate(each) and any(map(is_parameter, traverse_unique_terminals(each))) for each in factors)
