"""Stream functions in CG1, as arrays of their degrees of freedom."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ..aliases import Array, Function, Mesh, Petsc
from ..inversion import coasts
from ..mesh import internals
from ..mesh.cells import Cells, pieces
from ..parallel import gather


class Streams:
    """Converts the stream functions of one mesh, and gives their products in the kinetic energy."""

    def __init__(self, mesh: Mesh) -> None:
        self.cells = Cells(mesh)
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self._nodes = self.cells.from_corners(internals.cell_nodes(self.space))
        example = fd.Function(self.space)
        self._owned, self._held = len(internals.data(example)), len(internals.data_with_halos(example))

    def function(self, dofs: Array, name: str) -> Function:
        internals.set_data(function := fd.Function(self.space, name=name), dofs)
        return function

    def at_corners(self, dofs: Array) -> Array:
        """Return values[..., degree of freedom] as [..., corner, owned cell]."""
        function, corners = fd.Function(self.space), np.empty((*dofs.shape[:-1], *self._nodes.shape))
        for index in np.ndindex(dofs.shape[:-1]):
            internals.set_data(function, dofs[index])
            corners[index] = internals.data_with_halos(function)[self._nodes]
        return corners

    def from_corners(self, corners: Array) -> Array:
        dofs = np.zeros((*corners.shape[:-2], self._held))
        dofs[..., self._nodes] = corners
        return dofs[..., : self._owned]

    def along_walls(self, corners: Array) -> Array:
        """Return the degrees of freedom nearest to values[corner, owned cell] that are constant along each wall.

        Outer walls get the value 0, and a piece of the mesh without walls gets the mean 0.
        """
        cells = self.cells
        piece, group, count, is_level = self._coasts
        vertices = cells.vertices.ravel()
        values = np.bincount(vertices, cells.halo.extend(corners).ravel(), len(piece)) / np.maximum(
            np.bincount(vertices, minlength=len(piece)), 1
        )
        mine = cells.vertices[:, : cells.owned]
        rows = [np.bincount(group[mine].ravel(), each.ravel(), count + 1) for each in (corners, np.ones(corners.shape))]
        totals, sizes = gather(cells.comm, rows).sum(axis=0)
        means = totals / np.maximum(sizes, 1)
        return self.from_corners((np.where(is_level, means[group], values) - means[piece])[mine])

    def products(self, streams: Array, thicknesses: Sequence[float]) -> Array:
        """Return the integrals of u_i . u_j, as means over the layers, for streams[i, layer, degree of freedom]."""
        given, result = self._stiffness.createVecs()
        total = np.zeros((len(streams), len(streams)))
        for layer, share in enumerate(thicknesses):
            applied = np.empty(streams[:, layer].shape)
            for row, stream in zip(applied, streams[:, layer], strict=True):
                given.array[:] = stream
                self._stiffness.mult(given, result)
                row[:] = result.array_r
            total += share * (streams[:, layer] @ applied.T)
        total = self.cells.comm.allreduce(total)
        return self.cells.comm.bcast((total + total.T) / 2)

    @cached_property
    def _stiffness(self) -> Petsc:
        trial, test = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        return fd.assemble(fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx(degree=3)).petscmat

    @cached_property
    def _coasts(self) -> tuple[Array, Array, int, Array]:
        """Each vertex's piece and group, the number of groups, and whether the vertex is on a wall.

        The first groups are the pieces' outer walls, or whole pieces that have none. The islands follow, and all other
        vertices are in one last group that does not count.
        """
        piece_count, piece = pieces(self.cells)
        islands, coast, walled = coasts.coasts(self.cells, piece)
        count = piece_count + islands
        is_outer = (coast == coasts.OUTER_WALL) | ~np.isin(piece, list(walled))
        group = np.where(is_outer, piece, np.where(coast >= 0, piece_count + coast, count))
        return piece, group, count, coast != coasts.OPEN_WATER
