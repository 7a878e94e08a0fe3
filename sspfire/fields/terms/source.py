"""Sources: the rate of change of q in each cell, or at each corner in DG1, as a function of the value there.

Each is the mean of the user's expression against the weight and the corner's basis function. So the mass that a source
gives is exact, and a source that is nowhere negative is not negative here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, strip_variables

from ...aliases import Array, Constant, Expr, Function
from ...mesh import internals
from ...parallel import anywhere
from ..domains import within_domains
from ..evaluator import Evaluator
from ..expressions import (
    Inputs,
    at_value,
    cell_degree,
    evaluate,
    involves,
    is_quadratic,
    jumps,
    may_jump,
    scalar_form,
    stale_inputs,
    stand_in,
    with_constants,
)
from ..resolution.narrow import NarrowCells
from ..resolution.subcell import fields_in, may_be_narrow
from ..separate import Separation, Term, by_shape, times
from ..varying import Result, Varying
from .flux import Weights


@dataclass(frozen=True)
class SourceSpec:
    """Mode 0 is the drift."""

    q: Function
    rates: Sequence[Expr]
    weight: Expr
    nodes: int  # in a cell
    time: Constant | None


class Source(ABC):
    is_linear: bool
    is_quadratic: bool  # or less, so that its slopes are known from their ends
    _narrow: NarrowCells | None = None
    _inputs: list[Inputs]
    _samples = 33

    def __init__(self, evaluator: Evaluator, spec: SourceSpec, varying: Varying) -> None:
        self._evaluator = evaluator
        self._spec = spec
        self.cells = evaluator.faces.cells
        self.varying = varying
        self.names = ["The source", *(f"source_noise[{p}]" for p in range(len(spec.rates) - 1))]
        self.modes = len(spec.rates) - 1
        self.shape = (spec.nodes, self.cells.owned)
        everything = ufl.as_vector(list(spec.rates))
        self._varies = varying.is_in(everything)
        self._may_jump = may_jump(everything, spec.q)
        self.has_time = involves(everything, spec.time)
        # One rule for all integrals, so that a uniform rate stays uniform and both engines agree.
        self._degree = cell_degree(spec.weight * ufl.replace(everything, {spec.q: stand_in(spec.q)}), spec.nodes > 1)
        self._volumes = self._integrator(ufl.as_ufl(1.0))()

    @abstractmethod
    def at(self, weights: Weights, u: Array | float, derivative: int = 0) -> Array:
        """[node, owned cell]: the weighted sum of the modes' rates, or of their slopes."""

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        """As Flux.refresh."""
        stale, edited = stale_inputs(self.cells.comm, self._inputs, time_moved, look_for_edits)
        if stale.any():
            self._update(stale)
        return bool(stale.any()), edited

    def for_each_member(self, compute: Callable[[], Result]) -> list[Result]:
        return self.varying.for_each(compute) if self._varies else [compute()]

    def slopes(self, mode: int, low: float, high: float) -> tuple[Array, Array]:
        """The least and the greatest in each owned cell, for u in [low, high] and for all members."""
        found = np.array(self.for_each_member(lambda: self.joint_slopes({mode: 1}, low, high)))
        return found[:, 0].min(axis=(0, 1)), found[:, 1].max(axis=(0, 1))

    def require_finite(self, low: float, high: float) -> None:
        for mode, name in enumerate(self.names):
            for u in (low, (low + high) / 2, high):
                if anywhere(
                    self.cells.comm, not np.isfinite(self.for_each_member(partial(self.at, {mode: 1}, u))).all()
                ):
                    raise ValueError(f"{name} is NaN or infinite at q = {u:.6g}. Give it finite values everywhere.")

    def extremes(self, mode: int, u: Array, parameters: Array, where: Array) -> Array:
        """[least or greatest, sample, member] of the rate at u[sample, member] in the cells `where`, and of zero."""
        result = np.empty((2, *u.shape))
        for member, column in enumerate(parameters.T):
            with self.varying.set_to(column):
                rates = np.array([self.at({mode: 1}, value)[:, where] for value in u[:, member]])
            result[:, :, member] = rates.min(axis=(1, 2), initial=0), rates.max(axis=(1, 2), initial=0)
        return result

    def joint_slopes(self, weights: Weights, low: float, high: float) -> tuple[Array, Array]:
        """At [node, owned cell], of a weighted sum of the modes, with the Constants as they are."""
        samples = np.linspace(low, high, 1 if self.is_linear else self._samples)
        slopes = np.array([self.at(weights, u, 1) for u in samples])
        least, greatest = slopes.min(axis=0), slopes.max(axis=0)
        if self._may_jump:
            broken = jumps(np.array([self.at(weights, u) for u in samples]), slopes, samples[1] - samples[0])
            least[broken] = -np.inf
            greatest[broken] = np.inf
        return least, greatest

    @property
    def is_refined(self) -> bool:
        """Whether some cell has needed a finer rule than Firedrake's."""
        return bool(self._narrow and self._narrow.is_used)

    def _look_for_narrow(self, guides: Sequence[Expr], forms: Sequence[Expr]) -> None:
        guides = [guide for guide in guides if may_be_narrow(self._evaluator, guide)]
        if guides and all(map(self._evaluator.is_plain, [*forms, self._spec.weight])):
            self._narrow = NarrowCells(self._evaluator, guides, forms, self._spec.weight, self._degree)

    def _update(self, stale: Array) -> None:
        for index in np.flatnonzero(stale):
            self._inputs[index].note()

    def _integrator(self, rate: Expr, u: Constant | None = None) -> Callable[..., Array]:
        def integrands(moved: Expr, hats: Expr, values: Expr) -> list[Expr]:
            at_node = [moved if u is None else ufl.replace(moved, {u: values[v]}) for v in range(self.shape[0])]
            return [part * hats[v] for v, part in enumerate(at_node)] if len(at_node) > 1 else at_node

        return self._evaluator.cell_integrator(self._spec.weight * rate, self._degree, integrands)


