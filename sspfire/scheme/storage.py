"""How a state holds DG0 or DG1 members: [block of members, variable, component, slot, lane].

Component 0 is a cell's mean. DG1 adds each corner's offset from it, so a limiter cannot touch the mass.
"""

import numpy as np

from ..aliases import Array, Numbers, Space
from ..arrays import ALIGNMENT, aligned_zeros, mix, padded
from ..bounds import EVERYTHING, RANGE_ROUNDING
from ..mesh import internals
from ..mesh.cells import Cells
from ..mesh.elements import parts_of

_JOINED, _APART = 1e-6, 1e-3  # a cell's jumps to its neighbours, as a share of its own variation


def corner_matrix(space: Space, cells: Cells) -> Array:
    """Return the matrix [corner, node] that gives a DG1 function's corner values, with both in Firedrake's order."""
    matrix = internals.basis_at(space, cells.reference.corners[np.argsort(cells.reference.firedrake_corner)])
    return np.where(np.abs(matrix - np.rint(matrix)) < 1e-14, np.rint(matrix), matrix)


def dofs_of(space: Space, cells: Cells) -> Array:
    """Return the degrees of freedom [node, variable, owned cell] of a DG0 or DG1 space, which may be mixed or of
    vectors.
    """
    rows: list[Array] = []
    for part in parts_of(space):
        nodes = internals.cell_nodes(part)
        nodes = cells.from_corners(nodes) if nodes.shape[1] > 1 else cells.from_cells(nodes[:, 0])[None]
        rows += [len(rows) * nodes.size + part.block_size * nodes + k for k in range(part.block_size)]
    return np.stack(rows, axis=1)


class Storage:
    """The layout of a state, and the way between it and the degrees of freedom of the user's q."""

    def __init__(self, space: Space, cells: Cells, slots: int, lanes: int, beds: int = 0) -> None:
        self.cells = cells
        self.lanes = lanes
        # What settles under a column or strands from a cell has a slot, so that it goes wherever its member is copied.
        first_bed = (slots // ALIGNMENT + 1) * ALIGNMENT
        self.beds = slice(first_bed, first_bed + beds)
        # An odd multiple keeps the components out of each other's cache sets.
        self.slots = (-(-self.beds.stop // ALIGNMENT) | 1) * ALIGNMENT
        self.dofs = dofs_of(space, cells)
        self.part_of = [index for index, part in enumerate(parts_of(space)) for _ in range(part.block_size)]
        self.variables = len(self.part_of)
        self.degree = int(len(self.dofs) > 1)
        self.components = 1 + self.degree * cells.corners
        self.block_shape = self.variables, self.components, self.slots, lanes
        self.dof_places = np.argsort(self.dofs, axis=None)  # of each degree of freedom in `dofs`
        self.to_corners = self.to_nodes = np.ones((1, 1))
        self._shares = np.ones((1, cells.owned))
        if self.degree:
            # Every DG1 variant has its nodes placed alike towards each corner, so one matrix serves all cells.
            cycle = cells.reference.firedrake_corner
            self.to_corners = corner_matrix(parts_of(space)[0], cells)[np.ix_(cycle, cycle)]
            self._matching_corners = cells.matching_corners[..., : cells.owned].astype(np.int8)
            self.to_nodes = np.linalg.inv(self.to_corners)
            self._shares = self.to_corners.T @ cells.mass_shares[:, : cells.owned]

    def weights(self, volumes: Array) -> Array:
        """Return the weight of each degree of freedom in its variable's mass."""
        return np.repeat((self._shares * volumes[: self.cells.owned])[:, None], self.variables, 1).take(self.dof_places)

    def blocks(self, members: int) -> int:
        return -(-members // self.lanes)

    def allocate(self, members: int) -> Array:
        return aligned_zeros(self.blocks(members), *self.block_shape)

    def in_blocks(self, values: Array) -> Array:
        """Return values[slot, variable, member] as [block, variable, slot, lane]."""
        filled = padded(values, self.lanes)
        return filled.reshape(*filled.shape[:2], self.blocks(values.shape[2]), self.lanes).transpose(2, 1, 0, 3)

    def member(self, state: Array, member: int) -> Array:
        """Return a view of one member, as [component, variable, slot]."""
        return state[member // self.lanes, ..., member % self.lanes].swapaxes(0, 1)

    def owned(self, state: Array, member: int) -> Array:
        return self.member(state, member)[..., : self.cells.owned]

    def nodes(self, state: Array, member: int) -> Array:
        """Return one member's values at [variable, node, owned cell]."""
        values = self.owned(state, member)
        return (values[0] + mix(self.to_nodes, values[1:]) if self.degree else values).swapaxes(0, 1)

    def write(self, state: Array, member: int, dofs: Array, bounds: Numbers = (EVERYTHING,)) -> Array:
        """Set a member, and return its range as [low or high, variable].

        A corner beyond `bounds` is left for the limiter to mend.
        """
        values = self.owned(state, member)
        seen = nodes = dofs[self.dofs]
        if self.degree:
            corners = mix(self.to_corners, nodes - nodes[0])  # These are exactly zero in a flat cell.
            above_first = (self.cells.mass_shares[:, None, : self.cells.owned] * corners).sum(axis=0)
            values[0], values[1:] = nodes[0] + above_first, corners - above_first
            # Under a steep weight, a mean can lie beyond its cell's nodes.
            beyond = np.maximum(nodes.min(axis=0) - values[0], values[0] - nodes.max(axis=0))
            means = np.where(beyond > RANGE_ROUNDING * np.abs(nodes).max(axis=0), values[0], np.nan)
            corners = np.stack([*map(self._continuous, (nodes[0] + corners).swapaxes(0, 1), values[0])], axis=1)
            seen = np.concatenate([nodes, means[None], np.clip(corners, *np.transpose(bounds)[..., None])])
        else:
            values[:] = nodes
        return np.array([np.fmin.reduce(seen, (0, 2), initial=np.inf), np.fmax.reduce(seen, (0, 2), initial=-np.inf)])

    def _continuous(self, corners: Array, means: Array) -> Array:
        """Return the corner values of cells that join up with their neighbours, fading to the mean as the jumps grow.

        Elsewhere they are NaN: nodes inside the cells may have sampled a jump, and the corners overshoot the data.
        """
        neighbour = self.cells.neighbour[:, : self.cells.owned]
        theirs = self.cells.halo.extend(corners)[self._matching_corners, neighbour]
        jumps = np.abs(corners[self.cells.reference.face_corners] - theirs).max(axis=0)
        with np.errstate(over="ignore"):
            share = np.where(neighbour < 0, 0, jumps).max(axis=0) / np.maximum(np.ptp(corners, axis=0), 1e-300)
        doubt = np.clip((share - _JOINED) / (_APART - _JOINED), 0, 1)
        return np.where(doubt < 1, corners + doubt * (means - corners), np.nan)

    def exchange(self, state: Array, components: slice = slice(None)) -> None:
        """Fill the halo's slots."""
        if self.cells.comm.size > 1:
            copies = self.cells.halo.fetch(np.moveaxis(state[:, :, components, self.cells.halo.sent], 3, 0))
            state[:, :, components, self.cells.owned : self.cells.count] = np.moveaxis(copies, 0, 3)
