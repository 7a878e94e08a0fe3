"""Copies of rows that other ranks own, through PETSc's star forests."""

from functools import cache

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..aliases import Array, Comm, Petsc


def first_index(comm: Comm, owned: int) -> int:
    """Return the global number of this rank's first row."""
    return sum(comm.allgather(owned)[: comm.rank])


class Halo:
    """This rank's copies of other ranks' rows.

    Rows are numbered rank by rank, and `wanted` lists the copies' numbers.
    """

    def __init__(self, comm: Comm, owned: int, wanted: Array) -> None:
        self.comm = comm
        self.size = len(wanted)
        self.sent = np.empty(0, dtype=int)  # the owned rows that some other rank has a copy of
        if comm.size == 1:
            return
        starts = np.cumsum([0, *comm.allgather(owned)])
        ranks = np.searchsorted(starts, wanted, side="right") - 1
        self._forest = _forest(comm, owned, ranks, wanted - starts[ranks])
        self.sent = np.flatnonzero(self._forest.computeDegree()[:owned])
        position = np.zeros(owned)
        position[self.sent] = np.arange(len(self.sent))
        self._forest = _forest(comm, len(self.sent), ranks, self.fetch(position))

    def fetch(self, sent_rows: Array) -> Array:
        """Return this rank's copies, given its own rows that are `sent`."""
        rows = np.ascontiguousarray(sent_rows, dtype=float)
        copies = np.empty((self.size, *rows.shape[1:]))
        self._forest.bcastBegin(_row_type(rows.shape[1:]), rows, copies, MPI.REPLACE)
        self._forest.bcastEnd(_row_type(rows.shape[1:]), rows, copies, MPI.REPLACE)
        return copies

    def extend(self, owned: Array) -> Array:
        """Append the copies along the last axis."""
        if self.comm.size == 1:
            return owned
        copies = self.fetch(np.moveaxis(owned[..., self.sent], -1, 0))
        return np.concatenate([owned, np.moveaxis(copies, 0, -1).astype(owned.dtype)], axis=-1)


def nearby_cells(comm: Comm, vertices: Array, owned_vertices: int, depth: int) -> Array:
    """Return the global numbers of other ranks' cells within `depth` shared vertices. `vertices` is [corner, cell]."""
    corners, cells = vertices.shape
    if comm.size == 1:
        return np.empty(0, dtype=int)
    rows = np.arange(cells + 1, dtype=PETSc.IntType) * corners
    columns = np.sort(vertices.T, axis=1).astype(PETSc.IntType).ravel()
    sizes = (cells, None), (owned_vertices, None)
    incidence = PETSc.Mat().createAIJ(sizes, csr=(rows, columns, np.ones(len(columns))), comm=comm)
    transposed = incidence.transpose(PETSc.Mat())
    adjacency = incidence.matMult(transposed)
    first = first_index(comm, cells)
    patch = PETSc.IS().createGeneral(np.arange(first, first + cells, dtype=PETSc.IntType), comm=PETSc.COMM_SELF)
    adjacency.increaseOverlap(patch, depth)
    numbers = np.sort(patch.getIndices()).astype(int)
    for matrix in (adjacency, transposed, incidence):
        matrix.destroy()
    return numbers[(numbers < first) | (numbers >= first + cells)]


def _forest(comm: Comm, roots: int, ranks: Array, indices: Array) -> Petsc:
    forest = PETSc.SF().create(comm=comm)
    forest.setGraph(roots, None, np.column_stack([ranks, indices]).astype(PETSc.IntType).ravel())
    return forest


@cache
def _row_type(shape: tuple[int, ...]) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(int(np.prod(shape))).Commit()
