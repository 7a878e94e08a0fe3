"""From a grid's points to any others, by a plane through the nearest wet one and its neighbours."""

import numpy as np
import scipy.sparse

from ..aliases import Array, Sparse
from ..arrays import nearest
from .tessellation import sides_of

_REACH = 1.5  # times the longest side nearby
_WILDEST = 3  # the sum of the weights' sizes, beyond which a plane is carried too far
_FLAT = 1e-3


def interpolation(nodes: Array, faces: Array, is_wet: Array, places: Array, at_nodes: bool, targets: Array) -> Sparse:
    """[target, point], for values at places[point, axis]. A target that is far from the water has an empty row."""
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
    weights = _plane_weights(steps, is_real)
    return scipy.sparse.csr_matrix(
        (weights[is_real], (covered.repeat(counts), around.indices)), (len(targets), len(places))
    )


def _plane_weights(steps: Array, is_real: Array) -> Array:
    """[target, k], from steps[target, k, axis]. Nearer points count more, so that each keeps its value."""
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
    return np.where(np.abs(weights).sum(axis=1, keepdims=True) > _WILDEST, shares, weights)
