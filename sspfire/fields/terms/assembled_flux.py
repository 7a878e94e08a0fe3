"""Any UFL flux. Firedrake assembles it anew for every u, and what is known of it comes from samples."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, strip_variables

from ...aliases import Array, Constant, Expr, Function, Index, Numbers
from ...mesh import internals
from ...mesh.faces import NEGLIGIBLE
from ...parallel import anywhere, gather
from ..domains import within_domains
from ..evaluator import Evaluator
from ..expressions import Inputs, at_value, involves, is_quadratic, jumps, may_jump, quadrature_degree, stand_in
from ..solenoidal import relative_divergence
from ..tangent import TangentField
from ..varying import Varying
from .flux import Flux, Weights

_PROBES = 3
_SPEED_SAMPLES = 33
_AS_WRITTEN = 3  # follows the integrators of the flux and its two derivatives


class AssembledFlux(Flux):
    def __init__(
        self,
        evaluator: Evaluator,
        names: Sequence[str],
        q: Function,
        fluxes: Sequence[Expr],
        time: Constant,
        varying: Varying,
    ) -> None:
        super().__init__(evaluator.faces, names, varying, ufl.as_tensor(list(fluxes)))
        u = stand_in(q)
        self._weights = [fd.Constant(0.0) for _ in fluxes]
        variable = ufl.variable(u)
        total = sum(w * ufl.replace(flux, {q: variable}) for w, flux in zip(self._weights, fluxes, strict=True))
        first = ufl.diff(total, variable)
        plain = [strip_variables(expand_derivatives(field)) for field in (total, first, ufl.diff(first, variable))]
        guarded = [within_domains(field, u, is_slope=derivative > 0) for derivative, field in enumerate(plain)]
        self._has_edges = guarded[0] is not plain[0]
        self._may_jump = may_jump(plain[0], u)
        degree = quadrature_degree(plain[0])
        self._integrators = [
            evaluator.face_integrator(field, degree, u) for field in guarded + plain[: self._has_edges]
        ]
        self.is_linear = not involves(plain[1], u) and not self._may_jump
        self.is_quadratic = is_quadratic(total, variable)
        self._met: list[float] = []  # values at which stages have found a divergence
        self._inputs = Inputs(ufl.as_tensor(list(fluxes)), time, ignore=q)
        self.has_time = self.may_gain_divergence = self._inputs.has_time
        values = internals.data(q)
        self._range = np.inf, -np.inf
        self.cover(np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf))
        if evaluator.faces.cells.is_surface:
            for name, flux in zip(names, fluxes, strict=True):
                TangentField(evaluator, at_value(flux, q, self._probes[-2]), name).require_tangent()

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
            self._defined = np.inf, -np.inf
        if stale := edited or (time_moved and self.has_time):
            self._probe()
        return stale, edited

    def take_parameters(self) -> None:
        self._defined = np.inf, -np.inf
        self._probe()

    def probe_at(self, u: float) -> bool:
        before = self.divergent_modes
        self._met.append(u)
        self._probe()
        if is_known := self.divergent_modes == before:
            self._met.pop()
        return not is_known

    def _probe(self) -> None:
        self.noise_version += 1
        self._crossed, self._enters = np.zeros((2, len(self.faces.boundary)), dtype=bool)
        self._classify([part for parts in self.for_each_member(self._probe_member) for part in parts])
        if not self.is_linear:
            self._enters = self._crossed
        self._inputs.note()

    @property
    def _probes(self) -> Array:
        low, high = np.nan_to_num(self._range, posinf=1, neginf=0)
        inner = low + (high - low or abs(high) or 1.0) * np.linspace(0.137, 0.931, _PROBES)
        if self.is_quadratic:
            return inner
        everything = dict.fromkeys(range(len(self.names)), 1.0)
        further = [
            u for u in (low, high, *self._met) if np.isfinite(self.faces.largest(self._outward(everything, u, 0)))
        ]
        return np.concatenate([further, inner])

    def _probe_member(self) -> list[tuple[int, float, bool]]:
        probes = self._probes
        divergent = []
        for mode, name in enumerate(self.names):
            samples = [self.faces.checked_flux(self._outward({mode: 1}, u, 0), name) for u in probes]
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
        for mode, weight in enumerate(self._weights):
            internals.set_data(weight, weights.get(mode, 0.0))
        return self._integrators[derivative](np.broadcast_to(u, self.faces.count)[self.faces.of_cell])

    def _is_defined(self, mode: int, u: float) -> bool:
        return not anywhere(self.faces.cells.comm, not np.isfinite(self._outward({mode: 1}, u, _AS_WRITTEN)).all())

    def at(self, weights: Weights, u: Numbers, derivative: int = 0, faces: Index = slice(None)) -> Array:
        everywhere = np.full(self.faces.count, self._range[1], dtype=float)
        everywhere[faces] = u
        values = self.faces.mean_flux(self._outward(weights, everywhere, derivative))
        values[self.faces.boundary[~self._crossed]] = 0
        return values[faces]

    def _speeds(self, mode: int, low: float, high: float) -> tuple[Array, Array]:
        return self.joint_speeds({mode: 1}, low, high)

    def joint_speeds(self, weights: Weights, low: float, high: float) -> tuple[Array, Array]:
        samples = np.linspace(low, high, 1 if self.is_linear else _SPEED_SAMPLES)
        slopes = np.array([self.at(weights, u, 1) for u in samples])
        least, greatest = slopes.min(axis=0), slopes.max(axis=0)
        if self._may_jump:
            values = np.array([self.at(weights, u) for u in samples])
            broken = jumps(values, slopes, samples[1] - samples[0])
            broken &= np.ptp(values, axis=0) > NEGLIGIBLE * self.faces.largest(values)
            least[broken] = -np.inf
            greatest[broken] = np.inf
        return least, greatest

    def divergence_rates(self, mode: int, u: Array, parameters: Array) -> Array:
        rates = []
        for values, column in zip(u.T, parameters.T, strict=True):
            with self.varying.set_to(column):
                rates.append(self._extremes(np.array([self._rates(self.at({mode: 1}, value)) for value in values])))
        return np.stack(rates, axis=-1)

    def crossings(self) -> tuple[Array, Array]:
        return self._crossed, self._enters
