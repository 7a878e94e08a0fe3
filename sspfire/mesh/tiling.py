"""The order of a rank's cells: in tiles that stay in the cache."""

from typing import NamedTuple

import numpy as np

from ..aliases import Array

_LONG_ROWS = 12.0  # times as wide as high. A vector that runs over cells must be gathered at the end of a row.
_CLUSTER = 32


class Tiles(NamedTuple):
    """How many cells a tile has, and how they are arranged."""

    size: int
    in_rows: bool  # whether cells are ordered in rows, or else in clusters that keep neighbours nearer in memory


ONE_TILE = Tiles(2**40, True)


def tile_order(centres: Array, tiles: Tiles) -> Array:
    if centres.shape[1] == 0:
        return np.empty(0, dtype=int)
    centres = centres - centres.min(axis=1, keepdims=True)
    grid = np.rint(centres * (2**24 / max(centres.max(), 1e-300))).astype(np.int64)
    keys = [axis << 25 | other for axis, other in zip(grid, np.roll(grid, 1, axis=0), strict=True)]
    smallest, stretch = (tiles.size, [1, _LONG_ROWS]) if tiles.in_rows else (_CLUSTER, [1, 1])

    def split(cells: Array) -> list[Array]:
        widths = np.ptp(grid[:, cells[:: len(cells) // 256 + 1]], axis=1)
        if len(cells) <= smallest:
            return [cells[np.argsort(keys[widths.argmax() if len(grid) == 3 else -1][cells])]]
        axis = int(np.argmax(widths * stretch if len(grid) == 2 else widths))
        unit = tiles.size if len(cells) > tiles.size else smallest
        half = -(-len(cells) // unit) // 2 * unit
        cells = cells[np.argpartition(keys[axis][cells], half)]
        return split(cells[:half]) + split(cells[half:])

    return np.concatenate(split(np.arange(centres.shape[1])))
