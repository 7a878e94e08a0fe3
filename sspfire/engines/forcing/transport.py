"""The data of a conservation system: the flow that carries it, its weight, and its values on the boundary."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import ufl

from ...aliases import Array, Function, Json, Numbers
from ...bounds import Interval, Keeps, hull
from ...fields.boundary import BoundaryValues, Inflow, Tagged
from ...fields.evaluator import Evaluator
from ...fields.terms.coefficients import weigh
from ...fields.terms.flux import Flux
from ...kernels.stage import Kernel
from ...mesh import internals
from ...mesh.faces import NEGLIGIBLE
from ...parallel import anywhere
from ...scheme.discretisation import Discretisation, FlowData, Volumes
from ...scheme.fluxes.upwind import Upwind
from ...scheme.stencil import Stencil
from ...scheme.storage import Storage
from ...scheme.watched import Sides
from ...systems.system import ConservationSystem
from ..engine import Fingerprint
from ..observing import ObservationOperator
from .flows import FlowSetting, flow_of
from .plan import Plan
from .system_data import SmearedField, SystemData

Given = TypeVar("Given")
Made = TypeVar("Made")
PROBES = (0.3, 0.7)  # the values of q at which a fingerprint samples an equation


class TransportData(SystemData):
    """The flow and the boundary of ConservationLaw, Transport and the vortical flows."""

    flux: Flux

    def __init__(self, plan: Plan, evaluator: Evaluator, lanes: int) -> None:
        self._problem = problem = plan.problem
        self.system = system = problem.system
        self._cells, self._faces = cells, faces = evaluator.cells, evaluator.faces
        self._concerns = evaluator.concerns
        self.weight = ufl.as_ufl(1 if problem.has_tide else problem.weight)  # A tide's is constant in each cell.
        if self.weight != 1 or cells.is_curved:
            weigh(evaluator, self.weight, problem.limiter.degree)
        self._volumes = Volumes(cells.volume)
        nothing: list[Tagged] = [[]] * len(system.variables)
        inflows = problem.inflows or nothing
        self.inflows = _shared(lambda each: Inflow(evaluator, each + problem.walls, "inflow"), inflows)
        self.fixed = _shared(lambda each: BoundaryValues(evaluator, each, "fixed"), problem.fixed or nothing)
        faces.walls = np.unique(np.concatenate([each.walls for each in self.inflows]))
        self.stencil = Stencil(cells, np.any([each.is_given for each in self.inflows], axis=0))
        beds = internals.owned_cells(problem.mesh) * problem.settles_on_bed
        coast = BoundaryValues(evaluator, problem.coast, "walls").walls if problem.coast else faces.walls[:0]
        if problem.strands:
            self.shore = Sides(*faces.cell_and_face(coast), np.ones(len(coast)))
            beds = len(np.unique(self.shore.cells))
        self.storage = Storage(problem.unknown.function_space(), cells, self.stencil.slots, lanes, beds)

        self.flow = flow = flow_of(FlowSetting(faces, self.storage, self.inflows, coast), plan, evaluator)
        self.flux, self.tide, self.waves, self.translation = flow.flux, flow.tide, flow.waves, flow.translation
        self.has_own_drift, self.changes_by_step = flow.has_own_drift, flow.changes_by_step
        self.description, self.why_not_local = flow.description, flow.why_not_local
        self.numerical_flux = Upwind() if self.flux.is_linear and system.is_scalar else problem.numerical_flux
        self._face_data = (
            [*system.face_data(faces.normals)]
            if isinstance(system, ConservationSystem) and not system.is_scalar
            else []
        )
        self._is_crossed = not system.is_scalar and anywhere(cells.comm, len(faces.boundary))
        self.listed_modes = self.flux.modes + problem.source_modes
        self.parts = [*flow.parts, *(self.inflows if problem.inflows else ()), *(self.fixed if problem.fixed else ())]

    def flow_data(self, changed: Sequence[object]) -> FlowData:
        flux, problem = self.flux, self._problem
        ignores_divergence = problem.divergence == "ignore"
        if flux in changed:
            crossed, self._enters = self._crossings()
            if flux.removed[0] and (concern := self.flow.concern):
                self._concerns["removed"] = concern
            self._is_crossed = self._is_crossed or anywhere(self._cells.comm, crossed.any())
            self._check_crossings()
        if stale := [each for each in dict.fromkeys(self.inflows) if flux in changed or each in changed]:
            for inflow in stale:
                inflow.activate(self._enters)
            self._ghost_values = np.array(_shared(self._ghosts_of, self.inflows))
        ranges = [hull(inflow.range, fixed.range) for inflow, fixed in zip(self.inflows, self.fixed, strict=True)]
        is_driven = bool(self.system.couplings or self.system.induced)
        is_plain = self.numerical_flux.is_upwind and flux.keeps == Keeps.RANGE
        return FlowData(
            volumes=self._volumes,
            boundary_ranges=np.transpose(ranges)[..., None],
            is_crossed=self._is_crossed,
            is_open=self._is_crossed or ignores_divergence or bool(problem.fixed) or is_driven or problem.deposits,
            keeps=Keeps.RANGE if ignores_divergence else flux.keeps,
            face_fluxes=[term.values for term in flux.terms],
            face_data=[*self._face_data, *self.flow.coupling_fields],
            translations=self.translation.fields if self.translation else (),
            ghost_values=self._ghost_values,
            counts_inflow=problem.limiter.counts_inflow and not is_plain,
            counts_convergence=ignores_divergence and flux.keeps != Keeps.RANGE,
        )

    def enter(self, start: float, end: float, dt: float) -> Sequence[object]:
        if not self.changes_by_step:
            return ()
        self._volumes = self.flow.enter(start, end, dt)
        return [self.flux]

    def foreseen_ranges(self, parameters: Array) -> list[Interval]:
        may_turn = self.changes_by_step or any(part.has_time for part in self.flow.parts)
        pairs = zip(self.inflows, self.fixed, strict=True)
        return [hull(inflow.whole_range if may_turn else inflow.range, fixed.range) for inflow, fixed in pairs]

    def boundary_has_time(self, v: int) -> bool:
        return self.inflows[v].has_time or self.fixed[v].has_time

    def attach(self, kernel: Kernel) -> None:
        self.flow.attach(kernel)

    def check_ranges(self, ranges: Array) -> None:
        if self.flux.has_edges:
            self.flux.require_defined(ranges)

    def check_members(self, state: Array, ranges: Array) -> None:
        """Refuse new members that would flow in where the boundary gives no value.

        Where a nonlinear flux points inward depends on q, so look at the values that the boundary has now.
        """
        flux, faces = self.flux, self._faces
        if flux.is_linear or not self._is_crossed:
            return
        low, high = ranges[0].min(), ranges[1].max()
        cell, _ = faces.cell_and_face(faces.boundary)
        means = np.vstack([self.storage.member(state, member)[0][:, cell] for member in range(ranges.shape[2])])
        for mode, name in enumerate(flux.names):
            small = NEGLIGIBLE * faces.largest(np.nan_to_num(flux.speeds(mode, low, high), posinf=0, neginf=0))
            ends = (partial(flux.at, {mode: 1}, u, 1, faces.boundary) for u in (means.min(0), means.max(0)))
            speeds = np.array([speed for at_end in ends for speed in flux.for_each_member(at_end)])
            self._require_inflow((np.abs(speeds) if mode else -speeds).max(axis=0) > small, name)

    @property
    def note(self) -> str | None:
        return self.flow.note

    def coast(self) -> Array:
        """Return the walls that the user has named, or else wherever the flow does not cross the boundary."""
        crossed, _ = self.flux.crossings()
        return self._faces.walls if self._problem.walls else self._faces.boundary[~crossed]

    def gauge(self, points: Numbers, of: str) -> ObservationOperator | None:
        return self.flow.gauge(points, of)

    def doubt(self, state: Array, parameters: Array) -> str | None:
        return self.flow.doubt(state, parameters.shape[1])

    def derived_field(self, member: Function, name: str) -> Function | None:
        return self.flow.derived_field(member, name)

    def derived_fields(self, member: Callable[[], Function]) -> dict[str, Function]:
        return self.flow.derived_fields(member)

    def smeared_fields(
        self, scheme: Discretisation, state: Array, parameters: Array, dt: float
    ) -> Iterator[SmearedField]:
        """Yield each variable of the first member, with the volumes that a step moves.

        A nonlinear flux has another speed on each side of a face. The drift counts with the faster and the noise with
        the slower, since a shock rightly loses variance.
        """
        if not self.system.is_scalar:
            return
        variables = self.storage.member(state, 0).swapaxes(0, 1)
        # Only a lone variable can have a flux that is not linear, so all in one layer move alike.
        sides: list[Numbers] = [0.0] if self.flux.is_linear else list(variables[0, 0, self._faces.cells_beside])
        of_eddies = sum(each.sums(2, parameters[:, None]) for each in scheme.eddies)
        moved = []
        with self.flux.varying.set_to(parameters):
            for layer, own_drift in enumerate(self.flow.own_flow(state[:1], parameters[:, None]).drift[:, 0]):
                flux = self.flux.in_layer(layer)
                drifts = [np.abs(own_drift + flux.at({0: 1}, u, 1)) for u in sides]
                modes = range(1, flux.modes + 1)
                variances = [sum((flux.at({mode: 1}, u, 1) ** 2 for mode in modes), 0 * drifts[0]) for u in sides]
                moved.append((dt * np.max(drifts, axis=0), dt * (np.min(variances, axis=0) + of_eddies)))
        for v, values in enumerate(variables):
            yield SmearedField(values, *moved[self.system.layer_of(v)])

    def fingerprint(self, scheme: Discretisation, column: Array, weights: list[Array]) -> Fingerprint:
        problem, owned = self._problem, self._cells.owned
        in_cells, sizes, signs = weights
        of_flow = self.flow.fingerprint(weights)
        sums: dict[str, Numbers] = {}
        for mode, name in enumerate(problem.names):
            fluxes = (self.flux.in_layer(k).at({mode: 1}, u) for k in range(self.system.layers) for u in PROBES)
            sums[name if mode else "The drift"] = [[np.abs(H) @ sizes, H @ signs] for H in fluxes]
        for name, given, made in (("The inflow", problem.inflows, self.inflows), ("fixed", problem.fixed, self.fixed)):
            for v, values in ((v, made[v]) for v, tagged in enumerate(given) if tagged):
                mine = values.values[:, np.nonzero(values.is_given)[1] < owned]
                sums[name + self.system.whose(v)] = [np.abs(mine).sum(), mine.sum()]
        if self._volumes.start is not self._cells.area:
            sums["The weight"] = [self._volumes.start[:owned] @ in_cells]
        if self._face_data:
            sums["The law"] = np.abs(self._face_data) @ sizes
        settings: dict[str, Json] = {
            "limiter": problem.limiter.name,
            "Riemann solver": problem.numerical_flux.name,
            **of_flow.settings,
        }
        if problem.choice_of_current:
            settings["number of currents"] = problem.choice_of_current[1]
        if problem.divergence in ("remove", "ignore"):
            settings["treatment of divergence"] = problem.divergence
        return Fingerprint(settings, {name: np.asarray(each) for name, each in sums.items()} | of_flow.samples)

    def corrected_samples(self, scheme: Discretisation) -> list[str]:
        """Return the samples that checkpoint formats 1 and 2, which had only one variable, took wrongly."""
        if self.storage.variables > 1:
            return []
        source = scheme.sources.get(0)
        is_refined = {"The inflow": self.inflows[0].is_refined.any(), "fixed": self.fixed[0].is_refined.any()}
        names = [name for name in is_refined if is_refined[name]]
        if self._problem.divergence == "remove" and (self._cells.has_weight or self._is_crossed or self.flux.has_time):
            names += ["The drift", *self._problem.names[1:]]
        return [*names, *(source.names if source and source.is_refined else ())]

    def _crossings(self) -> tuple[Array, Array]:
        """Return for each boundary face whether anything crosses it, and whether anything may come in."""
        return self.flux.crossings()

    def _check_crossings(self) -> None:
        if self.flux.is_linear and self._is_crossed:
            self._require_inflow(self._enters, "The velocity or the noise")

    def _require_inflow(self, enters: Array, name: str) -> None:
        distinct = dict.fromkeys(self.inflows)
        for inflow in distinct:
            inflow.require(enters, name, self.system.whose(self.inflows.index(inflow)) if len(distinct) > 1 else "")

    def _ghosts_of(self, inflow: Inflow) -> Array:
        """Return one variable's values [component, ghost], with NaN where nothing flows in."""
        is_its = inflow.is_given[self.stencil.ghost_face, self.stencil.ghost_cell]
        values = np.zeros((self.storage.components, is_its.sum()))
        values[0] = inflow.means
        if self.storage.degree:
            corners = 1 + self._cells.reference.face_corners[:, self.stencil.ghost_face[is_its]]
            np.put_along_axis(values, corners, inflow.values - values[0], axis=0)
        ghosts = np.full((len(values), len(is_its)), np.nan)
        ghosts[:, is_its] = np.where(inflow.is_active, values, np.nan)
        return ghosts


def _shared(make: Callable[[Given], Made], given: Sequence[Given]) -> list[Made]:
    """Return what is made of each entry. Variables that are given one object share what is made of it."""
    made = {key: make(each) for key, each in {id(each): each for each in given}.items()}
    return [made[id(each)] for each in given]
