"""Meshes whose cells form the rows and columns of a rectangle, a channel or a torus."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from ..aliases import Array
from ..arrays import components
from ..mesh.cells import Cells
from ..parallel import anywhere

SOUTH, EAST, NORTH, WEST = range(4)  # a cell's faces
STEPS = np.array([[-1, 0], [0, 1], [1, 0], [0, -1]])  # [face, row or column]


def is_grid(cells: Cells) -> bool:
    """Return whether neighbours agree on the directions, and no wall turns inward.

    The answer is the same on any ranks.
    """
    if cells.shape != "quadrilateral" or cells.is_surface:
        return False
    neighbour = cells.neighbour[:, : cells.owned]
    faces = np.arange(4)[:, None]
    is_turned = (neighbour >= 0) & (cells.opposite[:, : cells.owned] != (faces + 2) % 4)
    valence = np.bincount(cells.vertices.ravel())[cells.vertices[:, : cells.owned]]
    is_inside = (neighbour >= 0) & np.roll(neighbour >= 0, 1, axis=0)
    has_wall = (neighbour >= 0) != np.roll(neighbour >= 0, 1, axis=0)
    return not anywhere(cells.comm, (is_turned | (valence != 1 + has_wall + 3 * is_inside)).any())


def is_upright(cells: Cells) -> bool:
    """Return whether the cells of a grid are rectangles along the axes."""
    edges = np.abs(np.roll(cells.points, -1, axis=1) - cells.points)
    along, across = edges[[0, 1] * 2, range(4)], edges[[1, 0] * 2, range(4)]
    return not anywhere(cells.comm, (across > 1e-9 * along).any())


def grid_places(cells: Cells) -> Array:
    """Return each cell's place in a grid, as [piece or row or column, owned cell].

    A piece is connected on this rank without crossing a periodic seam.
    """
    count = cells.owned
    links = []
    for face, mine, theirs in ((EAST, 1, 0), (NORTH, 3, 0)):
        cell = np.flatnonzero((cells.neighbour[face, :count] >= 0) & (cells.neighbour[face, :count] < count))
        other = cells.neighbour[face, cell]
        gap = np.abs(cells.points[:, mine, cell] - cells.points[:, theirs, other]).max(axis=0)
        links.append(np.array([cell, other])[:, gap < 1e-3 * np.sqrt(cells.area[cell])])
    first, second = np.hstack(links)
    piece = components(count, first, second)[1]
    roots = np.unique(piece, return_index=True)[1]
    ends = np.append(first, np.full(len(roots), count)), np.append(second, roots)  # one more node joins the pieces
    graph = scipy.sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(count + 1, count + 1))
    parent = breadth_first_order(graph, count, directed=False)[1][:count]
    parent[roots] = roots
    place = -STEPS.T @ (cells.neighbour[:, :count] == parent)
    while (parent != parent[parent]).any():  # each round doubles the reach towards the root
        place, parent = place + place[:, parent], parent[parent]
    lowest = np.zeros((2, len(roots)), dtype=int)
    for low, axis in zip(lowest, place, strict=True):
        np.minimum.at(low, piece, axis)
    return np.vstack([piece, place - lowest[:, piece]])
