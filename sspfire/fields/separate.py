"""Write a UFL flux as a sum of terms gain * a(x) * phi(q), if it is one."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add, mul
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import Array, Constant, Expr, Function, Index, Numbers
from . import expressions
from .domains import guarded_derivatives
from .expressions import can_evaluate, evaluate, involves, is_parameter, jumps, may_jump, scalar_form, stand_in

_HIGHEST_EXPANDED_POWER = 4
_SLOPE_SAMPLES = 4097
Coefficients = list[tuple[int, Array]]  # each with its shape
Product = tuple[tuple[Expr, ...], tuple[Expr, ...]]  # the factors without q, and those with q alone


class NotSeparable(Exception):
    """The expression is no such sum. The message says why."""


class Term(NamedTuple):
    """One term of a flux: gain * field(x) * phi(q)."""

    mode: int  # 0 is the drift
    shape: int  # which phi
    gain: Expr  # uniform in space, so a change to it needs no new integrals
    field: Expr


class Separation:
    """The fluxes as sums of terms gain(t) phi(q) field(x), whose fields can be integrated once for all.

    `shapes[j]` lists phi_j and its first two derivatives, as expressions in the Constant `u`.

    Stages evaluate `guarded_shapes`, which are the same but finite just outside their domains.
    """

    def __init__(
        self, q: Function, fluxes: Sequence[Expr], varying: Sequence[Constant] = (), time: Constant = None,
        carries_q: bool = False,
    ) -> None:  # fmt: skip
        """Separate the fluxes. Constants that are `varying` by member go into phi.

        A given `time` goes into the gains, wherever it can.

        With `carries_q`, the first phi is q itself, for fluxes that come from elsewhere.
        """
        self.u = stand_in(q)
        self._in_shapes = [self.u, *varying]
        self._time = time
        self.shapes: list[list[Expr]] = []
        self.terms: list[Term] = []
        self._keys: list[Counter[str]] = []
        if carries_q:
            self._shape_number((self.u,))
        for mode, flux in enumerate(fluxes):
            self._add(mode, [scalar_form(ufl.replace(flux, {q: self.u})[axis]) for axis in range(len(flux))])
        if not self.shapes:
            self._shape_number((self.u,))
        self.guarded_shapes = [guarded_derivatives(shape, self.u) for shape in self.shapes]
        self.degree = max(self._degree(shape[0]) for shape in self.shapes)
        self.is_plain = len(self.shapes) == 1 and self.shapes[0][0] is self.u

    def phi(self, shape: int, u: Numbers, derivative: int = 0, given: dict[int, Array] | None = None) -> Array:
        values = np.asarray(u, dtype=float)
        phi = evaluate(self.guarded_shapes[shape][derivative], {id(self.u): values, **(given or {})})
        return np.broadcast_to(phi, values.shape)

    def slope_range(self, shape: int, low: float, high: float) -> Array:
        """Return the least and the greatest slope of one phi in [low, high]."""
        u = np.linspace(low, high, 2 if self.degree <= 2 else _SLOPE_SAMPLES)
        slopes = self.phi(shape, u, 1)
        if may_jump(self.shapes[shape][0], self.u) and jumps(self.phi(shape, u), slopes, u[1] - u[0]):
            return np.array([-np.inf, np.inf])
        return np.array([slopes.min(), slopes.max()])

    def slope_span(self, terms: Coefficients, size: tuple[int, ...], low: float, high: float) -> tuple[Array, Array]:
        """Return the least and the greatest slope of a sum over (shape, coefficients), for `size` coefficients."""
        least, greatest = np.zeros((2, *size))
        for shape, coefficients in terms:
            extremes = [times(coefficients, slope) for slope in self.slope_range(shape, low, high)]
            least += np.minimum(*extremes)
            greatest += np.maximum(*extremes)
        return least, greatest

    def _add(self, mode: int, components: list[Expr]) -> None:
        groups: dict[tuple[int, tuple[str, ...]], list[tuple[int, list[Expr]]]] = {}
        for axis, component in enumerate(components):
            for factors, with_q in self._products(component):
                timed = sorted(repr(factor) for factor in factors if involves(factor, self._time) and _is_gain(factor))
                groups.setdefault((self._shape_number(with_q), tuple(timed)), []).append((axis, list(factors)))
        for (shape, _), products in groups.items():
            gain = []
            for factor in list(products[0][1]):
                if _is_gain(factor) and all(_position(factor, plain) is not None for _, plain in products):
                    gain.append(factor)
                    for _, plain in products:
                        del plain[_position(factor, plain)]
            addends = ((_product(plain) for along, plain in products if along == k) for k in range(len(components)))
            field = [reduce(add, each, ufl.zero()) for each in addends]
            self.terms.append(Term(mode, shape, _product(gain), ufl.as_vector(field)))

    def _products(self, node: Expr) -> list[Product]:
        if isinstance(node, classes.Zero):
            return []
        parts = node.ufl_operands
        exponent = expressions.whole_exponent(node)
        has_q = any(involves(node, t) for t in self._in_shapes)
        if isinstance(node, classes.Product):
            return _multiply(self._products(parts[0]), self._products(parts[1]))
        if isinstance(node, classes.Division) and len(below := self._products(parts[1])) == 1:
            plain, with_q = (tuple(1 / factor for factor in factors) for factors in below[0])
            return _multiply(self._products(parts[0]), [(plain, with_q)])
        if not has_q:
            return self._apart_from_time(node) or [((node,), ())]
        if exponent and exponent <= _HIGHEST_EXPANDED_POWER:
            return reduce(_multiply, [self._products(parts[0])] * exponent)
        if can_evaluate(node):
            return [((), (node,))]
        if isinstance(node, classes.Sum):
            return self._products(parts[0]) + self._products(parts[1])
        if isinstance(node, classes.Conditional) and not any(involves(parts[0], t) for t in self._in_shapes):
            # A branch's factors stay inside the condition, since they need not be finite where it fails.
            return [
                ((ufl.conditional(parts[0], *(_product(plain), 0)[::order]),), with_q)
                for branch, order in ((parts[1], 1), (parts[2], -1))
                for plain, with_q in self._products(branch)
            ]
        mixed = "q" if involves(node, self.u) else "a parameter"
        what = f"mixes {mixed} with x" if expressions.varies_in_space(node) else "has no compiled form"
        raise NotSeparable(f"a {type(node).__name__} {what}")

    def _apart_from_time(self, node: Expr) -> list[Product] | None:
        """Rewrite a travelling wave as a few standing ones, which need not be integrated at each stage."""
        if not involves(node, self._time) or not expressions.varies_in_space(node):
            return None
        parts = node.ufl_operands
        exponent = expressions.whole_exponent(node)
        if isinstance(node, classes.Sum):
            return self._products(parts[0]) + self._products(parts[1])
        if exponent == 2:
            return _multiply(*[self._products(parts[0])] * 2)
        if not isinstance(node, classes.Sin | classes.Cos):
            return None
        addends = [_product(plain) for plain, _ in self._products(parts[0])]
        x, t = (sum(a for a in addends if involves(a, self._time) == is_timed) for is_timed in (False, True))
        if not isinstance(t, classes.Expr) or not can_evaluate(t):
            return None
        sin, cos = ufl.sin(ufl.as_ufl(x)), ufl.cos(ufl.as_ufl(x))
        first, second = (sin, cos) if isinstance(node, classes.Sin) else (cos, -sin)
        return [((ufl.as_ufl(first), ufl.cos(t)), ()), ((ufl.as_ufl(second), ufl.sin(t)), ())]

    def _shape_number(self, factors: tuple[Expr, ...]) -> int:
        key = Counter(map(repr, factors))
        if key not in self._keys:
            variable = ufl.variable(self.u)
            shapes = [_product(factors)]
            for _ in range(2):
                shapes.append(scalar_form(ufl.diff(ufl.replace(shapes[-1], {self.u: variable}), variable)))
            self._keys.append(key)
            self.shapes.append(shapes)
        return self._keys.index(key)

    def _degree(self, node: Expr) -> float:
        """Return an expression's degree in q, or infinity if it is no polynomial."""
        if not involves(node, self.u) or node is self.u:
            return int(node is self.u)
        degrees = [self._degree(part) for part in node.ufl_operands]
        if isinstance(node, classes.Sum):
            return max(degrees)
        if isinstance(node, classes.Product) or isinstance(node, classes.Division) and not degrees[1]:
            return sum(degrees)
        exponent = expressions.whole_exponent(node)
        return degrees[0] * exponent if exponent else math.inf


def _multiply(left: list[Product], right: list[Product]) -> list[Product]:
    return [(a[0] + b[0], a[1] + b[1]) for a in left for b in right]


def _product(factors: Sequence[Expr]) -> Expr:
    return reduce(mul, factors) if factors else ufl.as_ufl(1.0)


def _is_gain(factor: Expr) -> bool:
    return can_evaluate(factor) and any(map(is_parameter, traverse_unique_terminals(factor)))


def _position(factor: Expr, factors: list[Expr]) -> Index:
    return next((index for index, other in enumerate(factors) if repr(other) == repr(factor)), None)


def by_shape(terms: Iterable[tuple[int, Array]]) -> list[tuple[int, Array]]:
    """Add up the coefficients of the terms that share a shape."""
    totals: dict[int, Array] = {}
    for shape, coefficients in terms:
        totals[shape] = totals.get(shape, 0) + coefficients
    return list(totals.items())


def times(values: Array, phi: Numbers) -> Array:
    """Multiply a term's values by its phi, which need not be finite where the term is absent."""
    if np.isfinite(phi).all():
        return values * phi
    with np.errstate(invalid="ignore"):
        return np.where(values == 0, 0.0, values * phi)
