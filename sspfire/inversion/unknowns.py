"""The unknowns of a stream function in CG1: one for each vertex in open water, and one for each island."""

from functools import cached_property

import numpy as np
import scipy.sparse

from ..aliases import Array, BoundaryKey, Sparse
from ..mesh.cells import pieces
from ..mesh.faces import Faces
from ..mesh.halo import Halo, first_index
from ..mesh.tags import largest_first
from ..parallel import ONE_RANK, gather
from ..scheme.storage import Storage
from . import coasts
from .fourier import find_lattice
from .matrices import mass_matrix

Circulation = list[tuple[BoundaryKey, int, Array]]  # the user's key, its tag, and its value in each layer


class Unknowns:
    """Numbers the unknowns, and takes a vorticity to the right-hand side. Outer walls have no unknown.

    A vertex belongs to the rank that has its lowest cell, and the halo holds its other cells. Islands belong to rank 0.
    This rank's `rows` are its islands and then its open water. Its columns are those, and then the copies in `halo`.
    The column -1 stands for an outer wall.
    """

    def __init__(self, faces: Faces, storage: Storage) -> None:
        self.faces = faces
        self.cells, self.comm = cells, comm = faces.cells, faces.cells.comm
        self.piece_count, self.piece = pieces(cells)
        self.islands, self.coast, walled = coasts.coasts(cells, self.piece)
        self.has_walls = np.isin(np.arange(self.piece_count), list(walled))  # by piece
        is_water = self.coast == coasts.OPEN_WATER
        lattice = find_lattice(cells, is_water) if self.piece_count == 1 and not cells.is_surface else None
        self.lattice = lattice = lattice if lattice and lattice.islands == self.islands else None

        lowest = np.take_along_axis(cells.around, cells.numbers[cells.around].argmin(axis=0)[None], 0)[0]
        is_mine = lowest < cells.owned
        water = np.flatnonzero(is_mine & is_water)
        self.water = water[np.argsort(lattice.index[water] if lattice else lowest[water], kind="stable")]
        self.islands_here = self.islands * (comm.rank == 0)
        self.rows = self.islands_here + len(water)
        self.number = self._numbered(lowest)  # the global unknown at each [corner, owned cell], or -1

        mass = mass_matrix(storage)
        on_islands = scipy.sparse.csr_matrix((self.islands_here, mass.shape[1]))
        self.right = scipy.sparse.vstack([on_islands, mass[self.water]], format="csr")
        shore = np.flatnonzero(is_mine & (self.coast >= 0))
        shape = self.islands, len(self.coast)
        self._shore = (scipy.sparse.csr_matrix((np.ones(len(shore)), (self.coast[shore], shore)), shape) @ mass).tocoo()

        self.row_area = self.right[:, : cells.count] @ np.ones(cells.count)
        self.row_piece = np.concatenate([np.zeros(self.islands_here, dtype=int), self.piece[self.water]])
        if self.islands:
            areas = gather(comm, self._shore.tocsr()[:, : cells.count] @ np.ones(cells.count)).sum(axis=0)
            island_piece = np.zeros(self.islands)
            island_piece[self.coast[shore]] = self.piece[shore]
            self.row_area[: self.islands_here] = areas[: self.islands_here]
            self.row_piece[: self.islands_here] = gather(comm, island_piece).max(axis=0)[: self.islands_here]

    @cached_property
    def cell_piece(self) -> Array:
        """The piece of the mesh in which each owned cell lies."""
        return self.piece[self.cells.vertices[0, : self.cells.owned]]

    @cached_property
    def piece_area(self) -> Array:
        mine = np.bincount(self.cell_piece, self.cells.area[: self.cells.owned], self.piece_count)
        return gather(self.comm, mine).sum(axis=0)

    def integrals(self, values: Array) -> Array:
        """Return the integrals [member, piece] of values[member, row], with zero on the outer walls."""
        return gather(self.comm, [self._areas @ each for each in values]).sum(axis=0)

    @cached_property
    def _areas(self) -> Sparse:
        shape = self.piece_count, self.rows
        return scipy.sparse.csr_matrix((self.row_area, (self.row_piece, np.arange(self.rows))), shape)

    def along_shores(self, state: Array, members: int, variable: int) -> Array:
        """Return the integral of one variable against each island's basis function, as [member, island]."""
        shore = self._shore
        values = state[:, variable].reshape(len(state), -1, state.shape[-1])[:, shore.col].swapaxes(1, 2)
        values = values.reshape(len(state) * state.shape[-1], -1)[:members] * shore.data
        return gather(self.comm, [np.bincount(shore.row, member, shore.shape[0]) for member in values]).sum(axis=0)

    def circulations(self, given: Circulation, layers: int) -> Array:
        """Return the circulations as [layer, island]."""
        values = np.zeros((layers, self.islands))
        groups = []
        for key, tag, value in given:
            touched = self.coast[self.cells.vertices[:, : self.cells.owned][self.faces.tagged(tag)]]
            found = set().union(*self.comm.allgather(set(touched.tolist())))
            if min(found) < 0:
                raise ValueError(
                    f"circulation names the boundary {key!r}, which is part of an outer wall. Name an island, or a "
                    "channel's upper or right wall: the outer circulation follows from those and the vorticity."
                )
            groups.append((key, np.isin(np.arange(self.islands), list(found)), value))
        for index, members in largest_first(ONE_RANK, groups, "circulation"):
            values[:, members] = groups[index][2][:, None]
        return values

    def _numbered(self, lowest: Array) -> Array:
        """Return `number`. Also lay out this rank's columns: the `column` of each vertex, and the `ends` of faces."""
        cells = self.cells
        first = first_index(self.comm, self.rows)
        number = np.maximum(self.coast, -1)
        number[self.water] = first + self.islands_here + np.arange(len(self.water))
        # Each vertex takes its number from its lowest cell, whose rank has given it one.
        told = cells.halo.extend(number[cells.vertices[:, : cells.owned]])
        is_lowest = lowest[cells.vertices] == np.arange(cells.count)
        number[cells.vertices[is_lowest]] = told[is_lowest]
        at_corners = number[cells.vertices[:, : cells.owned]]
        is_mine = (number >= first) & (number < first + self.rows)
        wanted = np.unique(at_corners[(at_corners >= 0) & ~is_mine[cells.vertices[:, : cells.owned]]])
        self.halo = Halo(self.comm, self.rows, wanted)
        self.column = np.where(is_mine, number - first, self.rows + np.searchsorted(wanted, number))
        self.column[~is_mine & ~np.isin(number, wanted)] = -1
        cell, face = self.faces.cell_and_face(slice(None))
        self.ends = self.column[cells.vertices[cells.reference.face_corners[:, face], cell]].T
        return at_corners
