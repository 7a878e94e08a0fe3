"""How far a cell's short substeps are felt. A cell of level l takes 2^l of them, and arrays are [slot, member]."""

from typing import NamedTuple

import numpy as np

from ..aliases import Array
from .limiters.limiter import Limiter
from .stencil import Stencil


class Reach(NamedTuple):
    """For each pass of a stage, the finest level at which its inputs change."""

    read: Array
    ranged: Array
    sloped: Array
    inner: Array


def levels_for(shares: Array) -> Array:
    """The least that bring each share to 1."""
    fraction, exponent = np.frexp(np.maximum(shares, 1))
    return (exponent - (fraction == 0.5)).astype(np.int8)


def reach(stencil: Stencil, limiter: Limiter, reads_corners: bool, owned_levels: Array) -> Reach:
    """Of a stage whose source changes at those levels."""
    cells = stencil.cells
    read = cells.halo.extend(owned_levels.T).T
    read = np.concatenate([read, read[stencil.ghost_cell]])
    ranged = sloped = greatest_of(read, stencil.neighbour, read)
    if limiter.reads_second_ring:
        sloped = greatest_of(ranged, stencil.neighbour, ranged)
    if reads_corners:
        by_corners = greatest_of(greatest_of(read, cells.around), cells.vertices, sloped[: cells.count])
        sloped = np.concatenate([by_corners, sloped[cells.count :]])
    return Reach(read, ranged, sloped, greatest_of(sloped, stencil.neighbour[:, : cells.owned], sloped[: cells.owned]))


def greatest_of(levels: Array, table: Array, least: Array | None = None) -> Array:
    """Over the first axis of table[k, row]."""
    result = np.zeros((table.shape[1], levels.shape[1]), levels.dtype) if least is None else least.copy()
    for rows in table:
        np.maximum(result, levels.take(rows, axis=0), out=result)
    return result
