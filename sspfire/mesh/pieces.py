"""The connected pieces of a mesh."""

import numpy as np

from ..aliases import Array
from .cells import Cells
from .graphs import components


def pieces(cells: Cells) -> tuple[int, Array]:
    """The number of connected pieces, and the piece of each of this rank's vertices."""
    vertices = cells.vertices
    count, label = components(len(cells.vertex_numbers), vertices[:-1].ravel(), vertices[1:].ravel())
    if cells.comm.size == 1:
        return count, label
    counts = cells.comm.allgather(count)
    label = label + sum(counts[: cells.comm.rank])
    mine = label[vertices[0]]
    links = np.unique([mine, cells.halo.extend(mine[: cells.owned])], axis=1)
    count, joined = components(sum(counts), *np.hstack(cells.comm.allgather(links)))
    return count, joined[label]
