"""A flux that is a sum of terms a(x) phi(u), each integrated over the faces once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import ufl

from ...aliases import Array, Constant, Expr, Index, Numbers
from ...mesh.faces import Faces
from ..evaluator import Evaluator
from ..expressions import Inputs, evaluate, stale_inputs
from ..separate import Separation, Term, by_shape, times
from ..solenoidal import FieldFlux, StreamFlux
from ..varying import Varying
from .flux import Flux, Weights

_MODES_WATCHED_BY_VALUE = 4  # comparing the data of more noise modes at every step would cost more than the step


@dataclass
class FaceTerm:
    """gain * (the flux of a field through each face) * phi(u)."""

    mode: int
    shape: int
    gain: Expr
    integrate: FieldFlux | StreamFlux
    inputs: Inputs
    gain_inputs: Inputs
    sense: int = 0  # the sign with which its integral carries q, where that matters and is the same for all members
    integral: Array = field(init=False)
    divergence: float = field(init=False)
    values: Array = field(init=False)  # with the gain; replaced, never changed in place
    rates: Array = field(init=False)  # the least and greatest that it adds to a cell's mean, if it has a divergence


def field_terms(
    evaluator: Evaluator, separation: Separation, names: Sequence[str], time: Constant, divergence: str
) -> list[FaceTerm]:
    return [
        _face_term(term, FieldFlux(evaluator, term.field, names[term.mode], divergence), time)
        for term in separation.terms
    ]


def stream_terms(evaluator: Evaluator, separation: Separation, names: Sequence[str], time: Constant) -> list[FaceTerm]:
    """From the separation of q, and then of q times each stream function."""
    return [
        _face_term(term, StreamFlux(evaluator, term.field[0], names[term.mode]), time) for term in separation.terms[1:]
    ]


def _face_term(term: Term, integrate: FieldFlux | StreamFlux, time: Constant) -> FaceTerm:
    inputs = Inputs(integrate.watched, time, by_value=term.mode <= _MODES_WATCHED_BY_VALUE)
    return FaceTerm(term.mode, term.shape, term.gain, integrate, inputs, Inputs(term.gain, time))


class SeparatedFlux(Flux):
    def __init__(
        self,
        faces: Faces,
        names: Sequence[str],
        separation: Separation,
        terms: list[FaceTerm],
        time: Constant,
        varying: Varying,
    ) -> None:
        shapes = ufl.as_vector([shape[0] for shape in separation.shapes])
        super().__init__(faces, names, varying, shapes)
        self.separation = separation
        self.terms = terms
        self.is_linear = separation.degree <= 1
        self.is_quadratic = separation.degree <= 2
        pairs = zip(separation.shapes, separation.guarded_shapes, strict=True)
        self._has_edges = any(plain[0] is not guarded[0] for plain, guarded in pairs)
        self._inputs = [Inputs(shapes, time), *(inputs for term in terms for inputs in (term.inputs, term.gain_inputs))]
        self.has_time = any(inputs.has_time for inputs in self._inputs)
        self.may_gain_divergence = self._inputs[0].has_time or any(term.inputs.has_time for term in terms)
        self._update(np.ones(len(self._inputs), dtype=bool))

    @property
    def removed(self) -> list[float]:
        shares = super().removed
        for term in self.terms:
            shares[term.mode] = max(shares[term.mode], term.integrate.removed)
        return shares

    @property
    def rescaled(self) -> float:
        return max((term.integrate.rescaled for term in self.terms if not term.mode), default=0.0)

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        stale, edited = stale_inputs(self.faces.cells.comm, self._inputs, time_moved, look_for_edits)
        if stale.any():
            self._update(stale)
        return bool(stale.any()), edited

    def take_parameters(self) -> None:
        self._update(np.arange(len(self._inputs)) == 0)

    def _update(self, stale: Array) -> None:
        for term, new_field, new_gain in zip(self.terms, stale[1::2], stale[2::2], strict=True):
            sense = term.sense
            term.sense = self._sense(term)
            if new_field := new_field or (sense != term.sense and term.integrate.rescaled > 0):
                term.integral, term.divergence = term.integrate(term.sense)
            self.noise_version += bool(term.mode and (new_field or new_gain or stale[0]))
            if new_field or new_gain:
                gain = evaluate(term.gain)
                if not np.isfinite(gain):
                    raise ValueError(f"{self.names[term.mode]} has a factor that is NaN or infinite. Make it finite.")
                term.values = term.integral if gain == 1 else gain * term.integral
                if term.divergence:
                    term.rates = self._extremes(self._rates(term.values))
        if stale[0]:
            self._defined = np.inf, -np.inf
        for index in np.flatnonzero(stale):
            self._inputs[index].note()
        divergent = [term for term in self.terms if term.divergence]
        at_zero = (self.for_each_member(partial(self._phi, term, 0.0)) for term in divergent)
        self._classify([(t.mode, t.divergence, not np.any(phi)) for t, phi in zip(divergent, at_zero, strict=True)])

    def _sense(self, term: FaceTerm) -> int:
        if term.mode or term.integrate.treatment != "remove":
            return 0
        signs = np.sign(evaluate(term.gain) * np.array(self.for_each_member(partial(self._phi, term, 0.0, 1))))
        return int(signs.max() > 0) - int(signs.min() < 0)

    def _phi(self, term: FaceTerm, u: Numbers, derivative: int = 0, given: dict[int, Array] | None = None) -> Array:
        return self.separation.phi(term.shape, u, derivative, given)

    def _is_defined(self, mode: int, u: float) -> bool:
        shapes = (self.separation.shapes[term.shape][0] for term in self.terms if term.mode == mode)
        return all(np.isfinite(evaluate(shape, {id(self.separation.u): np.float64(u)})) for shape in shapes)

    def at(self, weights: Weights, u: Numbers, derivative: int = 0, faces: Index = slice(None)) -> Array:
        total = np.zeros(self.faces.inner[faces].shape)
        for term in self.terms:
            if term.mode in weights:
                total += times(term.values[faces], weights[term.mode] * self._phi(term, u, derivative))
        return total

    def _speeds(self, mode: int, low: float, high: float) -> tuple[Array, Array]:
        if self.is_linear:
            return (self.at({mode: 1}, 0.0, 1),) * 2
        terms = [(term.shape, term.values) for term in self.terms if term.mode == mode]
        return self.separation.slope_span(terms, (self.faces.count,), low, high)

    def joint_speeds(self, weights: Weights, low: float, high: float) -> tuple[Array, Array]:
        terms = by_shape((term.shape, weights[term.mode] * term.values) for term in self.terms)
        return self.separation.slope_span(terms, (self.faces.count,), low, high)

    def crossings(self) -> tuple[Array, Array]:
        boundary = self.faces.boundary
        crossed, enters = np.zeros((2, len(boundary)), dtype=bool)
        for term in self.terms:
            crossed |= term.values[boundary] != 0
        if not self.is_linear or not crossed.any():
            return crossed, crossed
        for mode in range(self.modes + 1):
            for speed in self.for_each_member(partial(self.at, {mode: 1}, 0.0, 1, boundary)):
                enters |= speed != 0 if mode else speed < 0
        return crossed, enters

    def divergence_rates(self, mode: int, u: Array, parameters: Array) -> Array:
        given = self.varying.given(parameters)
        terms = [term for term in self.terms if term.mode == mode and term.divergence]
        if len(terms) == 1:
            return np.sort(times(terms[0].rates[:, None, None], self._phi(terms[0], u, 0, given)), axis=0)
        rates = [self._rates(term.values) for term in terms]
        shapes = np.array([self._phi(term, u, 0, given).ravel() for term in terms])
        totals = (sum(map(times, rates, phi), np.zeros(self.faces.cells.owned)) for phi in shapes.T)
        ends = np.array([[total.min(initial=0), total.max(initial=0)] for total in totals])
        return self._extremes(ends).reshape(2, *u.shape)
