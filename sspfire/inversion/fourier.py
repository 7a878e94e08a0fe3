"""The FFT as a PETSc preconditioner: the exact inverse of a matrix that is the same at every point of a torus."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..aliases import Array, Petsc
from ..mesh.cells import Cells
from ..parallel import anywhere, gather


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, int]  # rows, columns
    index: Array  # of each of this rank's vertices, row by row


def find_lattice(cells: Cells) -> Lattice | None:
    """The uniform doubly periodic grid that the vertices of a mesh without walls form, if they do."""
    points, comm = cells.points, cells.comm
    low = gather(comm, points.min(axis=(1, 2), initial=np.inf)).min(axis=0)
    high, spacing = gather(
        comm, [points.max(axis=(1, 2), initial=-np.inf), np.ptp(points, axis=1).max(axis=1, initial=0)]
    ).max(axis=0)
    counts = np.rint((high - low) / spacing).astype(int)
    steps = (points - low[:, None, None]) * (counts / (high - low))[:, None, None]
    column, row = np.rint(steps).astype(int) % counts[:, None, None]
    index = np.zeros(len(cells.vertex_numbers), dtype=int)
    index[cells.vertices] = row * counts[0] + column
    off_grid = np.abs(steps - np.rint(steps)).max(initial=0) > 1e-10
    vertices = max(comm.allgather(cells.vertex_numbers.max(initial=0))) + 1
    misfit = off_grid or vertices != counts.prod() or (index[cells.vertices] != row * counts[0] + column).any()
    return None if anywhere(comm, misfit) else Lattice((counts[1], counts[0]), index)


class FourierSolver:
    """The context of a Python PC. In parallel, each rank transforms whole grids, for its share of the members."""

    def __init__(self, matrix: Petsc, shape: tuple[int, int], owned_index: Array, row_sum: float) -> None:
        """`owned_index` places this rank's rows on the grid, and ascends. A `row_sum` of 0 leaves a constant free."""
        self._comm, self._shape = matrix.comm.tompi4py(), shape
        self._indices = self._comm.allgather(owned_index)
        impulse, response = matrix.createVecs()
        impulse.array[:] = owned_index == 0
        matrix.mult(impulse, response)
        stencil = np.empty(shape)
        stencil.ravel()[np.concatenate(self._indices)] = np.concatenate(self._comm.allgather(response.array_r))
        # 1 - cos, as a squared sine: the long waves' eigenvalues would otherwise lose digits.
        symbol = np.full((shape[0], shape[1] // 2 + 1), max(self._comm.allgather(row_sum)))
        rows, columns = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
        for offset in np.argwhere(stencil):
            down, across = np.where(offset > np.array(shape) // 2, offset - shape, offset)
            symbol -= 2 * stencil[tuple(offset)] * np.sin(np.pi * (down * rows + across * columns)) ** 2
        symbol[0, 0] = symbol[0, 0] or np.inf  # drops the mean
        self._inverse = 1 / symbol

        impulse.array[:] = np.sin(owned_index.astype(float) ** 2)
        matrix.mult(impulse, response)
        self.apply(None, response, impulse)
        expected = response.copy()
        matrix.mult(impulse, response)
        self.is_exact = (response - expected).norm() < 1e-9 * expected.norm()

    def apply(self, pc: Petsc, x: Petsc, y: Petsc) -> None:
        self._solve(x.array_r[None], y.array_w[None])

    def matApply(self, pc: Petsc, x: Petsc, y: Petsc) -> None:
        self._solve(x.getDenseArray(readonly=True).T, y.getDenseArray().T)

    def _solve(self, right: Array, result: Array) -> None:
        """Both are [member, this rank's row]."""
        comm = self._comm
        if comm.size == 1:
            for source, target in zip(right, result, strict=True):
                target[:] = self._solve_grid(source)
            return
        shares = np.diff(len(right) * np.arange(comm.size + 1) // comm.size)
        sent, received = shares * right.shape[1], shares[comm.rank] * np.array([len(index) for index in self._indices])
        buffer, grid = np.empty(received.sum()), np.empty(self._shape[0] * self._shape[1])
        comm.Alltoallv([np.ascontiguousarray(right), sent], [buffer, received])
        parts = np.split(buffer, np.cumsum(received)[:-1])
        for member in range(shares[comm.rank]):
            rows = [part.reshape(shares[comm.rank], -1)[member] for part in parts]
            for index, values in zip(self._indices, rows, strict=True):
                grid[index] = values
            solution = self._solve_grid(grid)
            for index, values in zip(self._indices, rows, strict=True):
                solution.take(index, out=values)
        comm.Alltoallv([buffer, received], [result, sent])

    def _solve_grid(self, values: Array) -> Array:
        spectrum = scipy.fft.rfft2(values.reshape(self._shape))
        spectrum *= self._inverse
        return scipy.fft.irfft2(spectrum, self._shape, overwrite_x=True).ravel()
