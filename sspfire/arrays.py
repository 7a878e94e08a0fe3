"""Array work that knows no mesh: sums that round every cell alike, a graph's connected parts, and nearest points."""

import ctypes
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .aliases import Array

ALIGNMENT = 8  # doubles in a cache line, and in the widest vector


def mix(weights: Array, rows: Array | Sequence[Array]) -> Array:
    """Return result[i] = the sum over k of weights[i, k] * rows[k], with the same rounding for every entry.

    A weight is a number, or has the shape of a row. BLAS and einsum may round an entry by its place in the array.
    """
    result = np.zeros((len(weights), *rows[0].shape))
    for total, factors in zip(result, weights, strict=True):
        for factor, row in zip(factors, rows, strict=True):
            if np.ndim(factor) or factor:
                total += factor * row
    return result


def solved(matrix: Array, right: Array) -> Array:
    """Solve matrix[row, column, ...] x = right[row, ...] in two or three unknowns by Cramer's rule, as `mix` rounds."""
    columns = [*matrix.swapaxes(0, 1)]
    replaced = ([right if j == k else each for j, each in enumerate(columns)] for k in range(len(columns)))
    return np.array([*map(determinant, replaced)]) / determinant(columns)


def determinant(columns: Sequence[Array]) -> Array:
    first, second, *rest = columns
    if rest:
        return (np.cross(first, second, axis=0) * rest[0]).sum(axis=0)
    return first[0] * second[1] - first[1] * second[0]


def components(size: int, first: Array, second: Array) -> tuple[int, Array]:
    """Return the number of a graph's connected components, and each node's, given the two ends of each link."""
    graph = scipy.sparse.coo_matrix((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)


def nearest(points: Array, targets: Array, count: int = 1) -> tuple[Array, Array]:
    """Return the distances and the indices [target, k] of the points nearest to each target.

    Both inputs are [point, axis].
    """
    low = points.min(axis=0) - np.ptp(points, axis=0).max()  # KDTree crashes near zero once subnormals are off
    return KDTree(points - low).query(targets - low, list(range(1, count + 1)))


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that start on a cache line, since the kernels are slower on vectors that straddle two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + ALIGNMENT)
    start = -memory.ctypes.data // 8 % ALIGNMENT
    return memory[start : start + size].reshape(shape)


def padded(array: Array, multiple: int, value: int = 0) -> Array:
    """Fill the last axis up to a multiple."""
    if missing := -array.shape[-1] % multiple:
        return np.concatenate([array, np.full((*array.shape[:-1], missing), value, dtype=array.dtype)], axis=-1)
    return array


def address(array: Array) -> int:
    """Return the address of a contiguous array, several times quicker than array.ctypes.data does."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0  # type: ignore[arg-type]


def same_bits(a: Array, b: Array) -> bool:
    """Return whether two arrays are equal to the bit, so that NaN equals NaN."""
    return not np.count_nonzero(a.view(np.int64) != b.view(np.int64))
