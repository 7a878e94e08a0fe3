"""A flux that is a sum of terms a(x) phi(u), each integrated over the faces once."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np
import ufl

from ...aliases import Array, Expr, Index, Numbers
from ..evaluator import Evaluator
from ..expressions import evaluate
from ..inputs import EditWatcher
from ..separate import Separation, by_shape, times
from ..series.timeline import PerRecord
from ..solenoidal import FieldFlux, StreamFlux
from . import Span, Weights
from .drifts import CoastalFlux, Drift
from .flux import Flux

WATCHED_BY_VALUE = 4  # comparing the data of more noise modes at every step would cost more than the step
_NEGATIVE_WINDAGE = "windage is negative, so the wind would draw oil out of the coast. Give every member zero or more."


@dataclass
class FaceTerm:
    """One term of a flux: a gain, times the flux of a field through each face, times phi(u)."""

    mode: int
    shape: int
    gain: Expr
    integrate: FieldFlux | StreamFlux
    layer: int | None = None  # the one layer of a flow in which it acts, or None for all
    sense: int = 0  # the sign with which its integral carries q, where that matters and is the same for all members
    factor: Expr | None = None  # in the stepper's parameters. It multiplies phi, but a kernel takes it into the field.
    integral: Array = field(init=False)
    divergence: float = field(init=False)
    values: Array = field(init=False)  # with the gain; replaced, never changed in place
    rates: Array = field(init=False)  # the least and greatest that it adds to a cell's mean, if it has a divergence


def field_terms(evaluator: Evaluator, separation: Separation, names: Sequence[str], divergence: str) -> list[FaceTerm]:
    return [FaceTerm(*t[:3], FieldFlux(evaluator, t.field, names[t.mode], divergence)) for t in separation.terms]


def drift_terms(
    evaluator: Evaluator, drifts: Sequence[Drift], name: str, divergence: str, coast: Array
) -> list[FaceTerm]:
    """Return a term for each drift. The separation's first shape must be q itself."""
    terms = []
    for each in drifts:
        gain, factor = (ufl.as_ufl(1), each.factor) if evaluator.varying.is_in(each.factor) else (each.factor, None)
        terms.append(FaceTerm(0, 0, gain, CoastalFlux(evaluator, each, name, divergence, coast), factor=factor))
    return terms


def stream_terms(
    evaluator: Evaluator, separation: Separation, names: Sequence[str], places: Sequence[tuple[int, int | None]]
) -> list[FaceTerm]:
    """Return the terms of a separation of q, and then of q times each stream function.

    `places` has the mode and the layer of each of those.
    """
    terms = []
    for term in separation.terms[1:]:
        mode, layer = places[term.mode]
        terms.append(FaceTerm(mode, term.shape, term.gain, StreamFlux(evaluator, term.field[0], names[mode]), layer))
    return terms


def _present(term: FaceTerm) -> Array:
    """Return a term's face fluxes for the Constants as they are."""
    return term.values if term.factor is None else evaluate(term.factor) * term.values


def _integrated(term: FaceTerm) -> Array:
    """Return a term's flux through each face, and then its relative divergence."""
    return np.append(*term.integrate(term.sense))


