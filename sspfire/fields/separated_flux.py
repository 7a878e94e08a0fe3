"""A flux that is a sum of terms a(x) phi(u), each integrated over the faces once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl

from ..aliases import Array, Constant, Expr, Index, Numbers
from ..mesh.faces import Faces
from ..parallel import gather
from .evaluator import Evaluator
from .expressions import Inputs, evaluate, may_jump
from .flux import Flux, Weights, jumps
from .separate import Separation
from .solenoidal import FieldFlux, StreamFlux

_SPEED_SAMPLES = 4097
_MODES_WATCHED_BY_VALUE = 4  # comparing the data of more noise modes at every step would cost more than the step


@dataclass
class FaceTerm:
    """gain * (the flux of a field through each face) * phi(u)."""

    mode: int
    shape: int
    gain: Expr
    integrate: Callable[[], tuple[Array, float]]
    inputs: Inputs
    gain_inputs: Inputs
    integral: Array = field(init=False)
    divergence: float = field(init=False)
    values: Array = field(init=False)  # with the gain; replaced, never changed in place
    rates: Array = field(init=False)  # the least and greatest that it adds to a cell's mean, if it has a divergence


def field_terms(evaluator: Evaluator, separation: Separation, names: Sequence[str], time: Constant) -> list[FaceTerm]:
    return [
        FaceTerm(
            term.mode,
            term.shape,
            term.gain,
            FieldFlux(evaluator, term.field, names[term.mode]),
            Inputs(term.field, time, by_value=term.mode <= _MODES_WATCHED_BY_VALUE),
            Inputs(term.gain, time),
        )
        for term in separation.terms
    ]


def stream_terms(evaluator: Evaluator, streams: Sequence[Expr], names: Sequence[str], time: Constant) -> list[FaceTerm]:
    """q curl(stream) for each noise mode."""
    one, terms = ufl.as_ufl(1.0), []
    for mode, stream in enumerate(streams, 1):
        inputs = Inputs(stream, time, by_value=mode <= _MODES_WATCHED_BY_VALUE)
        terms.append(FaceTerm(mode, 0, one, StreamFlux(evaluator, stream, names[mode]), inputs, Inputs(one, None)))
    return terms


class SeparatedFlux(Flux):
    def __init__(
        self, faces: Faces, names: Sequence[str], separation: Separation, terms: list[FaceTerm], time: Constant
    ) -> None:
        super().__init__(faces, names)
        self.separation, self.terms, self.is_linear = separation, terms, separation.degree <= 1
        pairs = zip(separation.shapes, separation.guarded_shapes, strict=True)
        self._has_edges = any(plain[0] is not guarded[0] for plain, guarded in pairs)
        self._shape_inputs = Inputs(ufl.as_vector([shape[0] for shape in separation.shapes]), time, separation.u)
        self._inputs = [self._shape_inputs, *(inputs for term in terms for inputs in (term.inputs, term.gain_inputs))]
        self._timed = np.array([inputs.has_time for inputs in self._inputs])
        self.has_time = bool(self._timed.any())
        self._update(np.ones(len(self._inputs), dtype=bool))

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        edited: Numbers = np.zeros(len(self._inputs), dtype=bool)
        if look_for_edits:
            edited = gather(self.faces.cells.comm, [inputs.have_changed() for inputs in self._inputs]).any(axis=0)
            for index in np.flatnonzero(edited):
                self._inputs[index].mark_halos_stale()
        stale = edited | (self._timed & time_moved)
        if stale.any():
            self._update(stale)
        return bool(stale.any()), bool(edited.any())

    def _update(self, stale: Array) -> None:
        for term, new_field, new_gain in zip(self.terms, stale[1::2], stale[2::2], strict=True):
            if new_field:
                term.integral, term.divergence = term.integrate()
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
        divergent = (term for term in self.terms if term.divergence)
        self._classify([(term.mode, term.divergence, self._phi(term, 0.0) == 0) for term in divergent])

    def _phi(self, term: FaceTerm, u: Numbers, derivative: int = 0) -> Array:
        values = np.asarray(u, dtype=float)
        phi = evaluate(self.separation.guarded_shapes[term.shape][derivative], self.separation.u, values)
        return np.broadcast_to(phi, values.shape)

    def _is_defined(self, mode: int, u: float) -> bool:
        shapes = (self.separation.shapes[term.shape][0] for term in self.terms if term.mode == mode)
        return all(np.isfinite(evaluate(shape, self.separation.u, np.float64(u))) for shape in shapes)

    def at(self, weights: Weights, u: Numbers, derivative: int = 0, faces: Index = slice(None)) -> Array:
        total = np.zeros(self.faces.inner[faces].shape)
        for term in self.terms:
            if term.mode in weights:
                total += _times(term.values[faces], weights[term.mode] * self._phi(term, u, derivative))
        return total

    def speeds(self, mode: int, low: float, high: float) -> tuple[Array, Array]:
        least, greatest = np.zeros((2, self.faces.count))
        for term in self.terms:
            if term.mode == mode:
                u = np.linspace(low, high, 2 if self.separation.degree <= 2 else _SPEED_SAMPLES)
                slopes = self._phi(term, u, 1)
                phi = self.separation.shapes[term.shape][0]
                if may_jump(phi, self.separation.u) and jumps(self._phi(term, u), slopes, u[1] - u[0]):
                    slopes = np.array([-np.inf, np.inf])
                extremes = _times(term.values, slopes.min()), _times(term.values, slopes.max())
                least += np.minimum(*extremes)
                greatest += np.maximum(*extremes)
        return least, greatest

    def crossings(self) -> tuple[Array, Array]:
        boundary = self.faces.boundary
        crossed, enters = np.zeros((2, len(boundary)), dtype=bool)
        for term in self.terms:
            crossed |= term.values[boundary] != 0
        if not self.is_linear or not crossed.any():
            return crossed, crossed
        for mode in range(self.modes + 1):
            speed = self.at({mode: 1}, 0.0, 1, boundary)
            enters |= speed != 0 if mode else speed < 0
        return crossed, enters

    def sources(self, mode: int, u: Array) -> Array:
        terms = [term for term in self.terms if term.mode == mode and term.divergence]
        if len(terms) == 1:
            return np.sort(_times(terms[0].rates[:, None, None], self._phi(terms[0], u)), axis=0)
        rates = [self._rates(term.values) for term in terms]
        shapes = np.array([self._phi(term, u.ravel()) for term in terms])
        totals = (sum(map(_times, rates, phi), np.zeros(self.faces.cells.owned)) for phi in shapes.T)
        ends = np.array([[total.min(initial=0), total.max(initial=0)] for total in totals])
        return self._extremes(ends).reshape(2, *u.shape)


def _times(values: Array, phi: Numbers) -> Array:
    """Where a term is absent, its phi need not be finite."""
    if np.isfinite(phi).all():
        return values * phi
    with np.errstate(invalid="ignore"):
        return np.where(values == 0, 0.0, values * phi)
