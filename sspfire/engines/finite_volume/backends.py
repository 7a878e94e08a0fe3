"""Choose how stages run: as a compiled kernel in some layout of the members, or in NumPy."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...aliases import Mesh
from ...kernels.build import vector_width
from ...mesh import internals
from ...mesh.cells import Cells, is_surface
from ...mesh.tiling import Tiles
from ...parallel import together
from ...scheme.grid import grid_places, is_grid, is_upright
from ...systems.balance import BalanceSystem
from ...systems.hyperbolic import Hyperbolic
from ..forcing.plan import Plan, Problem
from ..step import Batch
from .by_numpy import NumPyBackend
from .compiled import CompiledBackend, Layout
from .forms import FormsBackend
from .hyperbolic.by_numpy import HyperbolicBackend
from .step import FiniteVolumeStep, StepContext

_TILE_VALUES = 4096  # With its rings and scratch arrays, a tile of a scalar then takes about 300 kB.
_BALANCE_TILE_VALUES = 2048  # A tile of shallow water then takes under 1 MB.
_SOLID_TILE_VALUES = 2**15  # In three dimensions, the rings round a smaller tile would cost more than the tile.
_ROWS = Tiles(_TILE_VALUES, in_rows=True)
# The cost of a member in vectors over cells, relative to one in vectors over members.
_COST_IN_ROWS, _COST_OF_GATHERING = 1.3, 2


class Backend(Protocol):
    """One way to run the stages."""

    description: str  # for the report
    why_not_local: str | None
    work: int  # the values that a stage needs for each member, beside the state

    def begin(self, batch: Batch) -> FiniteVolumeStep: ...


_IN_NUMPY: dict[type, Callable[[StepContext, str | None], Backend]] = {
    BalanceSystem: NumPyBackend,
    Hyperbolic: HyperbolicBackend,
}


def choose_backend(plan: Plan) -> tuple[Layout, Callable[[StepContext, Layout], Backend]]:
    """Return the layout of the states, and what makes the backend once the data are known."""
    problem = plan.problem
    if plan.reason:
        kind = next((each for base, each in _IN_NUMPY.items() if isinstance(problem.system, base)), FormsBackend)
        return Layout(Cells(problem.mesh), lanes=1, width=1), lambda context, _: kind(context, plan.reason)
    with together(problem.mesh.comm):
        width = vector_width()
    width = min(problem.mesh.comm.allgather(width))
    return _compiled_layout(problem, plan.request.members, width), CompiledBackend


def _compiled_layout(problem: Problem, members: int, width: int) -> Layout:
    """Return the fastest layout. Whether stages go row by row does not depend on the members or the ranks."""
    mesh = problem.mesh
    if mesh.topological_dimension == 3:
        lanes = width if _fills_vectors(members, width, _COST_OF_GATHERING) else 1
        return Layout(Cells(mesh, Tiles(_SOLID_TILE_VALUES // lanes, in_rows=False)), lanes, width)
    if problem.system.measures_cfl:
        lanes = width if _fills_vectors(members, width, _COST_OF_GATHERING) else 1
        return Layout(Cells(mesh, Tiles(_BALANCE_TILE_VALUES // lanes, in_rows=lanes == 1)), lanes, width)
    cells = None
    is_plain = not (is_surface(mesh) or problem.limiter.degree or problem.limiter.reads_corners)
    if mesh.ufl_cell().cellname == "quadrilateral" and is_plain:
        cells = Cells(mesh, _ROWS)
        if is_grid(cells):
            if is_upright(cells):
                if not any(each.ufl_shape for each in problem.diffusions.values()):
                    return Layout(cells, 1, width, by_rows=True)
            elif not problem.diffusions:  # whose corrections read the corners
                piece, row, column = cells.to_cells(grid_places(cells))
                places = np.array([column + piece * (column.max(initial=0) + 1), row], dtype=float)
                return Layout(Cells(mesh, _ROWS, places), 1, width, by_rows=True)
    if _fills_vectors(members, width, _COST_IN_ROWS if _lies_in_rows(mesh) else _COST_OF_GATHERING):
        return Layout(Cells(mesh, Tiles(_TILE_VALUES // width, in_rows=False)), width, width)
    return Layout(cells or Cells(mesh, _ROWS), 1, width)


def _fills_vectors(members: int, width: int, cost_over_cells: float) -> bool:
    """Return whether vectors over members waste less in their empty lanes than vectors over cells would cost."""
    return -(-members // width) * width < cost_over_cells * members


def _lies_in_rows(mesh: Mesh) -> bool:
    """Return whether cells lie in rows, so that vectors over cells need no gathering."""
    heights = internals.data(mesh.coordinates).reshape(-1, mesh.geometric_dimension)[:, -1]
    in_rows = mesh.ufl_cell().cellname == "quadrilateral" and 16 * len(np.unique(heights)) <= len(heights)
    return all(mesh.comm.allgather(in_rows)) and not is_surface(mesh)
