"""The exact inverse of a matrix that is the same at every point of a lattice, by Fourier and sine transforms."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..aliases import Array, Petsc
from ..kernels.algebra import TridiagonalSolver
from ..mesh.cells import Cells
from ..parallel import anywhere, extent


@dataclass(frozen=True)
class UniformGrid:
    """The vertices that are on no wall."""

    shape: tuple[int, int]  # rows, columns
    wraps: tuple[bool, bool]  # whether the rows, and the columns, follow each other periodically
    index: Array  # the number of each of this rank's vertices, row by row, or -1 on a wall

    @property
    def islands(self) -> int:
        """A channel's second wall is one."""
        return int(sum(self.wraps) == 1)


def find_lattice(cells: Cells, is_water: Array) -> UniformGrid | None:
    points = cells.points[::-1]
    low, high = extent(cells.comm, points, (1, 2))
    spacing = extent(cells.comm, np.ptp(points, axis=1), 1)[1]
    counts = np.rint((high - low) / spacing).astype(int)
    steps = (points - low[:, None, None]) * (counts / (high - low))[:, None, None]
    whole = np.rint(steps).astype(int)
    is_wet = is_water[cells.vertices]
    wraps = np.array([anywhere(cells.comm, (is_wet & (axis == 0)).any()) for axis in whole])
    shape = counts - ~wraps
    row, column = whole % counts[:, None, None] - ~wraps[:, None, None]
    at_corners = np.where((row < 0) | (column < 0), -1, row * shape[1] + column)
    index = np.zeros(len(cells.vertex_numbers), dtype=int)
    index[cells.vertices] = at_corners
    vertices = max(cells.comm.allgather(cells.vertex_numbers.max(initial=0))) + 1
    misfit = np.abs(steps - whole).max(initial=0) > 1e-10 or vertices != (counts + ~wraps).prod() or shape.min() < 3
    misfit |= (index[cells.vertices] != at_corners).any() or ((at_corners >= 0) != is_wet)[:, : cells.owned].any()
    return None if anywhere(cells.comm, misfit) else UniformGrid((shape[0], shape[1]), (wraps[0], wraps[1]), index)


class Transforms:
    """Solves with one stencil on a lattice."""

    def __init__(self, stencil: Array, row_sum: float, shape: tuple[int, int], wraps: tuple[bool, bool]) -> None:
        """Diagonalise a 3 by 3 stencil. On a torus, a `row_sum` of 0 leaves a constant free, and means are dropped."""
        self._stencil = stencil
        self._shape, self._wraps = shape, wraps
        self._drops_mean = all(wraps) and not row_sum
        self._sweeps: TridiagonalSolver | None = None
        up = np.fft.fftfreq(shape[0]) if wraps[0] else _between_walls(shape[0])
        self._along = np.fft.rfftfreq(shape[1]) if wraps[1] else _between_walls(shape[1])
        # 1 - cos, as a squared sine: the long waves' eigenvalues would otherwise lose digits.
        symbol = np.full((len(up), len(self._along)), row_sum)
        self._level = np.full(len(self._along), row_sum)
        for (row, column), entry in np.ndenumerate(stencil):
            symbol -= 2 * entry * np.sin(np.pi * ((row - 1) * up[:, None] + (column - 1) * self._along)) ** 2
            self._level -= 2 * entry * np.sin(np.pi * (column - 1) * self._along) ** 2
        symbol[0, 0] = np.inf if self._drops_mean else symbol[0, 0]
        self._inverse = 1 / symbol
        self._is_tridiagonal = abs(stencil[0, 2] - stencil[0, 0]) <= 1e-12 * abs(stencil).max()  # or else complex

    def take_root(self, area: float) -> None:
        """Solve with the square root of the operator from now on. `area` is that which belongs to each vertex."""
        self._inverse = np.sqrt(self._inverse / area)
        self._is_tridiagonal = False

    def use_sweeps(self, width: int) -> None:
        """Solve the columns in C once the rows are transformed. They are tridiagonal, so that beats a transform."""
        west, middle, east = self._stencil[0]
        if self._is_tridiagonal:
            coupling = -middle - (east + west) * np.cos(2 * np.pi * self._along)
            level, coupling = np.repeat([self._level, coupling], 1 + self._wraps[1], axis=1)  # real and imaginary
            self._sweeps = TridiagonalSolver(level, coupling, self._shape[0], self._wraps[0], width)

    def solve(self, right: Array, result: Array) -> None:
        """Solve for `result`. It and the right side are [member, vertex]."""
        right, result = right.reshape(-1, *self._shape), result.reshape(-1, *self._shape)
        waves = np.fft.rfft(right) if self._wraps[1] else scipy.fft.dst(right, 1)
        if self._sweeps:
            self._drop_mean(waves)
            self._sweeps.solve(waves.view(float))
            self._drop_mean(waves)
        else:
            waves = self._by_transform(waves)
        if self._wraps[1]:
            np.fft.irfft(waves, self._shape[1], out=result)
        else:
            result[:] = scipy.fft.idst(waves, 1, overwrite_x=True)

    def _drop_mean(self, waves: Array) -> None:
        if self._drops_mean:  # summed in one order, however many members there are
            waves[..., 0] -= waves[..., 0].cumsum(axis=1)[:, -1:] / self._shape[0]

    def _by_transform(self, waves: Array) -> Array:
        if not self._wraps[0]:
            return scipy.fft.idst(scipy.fft.dst(waves, 1, axis=1) * self._inverse, 1, axis=1)
        solved = scipy.fft.ifft(scipy.fft.fft(waves, axis=1) * self._inverse, axis=1)
        return solved if self._wraps[1] else solved.real


