"""H(u), the flux through each face of a state u: from separated terms, or assembled from the user's UFL."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..checks import Array
from ..parallel import anywhere, gather
from ..protocol import Property
from . import internals
from .expressions import Inputs, evaluate, involves, quadrature_degree
from .faces import NEGLIGIBLE, Faces
from .separate import Separation
from .solenoidal import relative_divergence

Weights = dict[int, float]  # by mode, with 0 for the drift


class Flux(ABC):
    is_linear = False
    has_time = False

    def __init__(self, faces: Faces, names: Sequence[str]) -> None:
        self.faces, self.names, self.modes = faces, names, len(names) - 1
        self.keeps: Property = "range"
        self.remark = ""

    @abstractmethod
    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        """Take up new data. Returns whether anything changed, and whether the user changed it."""

    @abstractmethod
    def at(self, weights: Weights, u: Any, derivative: int = 0, faces: Any = slice(None)) -> Array:
        """The weighted sum of the modes' H(u), or of its derivatives. u is a number, or one for each of `faces`."""

    @abstractmethod
    def speeds(self, mode: int, low: float, high: float) -> tuple[Array, Array]:
        """The least and the greatest H' on each face, for u in [low, high]."""

    @abstractmethod
    def crossings(self) -> tuple[Array, Array]:
        """For each boundary face: whether any flux crosses it, and whether any may come in."""

    def cover(self, low: float, high: float) -> None:  # noqa: B027 - only a flux known by its samples needs this
        """Note that u takes values in [low, high]."""

    def _classify(self, divergent: Sequence[tuple[int, float, bool]]) -> None:
        """From (mode, relative divergence, whether it vanishes at u = 0) for each part that has a divergence."""
        self.keeps, self.remark = "range", ""
        if divergent:
            mode, size, _ = max(divergent, key=lambda part: (not part[2], part[1]))
            self.keeps = "positivity" if all(part[2] for part in divergent) else None
            self.remark = f"{self.names[mode]} is not divergence-free, by {size:.1g} of its flux"
            self.remark += ", and not zero where q is" * (self.keeps is None)


@dataclass
class FaceTerm:
    """gain * (the flux of a field through each face) * phi(u)."""

    mode: int
    shape: int
    gain: Any
    integrate: Callable[[], tuple[Array, float]]
    inputs: Inputs
    gain_inputs: Inputs
    integral: Array = field(init=False)
    divergence: float = field(init=False)
    values: Array = field(init=False)  # with the gain; replaced, never changed in place


class SeparatedFlux(Flux):
    def __init__(
        self, faces: Faces, names: Sequence[str], separation: Separation, terms: list[FaceTerm], time: Any
    ) -> None:
        super().__init__(faces, names)
        self.separation, self.terms, self.is_linear = separation, terms, separation.is_linear
        self._shape_inputs = Inputs(ufl.as_vector([shape[0] for shape in separation.shapes]), time, separation.u)
        self._inputs = [self._shape_inputs, *(inputs for term in terms for inputs in (term.inputs, term.gain_inputs))]
        self._timed = np.array([inputs.has_time for inputs in self._inputs])
        self.has_time = bool(self._timed.any())
        self._update(np.ones(len(self._inputs), dtype=bool))

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        edited: Any = np.zeros(len(self._inputs), dtype=bool)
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
        for index in np.flatnonzero(stale):
            self._inputs[index].note()
        divergent = (term for term in self.terms if term.divergence)
        self._classify([(term.mode, term.divergence, self._phi(term, 0.0) == 0) for term in divergent])

    def _phi(self, term: FaceTerm, u: Any, derivative: int = 0) -> Any:
        return evaluate(self.separation.shapes[term.shape][derivative], self.separation.u, np.asarray(u, dtype=float))

    def at(self, weights: Weights, u: Any, derivative: int = 0, faces: Any = slice(None)) -> Array:
        total = np.zeros(self.faces.inner[faces].shape)
        for term in self.terms:
            if term.mode in weights:
                total += weights[term.mode] * self._phi(term, u, derivative) * term.values[faces]
        return total

    def speeds(self, mode: int, low: float, high: float) -> tuple[Array, Array]:
        least, greatest = np.zeros((2, self.faces.count))
        for term in self.terms:
            if term.mode == mode:
                slopes = self._phi(term, np.linspace(low, high, 2 if self.separation.degree <= 2 else 4097), 1)
                extremes = term.values * np.min(slopes), term.values * np.max(slopes)
                least += np.minimum(*extremes)
                greatest += np.maximum(*extremes)
        return least, greatest

    def crossings(self) -> tuple[Array, Array]:
        crossed, enters = np.zeros((2, len(self.faces.boundary)), dtype=bool)
        for term in self.terms:
            values = term.values[self.faces.boundary]
            crossed |= values != 0
            enters |= values < 0 if self.is_linear and term.mode == 0 else values != 0
        return crossed, enters


