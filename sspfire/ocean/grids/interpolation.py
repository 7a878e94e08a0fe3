"""Interpolates from a grid's points to any others, by a plane through the nearest wet one and its neighbours.

A target that those do not surround takes the value at the nearest place on their rim, so nothing is extrapolated.
"""

import numpy as np
import scipy.sparse

from ...aliases import Array, Sparse
from ...arrays import nearest
from .tessellation import sides_of

_REACH = 1.5  # times the longest side nearby
_WILDEST = 3  # the sum of the weights' sizes, beyond which a plane is carried too far
_FLAT = 1e-3
_NEAREST_FACES = 8  # among which that which holds a point is sought
_RING = 8  # points
_ON_THE_RIM = 1e-3  # as a fraction of a side's length


def interpolation(nodes: Array, faces: Array, is_wet: Array, places: Array, at_nodes: bool, targets: Array) -> Sparse:
    """Return the matrix [target, point] for values at places[point, axis]. Targets far from water have empty rows."""
    face, sides = sides_of(faces)
    lengths = np.linalg.norm(nodes[:, sides[:, 0]] - nodes[:, sides[:, 1]], axis=0)
    is_kept = is_wet[face] & np.isfinite(lengths)
    pairs = (face[is_kept], sides[is_kept, 0])[:: -1 if at_nodes else 1]
    touches = scipy.sparse.csr_matrix((lengths[is_kept], pairs), shape=(len(places), pairs[1].max() + 1))
    wet = np.flatnonzero(np.diff(touches.indptr))
    distance, closest = (each[:, 0] for each in nearest(places[wet], targets))
    covered = np.flatnonzero(distance <= _REACH * touches.max(axis=1).toarray()[wet[closest], 0])
    around = (touches[wet[closest[covered]]] @ touches.T).sorted_indices()
    counts = np.diff(around.indptr)
    is_real = np.arange(counts.max(initial=1)) < counts[:, None]
    near = np.zeros(is_real.shape, dtype=int)
    near[is_real] = around.indices
    steps = np.where(is_real[..., None], places[near] - targets[covered, None], 0)
    weights = _plane_weights(steps, is_real, _are_ringed(places[wet], targets[covered]))
    return scipy.sparse.csr_matrix(
        (weights[is_real], (covered.repeat(counts), around.indices)), (len(targets), len(places))
    )


def _are_ringed(points: Array, targets: Array) -> Array:
    """Return for each target whether many points are equally near to it, as a grid's last row is to the pole."""
    if targets.shape[1] < 3 or len(points) < _RING:
        return np.zeros(len(targets), dtype=bool)
    distances = nearest(points, targets, _RING)[0]
    return distances[:, -1] <= (1 + _FLAT) * distances[:, 0]


def _plane_weights(steps: Array, is_real: Array, is_ringed: Array) -> Array:
    """Return the weights [target, k] of a least-squares plane through the points at steps[target, k, axis].

    Nearer points count more, so that each keeps its value.
    """
    distances = np.linalg.norm(steps, axis=2)
    size = distances.max(axis=1, keepdims=True, initial=1e-300)
    roots = is_real / (distances / size + 1e-4)
    shares = roots**2 / (roots**2).sum(axis=1, keepdims=True)
    middle = np.einsum("tk,tka->ta", shares, steps)
    left, spreads, ways = np.linalg.svd((steps - middle[:, None]) * roots[..., None], full_matrices=False)
    is_used = (spreads > _FLAT * spreads[:, :1]) & (np.arange(spreads.shape[1]) < 2)  # a sphere has two ways too
    along = np.divide(np.einsum("tsa,ta->ts", ways, -middle), spreads, out=np.zeros(spreads.shape), where=is_used)
    corrections = np.einsum("tks,ts->tk", left, along) * roots
    weights = shares + corrections - shares * corrections.sum(axis=1, keepdims=True)
    weights = np.where(np.abs(weights).sum(axis=1, keepdims=True) > _WILDEST, shares, weights)
    in_plane = np.einsum("tka,tsa->tks", steps, ways[:, :2])
    is_outside = ~(is_ringed | _are_surrounded(in_plane[..., 0] + 1j * in_plane[..., -1], is_real))
    weights[is_outside] = _rim_weights(steps[is_outside], is_real[is_outside])
    return weights


def _are_surrounded(steps: Array, is_real: Array) -> Array:
    """Return for each target whether it lies in the hull of its points, from the complex steps[target, k] to those."""
    angles = np.sort(np.angle(np.where(is_real, steps, steps[:, :1])), axis=1)
    return np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi).max(axis=1) <= np.pi


def _rim_weights(steps: Array, is_real: Array) -> Array:
    """Return the weights [target, k] of the place nearest to each target on a line between two of its points."""
    targets, count = is_real.shape
    lines = steps[:, None] - steps[:, :, None]  # [target, from, to, axis]
    shares = np.clip(-(steps[:, :, None] * lines).sum(axis=3) / np.maximum((lines**2).sum(axis=3), 1e-300), 0, 1)
    # Of lines that are equally near, as along a row of a grid, the shortest is taken.
    misses = np.linalg.norm(steps[:, :, None] + shares[..., None] * lines, axis=3) + _FLAT * np.linalg.norm(
        lines, axis=3
    )
    misses[~(is_real[:, None] & is_real[:, :, None])] = np.inf
    first, last = np.divmod(misses.reshape(targets, count**2).argmin(axis=1), count)
    each = np.arange(targets)
    weights = np.zeros(is_real.shape)
    weights[each, first] = 1 - shares[each, first, last]
    weights[each, last] += shares[each, first, last]
    return weights


def is_within(nodes: Array, faces: Array, targets: Array) -> Array:
    """Return for each of targets[target, axis] whether it lies in one of a plane grid's quadrilaterals."""
    corners = (nodes[0] + 1j * nodes[1])[faces]
    corners = corners[np.isfinite(corners).all(axis=1)]
    centres = corners.mean(axis=1)
    near = corners[
        nearest(np.column_stack([centres.real, centres.imag]), targets, min(_NEAREST_FACES, len(corners)))[1]
    ]
    sides = np.roll(near, -1, axis=2) - near
    heights = (((targets[:, 0] + 1j * targets[:, 1])[:, None, None] - near) / sides).imag
    return ((heights >= -_ON_THE_RIM).all(axis=2) | (heights <= _ON_THE_RIM).all(axis=2)).any(axis=1)
