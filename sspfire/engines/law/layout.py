"""How the compiled stage orders its cells, and what its vectors hold."""

from typing import NamedTuple

import numpy as np

from ...aliases import Mesh
from ...mesh import internals
from ...mesh.cells import Cells, is_surface
from ...mesh.tiling import Tiles
from ...scheme.grid import grid_places, is_grid, is_upright
from .problem import Problem

_TILE_VALUES = 4096  # with its rings and scratch arrays, a tile then takes about 300 kB
_ROWS = Tiles(_TILE_VALUES, in_rows=True)


class Layout(NamedTuple):
    cells: Cells
    lanes: int  # the members in a vector
    by_rows: bool  # whether stages go through a grid row by row. It never depends on the members or the ranks.


def choose_layout(problem: Problem, members: int, width: int) -> Layout:
    mesh = problem.mesh
    cells = None
    is_plain = not (is_surface(mesh) or problem.limiter.degree or problem.limiter.reads_corners)
    if mesh.ufl_cell().cellname == "quadrilateral" and is_plain:
        cells = Cells(mesh, _ROWS)
        if is_grid(cells):
            if is_upright(cells):
                if not getattr(problem.diffusion, "ufl_shape", ()):
                    return Layout(cells, 1, True)
            elif problem.diffusion is None:  # whose corrections read the corners
                piece, row, column = cells.to_cells(grid_places(cells))
                places = np.array([column + piece * (column.max(initial=0) + 1), row], dtype=float)
                return Layout(Cells(mesh, _ROWS, places), 1, True)
    if _fills_vectors(mesh, members, width):
        return Layout(Cells(mesh, Tiles(_TILE_VALUES // width, in_rows=False)), width, False)
    return Layout(cells or Cells(mesh, _ROWS), 1, False)


def _fills_vectors(mesh: Mesh, members: int, width: int) -> bool:
    """Vectors over cells waste no lane, but must be gathered unless cells lie in rows."""
    heights = internals.data(mesh.coordinates).reshape(-1, mesh.geometric_dimension)[:, -1]
    in_rows = mesh.ufl_cell().cellname == "quadrilateral" and 16 * len(np.unique(heights)) <= len(heights)
    cost_over_cells = 1.3 if all(mesh.comm.allgather(in_rows)) and not is_surface(mesh) else 2
    return -(-members // width) * width < cost_over_cells * members
