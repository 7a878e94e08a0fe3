"""A surface's shape: each cell's own plane, and the sphere that it may lie on."""

from typing import NamedTuple

import numpy as np

from ...aliases import Array, Comm
from ...parallel import extent, gather

_ON_IT = 1e-6  # as a fraction of the radius, so that coordinates in single precision pass


def area_vectors(points: Array) -> Array:
    """Return the cells' area vectors [axis, cell], on the side from which the corners run anticlockwise."""
    return np.cross(points[:, 2] - points[:, 0], points[:, -1] - points[:, 1], axis=0) / 2


def cell_frames(points: Array) -> Array:
    """Return two unit vectors in each cell's plane, and its normal, as [direction, axis, cell].

    They are zero for a cell without area.
    """
    normal = unit(area_vectors(points))
    second = unit(np.cross(normal, points[:, 1] - points[:, 0], axis=0))
    return np.array([np.cross(second, normal, axis=0), second, normal])


def in_planes(points: Array, frames: Array) -> Array:
    """Return the corners' coordinates [direction, corner, cell] in their cell's plane, from its first corner."""
    return (frames[:2, :, None] * (points - points[:, :1])).sum(axis=1)


def unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.sqrt((vectors**2).sum(axis=0)), 1e-300)


class Sphere(NamedTuple):
    """The sphere that a surface lies on."""

    centre: Array
    radius: float
    misfit: float  # the vertices' distance from it, as a share of the radius


def find_sphere(comm: Comm, points: Array) -> Sphere | None:
    """Return the sphere on which points[axis, ...] lie, or None. One about the origin is preferred."""
    points = points.reshape(3, -1)
    low, high = extent(comm, points, 1)
    middle, size = (low + high) / 2, float(np.linalg.norm(high - low))
    x = (points - middle[:, None]) / size
    rows = np.vstack([2 * x, np.ones(x.shape[1]), (x**2).sum(axis=0)])
    products = gather(comm, rows[:4] @ rows.T).sum(axis=0)
    fitted = middle + size * np.linalg.lstsq(products[:, :4], products[:, 4])[0][:3]
    for centre in (np.zeros(3), fitted):
        least, most = map(float, extent(comm, np.linalg.norm(points - centre[:, None], axis=0)))
        # A small flat patch is close to any sphere, so the fit must also beat a plane's.
        if most - least <= min(_ON_IT * most, size**2 / most / 100):
            return Sphere(centre, most, 1 - least / most)
    return None