class AssembledFlux(Flux):
    """Any UFL flux. Firedrake assembles it anew for every u, and what is known of it comes from samples."""

    _PROBES = 3
    _SPEED_SAMPLES = 33

    def __init__(self, faces: Faces, names: Sequence[str], q: Any, fluxes: Sequence[Any], time: Any) -> None:
        super().__init__(faces, names)
        self._u = fd.Function(faces.space)
        self._weights = [fd.Constant(0.0) for _ in fluxes]
        variable = ufl.variable(self._u)
        total = sum(w * ufl.replace(flux, {q: variable}) for w, flux in zip(self._weights, fluxes, strict=True))
        first = ufl.diff(total, variable)
        derivatives = [expand_derivatives(field) for field in (total, first, ufl.diff(first, variable))]
        self._integrators = [faces.integrator(field, quadrature_degree(derivatives[0])) for field in derivatives]
        self.is_linear = not involves(derivatives[1], self._u)
        self._inputs = Inputs(ufl.as_tensor(list(fluxes)), time, ignore=q)
        self.has_time = self._inputs.has_time
        values = internals.data(q)
        self._range = np.inf, -np.inf
        self.cover(*(f(values, initial=start) for f, start in ((np.nanmin, np.inf), (np.nanmax, -np.inf))))

    def cover(self, low: float, high: float) -> None:
        ranks = gather(self.faces.cells.comm, [min(low, self._range[0]), max(high, self._range[1])])
        covered = ranks[:, 0].min(), ranks[:, 1].max()
        if covered != self._range:
            self._range = covered
            self._probe()

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        edited = look_for_edits and anywhere(self.faces.cells.comm, self._inputs.have_changed())
        if edited:
            self._inputs.mark_halos_stale()
        if stale := edited or (time_moved and self.has_time):
            self._probe()
        return stale, edited

    def _probe(self) -> None:
        faces, (low, high) = self.faces, np.nan_to_num(self._range, posinf=1, neginf=0)
        width = high - low or abs(high) or 1.0
        probes = low + width * np.linspace(0.137, 0.931, self._PROBES)
        self._crossed, self._enters = np.zeros((2, len(faces.boundary)), dtype=bool)
        divergent = []
        for mode, name in enumerate(self.names):
            samples = [faces.checked_flux(self._outward({mode: 1}, u, 0), name) for u in probes]
            on_boundary = np.array(samples)[:, faces.boundary]
            self._crossed |= on_boundary.any(axis=0)
            if self.is_linear and mode == 0:
                self._enters |= on_boundary[-1] < on_boundary[0]
            else:
                self._enters |= on_boundary.any(axis=0)
            if size := max(relative_divergence(faces, sample) for sample in samples):
                at_zero = faces.largest(faces.mean_flux(self._outward({mode: 1}, 0.0, 0)))
                divergent.append((mode, size, at_zero <= NEGLIGIBLE * faces.largest(samples[-1])))
        self._classify(divergent)
        self._inputs.note()

    def _outward(self, weights: Weights, u: Any, derivative: int) -> Array:
        for mode, weight in enumerate(self._weights):
            internals.set_data(weight, weights.get(mode, 0.0))
        values = np.empty(self.faces.dofs.size)
        values[self.faces.dofs] = u[self.faces.of_cell] if np.ndim(u) else u
        internals.set_data(self._u, values)
        return self._integrators[derivative]()

    def at(self, weights: Weights, u: Any, derivative: int = 0, faces: Any = slice(None)) -> Array:
        everywhere = np.full(self.faces.count, self._range[1], dtype=float)
        everywhere[faces] = u
        values = self.faces.mean_flux(self._outward(weights, everywhere, derivative))
        values[self.faces.boundary[~self._crossed]] = 0
        return values[faces]

    def speeds(self, mode: int, low: float, high: float) -> tuple[Array, Array]:
        least, greatest = np.full(self.faces.count, np.inf), np.full(self.faces.count, -np.inf)
        for u in np.linspace(low, high, 1 if self.is_linear else self._SPEED_SAMPLES):
            speed = self.at({mode: 1}, u, 1)
            least, greatest = np.minimum(least, speed), np.maximum(greatest, speed)
        return least, greatest

    def crossings(self) -> tuple[Array, Array]:
        return self._crossed, self._enters
