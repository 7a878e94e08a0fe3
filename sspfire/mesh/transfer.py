"""Move a Function between copies of one mesh that are divided between ranks differently.

Cells are told apart by where their corners are, so nothing depends on how Firedrake numbered them.
"""

import firedrake as fd
import numpy as np

from ..aliases import Array, Function, Mesh, Space
from ..parallel import RowExchange, extent
from . import internals
from .cells import at_corners
from .elements import Samples, has_point_nodes, is_real, joined, parts_of

_RESOLUTION = 2**28  # positions closer than this share of the domain count as one


def node_points(space: Space) -> Array:
    """Return the nodes' coordinates [owned cell, node, axis]. Nodes that are no point values get the cell's centre."""
    mesh = space.mesh()
    nodes = internals.cell_nodes(space)
    if not has_point_nodes(space):
        centres = _corner_points(mesh).mean(axis=1, keepdims=True)
        return np.broadcast_to(centres, (*nodes.shape, mesh.geometric_dimension))
    coordinates = mesh.coordinates.function_space()
    corners = internals.data_with_halos(mesh.coordinates).reshape(-1, mesh.geometric_dimension)
    basis = internals.basis_at(coordinates, internals.reference_nodes(space))
    return basis @ corners[internals.cell_nodes(coordinates)]


class MeshKeys:
    """A number for each owned cell that depends on its position alone."""

    def __init__(self, mesh: Mesh, lowest_layer: bool = False) -> None:
        """Give each cell a key from its corners. A checkpoint describes an extruded mesh by its `lowest_layer`."""
        self._comm = mesh.comm
        points = _corner_points(mesh)
        if lowest_layer:
            points = points[internals.columns_and_layers(mesh)[1] == 0]
        self.low, self.high = extent(mesh.comm, points, (0, 1))
        self.cells = _mix(self.of_points(points).sum(axis=1, dtype=np.uint64))

    def of_points(self, points: Array) -> Array:
        # The odd offset keeps the points of regular meshes away from where rounding could flip them.
        grid = np.floor((points - self.low) * (_RESOLUTION / (self.high - self.low).max()) + 0.3183098861837907)
        keys = np.zeros(points.shape[:-1], dtype=np.uint64)
        for axis in np.moveaxis(grid.astype(np.int64).view(np.uint64), -1, 0):
            keys = _mix(keys + axis + np.uint64(1))
        return keys

    def describe(self) -> str:
        """Return a description for checkpoints, which is equal for equal meshes."""
        counts, sums = zip(*self._comm.allgather((len(self.cells), int(self.cells.sum(dtype=np.uint64)))), strict=True)
        size = (self.high - self.low).max()
        box = np.where(np.abs([self.low, self.high]) < 1e-9 * size, 0, [self.low, self.high])
        extent = " x ".join(f"[{low:.7g}, {high:.7g}]" for low, high in box.T)
        return f"{sum(counts)} cells in {extent}, with checksum {sum(sums) % 2**64:016x}"


class CommonOrder:
    """Packs a Function into rows, one a cell, in an order that depends only on the mesh and the number of ranks."""

    def __init__(self, space: Space) -> None:
        self._space = space
        parts = parts_of(space)
        mesh = parts[0].mesh()
        self.keys = keys = MeshKeys(mesh)
        self._delivery = RowExchange(mesh.comm, (keys.cells % np.uint64(mesh.comm.size)).astype(int))
        self._order = np.argsort(self._delivery.forth(keys.cells))
        self._parts = [_Part(part, keys) for part in parts]

    def samples(self, function: Function) -> Function:
        """Return a Function of point values, which packs into the same rows."""
        samples = fd.Function(joined([part.samples.space for part in self._parts], self._space))
        for part, source, target in zip(self._parts, function.subfunctions, samples.subfunctions, strict=True):
            internals.set_data(target, internals.data(part.samples.of(source)))
        return samples

    def pack(self, function: Function) -> Array:
        rows = [part.rows(values) for part, values in zip(self._parts, function.subfunctions, strict=True)]
        return self._delivery.forth(np.hstack(rows))[self._order]

    def unpack(self, common: Array) -> Function:
        rows = common[np.argsort(self._order)]
        columns = np.split(self._delivery.back(rows), np.cumsum([part.width for part in self._parts])[:-1], axis=1)
        function = fd.Function(self._space)
        for part, target, values in zip(self._parts, function.subfunctions, columns, strict=True):
            part.fill(target, values)
        return function


class _Part:
    """Other elements than Lagrange depend on the cells' orientation, so they travel as samples."""

    def __init__(self, space: Space, keys: MeshKeys) -> None:
        self._is_real = is_real(space)
        self._cells = len(keys.cells)
        self._comm = space.mesh().comm
        self.samples = Samples(space)
        self.width = space.block_size
        if self._is_real:
            return
        space = self.samples.space
        self._nodes = internals.cell_nodes(space)
        if self._nodes.shape[1] > 1:
            order = np.argsort(keys.of_points(node_points(space)), axis=1)
            self._nodes = np.take_along_axis(self._nodes, order, axis=1)
        self.width = self._nodes.shape[1] * space.block_size

    def rows(self, function: Function) -> Array:
        if self._is_real:
            return np.tile(internals.data(function).ravel(), (self._cells, 1))
        return internals.data_with_halos(self.samples.of(function))[self._nodes].reshape(self._cells, self.width)

    def fill(self, function: Function, rows: Array) -> None:
        if self._is_real:
            internals.set_data(function, np.vstack(self._comm.allgather(rows[:1]))[0])
            return
        samples = fd.Function(self.samples.space)
        values = np.zeros_like(internals.data_with_halos(samples))
        values[self._nodes] = rows.reshape(*self._nodes.shape, *values.shape[1:])
        internals.set_data(samples, values[: len(internals.data(samples))])
        self.samples.recover(samples, function)


def _corner_points(mesh: Mesh) -> Array:
    points = at_corners(mesh, mesh.coordinates)
    return points.reshape(*points.shape[:2], mesh.geometric_dimension)


def _mix(keys: Array) -> Array:
    """Scramble some keys with the finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))