def _between_walls(count: int) -> Array:
    """Return the frequencies of the sines."""
    return np.arange(1, count + 1) / (2 * count + 2)


class FourierSolver:
    """The context of a Python PC. In parallel, each rank transforms whole grids, for its share of the members."""

    def __init__(self, matrix: Petsc, lattice: UniformGrid, owned_index: Array, row_sum: float) -> None:
        """Prepare to solve with a grid's matrix by transforms.

        `owned_index` places this rank's rows in a whole vector, which has the island first, and ascends.
        """
        self._comm = matrix.comm.tompi4py()
        self._islands = lattice.islands
        self._indices = self._comm.allgather(owned_index)
        self._size = matrix.getSize()[0]
        self.name = ("sine transforms", "FFT and sine transforms", "FFT")[sum(lattice.wraps)]
        impulse, response = matrix.createVecs()

        def column(index: int) -> Array:
            impulse.array[:] = owned_index == index
            matrix.mult(impulse, response)
            whole = np.empty(self._size)
            whole[np.concatenate(self._indices)] = np.concatenate(self._comm.allgather(response.array_r))
            return whole

        stencil = column(self._islands + lattice.shape[1] + 1)[self._islands :].reshape(lattice.shape)[:3, :3]
        self.transforms = Transforms(stencil.copy(), max(self._comm.allgather(row_sum)), lattice.shape, lattice.wraps)
        if self._islands:  # its value is eliminated last, and the water then follows it
            links = column(0)
            self._following = np.empty(self._size - 1)
            self.transforms.solve(-links[1:], self._following)
            self._shore = np.flatnonzero(links[1:])
            self._links = links[1:][self._shore]
            self._pivot = links[0] + links[1:] @ self._following

        impulse.array[:] = np.sin(owned_index.astype(float) ** 2)
        matrix.mult(impulse, response)
        self.apply(None, response, impulse)
        expected = response.copy()
        matrix.mult(impulse, response)
        self.is_exact = (response - expected).norm() < 1e-9 * expected.norm()

    def apply(self, pc: Petsc, x: Petsc, y: Petsc) -> None:
        self.solve(x.array_r[None], y.array_w[None])

    def matApply(self, pc: Petsc, x: Petsc, y: Petsc) -> None:
        self.solve(x.getDenseArray(readonly=True).T, y.getDenseArray().T)

    def solve(self, right: Array, result: Array) -> None:
        """Solve for `result`. It and the right side are [member, this rank's row]."""
        if (comm := self._comm).size == 1:
            return self._solve_whole(right, result)
        shares = np.diff(len(right) * np.arange(comm.size + 1) // comm.size)
        sent, received = shares * right.shape[1], shares[comm.rank] * np.array([len(index) for index in self._indices])
        buffer = np.empty(received.sum())
        grid, solution = np.empty((2, self._size))
        comm.Alltoallv([np.ascontiguousarray(right), sent], [buffer, received])
        parts = np.split(buffer, np.cumsum(received)[:-1])
        for member in range(shares[comm.rank]):
            rows = [part.reshape(shares[comm.rank], -1)[member] for part in parts]
            for index, values in zip(self._indices, rows, strict=True):
                grid[index] = values
            self._solve_whole(grid[None], solution[None])
            for index, values in zip(self._indices, rows, strict=True):
                solution.take(index, out=values)
        comm.Alltoallv([buffer, received], [result, sent])

    def _solve_whole(self, right: Array, result: Array) -> None:
        water = result[:, self._islands :]
        self.transforms.solve(right[:, self._islands :], water)
        for given, found in zip(right, result, strict=True) if self._islands else ():
            found[0] = (given[0] - (self._links * found[1 + self._shore]).sum()) / self._pivot
            found[1:] += found[0] * self._following
