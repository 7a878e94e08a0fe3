"""Sources: the rate of change of q in each cell, or at each corner in DG1, as a function of the value there.

Each is the mean of the user's expression against the weight and the corner's basis function. So the mass that a source
gives is exact, and a source that is nowhere negative is not negative here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import ufl

from ...aliases import Array, Constant, Expr
from ...parallel import anywhere
from ..evaluator import Evaluator
from ..expressions import at_value, cell_degree, evaluate, involves, scalar_form, stand_in, with_constants
from ..inputs import EditWatcher
from ..resolution.narrow import NarrowCells
from ..resolution.subcell import fields_in, may_be_narrow
from ..separate import Separation, Term, by_shape, times
from ..series.timeline import PerRecord
from . import ModalTerm, Span, WeightedSum, Weights


class Source(ModalTerm, ABC):
    """What the drift and each of the source's noise modes add at each node of each cell."""

    terms: Sequence["CellTerm"] = ()  # its terms, if it is a sum of products
    _narrow: NarrowCells | None = None

    def __init__(self, evaluator: Evaluator, rates: Sequence[Expr], weight: Expr, nodes: int) -> None:
        self._rates = ufl.as_vector(list(rates))
        super().__init__(evaluator, ["The source", *(f"source_noise[{p}]" for p in range(len(rates) - 1))], self._rates)
        self._evaluator = evaluator
        self._weight = weight
        self.shape = (nodes, self.cells.owned)
        # One rule for all integrals, so that a uniform rate stays uniform and both engines agree.
        self._degree = cell_degree(weight * ufl.replace(self._rates, {evaluator.q: stand_in(evaluator.q)}), nodes > 1)
        self._volumes = self._integrator(ufl.as_ufl(1.0))()

    @abstractmethod
    def at(self, weights: Weights, u: Array | float, derivative: int = 0) -> Array:
        """Return the weighted sum of the modes' rates, or of their slopes, as [node, owned cell]."""

    @abstractmethod
    def joint_slopes(self, weights: Weights, low: float, high: float) -> Span:
        """Return the least and the greatest slope of a weighted sum of the modes, each as [node, owned cell]."""

    def slopes(self, mode: int, low: float, high: float) -> Span:
        """Return a mode's least and greatest slope in each owned cell, for u in [low, high] and for all members."""
        found = np.array(self.for_each_member(lambda: self.joint_slopes({mode: 1}, low, high)))
        return found[:, 0].min(axis=(0, 1)), found[:, 1].max(axis=(0, 1))

    def require_finite(self, low: float, high: float) -> None:
        for mode, name in enumerate(self.names):
            for u in (low, (low + high) / 2, high):
                rates = self.for_each_member(partial(self.at, {mode: 1}, u))
                if anywhere(self.cells.comm, not np.isfinite(rates).all()):
                    raise ValueError(f"{name} is NaN or infinite at q = {u:.6g}. Give it finite values everywhere.")

    def extremes(self, mode: int, u: Array, parameters: Array, where: Array) -> Array:
        """Return the least and the greatest of zero and the rate at u[sample, member], over the cells `where`."""
        result = np.empty((2, *u.shape))
        for member, column in enumerate(parameters.T):
            with self.varying.set_to(column):
                rates = np.array([self.at({mode: 1}, value)[:, where] for value in u[:, member]])
            result[:, :, member] = rates.min(axis=(1, 2), initial=0), rates.max(axis=(1, 2), initial=0)
        return result

    @property
    def is_refined(self) -> bool:
        """Whether some cell has needed a finer rule than Firedrake's."""
        return bool(self._narrow and self._narrow.is_used)

    def _look_for_narrow(self, guides: Sequence[Expr], forms: Sequence[Expr]) -> None:
        guides = [guide for guide in guides if may_be_narrow(self._evaluator, guide)]
        if guides and all(map(self._evaluator.is_plain, [*forms, self._weight])):
            self._narrow = NarrowCells(self._evaluator, guides, forms, self._weight, self._degree)

    def _integrator(self, rate: Expr, u: Constant | None = None) -> Callable[..., Array]:
        def integrands(moved: Expr, hats: Expr, values: Expr) -> list[Expr]:
            at_node = [moved if u is None else ufl.replace(moved, {u: values[v]}) for v in range(self.shape[0])]
            return [part * hats[v] for v, part in enumerate(at_node)] if len(at_node) > 1 else at_node

        return self._evaluator.cell_integrator(self._weight * rate, self._degree, integrands)


@dataclass
class CellTerm:
    """One term of a source: a gain, times a coefficient in each cell, times phi(u)."""

    term: Term
    integrate: Callable[[], Array]
    gain: float = field(init=False)
    by_fixed_rule: Array = field(init=False)
    coefficients: Array = field(init=False)  # [node, owned cell]; replaced, never changed in place