@dataclass
class CellTerm:
    """gain * coefficients * phi(u)."""

    term: Term
    integrate: Callable[[], Array]
    gain: float = field(init=False)
    by_fixed_rule: Array = field(init=False)
    coefficients: Array = field(init=False)  # [node, owned cell]; replaced, never changed in place


class SeparatedSource(Source):
    def __init__(self, evaluator: Evaluator, spec: SourceSpec, varying: Varying, separation: Separation) -> None:
        super().__init__(evaluator, spec, varying)
        self.separation = separation
        self.is_linear = separation.degree <= 1
        self.is_quadratic = separation.degree <= 2
        self._fields = [term.field[0] for term in separation.terms]
        self._look_for_narrow(self._fields, self._fields)
        self.terms = [CellTerm(term, self._integrator(with_constants(term.field[0]))) for term in separation.terms]
        numbers = [*(shape[0] for shape in separation.shapes), *(term.gain for term in separation.terms)]
        self._inputs = [
            Inputs(part, spec.time) for part in (ufl.as_vector(numbers), *(t.field for t in separation.terms))
        ]
        self._update(np.ones(len(self._inputs), dtype=bool))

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

    def joint_slopes(self, weights: Weights, low: float, high: float) -> tuple[Array, Array]:
        chosen = (each for each in self.terms if each.term.mode in weights)
        terms = by_shape((each.term.shape, weights[each.term.mode] * each.gain * each.coefficients) for each in chosen)
        return self.separation.slope_span(terms, self.shape, low, high)

    def _update(self, stale: Array) -> None:
        for each, is_stale in zip(self.terms, stale[1:], strict=True):
            each.gain = float(evaluate(each.term.gain))
            if is_stale:
                each.coefficients = each.by_fixed_rule = each.integrate() / self._volumes
        if self._narrow and stale[1:].any():
            self._narrow.update()
            for each, form in zip(self.terms, self._fields, strict=True):
                each.coefficients = each.by_fixed_rule
                if len(self._narrow.cells):
                    each.coefficients = each.by_fixed_rule.copy()
                    each.coefficients[:, self._narrow.cells] = self._narrow.means(form, self.shape[0])
        super()._update(stale)


class AssembledSource(Source):
    """Any UFL source, which Firedrake assembles anew for every u."""

    def __init__(self, evaluator: Evaluator, spec: SourceSpec, varying: Varying, separation: Separation | None) -> None:
        """A `separation` only shows where the source is narrow, so that both engines take the same rule there."""
        super().__init__(evaluator, spec, varying)
        u = stand_in(spec.q)
        self._weights = [fd.Constant(0.0) for _ in spec.rates]
        variable = ufl.variable(u)
        total = sum(
            w * ufl.replace(rate, {spec.q: variable}) for w, rate in zip(self._weights, spec.rates, strict=True)
        )
        plain = [strip_variables(expand_derivatives(part)) for part in (total, ufl.diff(total, variable))]
        guarded = [within_domains(part, u, k > 0) for k, part in enumerate(plain)]
        self._integrators = [self._integrator(part, u) for part in guarded]
        self.is_linear = not involves(plain[1], u) and not self._may_jump
        self.is_quadratic = is_quadratic(total, variable)
        self._u = u
        self._forms = [scalar_form(part) for part in guarded]
        if not any(involves(field, u) for form in self._forms for field in fields_in(form)):
            probed = (at_value(rate, spec.q, value) for rate in spec.rates for value in (0.3, 0.7))
            guides = [term.field[0] for term in separation.terms] if separation else map(scalar_form, probed)
            self._look_for_narrow(list(guides), self._forms)
        self._inputs = [Inputs(ufl.as_vector(list(spec.rates)), spec.time, ignore=spec.q)]
        self._update(np.ones(1, dtype=bool))

    def at(self, weights: Weights, u: Array | float, derivative: int = 0) -> Array:
        for mode, weight in enumerate(self._weights):
            internals.set_data(weight, weights.get(mode, 0.0))
        values = np.broadcast_to(u, (self.cells.corners, self.cells.owned))
        rates = self._integrators[derivative](values) / self._volumes
        if self._narrow and len(self._narrow.cells):
            rates[:, self._narrow.cells] = self._narrow.means(self._forms[derivative], len(rates), (self._u, values))
        return rates

    def _update(self, stale: Array) -> None:
        if self._narrow:
            self._narrow.update()
        super()._update(stale)
