"""Telling the open sea from the coast by the current, where a file does not mark them."""

import numpy as np

from ..aliases import Array
from ..arrays import components

_ALONG, _ACROSS = 0.01, 0.1  # shares of the speed that cross the coast at most, and the open sea at least
_MOSTLY = 0.1  # If the model lets nothing cross its coast, at most this share of the edges lies between those two.
_STRONG = 0.1  # as a fraction of the greatest transport through a metre of coast


def is_open(nodes: Array, edges: Array, piece: Array, currents: Array, depths: Array) -> Array:
    """Guess which boundary edges[edge, end] are open sea.

    Each comes with its piece of water, its currents[record, axis, edge] and its depth.
    """
    along = nodes[:, edges[:, 1]] - nodes[:, edges[:, 0]]
    across = np.abs(currents[:, 0] * along[1] - currents[:, 1] * along[0]).sum(axis=0) / np.hypot(*along)
    speeds = np.hypot(currents[:, 0], currents[:, 1]).sum(axis=0)
    shares = np.divide(across, speeds, out=np.zeros(len(edges)), where=speeds > 0)
    is_crossed = (shares > (_ALONG + _ACROSS) / 2) & _is_outermost(nodes, edges, piece)
    if np.count_nonzero((shares > _ALONG) & (shares < _ACROSS)) <= _MOSTLY * np.count_nonzero(speeds):
        return is_crossed
    # The current crosses the coast too, but the sea carries far more. Keep the stretches that do so somewhere.
    transport = across * depths * is_crossed
    stretch = components(nodes.shape[1], *edges[is_crossed].T)[1][edges[:, 0]]
    return is_crossed & np.isin(stretch, stretch[transport > _STRONG * transport.max()])


def _is_outermost(nodes: Array, edges: Array, piece: Array) -> Array:
    """Return whether each edge is on the outer loop of its piece of water. The other loops go round islands."""
    loop = components(nodes.shape[1], *edges.T)[1][edges[:, 0]]
    order = np.argsort(nodes[0, edges].min(axis=1), kind="stable")
    return np.isin(loop, loop[order[np.unique(piece[order], return_index=True)[1]]])
