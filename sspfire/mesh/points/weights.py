"""The weights of a cell's corners at a point, with bits that do not depend on how Firedrake turned the cell."""

import numpy as np

from ...aliases import Array
from .. import internals
from ..cells import Cells, corner_space, has_curved_sides
from .locate import Located

_NEWTON_STEPS = 3


def corner_weights(cells: Cells, located: Located) -> tuple[Array, Array]:
    """The owned cell of each of this rank's points, and the weights [corner, point]."""
    cell = np.argsort(cells.from_cells(np.arange(cells.owned)))[located.cells]
    space = corner_space(cells.mesh)
    if not len(cell):
        return cell, np.empty((cells.corners, 0))
    weights = np.take_along_axis(internals.basis_at(space, located.reference).T, cells.corner_numbers[:, cell], 0)
    grid = 2.0 ** (34 if has_curved_sides(cells.mesh) else 20)  # Firedrake's rounding errors do not survive it
    xi = (np.rint(weights * grid)[:, None] / grid * cells.reference.corners[..., None]).sum(axis=0)
    corners = cells.points[:, :, cell]
    target = located.points[located.mine].T - corners[:, 0]
    for _ in range(0 if has_curved_sides(cells.mesh) else _NEWTON_STEPS):
        xi = xi + _newton_step(corners - corners[:, :1], xi, target)
    weights = np.maximum(_basis(xi, cells.corners), 0)
    return cell, weights / sum(weights)


def _basis(xi: Array, corners: int) -> Array:
    x, y = xi[0], xi[-1]
    if corners == 4:
        return np.array([(1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y])
    return np.array([1 - sum(xi), *xi])


def _newton_step(corners: Array, xi: Array, target: Array) -> Array:
    """By least squares, for surfaces. The map is linear along each axis, so differences give its tangents."""

    def mapped(xi: Array) -> Array:
        return sum(corners.swapaxes(0, 1) * _basis(xi, corners.shape[1])[:, None], np.zeros(target.shape))

    here = mapped(xi)
    tangents = [mapped(xi + step[:, None]) - here for step in np.eye(len(xi))]
    right = [sum(tangent * (target - here)) for tangent in tangents]
    a, b, d = (sum(tangents[i] * tangents[j]) for i, j in ((0, 0), (0, -1), (-1, -1)))
    if len(xi) == 1:
        return np.array(right) / a
    return np.array([d * right[0] - b * right[1], a * right[1] - b * right[0]]) / (a * d - b * b)
