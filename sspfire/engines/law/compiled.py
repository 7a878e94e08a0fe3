"""A conservation law's stage as one compiled kernel, for all members at once."""

import weakref

import numpy as np

from ...aliases import Array, Mesh, Numbers
from ...bounds import CFL_ROUNDING, Keeps
from ...kernels.algebra import Algebra
from ...kernels.build import vector_width
from ...kernels.cfl import CflKernel
from ...kernels.local import LOCAL_METHOD, LocalKernel, levels_for
from ...kernels.stage import Kernel
from ...kernels.step_data import StepData
from ...mesh import internals
from ...mesh.cells import Cells, is_surface
from ...mesh.tiling import Tiles
from ...methods.method import Recipe
from ...methods.program import Instruction
from ...parallel import gather, overall, together
from ...scheme.grid import grid_places, is_grid, is_upright
from ..passage import Passage
from ..step import Batch, Register, Step
from .engine import LawEngine
from .plan import Plan, Problem
from .step import LawStep

_REMEMBERED = 64
_TILE_VALUES = 4096  # with its rings and scratch arrays, a tile then takes about 300 kB
_ROWS = Tiles(_TILE_VALUES, in_rows=True)


class CompiledEngine(LawEngine):
    """Holds the kernels of a law whose terms all separate."""

    def __init__(self, plan: Plan) -> None:
        comm = plan.problem.mesh.comm
        with together(comm):
            width = vector_width()
        width = min(comm.allgather(width))
        cells, lanes, by_rows = choose_layout(plan.problem, plan.request.members, width)
        super().__init__(plan, cells, lanes)
        by_rows = by_rows and not any(each.is_corrected for each in self.diffusions.values())
        vectors = "along the rows of a grid" if by_rows else "over members" if lanes == width else "over cells"
        self.description = f"compiled, with vectors {vectors}{self.flow.description}"
        self._kernel = Kernel(Algebra(self.storage, width), self, plan.request.recipe.program, by_rows)
        self.store = self.stored(self._kernel.algebra)
        self.work = self._kernel.work
        self.flow.attach(self._kernel)
        self.why_not_local = self.flow.why_not_local or ("the data depend on time" if self.has_time else None)
        self.cfl_kernel = CflKernel(self._kernel) if plan.request.substeps else None
        is_local = plan.request.substeps == "local" and not self.why_not_local
        self.local_kernel = LocalKernel(self._kernel) if is_local else None
        self._data: dict[int, StepData] = {}  # by the number of members
        self._slopes: dict[object, Array] = {}

    @property
    def repeats_steps(self) -> bool:
        is_steady = not (self.follows_time or self.has_own_drift or self.is_sampled)
        return is_steady and self.cells.comm.size == 1 and min(self.keeps) == Keeps.RANGE

    def begin(self, batch: Batch) -> Step:
        members = len(batch.dS)
        if members not in self._data:
            most = max(self._data, default=0)
            larger = self._data[most] if most > members else None
            if not larger or len(self._data) > _REMEMBERED:
                self._data = {most: larger} if larger else {}
            self._data[members] = StepData(self._kernel, members, self.listed_modes, larger)
        return CompiledStep(self, batch, self._data[members])

    def slopes(self, ranges: Array, parameters: Array) -> Array:
        """[shape, least or greatest, member] of the flux's phi, and then of the sources'."""
        if self._kernel.flux.is_plain and not self.sources:
            return np.ones((1, 2, 1))
        separations = [self._kernel.flux, *(each.separation for each in self._kernel.sources.values())]
        columns = np.vstack([*overall(ranges.swapaxes(0, 1)), *(ranges[:, v] for v in self.sources), parameters]).T
        keys = [(self.version, column.tobytes()) for column in columns]
        if len(self._slopes) > _REMEMBERED * len(keys):
            self._slopes.clear()
        for key, column in zip(keys, columns, strict=True):
            if key not in self._slopes:
                pairs = zip(separations, column[: 2 * len(separations)].reshape(-1, 2), strict=True)
                with self.varying.set_to(column[2 * len(separations) :]):
                    rows = [each.slope_range(j, *ends) for each, ends in pairs for j in range(len(each.shapes))]
                self._slopes[key] = np.reshape(rows, (-1, 2))
        return np.stack([self._slopes[key] for key in keys], axis=-1)


