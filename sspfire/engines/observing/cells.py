"""Gauges and sites of a conservation law."""

import firedrake as fd
import numpy as np

from ...aliases import Array, Numbers
from ...fields.curl import stream_velocity
from ...inversion.flow import Flow
from ...mesh import internals
from ...mesh.cells import Cells, at_corners, corner_space
from ...mesh.points.locate import locate
from ...mesh.points.periods import periods
from ...mesh.points.weights import corner_weights
from ...mesh.surface.sphere import find_sphere
from ...scheme.storage import Storage
from ...unknown import Unknown
from .access import Gauge, Sites


def gauge(storage: Storage, points: Numbers) -> Gauge:
    located = locate(storage.cells.mesh, points)
    cell, weights = corner_weights(storage.cells, located)

    def read(state: Array, members: int) -> Array:
        mean, *offsets = _by_member(state[:, :, cell], members).swapaxes(0, 1)
        return mean + sum(weight[:, None] * offset for weight, offset in zip(weights, offsets, strict=False))

    return Gauge(len(located.points), located.mine, read)


class FlowGauges:
    def __init__(self, flow: Flow, cells: Cells) -> None:
        self._flow, self._cells, self._velocities = flow, cells, np.empty(0)

    def __call__(self, points: Numbers, of: str) -> Gauge:
        located = locate(self._cells.mesh, points)
        cell, weights = corner_weights(self._cells, located)
        if of == "velocity":
            weights = np.einsum("vacp,cp->vpa", self._corner_velocities()[..., cell], weights)

        def read(state: Array, members: int) -> Array:
            return np.einsum("vp...,mvp->p...m", weights, self._flow.at_corners(state, members, cell))

        return Gauge(len(located.points), located.mine, read)

    def _corner_velocities(self) -> Array:
        """[v, axis, corner, owned cell], for a stream function that is 1 at the corner v."""
        cells = self._cells
        if self._velocities.ndim == 1:
            psi, rows = fd.Function(corner_space(cells.mesh)), []
            for nodes in cells.from_corners(internals.cell_nodes(psi.function_space())):
                internals.set_data(psi, np.bincount(nodes, minlength=len(internals.data(psi))))
                rows.append([cells.from_corners(axis.T) for axis in at_corners(cells.mesh, stream_velocity(psi)).T])
            self._velocities = np.array(rows)
        return self._velocities


def sites(storage: Storage, means: Unknown, dofs: Array) -> Sites:
    cells, owned = storage.cells, storage.cells.owned

    def read(state: Array, members: int) -> Array:
        return _by_member(state[:, :, :owned], members)

    def write(state: Array, values: Array) -> None:
        for member in range(values.shape[2]):
            storage.owned(state, member)[:] = values[..., member].T

    centres = sum(cells.points[:, corner, :owned].T for corner in range(cells.corners)) / cells.corners
    sphere = find_sphere(cells.comm, cells.points) if cells.is_surface else None
    geometry = periods(cells.mesh), sphere[:2] if sphere else None
    return Sites(np.asarray(centres), cells.capacity[:owned], np.zeros(owned), means, dofs, read, write, *geometry)


def _by_member(state: Array, members: int) -> Array:
    """[cell, component, member]"""
    blocks, components, cells, lanes = state.shape
    return state.transpose(2, 1, 0, 3).reshape(cells, components, blocks * lanes)[..., :members]
