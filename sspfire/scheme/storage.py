"""How a state holds DG0 or DG1 members: [block of members, component, slot, lane].

Component 0 is a cell's mean. DG1 adds each corner's offset from it, so a limiter cannot touch the mass.
"""

import numpy as np

from ..aliases import Array, Space
from ..bounds import EVERYTHING, RANGE_ROUNDING, Interval
from ..mesh import internals
from ..mesh.cells import Cells
from ..mesh.ordered import mix

_ALIGNMENT = 8  # doubles in a cache line, and in the widest vector
_JOINED, _APART = 1e-6, 1e-3  # a cell's jumps to its neighbours, as a share of its own rise


def aligned_zeros(*shape: int) -> Array:
    size = int(np.prod(shape))
    memory = np.zeros(size + _ALIGNMENT)
    start = -memory.ctypes.data // 8 % _ALIGNMENT
    return memory[start : start + size].reshape(shape)


def padded(array: Array, multiple: int, value: int = 0) -> Array:
    """Fill the last axis up to a multiple."""
    if missing := -array.shape[-1] % multiple:
        return np.concatenate([array, np.full((*array.shape[:-1], missing), value, dtype=array.dtype)], axis=-1)
    return array


def corner_matrix(space: Space, cells: Cells) -> Array:
    """[corner, node], both in Firedrake's order: a DG1 function's corner values from its degrees of freedom."""
    reference = cells.reference
    matrix = internals.basis_at(space, reference.corners[np.argsort(reference.firedrake_corner)])
    return np.where(np.abs(matrix - np.rint(matrix)) < 1e-14, np.rint(matrix), matrix)


class Storage:
    def __init__(self, space: Space, cells: Cells, slots: int, lanes: int) -> None:
        self.cells, self.lanes = cells, lanes
        self.slots = (slots // _ALIGNMENT + 1 | 1) * _ALIGNMENT  # odd, or the components would share cache sets
        nodes = internals.cell_nodes(space)
        self.degree = int(nodes.shape[1] > 1)
        self.components = 1 + self.degree * cells.corners
        self.dofs = cells.from_corners(nodes) if self.degree else cells.from_cells(nodes[:, 0])[None]  # [node, cell]
        self._position = np.empty(self.dofs.size, dtype=int)
        self._position[self.dofs.ravel()] = np.arange(self.dofs.size)
        self.to_corners = self.to_nodes = np.ones((1, 1))
        shares = np.ones((1, cells.owned))
        if self.degree:
            # Every DG1 variant has its nodes placed alike towards each corner, so one matrix serves all cells.
            cycle = cells.reference.firedrake_corner
            self.to_corners = corner_matrix(space, cells)[np.ix_(cycle, cycle)]
            self.to_nodes = np.linalg.inv(self.to_corners)
            shares = self.to_corners.T @ cells.mass_shares[:, : cells.owned]
        self.weights = self.to_dofs(shares * cells.capacity[: cells.owned])

    def blocks(self, members: int) -> int:
        return -(-members // self.lanes)

    def allocate(self, members: int) -> Array:
        return aligned_zeros(self.blocks(members), self.components, self.slots, self.lanes)

    def member(self, state: Array, member: int) -> Array:
        """A view, [component, slot]."""
        return state[member // self.lanes, :, :, member % self.lanes]

    def owned(self, state: Array, member: int) -> Array:
        return self.member(state, member)[:, : self.cells.owned]

    def to_dofs(self, nodes: Array) -> Array:
        return nodes.take(self._position)

    def read(self, state: Array, member: int) -> Array:
        values = self.owned(state, member)
        return self.to_dofs(values[0] + mix(self.to_nodes, values[1:]) if self.degree else values)

    def write(self, state: Array, member: int, dofs: Array, bounds: Interval = EVERYTHING) -> Array:
        """Returns values that span the member's range. A corner beyond `bounds` is left for the limiter to mend."""
        values, nodes = self.owned(state, member), dofs[self.dofs]
        if not self.degree:
            values[:] = nodes
            return dofs
        corners = mix(self.to_corners, nodes - nodes[0])  # exactly zero in a flat cell
        above_first = (self.cells.mass_shares[:, : self.cells.owned] * corners).sum(axis=0)
        values[0], values[1:] = nodes[0] + above_first, corners - above_first
        # Under a steep weight, a mean can lie beyond its cell's nodes.
        beyond = np.maximum(nodes.min(axis=0) - values[0], values[0] - nodes.max(axis=0))
        means = values[0, beyond > RANGE_ROUNDING * np.abs(nodes).max(axis=0)]
        return np.concatenate([dofs, means, np.clip(self._continuous(nodes[0] + corners, values[0]), *bounds)])

    def _continuous(self, corners: Array, means: Array) -> Array:
        """The corner values of cells that join up with their neighbours, fading to the mean as the jumps grow.

        Elsewhere, nodes inside the cells may have sampled a jump, and the corners overshoot the data.
        """
        cells = self.cells
        neighbour, opposite = cells.neighbour[:, : cells.owned], cells.opposite[:, : cells.owned]
        ends = cells.reference.ends
        jumps = np.abs(corners[ends] - cells.halo.extend(corners)[ends[::-1, opposite], neighbour]).max(axis=0)
        with np.errstate(over="ignore"):
            share = np.where(neighbour < 0, 0, jumps).max(axis=0) / np.maximum(np.ptp(corners, axis=0), 1e-300)
        doubt = np.maximum(share - _JOINED, 0) / (_APART - _JOINED)
        near = doubt < 1
        return (corners[:, near] + doubt[near] * (means[near] - corners[:, near])).ravel()

    def exchange(self, state: Array, components: slice = slice(None)) -> None:
        """Fill the halo's slots."""
        cells = self.cells
        if cells.comm.size > 1:
            copies = cells.halo.fetch(state[:, components, cells.halo.sent].transpose(2, 0, 1, 3))
            state[:, components, cells.owned : cells.count] = copies.transpose(1, 2, 0, 3)
