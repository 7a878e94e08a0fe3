"""Meshes whose vertices are evenly spaced in a box, a channel or a torus."""

from dataclasses import dataclass

import numpy as np

from ..aliases import Array
from ..mesh.cells import Cells
from ..parallel import anywhere, gather


@dataclass(frozen=True)
class Lattice:
    """The vertices that are on no wall."""

    shape: tuple[int, int]  # rows, columns
    wraps: tuple[bool, bool]  # whether the rows, and the columns, follow each other periodically
    index: Array  # of each of this rank's vertices, row by row, or -1 on a wall

    @property
    def islands(self) -> int:
        """A channel's second wall is one."""
        return int(sum(self.wraps) == 1)


def find_lattice(cells: Cells, is_water: Array) -> Lattice | None:
    points, comm = cells.points[::-1], cells.comm
    low = gather(comm, points.min(axis=(1, 2), initial=np.inf)).min(axis=0)
    ends = [points.max(axis=(1, 2), initial=-np.inf), np.ptp(points, axis=1).max(axis=1, initial=0)]
    high, spacing = gather(comm, ends).max(axis=0)
    counts = np.rint((high - low) / spacing).astype(int)
    steps = (points - low[:, None, None]) * (counts / (high - low))[:, None, None]
    whole, is_wet = np.rint(steps).astype(int), is_water[cells.vertices]
    wraps = np.array([anywhere(comm, (is_wet & (axis == 0)).any()) for axis in whole])
    shape = counts - ~wraps
    row, column = whole % counts[:, None, None] - ~wraps[:, None, None]
    at_corners = np.where((row < 0) | (column < 0), -1, row * shape[1] + column)
    index = np.zeros(len(cells.vertex_numbers), dtype=int)
    index[cells.vertices] = at_corners
    vertices = max(comm.allgather(cells.vertex_numbers.max(initial=0))) + 1
    misfit = np.abs(steps - whole).max(initial=0) > 1e-10 or vertices != (counts + ~wraps).prod() or shape.min() < 3
    misfit = (
        misfit or (index[cells.vertices] != at_corners).any() or ((at_corners >= 0) != is_wet)[:, : cells.owned].any()
    )
    return None if anywhere(comm, misfit) else Lattice((shape[0], shape[1]), (wraps[0], wraps[1]), index)
