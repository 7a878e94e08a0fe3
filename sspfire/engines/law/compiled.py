"""A conservation law's stage as one compiled kernel, for all members at once."""

import numpy as np

from ...aliases import Array, Function
from ...bounds import SHARE_ROUNDING
from ...fields.terms.separated_flux import SeparatedFlux
from ...fields.terms.source import SeparatedSource
from ...kernels.algebra import Algebra
from ...kernels.build import vector_width
from ...kernels.local import LocalKernel
from ...kernels.shares import ShareKernel
from ...kernels.stage import Kernel, Physics
from ...kernels.step_data import StepData
from ...methods.method import recipe_of
from ...methods.program import Program
from ...methods.runge_kutta import SSP22
from ...methods.stability import Margins
from ...parallel import gather, together
from ...scheme.levels import levels_for
from ...scheme.storage import Storage
from ..engine import Step, Terms
from ..watch import Watch
from .engine import MeshEngine
from .layout import choose_layout
from .model import Model
from .plan import Plan
from .shares import value_ranges
from .step import MeshStep
from .store import MeshStore

_REMEMBERED = 64
_LOCAL_METHOD = recipe_of(SSP22())


class CompiledEngine(MeshEngine):
    def __init__(self, plan: Plan, members: int) -> None:
        problem = plan.problem
        comm = problem.mesh.comm
        with together(comm):
            width = vector_width()
        width = min(comm.allgather(width))
        cells, lanes, streams = choose_layout(problem, members, width)
        model = Model(plan, cells, lanes)
        streams = streams and not (model.diffusion and model.diffusion.is_corrected)
        vectors = "along the rows of a grid" if streams else "over members" if lanes == width else "over cells"
        super().__init__(model, f"compiled, with vectors {vectors}")
        flux, source = model.flux, model.source
        assert isinstance(flux, SeparatedFlux) and isinstance(source, SeparatedSource | None)
        scheme = model.limiter, problem.scheme.riemann, bool(model.flow), model.ignores_divergence
        algebra = Algebra(model.storage, width)
        self._kernel = Kernel(algebra, model.stencil, Physics(flux, source, model.diffusion, *scheme), streams)
        self.store = _CompiledStore(problem.q, model.storage, algebra)
        self.work = self._kernel.work
        if model.flow:
            model.flow.follow(algebra, self._kernel.face_order)
        self._data: dict[int, StepData] = {}  # by the number of members
        self._slopes: dict[object, Array] = {}
        if model.flow or model.has_time:
            self.why_not_local = "every stage needs a Poisson solve" if model.flow else "the data depend on time"
        self.share_kernel = ShareKernel(self._kernel) if plan.substeps else None
        self.local_kernel = LocalKernel(self._kernel) if plan.substeps == "local" and not self.why_not_local else None

    def begin(self, dS: Array, watch: Watch) -> Step:
        if len(dS) not in self._data:
            most = max(self._data, default=0)
            larger = self._data[most] if most > len(dS) else None
            if not larger or len(self._data) > _REMEMBERED:
                self._data = {most: larger} if larger else {}
            self._data[len(dS)] = StepData(self._kernel, len(dS), self.modes, larger)
        return _CompiledStep(self, self._kernel.algebra, self._data[len(dS)], dS, watch)

    def slopes(self, ranges: Array, parameters: Array) -> Array:
        """[shape, least or greatest, member] of the flux's phi, and then of the sources'."""
        model, physics, columns = self.model, self._kernel.physics, np.vstack([ranges, parameters])
        separations = [part.separation for part in (physics.flux, physics.source) if part]
        if physics.flux.separation.is_plain and not physics.source:
            return np.ones((1, 2, 1))
        keys = [(model.version, column.tobytes()) for column in columns.T]
        if len(self._slopes) > _REMEMBERED * len(keys):
            self._slopes.clear()
        for key, (low, high, *values) in zip(keys, columns.T, strict=True):
            if key not in self._slopes:
                with model.varying.set_to(np.array(values)):
                    rows = [each.slope_range(j, low, high) for each in separations for j in range(len(each.shapes))]
                self._slopes[key] = np.reshape(rows, (-1, 2))
        return np.stack([self._slopes[key] for key in keys], axis=-1)