class CompiledStep(LawStep):
    """Hands a step to the kernel: in one call if it can, and otherwise stage by stage."""

    model: CompiledEngine

    def __init__(self, model: CompiledEngine, batch: Batch, data: StepData) -> None:
        super().__init__(model, batch)
        self._data = data
        data.start(batch.dS, batch.parameters, batch.fraction)
        self.load_data()

    @property
    def is_one_call(self) -> bool:
        """Whether nothing has to happen between its stages."""
        model = self.model
        has_pauses = model.has_time or model.has_own_drift or self.batch.checks_cfl or self.watcher
        return model.cells.comm.size == 1 and not has_pauses

    def run(self, registers: list[Register], t: float, length: float, substep: int = 0) -> None:
        if not self.is_one_call:
            return super().run(registers, t, length, substep)
        self.place(substep)
        self._data.run([each.state for each in registers], self.batch.dt)
        registers[self.program.result].budget = registers[0].budget + self._take_findings()

    def repeat(self, states: list[Array], dS: Array) -> Numbers:
        data = self._data
        data.start(dS, self.batch.parameters, 1.0)
        if data.loaded_for() is self:
            data.sum_modes()
        else:
            self.load_data()
        data.run(states, self.batch.dt)
        return self._take_findings()

    def place(self, substep: int) -> None:
        if self.model.changes_volume:
            super().place(substep)
            self._data.place(self.begun, self.extent)

    def update(self, stage: Instruction, registers: list[Register]) -> Numbers:
        self._data.run([each.state for each in registers], self.batch.dt, only=stage.number)
        return self._take_findings()

    def limit(self, state: Array, t: float) -> None:
        if self.model.limiter.acts_on_stages:
            self.model.storage.exchange(state, slice(0, 1))
            self._data.limit(state)

    def cell_by_cell(self, out: Register, passage: Passage) -> Array:
        batch = self.batch
        assert self.model.local_kernel
        self.place(0)
        self.prepare(batch.state, batch.dt, batch.t)
        cfl = self.cell_cfl(batch.state, self.value_ranges(batch.state), batch.dt, 1, LOCAL_METHOD, True)
        levels = levels_for(cfl * (1 - CFL_ROUNDING))
        exposed = list(passage.exposed.values())
        self.model.local_kernel.step(self._data, out.state, batch.state, levels, batch.t, batch.dt, exposed)
        out.budget = self._take_findings()
        self.limit(out.state, batch.t + batch.dt)
        mine = [*np.left_shift(1, levels, dtype=int).sum(axis=0), len(levels)]
        *totals, cells = gather(self.model.cells.comm, mine).sum(axis=0)
        return np.divide(totals, cells)

    def solve_drift(self, state: Array) -> None:
        self.model.flow.write_own_drift(state, len(self.batch.dS), self._data.fields[0])

    def cell_cfl(self, state: Array, values: Array, dt: float, noise: float, recipe: Recipe, by_cell: bool) -> Array:
        assert self.model.cfl_kernel
        slopes = self.model.slopes(values, self.batch.parameters)
        margins = np.array(self.model.margins_of(recipe))
        return self.model.cfl_kernel(self._data, state, slopes, dt, noise, margins, recipe.program.overrun, by_cell)

    def load_data(self) -> None:
        bounds = self.bounds
        self._data.loaded_for = weakref.ref(self)
        rows = dict(zip(("low", "high"), self.trace_interval, strict=True), tolerance=bounds.stage_tolerance)
        if self.model.has_sources or self.model.is_sampled:
            rows |= dict(zip(("floor", "ceiling"), bounds.checked, strict=True), scale=bounds.scale)
        flags = {"is_divergent": self.model.flow_keeps != Keeps.RANGE, "is_open": self.model.is_crossed}
        self._data.load(rows, checks_locally=self.checks_locally, **flags)

    def _take_findings(self) -> Numbers:
        """Returns the budget."""
        if self.model.is_sampled:
            self.bounds.unproved[:] = self._data.unproved()
        if breaches := self._data.breaches():
            self.bounds.breach[:], self.bounds.breach_dof[:] = breaches
        return self._data.take_budget() if self.model.is_open else 0.0


def choose_layout(problem: Problem, members: int, width: int) -> tuple[Cells, int, bool]:
    """The cells, the members in a vector, and whether stages go row by row, which no members or ranks change."""
    mesh = problem.mesh
    cells = None
    is_plain = not (is_surface(mesh) or problem.limiter.degree or problem.limiter.reads_corners)
    if mesh.ufl_cell().cellname == "quadrilateral" and is_plain:
        cells = Cells(mesh, _ROWS)
        if is_grid(cells):
            if is_upright(cells):
                if not any(each.ufl_shape for each in problem.diffusions.values()):
                    return cells, 1, True
            elif not problem.diffusions:  # whose corrections read the corners
                piece, row, column = cells.to_cells(grid_places(cells))
                places = np.array([column + piece * (column.max(initial=0) + 1), row], dtype=float)
                return Cells(mesh, _ROWS, places), 1, True
    if _fills_vectors(mesh, members, width):
        return Cells(mesh, Tiles(_TILE_VALUES // width, in_rows=False)), width, False
    return cells or Cells(mesh, _ROWS), 1, False


def _fills_vectors(mesh: Mesh, members: int, width: int) -> bool:
    """Vectors over cells waste no lane, but must be gathered unless cells lie in rows."""
    heights = internals.data(mesh.coordinates).reshape(-1, mesh.geometric_dimension)[:, -1]
    in_rows = mesh.ufl_cell().cellname == "quadrilateral" and 16 * len(np.unique(heights)) <= len(heights)
    cost_over_cells = 1.3 if all(mesh.comm.allgather(in_rows)) and not is_surface(mesh) else 2
    return -(-members // width) * width < cost_over_cells * members
