"""Gauges and sites of a conservation law."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

from ...aliases import Array, Numbers
from ...fields.curl import stream_velocity
from ...fields.terms.tide import Tide
from ...inversion.stream_function import StreamFunction
from ...mesh import internals
from ...mesh.cells import Cells, at_corners, corner_space
from ...mesh.points import corner_weights, locate, periods
from ...mesh.surface.shape import find_sphere
from ...scheme.storage import Storage
from ...unknown import Unknown
from . import ObservationOperator, Sites


def gauge(storage: Storage, shape: tuple[int, ...], points: Numbers, tide: Tide | None) -> ObservationOperator:
    """Return the operator that reads q at some points. Under a tide it also tells which of them are dry."""
    located = locate(storage.cells.mesh, points)
    cell, weights = corner_weights(storage.cells, located)

    def read(state: Array, members: int) -> Array:
        mean, *offsets = by_member(state[..., cell, :], members).transpose(2, 1, 0, 3)
        values = mean + sum(weight[:, None, None] * offset for weight, offset in zip(weights, offsets, strict=False))
        return values.reshape(len(cell), *shape, members)

    is_dry = (lambda t: tide.at(t)[cell] <= tide.film[cell]) if tide else None
    return ObservationOperator(len(located.points), located.mine, read, is_dry)


class FlowGauges:
    """Makes gauges of a stream function, or of its velocity."""

    def __init__(self, flow: StreamFunction, cells: Cells) -> None:
        self._flow = flow
        self._cells = cells

    def __call__(self, points: Numbers, of: str, layer: int) -> ObservationOperator:
        located = locate(self._cells.mesh, points)
        cell, weights = corner_weights(self._cells, located)
        if of == "velocity":
            weights = np.einsum("vacp,cp->vpa", self._corner_velocities[..., cell], weights)

        def read(state: Array, members: int) -> Array:
            return np.einsum("vp...,mvp->p...m", weights, self._flow.at_corners(state, members, cell)[layer])

        return ObservationOperator(len(located.points), located.mine, read)

    @cached_property
    def _corner_velocities(self) -> Array:
        """The velocity [v, axis, corner, owned cell] of a stream function that is 1 at the corner v and 0 at the
        others.
        """
        cells = self._cells
        psi = fd.Function(corner_space(cells.mesh))
        rows = []
        for nodes in cells.from_corners(internals.cell_nodes(psi.function_space())):
            internals.set_data(psi, np.bincount(nodes, minlength=len(internals.data(psi))))
            rows.append([cells.from_corners(axis.T) for axis in at_corners(cells.mesh, stream_velocity(psi)).T])
        return np.array(rows)


def sites(storage: Storage, volumes: Callable[[float], Array], means: Unknown, dofs: Array) -> Sites:
    """Return each variable's cells as sites, one variable after another."""
    cells = storage.cells

    def read(state: Array, members: int) -> Array:
        return np.concatenate(by_member(state[..., : cells.owned, :], members))

    def write(state: Array, values: Array) -> None:
        for member, columns in enumerate(values.T):
            storage.owned(state, member)[:] = columns.reshape(storage.components, storage.variables, cells.owned)

    variable, cell = np.indices((storage.variables, cells.owned)).reshape(2, -1)
    centres = np.asarray(sum(cells.points[:, corner, cell].T for corner in range(cells.corners)) / cells.corners)
    sphere = find_sphere(cells.comm, cells.points) if cells.is_surface else None
    geometry = periods(cells.mesh), sphere, lambda: (cells, cell)
    return Sites(centres, lambda t: volumes(t)[cell], variable, variable, means, dofs.ravel(), read, write, *geometry)


def by_member(state: Array, members: int) -> Array:
    """Return a state's values as [variable, cell, component, member]."""
    turned = state.transpose(1, 3, 2, 0, 4)
    return turned.reshape(*turned.shape[:3], len(state) * state.shape[-1])[..., :members]
