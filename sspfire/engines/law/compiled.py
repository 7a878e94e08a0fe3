"""A conservation law's stage as one compiled kernel, for all members at once."""

import numpy as np

from ...aliases import Array, Function, Mesh
from ...fields.separated_flux import SeparatedFlux
from ...kernels.algebra import Algebra
from ...kernels.build import vector_width
from ...kernels.stage import Kernel, StepData
from ...mesh import internals
from ...parallel import together
from ...scheme.storage import Storage
from ..engine import Step, Terms
from ..watch import Watch
from .engine import MeshEngine, MeshStep
from .model import Model
from .problem import Problem
from .store import MeshStore

_TILE_VALUES = 4096  # with its rings and scratch arrays, a tile then takes about 300 kB


class CompiledEngine(MeshEngine):
    def __init__(self, problem: Problem, members: int) -> None:
        comm = problem.mesh.comm
        with together(comm):
            width = vector_width()
        width = min(comm.allgather(width))
        lanes = _lanes(problem.mesh, members, width)
        # A vector that runs over cells must be gathered at the end of a row, so it wants long rows.
        model = Model(problem, (_TILE_VALUES // lanes, 1.4 if lanes > 1 else 12.0), lanes)
        super().__init__(model, f"compiled, with vectors over {'members' if lanes == width else 'cells'}")
        assert isinstance(model.flux, SeparatedFlux)
        algebra = Algebra(model.storage, width)
        self._kernel = Kernel(
            algebra, model.stencil, model.flux, model.limiter, problem.scheme.riemann, bool(model.flow)
        )
        self.store = _CompiledStore(problem.q, model.storage, algebra)
        self.work = self._kernel.work

    def begin(self, dS: Array, watch: Watch) -> Step:
        return _CompiledStep(self.model, self._kernel, dS, watch)


def _lanes(mesh: Mesh, members: int, width: int) -> int:
    """The members in a vector. Vectors over cells waste no lane, but must be gathered unless cells lie in rows."""
    heights = internals.data(mesh.coordinates).reshape(-1, mesh.geometric_dimension)[:, -1]
    in_rows = mesh.ufl_cell().cellname == "quadrilateral" and 16 * len(np.unique(heights)) <= len(heights)
    cost_over_cells = 1.3 if all(mesh.comm.allgather(in_rows)) else 2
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
    def __init__(self, model: Model, kernel: Kernel, dS: Array, watch: Watch) -> None:
        super().__init__(model, dS, watch)
        self._kernel, self._data = kernel, StepData(kernel, dS)
        self._load_data()

    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        if self.prepare(source, t):
            self._load_data()
        kernel, model, watch = self._kernel, self.model, self.watch
        if model.flow and dt:
            model.flow.write_face_fluxes(kernel.algebra, source, len(self.dS), kernel.own_flows)
        if breach := self._data.euler(out, source, terms, dt, noise):
            watch.excess[:], watch.dof[:] = breach[0], model.storage.dofs[0, breach[1]]

    def combine(self, out: Array, source: Array, terms: Terms) -> None:
        self._kernel.algebra.combine(out, source, terms)

    def limit(self, state: Array, t: float) -> None:
        if self.model.limiter.acts_on_stages:
            self.model.storage.exchange(state, slice(0, 1))
            self._data.limit(state)

    def _load_data(self) -> None:
        watch = self.watch
        self._data.load(watch.reachable, watch.stage_tolerance, self.model.keeps != "range", watch.locally)
