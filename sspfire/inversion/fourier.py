"""Transforms as a PETSc preconditioner: the exact inverse of a matrix that is the same at every point of a lattice."""

import numpy as np

from ..aliases import Array, Petsc
from .lattice import Lattice
from .transforms import Transforms


class FourierSolver:
    """The context of a Python PC. In parallel, each rank transforms whole grids, for its share of the members."""

    def __init__(self, matrix: Petsc, lattice: Lattice, owned_index: Array, row_sum: float) -> None:
        """`owned_index` places this rank's rows in a whole vector, which has the island first, and ascends."""
        self._comm, self._islands = matrix.comm.tompi4py(), lattice.islands
        self._indices, self._size = self._comm.allgather(owned_index), matrix.getSize()[0]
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
            links, self._following = column(0), np.empty(self._size - 1)
            self.transforms.solve(-links[1:], self._following)
            self._shore = np.flatnonzero(links[1:])
            self._links, self._pivot = links[1:][self._shore], links[0] + links[1:] @ self._following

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
            self._solve_whole(right, result)
            return
        shares = np.diff(len(right) * np.arange(comm.size + 1) // comm.size)
        sent, received = shares * right.shape[1], shares[comm.rank] * np.array([len(index) for index in self._indices])
        buffer, (grid, solution) = np.empty(received.sum()), np.empty((2, self._size))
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
