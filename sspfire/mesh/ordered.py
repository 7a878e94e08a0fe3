"""Sums that round every cell alike. BLAS and einsum may round an entry by its place in the array."""

from collections.abc import Sequence

import numpy as np

from ..aliases import Array


def mix(weights: Array, rows: Array | Sequence[Array]) -> Array:
    """result[i] = the sum over k of weights[i, k] * rows[k]. A weight is a number, or has the shape of a row."""
    result = np.zeros((len(weights), *rows[0].shape))
    for total, factors in zip(result, weights, strict=True):
        for factor, row in zip(factors, rows, strict=True):
            if np.ndim(factor) or factor:
                total += factor * row
    return result
