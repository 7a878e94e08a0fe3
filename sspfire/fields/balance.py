"""The least change of face fluxes that gives each cell a wanted net outflow: a Poisson problem on the cells."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..aliases import Array, Comm, Sparse
from ..mesh.cells import Cells, pieces
from ..mesh.faces import Faces
from ..mesh.halo import first_index
from ..parallel import anywhere

_SHIFT = 1e-10  # makes the Laplacian of a closed domain invertible; repeating the correction undoes it
_CORRECTIONS = 4
_FITTED = 1e-13  # as a fraction of the largest flux
_UNIFORM = 1e-12  # a weight that varies by less is a constant with rounding
_MOST_GATHERED = 2_000_000  # cells
_MOST_FACTORED_SOLIDS = 20_000  # cells. The cost of a factorisation grows as their square.
_IN_ONE_SOLVE, _MOST_ITERATIONS = 1e-6, 1000  # of multigrid. The repeated corrections reach rounding.
_LOPSIDED = 0.5  # the largest share of what crosses the boundary that may be an excess of inflow or of outflow


class DivergenceRemoval:
    """Projects face fluxes on to those with a given divergence, by a Poisson solve over the cells.

    It keeps its factorisation for as long as the faces' weights stay the same.
    """

    def __init__(self, faces: Faces) -> None:
        self._faces = faces
        self._ease = np.empty(0)

    def nearest(self, flux: Array, outflow: Array | None = None) -> Array:
        """Return the nearest fluxes that cross no wall, and sum round each owned cell to `outflow`, or to zero."""
        return self._corrected(flux, (self._faces.outer >= 0) | (flux != 0), 0 if outflow is None else outflow)

    def fitted(self, flux: Array, outflow: Array | int, ease: Array, is_closed: Array) -> Array | None:
        """Return what `nearest` would with the weight `ease` on each face, or None if no such fluxes exist.

        `is_closed` marks the owned cells that no face with any ease joins to the outside.
        """
        size = max(self._faces.largest(flux), self._faces.largest(np.asarray(outflow)))
        self._prepare(ease, is_closed)
        flux, excess = self._iterated(flux, outflow, size)
        return flux if excess <= _FITTED * max(size, self._faces.largest(flux)) else None

    def removed(self, flux: Array, name: str, sense: int) -> Array:
        """Return the fluxes without their divergence.

        Open boundaries are first scaled until they balance, so that no flow there turns round.

        What enters stays as it is, since it sets a river's load. `sense` is the sign with which the flux will be used,
        or 0 if that is not known, and then both ways are scaled alike.
        """
        faces = self._faces
        flux = flux.copy()
        mine = flux[faces.boundary]
        gathered = faces.cells.comm.allgather((mine[mine != 0], self._piece[mine != 0]))
        values, piece = (np.concatenate(parts) for parts in zip(*gathered, strict=True))
        for number in np.unique(piece):
            net, gross = math.fsum(values[piece == number]), math.fsum(np.abs(values[piece == number]))
            if abs(net) > _LOPSIDED * gross:
                raise ValueError(
                    f"{name} carries {(gross - net) / 2:.3g} in and {(gross + net) / 2:.3g} out through the open "
                    "boundaries, which cannot balance, so its divergence cannot be removed. Leave a boundary open for "
                    'the rest, close the others with walls, or use divergence="ignore". For a tide, give the depth '
                    "as weight=sspfire.Series(...)."
                )
            scaled = math.fsum(np.abs(values[(piece == number) & (sense * values >= 0)]))
            flux[faces.boundary] -= ((self._piece == number) & (sense * mine >= 0)) * np.abs(mine) * (net / scaled)
        return self._corrected(flux, (faces.outer >= 0) * self._depths, 0)

    @cached_property
    def _depths(self) -> Array | float:
        """The depth of each face's shallower cell, relative to the greatest.

        Without this weight, a small change of flux would halt the flow in the shallows.
        """
        cells = self._faces.cells
        depths = np.tile((cells.volume / cells.area)[: cells.owned], (cells.faces_per_cell, 1))
        depths = np.minimum(*self._faces.sides(depths)) / self._faces.largest(depths)
        return depths if self._faces.largest(1 - depths) > _UNIFORM and cells.has_weight else 1.0

    def _corrected(self, flux: Array, ease: Array, outflow: Array | int) -> Array:
        """Return the fluxes corrected to that outflow. `ease` is how readily each face's flux changes."""
        self._prepare(ease, True)
        return self._iterated(flux, outflow, self._faces.largest(flux))[0]

    def _prepare(self, ease: Array, is_closed: Array | bool) -> None:
        is_known = hasattr(self, "_solver") and (ease is self._ease or np.array_equal(ease, self._ease))
        if anywhere(self._faces.cells.comm, not is_known):
            self._ease = ease
            self._solver = getattr(self, "_solver", None) or _CellSolver(self._faces.cells)
            self._solver.factorise(1.0 * ease[self._faces.of_cell], _SHIFT * is_closed)

    def _iterated(self, flux: Array, outflow: Array | int, size: float) -> tuple[Array, float]:
        """Correct the fluxes repeatedly. Returns them, and the largest error in an outflow that is left."""
        faces = self._faces
        inner, outer = faces.cells_beside
        for left in reversed(range(_CORRECTIONS + 1)):
            excess = faces.divergence(flux) - outflow
            if (largest := faces.largest(excess)) <= 4 * np.finfo(float).eps * size or not left:
                break
            potential = faces.cells.halo.extend(self._solver.solve(excess))
            beyond = potential[outer]
            beyond[faces.boundary] = 0
            flux = flux - self._ease * (potential[inner] - beyond)
        return flux, largest

    @cached_property
    def _piece(self) -> Array:
        """The connected piece of the mesh to which each boundary face belongs."""
        cells = self._faces.cells
        return pieces(cells)[1][cells.vertices[0, self._faces.cell_and_face(self._faces.boundary)[0]]]


