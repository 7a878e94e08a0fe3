"""The terms of a conservation law, each as numbers on faces or cells."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, strip_variables

from ...aliases import Array, Expr, Function
from ...mesh import internals
from ..domains import guarded_derivatives
from ..evaluator import Evaluator
from ..expressions import involves, jumps, may_jump, stand_in
from ..inputs import Result, TrackedData

Weights = dict[int, float]  # by mode, with 0 for the drift
Span = tuple[Array, Array]  # the least and the greatest
_SAMPLES = 33


class ModalTerm(TrackedData):
    """A flux or a source: a drift and noise modes, each a function of the value u that q takes."""

    is_linear: bool
    # Whether its degree is 2 at most, so that its slopes are known from their ends, and a divergence from three values.
    is_quadratic: bool

    def __init__(self, evaluator: Evaluator, names: Sequence[str], expression: Expr) -> None:
        """Name the modes. `expression` holds the parameters on which the term depends."""
        self.cells = evaluator.cells
        self.varying = evaluator.varying
        self._varies = self.varying.is_in(expression)
        self.names = names
        self.modes = len(names) - 1

    def for_each_member(self, compute: Callable[[], Result]) -> list[Result]:
        return self.varying.for_each(compute) if self._varies else [compute()]


class WeightedSum:
    """The modes of any UFL term, added up with weights that can be set. `plain` has it and two derivatives in `u`."""

    def __init__(self, q: Function, modes: Sequence[Expr]) -> None:
        self.u = stand_in(q)
        self._weights = [fd.Constant(0.0) for _ in modes]
        variable = ufl.variable(self.u)
        total = sum(w * ufl.replace(mode, {q: variable}) for w, mode in zip(self._weights, modes, strict=True))
        slope = ufl.diff(total, variable)
        self.plain = [strip_variables(expand_derivatives(each)) for each in (total, slope, ufl.diff(slope, variable))]
        self.guarded = guarded_derivatives(self.plain, self.u)
        self._may_jump = may_jump(self.plain[0], self.u)
        self.is_linear = not involves(self.plain[1], self.u) and not self._may_jump
        self.is_quadratic = not (involves(self.plain[2], self.u) or any(may_jump(each, self.u) for each in self.plain))

    def weigh(self, weights: Weights) -> None:
        for mode, weight in enumerate(self._weights):
            internals.set_data(weight, weights.get(mode, 0.0))

    def slope_span(self, at: Callable[..., Array], low: float, high: float, negligible: Callable[..., float]) -> Span:
        """Return the least and the greatest slope, from samples of at(u, derivative).

        A jump has infinite slopes, unless it is `negligible` among the values.
        """
        samples = np.linspace(low, high, 1 if self.is_linear else _SAMPLES)
        slopes = np.array([at(u, 1) for u in samples])
        is_broken = np.zeros(slopes.shape[1:], dtype=bool)
        if self._may_jump:
            values = np.array([at(u, 0) for u in samples])
            is_broken = jumps(values, slopes, samples[1] - samples[0]) & (np.ptp(values, axis=0) > negligible(values))
        return np.where(is_broken, -np.inf, slopes.min(axis=0)), np.where(is_broken, np.inf, slopes.max(axis=0))
