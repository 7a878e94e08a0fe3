"""The flow of a vorticity: -laplace(psi) + psi / radius^2 = q - background, with psi constant on each wall."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse

from ..aliases import Array, BoundaryKey, Constant, Expr, Function, Index, Options, Space
from ..fields.inputs import EditWatcher, TrackedData
from ..kernels.algebra import FlowKernel, StateKernels
from ..kernels.tables.common import FaceOrder
from ..mesh import internals
from ..mesh.cells import Cells, pieces
from ..mesh.faces import Faces
from ..mesh.halo import Halo, first_index
from ..mesh.tags import largest_first
from ..parallel import ONE_RANK, anywhere, gather, together
from ..scheme.storage import Storage
from . import coasts
from .fourier import FourierSolver, find_lattice
from .matrices import mass_matrix, stiffness_matrix
from .poisson import PoissonSolver

_IN_CACHE = 2**16  # numbers
Circulation = list[tuple[BoundaryKey, int, float]]  # the user's key, its tag, and its value


@dataclass(frozen=True)
class Inversion:
    """What the user has said of the stream function."""

    circulation: Circulation
    solver_parameters: Options
    options_prefix: str
    background: Expr | None = None
    deformation_radius: float = math.inf


def stream_function_alone(space: Space, inversion: Inversion) -> "StreamFunction":
    """Return an inversion for diagnostics, outside any run."""
    cells = Cells(space.mesh())
    return StreamFunction(Faces(cells), Storage(space, cells, cells.count, lanes=1), inversion, space, None)


class StreamFunction(TrackedData):
    """Solves for psi in CG1. There is one unknown for each vertex in open water, and one for each island.

    Outer walls have psi = 0. A vertex belongs to the rank that has its lowest cell, and the halo holds its other
    cells. Islands belong to rank 0.
    """

    def __init__(self, faces: Faces, storage: Storage, inversion: Inversion, space: Space, time: Constant) -> None:
        self._faces = faces
        self._storage = storage
        self._cells, self._comm = cells, comm = faces.cells, faces.cells.comm
        piece_count, self._piece = pieces(cells)
        islands, kind, walled = coasts.coasts(cells, self._piece)
        self.screening = inversion.deformation_radius**-2
        self._closed = [] if self.screening else sorted(set(range(piece_count)) - walled)
        lattice = find_lattice(cells, kind == coasts.OPEN_WATER) if piece_count == 1 and not cells.is_surface else None
        lattice = lattice if lattice and lattice.islands == islands else None

        lowest = np.take_along_axis(cells.around, cells.numbers[cells.around].argmin(axis=0)[None], 0)[0]
        is_mine = lowest < cells.owned
        water = np.flatnonzero(is_mine & (kind == coasts.OPEN_WATER))
        water = water[np.argsort(lattice.index[water] if lattice else lowest[water], kind="stable")]
        self._islands_here = islands * (comm.rank == 0)
        self._rows = self._islands_here + len(water)
        number = self._number(water, kind, lowest)
        self.circulations = self._circulations(inversion.circulation, kind, islands)

        mass = mass_matrix(storage)
        on_islands = scipy.sparse.csr_matrix((self._islands_here, mass.shape[1]))
        self._right = scipy.sparse.vstack([on_islands, mass[water]], format="csr")
        shore = np.flatnonzero(is_mine & (kind >= 0))
        gathering = scipy.sparse.csr_matrix((np.ones(len(shore)), (kind[shore], shore)), (islands, len(kind)))
        self._shore = (gathering @ mass).tocoo()
        self._buffers = np.empty((2, 0, self._rows))
        self._closed_rows = [self._islands_here + np.flatnonzero(self._piece[water] == piece) for piece in self._closed]
        self._row_area = self._right[:, : cells.count] @ np.ones(cells.count)

        matrix = stiffness_matrix(cells, number, self._rows, self.screening)
        self._fourier = None
        if lattice:
            index = np.concatenate([np.arange(self._islands_here), islands + lattice.index[water]])
            screened = self.screening * self._row_area[self._islands_here :][:1].sum()
            fourier = FourierSolver(matrix, lattice, index, screened)
            self._fourier = fourier if fourier.is_exact else None
        pinned = [rows[0] for rows in self._closed_rows if comm.allgather(len(rows) > 0).index(True) == comm.rank]
        options = inversion.solver_parameters, inversion.options_prefix
        self.solver = PoissonSolver(matrix, self._fourier, np.array(pinned, dtype=int), *options)
        self._space = space
        self._expression = inversion.background
        self.background = np.zeros(self._rows)  # its part of the right-hand side
        self._track(comm, [] if inversion.background is None else [EditWatcher(inversion.background, time)])

    def follow(self, algebra: StateKernels, order: FaceOrder) -> None:
        """Get ready to write the fluxes for a kernel."""
        ends = np.where(order.sign[:, None] > 0, self._ends[order.face], self._ends[order.face, ::-1])
        with together(self._comm):
            self._kernel = FlowKernel(algebra, self._right, np.where(order.sign[:, None] == 0, -1, ends))
            if self._fourier:
                self._fourier.transforms.use_sweeps(algebra.width)

    def write_face_fluxes(self, state: Array, members: int, out: Array) -> None:
        """Write the members' face fluxes into out[block, face, lane]. The state's halo must be filled."""
        blocks, lanes = len(state), self._storage.lanes
        if self.solver.is_fourier and self._comm.size == 1:  # as many at once as stay in the cache from first to last
            blocks = max(_IN_CACHE // (self._rows * lanes), 1)
        for first in range(0, len(state), blocks):
            part = slice(first, first + blocks)
            right = self._right_sides(min(members - first * lanes, blocks * lanes))
            self._kernel.right_sides(state[part], right)
            self._kernel.differences(self._solve(state[part], right), out[part])

    def face_fluxes(self, state: Array, members: int) -> Array:
        """Return the fluxes [member, face], found in NumPy. The state's halo must be filled."""
        psi = self._psi(state, members)
        return psi[:, self._ends[:, 1]] - psi[:, self._ends[:, 0]]

    def at_corners(self, state: Array, members: int, cells: Index) -> Array:
        """Return psi[member, corner, cell] in some owned cells. Its mean is zero on pieces without walls."""
        self._storage.exchange(state)
        psi = self._psi(state, members)
        vertices = self._cells.vertices[:, cells]
        values = psi[:, self._column[vertices]]
        for piece, rows in zip(self._closed, self._closed_rows, strict=True):
            area = self._row_area[rows]
            *totals, size = gather(self._comm, [*(area @ each[rows] for each in psi), area.sum()]).sum(axis=0)
            values[:, self._piece[vertices] == piece] -= np.divide(totals, size)[:, None]
        return values

    def as_function(self, dofs: Array) -> Function:
        """Return the stream function in CG1, given the vorticity's degrees of freedom."""
        state = self._state_with(dofs)
        function = fd.Function(fd.FunctionSpace(self._cells.mesh, "CG", 1), name="streamfunction")
        nodes = np.zeros(len(internals.data_with_halos(function)))
        dofs = self._cells.from_corners(internals.cell_nodes(function.function_space()))
        nodes[dofs] = self.at_corners(state, 1, slice(self._cells.owned))[0]
        internals.set_data(function, nodes[: len(internals.data(function))])
        return function

    def _update(self, stale: list[bool]) -> None:
        """Take up a change in the background vorticity.

        The background is interpolated as q is, so that a q equal to it has no flow at all.
        """
        if stale:
            dofs = internals.data(fd.Function(self._space).interpolate(self._expression))
            if anywhere(self._comm, not np.isfinite(dofs).all()):
                raise ValueError("The background is NaN or infinite. Give it finite values everywhere.")
            self._storage.exchange(state := self._state_with(dofs))
            self.background = self._right @ self._storage.member(state, 0)[:, 0].ravel()
            self.background[: self._islands_here] = self._along_shores(state, 1)[0, : self._islands_here]

    def _state_with(self, vorticity: Array) -> Array:
        self._storage.write(state := self._storage.allocate(1), 0, np.tile(vorticity, self._storage.variables))
        return state

    def _along_shores(self, state: Array, members: int) -> Array:
        """Return the integral of q against each island's basis function, as [member, island]."""
        shore = self._shore
        values = state.reshape(len(state), -1, state.shape[-1])[:, shore.col].swapaxes(1, 2)
        values = values.reshape(len(state) * state.shape[-1], -1)[:members] * shore.data
        return gather(self._comm, [np.bincount(shore.row, member, shore.shape[0]) for member in values]).sum(axis=0)

    def _psi(self, state: Array, members: int) -> Array:
        """Return psi[member, column], with a last column of zeros for the outer walls."""
        right = self._right_sides(members)
        for member, row in enumerate(right):
            row[:] = self._right @ self._storage.member(state, member)[:, 0].ravel()
        return np.pad(self._solve(state, right), ((0, 0), (0, 1)))

    def _right_sides(self, members: int) -> Array:
        if self._buffers.shape[1] < members:
            self._buffers = np.zeros((2, members, self._rows))
        return self._buffers[0, :members]

    def _solve(self, state: Array, right: Array) -> Array:
        members = len(right)
        if len(self.circulations):
            sums = self._along_shores(state, members) + self.circulations
            right[:, : self._islands_here] = sums[:, : self._islands_here]
        if self._inputs:
            right -= self.background
        for rows in [] if self.solver.ignores_mean else self._closed_rows:
            area = self._row_area[rows]
            totals = gather(self._comm, [*right[:, rows].sum(axis=1), area.sum()]).sum(axis=0)
            right[:, rows] -= np.outer(totals[:-1] / totals[-1], area)
        psi = self._buffers[1, :members]
        self.solver.solve(right, psi)
        return self._halo.extend(psi)

    def _number(self, water: Array, kind: Array, lowest: Array) -> Array:
        """Return the global unknown at each [corner, owned cell], or -1. Also lays out this rank's columns of psi."""
        cells = self._cells
        first = first_index(self._comm, self._rows)
        number = np.maximum(kind, -1)
        number[water] = first + self._islands_here + np.arange(len(water))
        # Each vertex takes its number from its lowest cell, whose rank has given it one.
        told = cells.halo.extend(number[cells.vertices[:, : cells.owned]])
        is_lowest = lowest[cells.vertices] == np.arange(cells.count)
        number[cells.vertices[is_lowest]] = told[is_lowest]
        at_corners = number[cells.vertices[:, : cells.owned]]
        is_mine = (number >= first) & (number < first + self._rows)
        wanted = np.unique(at_corners[(at_corners >= 0) & ~is_mine[cells.vertices[:, : cells.owned]]])
        self._halo = Halo(self._comm, self._rows, wanted)
        self._column = np.where(is_mine, number - first, self._rows + np.searchsorted(wanted, number))
        self._column[~is_mine & ~np.isin(number, wanted)] = -1
        cell, face = self._faces.cell_and_face(slice(None))
        self._ends = self._column[cells.vertices[cells.reference.face_corners[:, face], cell]].T
        return at_corners

    def _circulations(self, given: Circulation, kind: Array, islands: int) -> Array:
        values = np.zeros(islands)
        groups = []
        for key, tag, value in given:
            touched = kind[self._cells.vertices[:, : self._cells.owned][self._faces.tagged(tag)]]
            found = set().union(*self._comm.allgather(set(touched.tolist())))
            if min(found) < 0:
                raise ValueError(
                    f"circulation names the boundary {key!r}, which is part of an outer wall. Name an island, or a "
                    "channel's upper or right wall: the outer circulation follows from those and the vorticity."
                )
            groups.append((key, np.isin(np.arange(islands), list(found)), value))
        for index, members in largest_first(ONE_RANK, groups, "circulation"):
            values[members] = groups[index][2]
        return values
