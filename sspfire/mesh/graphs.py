"""Connected parts of a graph."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..aliases import Array


def components(size: int, first: Array, second: Array) -> tuple[int, Array]:
    """Their number, and each node's, given the two ends of each link."""
    graph = scipy.sparse.coo_matrix((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)
