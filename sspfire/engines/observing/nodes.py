"""Gauges and sites of a weak form."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np

from ...aliases import Array, Numbers, Space
from ...mesh import internals
from ...mesh.cells import Cells, at_corners, check_mesh, is_surface
from ...mesh.elements import has_point_nodes, is_nodal, is_real, parts_of
from ...mesh.functions import FunctionUnknown
from ...mesh.points import Located, locate, periods
from ...mesh.surface.shape import find_sphere
from ...mesh.transfer import node_points
from ..probe import FACTORISED
from ..store import MemberView
from . import ObservationOperator, Sites


def gauge(unknown: FunctionUnknown, points: Numbers) -> ObservationOperator:
    located = locate(unknown.mesh, points)
    readers = [_reader(space, located) for space in parts_of(unknown.space)]

    def read(state: Array, members: int) -> Array:
        parts = [reader(state[where]) for reader, where in zip(readers, unknown.parts, strict=True)]
        return np.concatenate(parts, axis=1).reshape(len(located.mine), *unknown.q.ufl_shape, members)

    return ObservationOperator(len(located.points), located.mine, read)


def _reader(space: Space, located: Located) -> Callable[[Array], Array]:
    """Return the function that takes values[degree of freedom, member] to [point, component, member]."""
    function = fd.Function(space)
    count = len(located.mine)
    size = int(np.prod(space.value_shape))
    if is_real(space):
        return lambda dofs: np.broadcast_to(dofs, (count, *dofs.shape))
    if has_point_nodes(space) and space.block_size == size:
        nodes = internals.cell_nodes(space)[located.cells]
        weights = internals.basis_at(space, located.reference) if count else nodes

        def evaluate() -> Array:
            return np.einsum("pn,pn...->p...", weights, internals.data_with_halos(function)[nodes])
    else:
        evaluator = fd.PointEvaluator(space.mesh(), located.inside)

        def evaluate() -> Array:
            return np.reshape(evaluator.evaluate(function), (len(located.points), size))[located.mine]

    def read(dofs: Array) -> Array:
        values = np.empty((count, size, dofs.shape[1]))
        for member, column in enumerate(dofs.T):
            internals.set_data(function, column.reshape(internals.data(function).shape))
            values[..., member] = evaluate().reshape(count, size)
        return values

    return read


def sites(unknown: FunctionUnknown, drawn: MemberView) -> Sites:
    """Return the nodes of `drawn` as sites.

    A part in other elements takes the projection of a change at those nodes.
    """
    nodal = drawn.unknown
    mesh = unknown.mesh
    assert isinstance(nodal, FunctionUnknown)
    places, fields = [], []
    first = 0
    for space in parts_of(nodal.space):
        points = _node_places(space)
        places.append(np.repeat(points, space.block_size, axis=0))
        fields.append(np.tile(np.where(is_real(space), -1, first + np.arange(space.block_size)), len(points)))
        first += space.block_size
    test = fd.TestFunction(nodal.space)
    weights = nodal.flatten(fd.assemble(sum(test[index] for index in np.ndindex(test.ufl_shape)) * fd.dx(mesh)))

    def read(state: Array, members: int) -> Array:
        return np.stack([drawn.read(state, member) for member in range(members)], axis=-1)[:, None]

    def write(state: Array, values: Array) -> None:
        for member, new in enumerate(values[:, 0].T):
            change = None if unknown.is_nodal else nodal.wrap(new - drawn.read(state, member)).subfunctions
            for part, space in enumerate(parts_of(unknown.space)):
                if change is None or is_nodal(space):
                    state[unknown.parts[part], member] = new[nodal.parts[part]]
                else:
                    projection = fd.project(change[part], space, solver_parameters=FACTORISED)
                    state[unknown.parts[part], member] += internals.data(projection).ravel()

    sphere = find_sphere(mesh.comm, at_corners(mesh, mesh.coordinates).T) if is_surface(mesh) else None
    dofs = np.arange(len(weights))
    parts = np.repeat(np.arange(len(fields)), [*map(len, fields)])
    geometry = periods(mesh), sphere, partial(_cells_of, nodal)
    return Sites(
        np.vstack(places), lambda t: weights, np.concatenate(fields), parts, nodal, dofs, read, write, *geometry
    )


def _cells_of(nodal: FunctionUnknown) -> tuple[Cells, Array] | None:
    """Return the Cells and each site's cell, or None unless it is a line or a surface with straight sides."""
    if nodal.mesh.topological_dimension > 2 or nodal.mesh.extruded:
        return None
    try:
        check_mesh(nodal.mesh)
        cells = Cells(nodal.mesh)
    except ValueError:
        return None
    found = []
    for space in parts_of(nodal.space):
        function = fd.Function(space)
        of_node = np.zeros(len(internals.data_with_halos(function)), dtype=int)
        if not is_real(space):
            of_node[internals.cell_nodes(space)] = cells.to_cells(np.arange(cells.owned))[:, None]
        found.append(np.repeat(of_node[: len(internals.data(function))], space.block_size))
    return cells, np.concatenate(found)


def _node_places(space: Space) -> Array:
    """Return the coordinates of the nodes, as [owned node, axis]."""
    function = fd.Function(space)
    axes = space.mesh().geometric_dimension
    if is_real(space):
        return np.zeros((1, axes))
    places = np.zeros((len(internals.data_with_halos(function)), axes))
    places[internals.cell_nodes(space)] = node_points(space)
    return places[: len(internals.data(function))]
