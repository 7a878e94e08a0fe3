"""A conservation law's stage as one compiled kernel, for all members at once."""

import numpy as np

from ...aliases import Array, Function, Mesh
from ...fields.terms.separated_flux import SeparatedFlux
from ...fields.terms.source import SeparatedSource
from ...kernels.algebra import Algebra
from ...kernels.build import vector_width
from ...kernels.stage import Kernel, Physics
from ...kernels.step_data import StepData
from ...mesh import internals
from ...mesh.cells import is_surface
from ...parallel import together
from ...scheme.storage import Storage
from ..engine import Step, Terms
from ..watch import Watch
from .engine import MeshEngine
from .model import Model
from .plan import Plan
from .step import MeshStep
from .store import MeshStore

_TILE_VALUES = 4096  # with its rings and scratch arrays, a tile then takes about 300 kB


class CompiledEngine(MeshEngine):
    def __init__(self, plan: Plan, members: int) -> None:
        problem = plan.problem
        comm = problem.mesh.comm
        with together(comm):
            width = vector_width()
        width = min(comm.allgather(width))
        lanes = _lanes(problem.mesh, members, width)
        # A vector that runs over cells must be gathered at the end of a row, so it wants long rows.
        model = Model(plan, (_TILE_VALUES // lanes, 1.4 if lanes > 1 else 12.0), lanes)
        super().__init__(model, f"compiled, with vectors over {'members' if lanes == width else 'cells'}")
        flux, source = model.flux, model.source
        assert isinstance(flux, SeparatedFlux) and isinstance(source, SeparatedSource | None)
        scheme = model.limiter, problem.scheme.riemann, bool(model.flow), model.ignores_divergence
        algebra = Algebra(model.storage, width)
        self._kernel = Kernel(algebra, model.stencil, Physics(flux, source, model.diffusion, *scheme))
        self.store = _CompiledStore(problem.q, model.storage, algebra)
        self.work = self._kernel.work
        self._data: StepData | None = None

    def begin(self, dS: Array, watch: Watch) -> Step:
        if self._data is None or self._data.members < len(dS):
            self._data = StepData(self._kernel, *dS.shape)
        # That for all members is kept. A retry makes its own.
        data = self._data if self._data.members == len(dS) else StepData(self._kernel, *dS.shape)
        return _CompiledStep(self.model, self._kernel.algebra, data, dS, watch)


def _lanes(mesh: Mesh, members: int, width: int) -> int:
    """The members in a vector. Vectors over cells waste no lane, but must be gathered unless cells lie in rows."""
    heights = internals.data(mesh.coordinates).reshape(-1, mesh.geometric_dimension)[:, -1]
    in_rows = mesh.ufl_cell().cellname == "quadrilateral" and 16 * len(np.unique(heights)) <= len(heights)
    cost_over_cells = 1.3 if all(mesh.comm.allgather(in_rows)) and not is_surface(mesh) else 2
    return width if -(-members // width) * width < cost_over_cells * members else 1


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
    def __init__(self, model: Model, algebra: Algebra, data: StepData, dS: Array, watch: Watch) -> None:
        super().__init__(model, dS, watch)
        self._algebra, self._data = algebra, data
        data.start(dS, watch.parameters)
        self._load_data()

    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        if self.prepare(source, t):
            self._load_data()
        model, watch = self.model, self.watch
        if model.flow and dt:
            model.flow.write_face_fluxes(self._algebra, source, len(self.dS), self._data.by_member[0])
        self._data.euler(out, source, terms, dt, noise)
        if model.is_open:
            self.account(out, source, terms, self._data.take_budget())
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

    def _load_data(self) -> None:
        watch, model = self.watch, self.model
        low, high = watch.reachable
        by_member = {"low": low, "high": high, "tolerance": watch.stage_tolerance}
        if model.source:
            by_member["floor"], by_member["ceiling"] = self.source_interval
        flags = {"is_divergent": model.keeps != "range", "is_open": model.is_crossed, "checks_locally": watch.locally}
        self._data.load(by_member, **flags)
