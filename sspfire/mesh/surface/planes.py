"""Each cell's own plane."""

import numpy as np

from ...aliases import Array


def area_vectors(points: Array) -> Array:
    """[axis, cell], on the side from which the corners run anticlockwise."""
    return np.cross(points[:, 2] - points[:, 0], points[:, -1] - points[:, 1], axis=0) / 2


def cell_frames(points: Array) -> Array:
    """[direction, axis, cell]: two unit vectors in the plane, and its normal. They are zero for a cell without area."""
    normal = unit(area_vectors(points))
    second = unit(np.cross(normal, points[:, 1] - points[:, 0], axis=0))
    return np.array([np.cross(second, normal, axis=0), second, normal])


def in_planes(points: Array, frames: Array) -> Array:
    """[direction, corner, cell], from the first corner."""
    return (frames[:2, :, None] * (points - points[:, :1])).sum(axis=1)


def unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.sqrt((vectors**2).sum(axis=0)), 1e-300)