class SeparatedSource(Source):
    """The source that kernels can take: a sum of terms a(x) phi(u), each integrated once."""

    def __init__(self, evaluator: Evaluator, rates: Sequence[Expr], weight: Expr, nodes: int, separation: Separation):
        super().__init__(evaluator, rates, weight, nodes)
        self.separation = separation
        self.is_linear, self.is_quadratic = separation.degree <= 1, separation.degree <= 2
        self._fields = [term.field[0] for term in separation.terms]
        self._look_for_narrow(self._fields, self._fields)
        inputs = [EditWatcher(term.field, evaluator.time) for term in separation.terms]
        self.terms = [
            CellTerm(term, PerRecord(evaluator.timeline, each, self._integrator(with_constants(term.field[0]))))
            for term, each in zip(separation.terms, inputs, strict=True)
        ]
        numbers = [*(shape[0] for shape in separation.shapes), *(term.gain for term in separation.terms)]
        self._track(self.cells.comm, [EditWatcher(ufl.as_vector(numbers), evaluator.time), *inputs])

    def at(self, weights: Weights, u: Array | float, derivative: int = 0) -> Array:
        total = np.zeros(self.shape)
        for each in self.terms:
            if each.term.mode in weights:
                phi = self.separation.phi(each.term.shape, u, derivative)
                total += times(each.coefficients, weights[each.term.mode] * each.gain * phi)
        return total

    def extremes(self, mode: int, u: Array, parameters: Array, where: Array) -> Array:
        rates = np.zeros((self.shape[0] * len(where), *u.shape))
        given = self.varying.given(parameters)
        for each in self.terms:
            if each.term.mode == mode:
                phi = each.gain * self.separation.phi(each.term.shape, u, 0, given)
                rates += times(each.coefficients[:, where].reshape(-1, 1, 1), phi)
        return np.array([rates.min(axis=0, initial=0), rates.max(axis=0, initial=0)])

    def joint_slopes(self, weights: Weights, low: float, high: float) -> Span:
        chosen = (each for each in self.terms if each.term.mode in weights)
        terms = by_shape((each.term.shape, weights[each.term.mode] * each.gain * each.coefficients) for each in chosen)
        return self.separation.slope_span(terms, self.shape, low, high)

    def _update(self, stale: list[bool]) -> None:
        for each, is_stale in zip(self.terms, stale[1:], strict=True):
            each.gain = float(evaluate(each.term.gain))
            if is_stale:
                each.coefficients = each.by_fixed_rule = each.integrate() / self._volumes
        if self._narrow and any(stale[1:]):
            self._narrow.update()
            for each, form in zip(self.terms, self._fields, strict=True):
                each.coefficients = each.by_fixed_rule.copy() if len(self._narrow.cells) else each.by_fixed_rule
                if len(self._narrow.cells):
                    each.coefficients[:, self._narrow.cells] = self._narrow.means(form, self.shape[0])


class AssembledSource(Source):
    """Any UFL source, which Firedrake assembles anew for every u."""

    def __init__(self, evaluator: Evaluator, rates: Sequence[Expr], weight: Expr, nodes: int, guide: Separation | None):
        """Prepare the forms.

        A `guide` only shows where the source is narrow, so that both engines take the same rule there.
        """
        super().__init__(evaluator, rates, weight, nodes)
        self._sum = total = WeightedSum(evaluator.q, rates)
        self._integrators = [self._integrator(part, total.u) for part in total.guarded[:2]]
        self.is_linear, self.is_quadratic = total.is_linear, total.is_quadratic
        self._forms = [scalar_form(part) for part in total.guarded[:2]]
        if not any(involves(field, total.u) for form in self._forms for field in fields_in(form)):
            probed = (at_value(rate, evaluator.q, value) for rate in rates for value in (0.3, 0.7))
            guides = [term.field[0] for term in guide.terms] if guide else map(scalar_form, probed)
            self._look_for_narrow(list(guides), self._forms)
        self._track(self.cells.comm, [EditWatcher(self._rates, evaluator.time, ignore=evaluator.q)])

    def joint_slopes(self, weights: Weights, low: float, high: float) -> Span:
        return self._sum.slope_span(partial(self.at, weights), low, high, lambda values: 0)

    def at(self, weights: Weights, u: Array | float, derivative: int = 0) -> Array:
        self._sum.weigh(weights)
        values = np.broadcast_to(u, (self.cells.corners, self.cells.owned))
        rates = self._integrators[derivative](values) / self._volumes
        if (narrow := self._narrow) and len(narrow.cells):
            rates[:, narrow.cells] = narrow.means(self._forms[derivative], len(rates), (self._sum.u, values))
        return rates

    def _update(self, stale: list[bool]) -> None:
        if self._narrow:
            self._narrow.update()