class _CellSolver:
    """Unless the mesh is huge, the first rank solves, with cells sorted by position: the same bits on any ranks."""

    def __init__(self, cells: Cells) -> None:
        self._comm = comm = cells.comm
        neighbour = cells.neighbour[:, : cells.owned]
        self._links = face, cell = np.nonzero(neighbour >= 0)
        rows = np.concatenate([cell, np.arange(cells.owned)])
        columns = np.concatenate([cells.numbers[neighbour[face, cell]], cells.numbers[: cells.owned]])
        self._ends = np.cumsum(comm.allgather(cells.owned))
        self._is_gathered = self._ends[-1] <= _MOST_GATHERED
        self._iterates = cells.dimension == 3 and self._ends[-1] > _MOST_FACTORED_SOLIDS
        # Each entry holds its own place among the values that `factorise` will list.
        places = 1.0 + np.arange(len(rows)) + first_index(comm, len(rows)) * self._is_gathered
        matrix = scipy.sparse.csr_matrix((places, (rows, columns)), shape=(cells.owned, self._ends[-1]))
        if not self._is_gathered:
            self._lay_out(matrix, comm)
        elif parts := comm.gather((matrix, cells.points[:, :, : cells.owned].mean(axis=1))):
            self._order = order = np.lexsort(np.hstack([centres for _, centres in parts]))
            self._back = np.argsort(order)
            whole = scipy.sparse.vstack([part for part, _ in parts], format="csr")
            self._lay_out(whole[order][:, order].sorted_indices(), MPI.COMM_SELF)

    def factorise(self, ease: Array, shift: Array | float) -> None:
        """Factorise the Laplacian with the weights ease[face, owned cell]. The ordering is kept between calls."""
        diagonal = sum(ease) + shift * np.where(ease.any(axis=0), ease.max(axis=0), 1)
        values = np.concatenate([-ease[self._links], diagonal])
        if parts := self._comm.gather(values) if self._is_gathered and self._comm.size > 1 else [values]:
            self._matrix.setValuesCSR(*self._pattern, np.concatenate(parts)[self._places])
            self._matrix.assemble()

    def solve(self, right: Array) -> Array:
        if not self._is_gathered:
            return self._apply(right)
        if self._comm.size == 1:
            return self._apply(right[self._order])[self._back]
        if not (parts := self._comm.gather(right)):
            return self._comm.scatter(None)
        result = self._apply(np.concatenate(parts)[self._order])[self._back]
        return self._comm.scatter(np.split(result, self._ends[:-1]))

    def _lay_out(self, rows: Sparse, comm: Comm) -> None:
        self._pattern = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
        self._places = rows.data.astype(int) - 1
        self._matrix = matrix = PETSc.Mat().createAIJ(
            (rows.shape, rows.shape), csr=(*self._pattern, rows.data), comm=comm
        )
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        ksp.setType("cg" if self._iterates else "preonly")
        if self._iterates:
            ksp.setTolerances(rtol=_IN_ONE_SOLVE, max_it=_MOST_ITERATIONS)
            ksp.pc.setType("gamg")
        elif comm.size == 1:  # PETSc's own, since MUMPS may order the unknowns at random
            ksp.pc.setType("cholesky")
            ksp.pc.setFactorOrdering("nd")
        else:
            ksp.pc.setType("lu")
            ksp.pc.setFactorSolverType("mumps")
        self._solution, self._right = matrix.createVecs()

    def _apply(self, values: Array) -> Array:
        self._right.array[:] = values
        self._ksp.solve(self._right, self._solution)
        if self._iterates and self._ksp.getConvergedReason() < 0:
            raise RuntimeError(
                'Multigrid could not remove the divergence. Give the velocity as a curl, or use divergence="keep".'
            )
        return self._solution.array_r.copy()
