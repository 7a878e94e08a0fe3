"""The least change of face fluxes that gives each cell a wanted net outflow: a Poisson problem on the cells."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..aliases import Array, Comm, Sparse
from ..mesh.cells import Cells
from ..mesh.faces import Faces

_SHIFT = 1e-10  # makes the Laplacian of a closed domain invertible; repeating the correction undoes it
_MOST_GATHERED = 2_000_000  # cells

Solve = Callable[[Array], Array]


def balanced(faces: Faces, flux: Array, outflow: Array | None = None) -> Array:
    """The nearest fluxes that cross no wall, and sum round each owned cell to `outflow`, or to zero."""
    cells = faces.cells
    can_change = ((faces.outer >= 0) | (flux != 0)).astype(float)
    neighbour = cells.neighbour[:, : cells.owned]
    face, cell = np.nonzero(neighbour >= 0)
    rows = np.concatenate([cell, np.arange(cells.owned)])
    columns = np.concatenate([cells.numbers[neighbour[face, cell]], cells.numbers[: cells.owned]])
    values = np.concatenate([-np.ones(len(cell)), can_change[faces.of_cell].sum(axis=0) + _SHIFT])
    total = sum(cells.comm.allgather(cells.owned))
    laplacian = scipy.sparse.csr_matrix((values, (rows, columns)), shape=(cells.owned, total))
    with _on_first_rank(laplacian, cells) if total <= _MOST_GATHERED else _factorised(laplacian, cells.comm) as solve:
        for _ in range(4):
            potential = solve(faces.divergence(flux) - (0 if outflow is None else outflow))
            inner, outer = faces.sides(np.tile(potential, (cells.corners, 1)))
            outer[faces.boundary] = 0
            flux = flux - can_change * (inner - outer)
    return flux


@contextmanager
def _on_first_rank(rows: Sparse, cells: Cells) -> Iterator[Solve]:
    """With the cells sorted by position, so that the result has the same bits on any ranks."""
    comm, parts = cells.comm, cells.comm.gather((rows, cells.points[:, :, : cells.owned].mean(axis=1)))
    if comm.rank:
        yield lambda right: comm.scatter(comm.gather(right))
        return
    order = np.lexsort(np.hstack([centres for _, centres in parts]))
    matrix = scipy.sparse.vstack([part for part, _ in parts], format="csr")[order][:, order].sorted_indices()
    ends = np.cumsum([part.shape[0] for part, _ in parts])

    def solve_all(right: Array) -> Array:
        result = np.empty(len(order))
        result[order] = solve(np.concatenate(comm.gather(right))[order])
        return comm.scatter(np.split(result, ends[:-1]))

    with _factorised(matrix, MPI.COMM_SELF) as solve:
        yield solve_all


@contextmanager
def _factorised(rows: Sparse, comm: Comm) -> Iterator[Solve]:
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)
    factors = PETSc.PC().create(comm)
    factors.setOperators(matrix)
    factors.setType("cholesky" if comm.size == 1 else "lu")
    if comm.size == 1:  # PETSc's own, since MUMPS may order the unknowns at random
        factors.setFactorOrdering("nd")
    else:
        factors.setFactorSolverType("mumps")
    solution, right = matrix.createVecs()

    def solve(values: Array) -> Array:
        right.array[:] = values
        factors.apply(right, solution)
        return solution.array_r.copy()

    yield solve
    for petsc_object in (factors, matrix, solution, right):
        petsc_object.destroy()