class SeparatedFlux(Flux):
    """The flux that kernels can take."""

    def __init__(self, evaluator: Evaluator, names: Sequence[str], separation: Separation, terms: list[FaceTerm]):
        shapes = ufl.as_vector([shape[0] for shape in separation.shapes])
        factors = [term.factor for term in terms if term.factor is not None]
        super().__init__(evaluator, names, ufl.as_vector([*(shape[0] for shape in separation.shapes), *factors]))
        self.has_factors = bool(factors)
        self._has_drifts = any(isinstance(term.integrate, CoastalFlux) for term in terms)
        self.separation = separation
        self.terms = terms
        self.is_linear = separation.degree <= 1
        self.is_quadratic = separation.degree <= 2
        pairs = zip(separation.shapes, separation.guarded_shapes, strict=True)
        self.has_edges = any(plain[0] is not guarded[0] for plain, guarded in pairs)
        self._follow(evaluator, EditWatcher(shapes, evaluator.time))

    def _follow(self, evaluator: Evaluator, of_shapes: EditWatcher) -> None:
        fields = [
            EditWatcher(t.integrate.watched, evaluator.time, by_value=t.mode <= WATCHED_BY_VALUE) for t in self.terms
        ]
        pairs = zip(self.terms, fields, strict=True)
        self._integrals = [PerRecord(evaluator.timeline, each, partial(_integrated, term)) for term, each in pairs]
        self.may_gain_divergence = any(each.has_time for each in (of_shapes, *fields))
        self._track(
            self.cells.comm, [of_shapes, *fields, *(EditWatcher(term.gain, evaluator.time) for term in self.terms)]
        )

    def in_layer(self, layer: int) -> Flux:
        view = copy.copy(self)
        view.terms = [term for term in self.terms if term.layer in (None, layer)]
        return view

    def _update(self, stale: list[bool]) -> None:
        if stale[0]:
            self._take_up_shapes()
        news = zip(stale[1:], stale[1 + len(self.terms) :], strict=False)
        for term, integral, (new_field, new_gain) in zip(self.terms, self._integrals, news, strict=True):
            sense = term.sense
            term.sense = self._sense(term)
            if new_field := new_field or (sense != term.sense and term.integrate.rescaled > 0):
                found = integral.found(term.sense)
                term.integral = term.integrate.as_it_acts(found[0][:-1])
                term.divergence = max(each[-1] for each in found)
            self.noise_version += bool(term.mode and (new_field or new_gain or stale[0]))
            if new_field or new_gain:
                gain = evaluate(term.gain)
                if not np.isfinite(gain):
                    raise ValueError(f"{self.names[term.mode]} has a factor that is NaN or infinite. Make it finite.")
                if gain < 0 and isinstance(term.integrate, CoastalFlux):
                    raise ValueError(_NEGATIVE_WINDAGE)
                term.values = term.integral if gain == 1 else gain * term.integral
                if term.divergence:
                    term.rates = self._extremes(self._term_rates(term))
        drift, noise = ([t.integrate for t in self.terms if bool(t.mode) == is_noise] for is_noise in (False, True))
        self.removed = max((f.removed for f in drift), default=0.0), max((f.removed for f in noise), default=0.0)
        self.rescaled = max((each.rescaled for each in drift), default=0.0)
        self._classify_terms()

    def _take_up_shapes(self) -> None:
        """Find again what follows from the functions of q, after a change in their Constants."""
        self._defined = np.inf, -np.inf
        self._at_zero = np.array(self.for_each_member(self._shapes_at_zero))
        self._distinct_factors = np.ones((len(self.terms), 1))
        if self.has_factors:
            self._distinct_factors = self.factors(np.unique(self.varying.values, axis=1))
        if (self._distinct_factors < 0).any():
            raise ValueError(_NEGATIVE_WINDAGE)

    def factors(self, parameters: Array) -> Array:
        factors, given = np.ones((len(self.terms), parameters.shape[1])), self.varying.given(parameters)
        for row, term in zip(factors, self.terms, strict=True):
            row[:] = 1 if term.factor is None else evaluate(term.factor, given)
        return factors

    def _classify_terms(self) -> None:
        divergent = [term for term in self.terms if term.divergence]
        if divergent or self.divergent_modes:
            self._classify([(t.mode, t.divergence, not self._at_zero[:, t.shape, 0].any()) for t in divergent])

    @np.errstate(all="ignore")
    def _shapes_at_zero(self) -> list[list[float]]:
        """Return each phi's value and slope at u = 0. Only a linear flux and a divergent term need them."""
        return [[float(self.separation.phi(j, 0.0, n)) for n in (0, 1)] for j in range(len(self.separation.shapes))]

    def _term_rates(self, term: FaceTerm) -> Array:
        return self._rates(term.values)

    def _sense(self, term: FaceTerm) -> int:
        if term.mode or term.integrate.treatment != "remove":
            return 0
        signs = np.sign(evaluate(term.gain) * self._at_zero[:, term.shape, 1])
        return int(signs.max() > 0) - int(signs.min() < 0)

    def _phi(self, term: FaceTerm, u: Numbers, derivative: int = 0, given: dict[int, Array] | None = None) -> Array:
        phi = self.separation.phi(term.shape, u, derivative, given)
        return phi if term.factor is None else phi * evaluate(term.factor, given)

    def _is_defined(self, mode: int, u: float) -> bool:
        shapes = (self.separation.shapes[term.shape][0] for term in self.terms if term.mode == mode)
        return all(np.isfinite(evaluate(shape, {id(self.separation.u): np.float64(u)})) for shape in shapes)

    def at(self, weights: Weights, u: Numbers, derivative: int = 0, faces: Index = slice(None)) -> Array:
        total = np.zeros(self.faces.inner[faces].shape)
        for term in self.terms:
            if term.mode in weights:
                total += times(term.values[faces], weights[term.mode] * self._phi(term, u, derivative))
        return total

    def _speeds(self, mode: int, low: float, high: float) -> Span:
        if self.is_linear:
            return (self.at({mode: 1}, 0.0, 1),) * 2
        terms = [(term.shape, _present(term)) for term in self.terms if term.mode == mode]
        return self.separation.slope_span(terms, (self.faces.count,), low, high)

    def joint_speeds(self, weights: Weights, low: float, high: float) -> Span:
        terms = by_shape((term.shape, weights[term.mode] * _present(term)) for term in self.terms)
        return self.separation.slope_span(terms, (self.faces.count,), low, high)

    def crossings(self) -> tuple[Array, Array]:
        crossed = np.zeros(len(self.faces.boundary), dtype=bool)
        for term in self.terms:
            crossed |= term.values[self.faces.boundary] != 0
        if not self.is_linear or not crossed.any():
            return crossed, crossed
        speeds = np.zeros((self.modes + 1, len(self._at_zero), len(crossed)))  # [mode, distinct member, face]
        for term, factors in zip(self.terms, self._distinct_factors, strict=True):
            speeds[term.mode] += np.outer(factors * self._at_zero[:, term.shape, 1], term.values[self.faces.boundary])
        enters = (speeds[0] < 0).any(axis=0) | speeds[1:].any(axis=(0, 1))
        return crossed, enters

    def divergence_rates(self, mode: int, u: Array, parameters: Array) -> Array:
        given = self.varying.given(parameters)
        terms = [term for term in self.terms if term.mode == mode and term.divergence]
        if len(terms) == 1 or (terms and self._has_drifts):  # For several, this is a bound that is quick to find.
            spans = (np.sort(times(term.rates[:, None, None], self._phi(term, u, 0, given)), axis=0) for term in terms)
            return reduce(np.add, spans)
        rates = [self._term_rates(term) for term in terms]
        shapes = np.array([self._phi(term, u, 0, given).ravel() for term in terms])
        totals = (sum(map(times, rates, phi), np.zeros(self.cells.owned)) for phi in shapes.T)
        ends = np.array([[total.min(initial=0), total.max(initial=0)] for total in totals])
        return self._extremes(ends).reshape(2, *u.shape)
