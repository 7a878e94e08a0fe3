"""Any UFL flux. Firedrake assembles it anew for every u, and what is known of it comes from samples."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl

from ...aliases import Array, Expr, Index, Numbers
from ...mesh import internals
from ...mesh.faces import NEGLIGIBLE
from ...parallel import anywhere, extent, gather, overall
from ..evaluator import Evaluator
from ..expressions import at_value, quadrature_degree
from ..inputs import EditWatcher
from ..solenoidal import relative_divergence
from ..tangent import TangentField
from . import Span, WeightedSum, Weights
from .flux import Flux

_PROBES = 3
_AS_WRITTEN = 3  # follows the integrators of the flux and its two derivatives


class AssembledFlux(Flux):
    """The flux of the forms engine, unless it must be separated."""

    def __init__(self, evaluator: Evaluator, names: Sequence[str], fluxes: Sequence[Expr]) -> None:
        super().__init__(evaluator, names, ufl.as_tensor(list(fluxes)))
        self._sum = total = WeightedSum(evaluator.q, fluxes)
        self.has_edges = total.guarded[0] is not total.plain[0]
        degree = quadrature_degree(total.plain[0])
        fields = total.guarded + total.plain[: self.has_edges]
        self._integrators = [evaluator.face_integrator(field, degree, total.u) for field in fields]
        self.is_linear, self.is_quadratic = total.is_linear, total.is_quadratic
        self._met: list[float] = []  # values at which stages have found a divergence
        values = internals.data(evaluator.q)
        self._range = extent(self.cells.comm, values[~np.isnan(values)])
        self._track(self.cells.comm, [EditWatcher(ufl.as_tensor(list(fluxes)), evaluator.time, ignore=evaluator.q)])
        self.may_gain_divergence = self.has_time
        if evaluator.cells.is_surface:
            for name, flux in zip(names, fluxes, strict=True):
                TangentField(evaluator, at_value(flux, evaluator.q, self._probes[-2]), name).require_tangent()

    def cover(self, low: float, high: float) -> None:
        covered = overall(gather(self.cells.comm, [min(low, self._range[0]), max(high, self._range[1])]))
        if covered != self._range:
            self._range = covered
            self._update()

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        is_new, is_edited = super().refresh(time_moved, look_for_edits)
        if is_edited:
            self._defined = np.inf, -np.inf
        return is_new, is_edited

    def take_parameters(self) -> None:
        self._defined = np.inf, -np.inf
        self._update()

    def probe_at(self, u: float) -> bool:
        before = self.divergent_modes
        self._met.append(u)
        self._update()
        if is_known := self.divergent_modes == before:
            self._met.pop()
        return not is_known

    def _update(self, stale: Sequence[bool] = ()) -> None:
        self.noise_version += 1
        self._crossed, self._enters = np.zeros((2, len(self.faces.boundary)), dtype=bool)
        self._classify([part for parts in self.for_each_member(self._probe_member) for part in parts])
        if not self.is_linear:
            self._enters = self._crossed

    @property
    def _probes(self) -> Array:
        low, high = np.nan_to_num(self._range, posinf=1, neginf=0)
        inner = low + (high - low or abs(high) or 1.0) * np.linspace(0.137, 0.931, _PROBES)
        if self.is_quadratic:
            return inner
        everything = dict.fromkeys(range(len(self.names)), 1.0)
        further = (low, high, *self._met)
        return np.r_[[u for u in further if np.isfinite(self.faces.largest(self._outward(everything, u, 0)))], inner]

    def _probe_member(self) -> list[tuple[int, float, bool]]:
        divergent = []
        for mode, name in enumerate(self.names):
            samples = [self.faces.checked_flux(self._outward({mode: 1}, u, 0), name) for u in self._probes]
            on_boundary = np.array(samples)[:, self.faces.boundary]
            self._crossed |= on_boundary.any(axis=0)
            self._enters |= on_boundary[-1] != on_boundary[0] if mode else on_boundary[-1] < on_boundary[0]
            sizes = [self.faces.largest(sample) for sample in samples]
            telling = (sample for sample, size in zip(samples, sizes, strict=True) if size >= NEGLIGIBLE * max(sizes))
            if size := max(relative_divergence(self.faces, sample) for sample in telling):
                at_zero = self.faces.largest(self.faces.mean_flux(self._outward({mode: 1}, 0.0, 0)))
                divergent.append((mode, size, at_zero <= NEGLIGIBLE * max(sizes)))
        return divergent

    def _outward(self, weights: Weights, u: Numbers, derivative: int) -> Array:
        self._sum.weigh(weights)
        return self._integrators[derivative](np.broadcast_to(u, self.faces.count)[self.faces.of_cell])

    def _is_defined(self, mode: int, u: float) -> bool:
        return not anywhere(self.cells.comm, not np.isfinite(self._outward({mode: 1}, u, _AS_WRITTEN)).all())

    def at(self, weights: Weights, u: Numbers, derivative: int = 0, faces: Index = slice(None)) -> Array:
        everywhere = np.full(self.faces.count, self._range[1], dtype=float)
        everywhere[faces] = u
        values = self.faces.mean_flux(self._outward(weights, everywhere, derivative))
        values[self.faces.boundary[~self._crossed]] = 0
        return values[faces]

    def joint_speeds(self, weights: Weights, low: float, high: float) -> Span:
        return self._sum.slope_span(partial(self.at, weights), low, high, lambda H: NEGLIGIBLE * self.faces.largest(H))

    def divergence_rates(self, mode: int, u: Array, parameters: Array) -> Array:
        rates = []
        for values, column in zip(u.T, parameters.T, strict=True):
            with self.varying.set_to(column):
                rates.append(self._extremes(np.array([self._rates(self.at({mode: 1}, value)) for value in values])))
        return np.stack(rates, axis=-1)

    def crossings(self) -> tuple[Array, Array]:
        return self._crossed, self._enters
