"""The engine of every system. It joins a provider of data, a way to run stages, and a way to find CFL numbers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...aliases import Array, Expr, Function, Numbers, Shape
from ...bounds import Keeps, StageCondition, joined_ranges
from ...kernels.algebra import StateKernels
from ...mesh.shapes.overlay import crossed_sides
from ...scheme.watched import Sides, WatchedFaces
from ...systems.balance import BalanceSystem
from ..engine import Engine, Fingerprint
from ..forcing.build import build_forcing
from ..forcing.hyperbolic.data import HyperbolicData
from ..forcing.plan import Plan
from ..observing import ObservationOperator, Sites
from ..observing import cells as observing
from ..observing.formulas import CellFormula
from ..step import Batch
from ..store import Formula
from .backends import choose_backend
from .cfl import MeasuredCfl, PredictedCfl
from .deposits.store import DepositStore
from .diagnostics.fading import Fading
from .diagnostics.slivers import find_sliver
from .diagnostics.smearing import smearing
from .fingerprint import fingerprint
from .hyperbolic.store import ConstrainedStore
from .layers.store import LayeredStore
from .proof import condition
from .step import FiniteVolumeStep, StepContext
from .store import FiniteVolumeStore


class FiniteVolumeEngine(Engine):
    """Runs a system in DG0 or DG1. It has no state of its own that a step could change."""

    is_law = True
    store: FiniteVolumeStore

    def __init__(self, plan: Plan) -> None:
        layout, make_backend = choose_backend(plan)
        self.forcing = forcing = build_forcing(plan, layout.cells, layout.lanes)
        self.scheme = scheme = forcing.scheme
        self.measures_cfl = scheme.system.measures_cfl
        algebra = None if plan.reason else StateKernels(scheme.storage, layout.width)
        if isinstance(forcing.own, HyperbolicData):
            self.store = ConstrainedStore(scheme, plan.problem.unknown, algebra, forcing.own.coefficients.numbers)
        elif plan.problem.mesh.extruded:
            self.store = layered = LayeredStore(scheme, plan.problem.unknown, forcing.own.tide, algebra)
            layered.bed_cells = layered.columns.cells[0] if plan.problem.settles_on_bed else None
        elif isinstance(scheme.system, BalanceSystem) and scheme.system.has_reservoir:
            self.store = ground = DepositStore(scheme, plan.problem.unknown, None, algebra)
            ground.bed_cells, ground.deposit_name = np.arange(scheme.cells.owned), "infiltrated"
        elif shore := forcing.own.shore:
            self.store = stranding = DepositStore(scheme, plan.problem.unknown, forcing.own.tide, algebra)
            stranding.bed_cells = np.unique(shore.cells)
        else:
            self.store = FiniteVolumeStore(scheme, plan.problem.unknown, forcing.own.tide, algebra)
        self._context = StepContext(forcing, self.store, MeasuredCfl() if self.measures_cfl else PredictedCfl())
        self._backend = backend = make_backend(self._context, layout)
        self._known_noise: dict[object, Array] = {}

        self.tableaux = plan.request.tableaux
        self.calendar = forcing.timeline
        self.concerns = forcing.concerns
        self.conventions = forcing.own.conventions
        self.modes = scheme.listed_modes + sum(each.count for each in scheme.eddies)
        self.description = backend.description + forcing.own.description
        self.why_not_local = backend.why_not_local
        self.work = backend.work
        self.sliver = find_sliver(scheme.faces)
        self.breach = self._context.cfl.breach
        self.is_limited = scheme.limiter.is_limited or self.measures_cfl
        self.is_range_only = not (scheme.limiter.has_maximum_principle or self.measures_cfl)
        self.has_doubts = self.measures_cfl or bool(scheme.system.couplings)
        self.cell_faces = scheme.cells.faces_per_cell * sum(scheme.cells.comm.allgather(scheme.cells.owned))
        self.is_sampled = self._context.is_sampled
        self.has_sources = forcing.has_sources
        self.has_time = forcing.has_time
        self.follows_time = forcing.has_time or forcing.changes_by_step

    @property
    def keeps(self) -> Sequence[Keeps]:
        return self.forcing.latest.keeps

    @property
    def is_open(self) -> bool:
        return self.forcing.latest.flow.is_open or self.has_sources

    @property
    def version(self) -> int:
        return self.forcing.version

    @property
    def flow_note(self) -> str | None:
        return self.forcing.own.note

    @property
    def serves_substeps(self) -> bool:
        if self.store.constraints and self.has_sources:  # Only the state before a substep shows why that has failed.
            return False
        return self.measures_cfl or (min(self.keeps) == Keeps.RANGE and not self.has_time)

    @property
    def repeats_steps(self) -> bool:
        is_steady = not (self.follows_time or self.scheme.has_own_drift or self.is_sampled or self.scheme.vertical)
        is_one_call = bool(self.store.algebra) and self.scheme.cells.comm.size == 1
        return is_steady and is_one_call and min(self.keeps) == Keeps.RANGE and not self._context.watched

    @property
    def first_release(self) -> float | None:
        return min(each.start for each in self.scheme.releases.all) if self.scheme.releases else None

    # Steps

    def begin(self, batch: Batch) -> FiniteVolumeStep:
        return self._backend.begin(batch)

    def enter(self, batch: Batch) -> Batch:
        members = len(batch.dS)
        data, doses = self.forcing.for_step(batch)
        if data:
            batch = replace(batch, data=data, indices=np.arange(members))
        if not doses:
            return batch
        state = self.store.take(batch.state, np.arange(members))
        released = np.zeros(batch.ranges.shape[1:])
        for v, cells, changes, masses in doses:
            released[v] += masses
            for member, change in enumerate(changes.T):
                self.scheme.storage.member(state, member)[0][v, cells] += change
        self.begin(replace(batch, dt=0.0)).limit(state, batch.t)
        ranges = self.store.reached(state, batch.ranges, self.store.measure(state, members, batch.ends[0]))
        return replace(batch, state=state, ranges=ranges, released=released)

    def check_data(self, dofs: Array, parameters: Array) -> None:
        self.forcing.own.check_data(dofs, parameters)

    def accept(self, batch: Batch) -> Array:
        self.forcing.hold_over(batch.t, batch.t, 0.0)
        ranges = joined_ranges(batch.ranges, self.forcing.latest.flow.boundary_ranges)
        self.forcing.check_members(batch.state, ranges)
        step = self.begin(replace(batch, ranges=ranges))
        step.admit(batch.state)
        return step.bounds.ranges

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        self.forcing.hold_over(self.forcing.time, self.forcing.time, 0.0)
        return condition(self._context, self.begin, state, ranges, self._known_noise)

    # Data

    def refresh(self, t: float) -> bool:
        return self.forcing.refresh(t)

    def set_time(self, t: float) -> None:
        self.forcing.timeline.set(t)

    def set_parameters(self, parameters: Array) -> None:
        self.forcing.set_parameters(parameters)

    def cover(self, ranges: Array) -> None:
        self.forcing.cover(ranges)

    def require_data(self, start: float, end: float) -> None:
        self.forcing.require(start, end)

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        return self.forcing.cuts(t, dt, full_dt, gap)

    def events(self, start: float, end: float, dt: float) -> list[float]:
        return self.forcing.events(start, end, dt)

    # Warnings

    def smearing(self, state: Array, parameters: Array, dt: float) -> str | None:
        return smearing(self.forcing, state, parameters, dt)

    def fading(self, state: Array, parameters: Array) -> str | None:
        return self._fading.concern(state, parameters) if self.scheme.eddies else None

    def doubt(self, state: Array, parameters: Array) -> str | None:
        return self.forcing.own.doubt(state, parameters)

    @cached_property
    def _fading(self) -> Fading:
        return Fading(self.forcing)

    # Checkpoints, observers and outputs

    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        return fingerprint(self.forcing, marked)

    def watch_sections(self, lines: Sequence[Shape]) -> None:
        if lines:
            sides = [Sides(*crossed_sides(self.scheme.cells, each)) for each in lines]
            self._context.watched = WatchedFaces(self.forcing.own.shore, sides)
        self.sections = len(lines)

    def cell_formula(self, of: Expr | str) -> Formula:
        if isinstance(of, str):
            return self.forcing.own.cell_formula(of)
        return CellFormula(of, self.store.unknown.q, self.scheme.storage, self.forcing.varying)

    def gauge(self, points: Numbers) -> ObservationOperator:
        return observing.gauge(self.scheme.storage, self.store.unknown.q.ufl_shape, points, self.forcing.own.tide)

    def flow_gauge(self, points: Numbers, of: str) -> ObservationOperator:
        return self.forcing.own.gauge(points, of) or super().flow_gauge(points, of)

    def constraint_gauge(self, points: Numbers, constraint: int) -> ObservationOperator:
        of_q = observing.gauge(self.scheme.storage, (self.scheme.storage.variables,), points, None)

        def read(state: Array, members: int) -> Array:
            values = of_q.read(state, members).swapaxes(0, 1)
            return self.store.constraint_at(constraint, values, self.forcing.own_parameters)

        return of_q._replace(read=read)

    def sites(self) -> Sites:
        return self.forcing.own.sites(observing.sites(self.scheme.storage, self.store.volumes_at, *self.store.means))

    def mark_ground(self, member: Function, t: float, parameters: Array, water: Callable[[], Function]) -> None:
        self.forcing.own.mark_ground(member, t, parameters, water)

    def derived_field(self, member: Function, name: str) -> Function | None:
        return self.forcing.own.derived_field(member, name)

    def derived_fields(self, member: Callable[[], Function]) -> dict[str, Function]:
        return self.forcing.own.derived_fields(member)