class _CompiledStore(MeshStore):
    def __init__(self, q: Function, storage: Storage, algebra: Algebra) -> None:
        super().__init__(q, storage)
        self._algebra = algebra

    def measure(self, state: Array, members: int) -> Array:
        return self._algebra.measure(state, self.storage.to_nodes)[:, :members]

    def span(self, state: Array, members: int) -> Array | None:
        storage = self.storage
        return self._algebra.measure(state, np.eye(storage.cells.corners))[:2, :members] if storage.degree else None


class _CompiledStep(MeshStep):
    def __init__(self, engine: CompiledEngine, algebra: Algebra, data: StepData, dS: Array, watch: Watch) -> None:
        super().__init__(engine.model, dS, watch)
        self._engine, self._algebra, self._data = engine, algebra, data
        data.start(dS, watch.parameters, watch.fraction)
        self.load_data()

    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        self.begin_stage(source, dt, noise, t)
        self._data.euler(out, source, terms, dt, noise)
        self._take_findings(out, source, terms)

    @property
    def is_uninterrupted(self) -> bool:
        model = self.model
        return model.cells.comm.size == 1 and not (model.has_time or model.flow or self.watch.checks_shares)

    def run(self, program: Program, registers: list[Array], dt: float) -> None:
        self.model.surround(registers[0])
        self._data.run(program, registers, dt, self.model.inflow.is_active)
        self._take_findings(registers[program.result], registers[0], ())

    def cell_by_cell(self, out: Array, source: Array, t: float) -> Array:
        model, dt, kernel = self.model, self.watch.dt, self._engine.local_kernel
        assert kernel
        self.prepare(source, t)
        shares = self.cell_shares(source, dt, 1, model.margins_of(_LOCAL_METHOD), by_cell=True)
        levels = levels_for(shares * (1 - SHARE_ROUNDING))
        kernel.step(self._data, out, source, levels, dt, model.inflow.is_active)
        self._take_findings(out, source, ())
        self.limit(out, t + dt)
        *totals, cells = gather(model.cells.comm, [*np.left_shift(1, levels, dtype=int).sum(axis=0), len(levels)]).sum(
            axis=0
        )
        return np.divide(totals, cells)

    def solve_flow(self, source: Array) -> None:
        assert self.model.flow
        self.model.flow.write_face_fluxes(source, len(self.dS), self._data.by_member[0])

    def cell_shares(self, source: Array, dt: float, noise: float, margins: Margins, by_cell: bool) -> Array:
        engine = self._engine
        assert engine.share_kernel
        slopes = engine.slopes(value_ranges(self.model, self.watch, source), self.watch.parameters)
        return engine.share_kernel(self._data, slopes, dt, noise, np.array(margins), by_cell)

    def _take_findings(self, out: Array, source: Array, terms: Terms) -> None:
        model, watch = self.model, self.watch
        if model.is_open:
            self.account(out, source, terms, self._data.take_budget())
        if model.is_sampled:
            watch.exact_share[:] = self._data.exact_shares()
        if breach := self._data.breaches():
            watch.excess[:], watch.dof[:] = breach[0], model.storage.dofs[0, breach[1]]

    def combine(self, out: Array, source: Array, terms: Terms) -> None:
        self._algebra.combine(out, source, terms)
        if self.model.is_open:
            self.account(out, source, terms)

    def limit(self, state: Array, t: float) -> None:
        if self.model.limiter.acts_on_stages:
            self.model.storage.exchange(state, slice(0, 1))
            self._data.limit(state)

    def load_data(self) -> None:
        watch, model = self.watch, self.model
        low, high = watch.reachable
        by_member = {"low": low, "high": high, "tolerance": watch.stage_tolerance}
        if model.source or model.is_sampled:
            (by_member["floor"], by_member["ceiling"]), by_member["scale"] = self.kept_interval, watch.scale
        flags = {"is_divergent": model.keeps != "range", "is_open": model.is_crossed, "checks_locally": watch.locally}
        self._data.load(by_member, **flags)
