"""The flow of a vorticity in layers: -laplace(psi) + stretching @ psi = q - background."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..aliases import Array, Constant, Expr, Function, Index, Options, Space
from ..arrays import mix
from ..fields.inputs import EditWatcher, TrackedData
from ..kernels.algebra import FlowKernel, StateKernels
from ..kernels.tables.common import FaceOrder
from ..mesh import internals
from ..mesh.cells import Cells
from ..mesh.faces import Faces
from ..parallel import anywhere, together
from ..scheme.storage import Storage
from .helmholtz import Helmholtz
from .unknowns import Circulation, Unknowns
from .vertical import VerticalModes

_IN_CACHE = 2**16  # numbers


@dataclass(frozen=True)
class Inversion:
    """What the user and the model have said of the stream function."""

    modes: VerticalModes
    backgrounds: Sequence[Expr | None]  # by layer
    circulation: Circulation
    solver_parameters: Options
    options_prefix: str
    keeps_mass: bool = False  # whether the outer wall's level keeps the integral of psi, or else is zero
    is_root: bool = False  # whether the operator is the Laplacian's square root


class Solution(NamedTuple):
    """The stream functions of some members. They are valid until the next solve."""

    psi: Array  # [layer, member, column], less the level of the outer wall
    levels: Array  # [layer, member, piece of the mesh]: those of the outer walls


def stream_function_alone(space: Space, inversion: Inversion) -> "StreamFunction":
    """Return an inversion for diagnostics, outside any run. `space` is that of one layer."""
    cells = Cells(space.mesh())
    return StreamFunction(Faces(cells), Storage(space, cells, cells.count, lanes=1), inversion, space, None)


class StreamFunction(TrackedData):
    """Solves for each layer's psi in CG1, mode by mode. The layers' vorticities are a state's first variables."""

    def __init__(self, faces: Faces, storage: Storage, inversion: Inversion, space: Space, time: Constant) -> None:
        self._storage = storage
        self._space = space
        self._inversion = inversion
        self.unknowns = unknowns = Unknowns(faces, storage)
        self.modes = modes = inversion.modes
        self.circulations = unknowns.circulations(inversion.circulation, modes.layers)
        options = inversion.solver_parameters, inversion.options_prefix, inversion.is_root
        self._solvers = [Helmholtz(unknowns, screening, *options) for screening in modes.screenings.tolist()]
        self.description = " and ".join(dict.fromkeys(each.solver.description for each in self._solvers))
        if inversion.keeps_mass and unknowns.has_walls.any():
            self._keep_masses()
        self._kernel: FlowKernel | None = None
        self._buffers = np.empty((2, 0))
        self.background = np.zeros((modes.layers, unknowns.rows))  # its part of the right-hand side
        self.background_state = self._state_with([np.zeros(storage.dofs[:, 0].size)] * modes.layers)
        self._track(unknowns.comm, [EditWatcher(each, time) for each in inversion.backgrounds if each is not None])

    def follow(self, algebra: StateKernels, order: FaceOrder) -> None:
        """Get ready to write the fluxes for a kernel."""
        ends = self.unknowns.ends[order.face]
        ends = np.where(order.sign[:, None] > 0, ends, ends[:, ::-1])
        with together(self.unknowns.comm):
            self._kernel = FlowKernel(algebra, self.unknowns.right, np.where(order.sign[:, None] == 0, -1, ends))
            for solver in self._solvers:
                solver.use_sweeps(algebra.width)

    def write_face_fluxes(self, state: Array, members: int, out: Sequence[Array]) -> Iterator[tuple[slice, Solution]]:
        """Write the face fluxes into each layer's out[block, face, lane]. The state's halo must be filled.

        It goes through a few blocks of members at a time, and yields those blocks with their solution.
        """
        assert self._kernel
        blocks, lanes = len(state), self._storage.lanes
        if self.unknowns.comm.size == 1 and all(each.solver.is_fourier for each in self._solvers):
            # As many at once as stay in the cache from first to last.
            blocks = max(_IN_CACHE // (self.modes.layers * self.unknowns.rows * lanes), 1)
        for first in range(0, len(state), blocks):
            part = slice(first, first + blocks)
            right, spare = self._workspace(min(members - first * lanes, blocks * lanes))
            for layer, rows in enumerate(right):
                self._kernel.right_sides(state[part], layer, rows)
            solution = self._solve(state[part], right, spare)
            for psi, fluxes in zip(solution.psi, out, strict=True):
                self._kernel.differences(psi, fluxes[part])
            yield part, solution

    def solution(self, state: Array, members: int) -> Solution:
        """Return the members' stream functions, from right-hand sides found in NumPy. The halo must be filled."""
        right, spare = self._workspace(members)
        for layer, member in np.ndindex(right.shape[:2]):
            right[layer, member] = self.unknowns.right @ self._storage.member(state, member)[:, layer].ravel()
        return self._solve(state, right, spare)

    def face_fluxes(self, solution: Solution) -> Array:
        """Return the fluxes [layer, member, face]."""
        psi, ends = _with_outer_wall(solution.psi), self.unknowns.ends
        return psi[..., ends[:, 1]] - psi[..., ends[:, 0]]

    def at_corners(self, state: Array, members: int, cells: Index) -> Array:
        """Return psi[layer, member, corner, cell] in some owned cells. A mode whose level is free has the mean zero."""
        unknowns = self.unknowns
        self._storage.exchange(state)
        psi, levels = self.solution(state, members)
        if any(len(each.free_pieces) for each in self._solvers):
            integrals = np.array([unknowns.integrals(each[:, : unknowns.rows]) for each in psi])
            means = mix(self.modes.to_modes, integrals / unknowns.piece_area)
            is_free = [np.isin(np.arange(unknowns.piece_count), each.free_pieces) for each in self._solvers]
            levels = levels - mix(self.modes.to_layers, means * np.array(is_free)[:, None])
        vertices = unknowns.cells.vertices[:, cells]
        return _with_outer_wall(psi)[..., unknowns.column[vertices]] + levels[..., unknowns.piece[vertices]]

    def as_functions(self, vorticities: Sequence[Array]) -> list[Function]:
        """Return each layer's stream function in CG1, given the degrees of freedom of each layer's vorticity."""
        cells = self.unknowns.cells
        space = fd.FunctionSpace(cells.mesh, "CG", 1)
        dofs = cells.from_corners(internals.cell_nodes(space))
        functions = []
        for values in self.at_corners(self._state_with(vorticities), 1, slice(cells.owned))[:, 0]:
            functions.append(function := fd.Function(space, name="streamfunction"))
            nodes = np.zeros(len(internals.data_with_halos(function)))
            nodes[dofs] = values
            internals.set_data(function, nodes[: len(internals.data(function))])
        return functions

    def _keep_masses(self) -> None:
        """Give each mode that has a deformation radius the integral of the irrotational flow round the islands.

        That integral is zero without a circulation. With one, a uniform current in a channel has psi = U y.
        """
        unknowns, inversion = self.unknowns, self._inversion
        right, irrotational = np.zeros((2, self.modes.layers, unknowns.rows))
        if self.circulations.any():
            right[:, : unknowns.islands_here] = mix(self.modes.to_modes, self.circulations)[:, : unknowns.islands_here]
            Helmholtz(unknowns, 0.0, inversion.solver_parameters, inversion.options_prefix).solve(right, irrotational)
        for mode, integrals in enumerate(unknowns.integrals(irrotational)):
            if self.modes.screenings[mode]:
                self._solvers[mode].keep_integrals(integrals)

    def _update(self, stale: list[bool]) -> None:
        """Take up a change in the background vorticity.

        The background is interpolated as q is, so that a q equal to it has no flow at all.
        """
        if not stale:
            return
        unknowns, given = self.unknowns, self._inversion.backgrounds
        functions = [fd.Function(self._space) for _ in given]
        dofs = [
            internals.data(f if each is None else f.interpolate(each)) for f, each in zip(functions, given, strict=True)
        ]
        if anywhere(unknowns.comm, not np.isfinite(dofs).all()):
            raise ValueError("The background is NaN or infinite. Give it finite values everywhere.")
        self.background_state = state = self._state_with(dofs)
        self._storage.exchange(state)
        for layer, rows in enumerate(self.background):
            rows[:] = unknowns.right @ self._storage.member(state, 0)[:, layer].ravel()
            rows[: unknowns.islands_here] = unknowns.along_shores(state, 1, layer)[0, : unknowns.islands_here]

    def _state_with(self, vorticities: Sequence[Array]) -> Array:
        """Return a state of one member that has those variables alone."""
        storage = self._storage
        states = [storage.allocate(1) for _ in vorticities]
        for state, dofs in zip(states, vorticities, strict=True):
            storage.write(state, 0, np.tile(dofs, storage.variables))
        return np.concatenate([state[:, :1] for state in states], axis=1)

    def _workspace(self, members: int) -> Array:
        """Return two arrays [layer, member, row], each in one piece."""
        size = self.modes.layers * members * self.unknowns.rows
        if self._buffers.shape[1] < size:
            self._buffers = np.zeros((2, size))
        return self._buffers[:, :size].reshape(2, self.modes.layers, members, self.unknowns.rows)

    def _solve(self, state: Array, right: Array, spare: Array) -> Solution:
        """Return the solution, given the right-hand sides of the open water. Both arrays are written over."""
        unknowns, modes = self.unknowns, self.modes
        members, islands = right.shape[1], unknowns.islands_here
        for layer in range(modes.layers) if unknowns.islands else ():
            sums = unknowns.along_shores(state, members, layer) + self.circulations[layer]
            right[layer, :, :islands] = sums[:, :islands]
        if self._inputs:
            right -= self.background[:, None]
        right, psi = self._mixed(modes.to_modes, right, spare)
        levels = np.empty((modes.layers, members, unknowns.piece_count))
        for mode, solver in enumerate(self._solvers):
            levels[mode] = solver.solve(right[mode], psi[mode])
        psi, _ = self._mixed(modes.to_layers, psi, right)
        levels = levels if modes.layers == 1 else mix(modes.to_layers, levels)
        return Solution(np.ascontiguousarray(unknowns.halo.extend(psi)), levels)

    def _mixed(self, matrix: Array, values: Array, spare: Array) -> tuple[Array, Array]:
        """Return matrix @ values in one of the two arrays, and then the other array."""
        if len(matrix) == 1:
            return values, spare
        if self._kernel:
            self._kernel.mix(matrix, values, spare)
        else:
            spare[:] = mix(matrix, values)
        return spare, values


def _with_outer_wall(psi: Array) -> Array:
    """Return psi[..., column] with a last column of zeros."""
    return np.concatenate([psi, np.zeros((*psi.shape[:-1], 1))], axis=-1)
