"""Sources that couple tracers. Each rate is a sum of terms a(x) phi(q_1, ..., q_n), and all share one rule for a(x).

So whatever mass one tracer's rate passes to another's arrives there, to rounding.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes

from ...aliases import Array, Expr
from ..evaluator import Evaluator
from ..expressions import can_evaluate, evaluate, involves, rewritten, scalar_form, symbol, varies_in_space
from ..inputs import TrackedData
from ..separate import NotSeparable, Separation
from .source import SeparatedSource


class ReactionNetwork(NamedTuple):
    """The reactions as the user has declared them."""

    tracers: list[Expr]  # a stand-in for each variable
    rates: dict[int, list[Expr]]  # by variable and mode, for those that react


class Reactions:
    """Formulas in the tracers, and in a symbol for each of `coefficients` times its mode's dt or dS.

    `changes` is what a stage adds to each variable. `stiffness` is how fast that itself changes: the greatest of a
    tracer's slope in itself, and of the geometric mean of two tracers' slopes in each other.
    """

    def __init__(self, evaluator: Evaluator, network: ReactionNetwork, weight: Expr, nodes: int) -> None:
        self.tracers = network.tracers
        self.variables = list(network.rates)
        self._inner: dict[Expr, Expr] = {}  # fields inside a function of the tracers, each with its symbol
        self._q = evaluator.q
        self._in_shapes = [*self.tracers, *evaluator.varying.constants]
        listed = [(v, mode, rate) for v, rates in network.rates.items() for mode, rate in enumerate(rates)]
        rates = [self._with_symbols(scalar_form(rate)) for _, _, rate in listed]
        known = [*self._in_shapes, *self._inner.values()]
        try:
            separation = Separation(
                evaluator.q, [ufl.as_vector([r]) for r in (*rates, *self._inner)], known, evaluator.time
            )
        except NotSeparable as cause:
            raise ValueError(
                f"In the reactions, {cause}. Write them with other functions, or use a WeakForm."
            ) from None
        self._source = SeparatedSource(evaluator, [*rates, *self._inner], weight, nodes, separation)
        self.part: TrackedData = self._source
        self.symbols = [symbol(evaluator.q) for _ in self._source.terms]
        self.modes = [listed[t.mode][1] if t.mode < len(listed) else None for t in separation.terms]  # None has no dt
        sums = [ufl.as_ufl(0)] * (len(rates) + len(self._inner))
        for term, factor in zip(separation.terms, self.symbols, strict=True):
            sums[term.mode] += factor * separation.shapes[term.shape][0]
        inner = dict(zip(self._inner.values(), sums[len(rates) :], strict=True))
        self.changes = [ufl.as_ufl(0)] * len(self.tracers)
        for (v, _, _), total in zip(listed, sums, strict=False):
            self.changes[v] += rewritten(total, lambda node: inner.get(node, node))
        self.stiffness = self._stiffness()

    @property
    def coefficients(self) -> list[Array]:
        """The field of each term, as [node, owned cell]. Each is replaced when it changes."""
        return [each.coefficients for each in self._source.terms]

    @property
    def gains(self) -> list[float]:
        return [each.gain for each in self._source.terms]

    def factors(self, amounts: Mapping[int, Array | float]) -> list[Array | float]:
        """Return what multiplies each coefficient, from the dt and dS of those modes that are wanted."""
        pairs = zip(self._source.terms, self.modes, strict=True)
        return [each.gain * (1.0 if mode is None else amounts.get(mode, 0.0)) for each, mode in pairs]

    def at(self, formulas: Sequence[Expr], amounts: Mapping[int, float], values: Array) -> Array:
        """Return some formulas as [formula, node, owned cell], for values[variable, node or 1, owned cell]."""
        given = {id(tracer): each for tracer, each in zip(self.tracers, values, strict=True)}
        given |= {id(s): c * f for s, c, f in zip(self.symbols, self.coefficients, self.factors(amounts), strict=True)}
        return np.array([np.broadcast_to(evaluate(each, given), self._source.shape) for each in formulas])

    def _with_symbols(self, node: Expr, is_inside: bool = False) -> Expr:
        """Return a rate with a symbol for each field that is no factor of it, as K is in q / (K(x) + q).

        Such a field counts by its mean in each cell.
        """
        parts = node.ufl_operands
        if can_evaluate(node):
            return node
        if not any(involves(node, each) for each in self._in_shapes) and not (
            is_inside and isinstance(node, classes.Condition)
        ):
            return self._inner.setdefault(node, symbol(self._q)) if is_inside and varies_in_space(node) else node
        outer = _outer_parts(node, [any(involves(part, each) for each in self._in_shapes) for part in parts])
        changed = (self._with_symbols(part, is_inside or k not in outer) for k, part in enumerate(parts))
        return node._ufl_expr_reconstruct_(*changed)

    def _stiffness(self) -> Expr:
        slopes = {}
        for v in self.variables:
            for w in (w for w in self.variables if involves(self.changes[v], self.tracers[w])):
                variable = ufl.variable(self.tracers[w])
                slopes[v, w] = scalar_form(
                    ufl.diff(ufl.replace(self.changes[v], {self.tracers[w]: variable}), variable)
                )
        rates = [abs(slopes[v, v]) for v in self.variables if (v, v) in slopes]
        pairs = [
            abs(slopes[v, w] * slopes[w, v])
            for v, w in combinations(self.variables, 2)
            if {(v, w), (w, v)} <= set(slopes)
        ]
        # A root has no slope at 0, and there the exact share decides.
        finite = [[ufl.conditional(each < 1e300, each, 0) for each in group] for group in (rates, pairs)]
        greatest = [_greatest(group) for group in finite]
        return ufl.max_value(greatest[0], ufl.sqrt(greatest[1]))


def _outer_parts(node: Expr, has_tracer: list[bool]) -> set[int]:
    """Return the indices of a node's operands out of which a field can still be taken as a factor."""
    if isinstance(node, classes.Division):
        return {0} if has_tracer[1] else {0, 1}
    is_linear = isinstance(node, classes.Sum | classes.Product) or (
        isinstance(node, classes.Conditional) and not has_tracer[0]
    )
    return set(range(len(has_tracer))) if is_linear else set()


def _greatest(values: list[Expr]) -> Expr:
    """Return the greatest of some expressions.

    It is built by halves, since a long chain would overflow the stack of whatever walks through it.
    """
    if len(values) < 3:
        return reduce(ufl.max_value, values, ufl.as_ufl(0))
    return ufl.max_value(_greatest(values[::2]), _greatest(values[1::2]))
