"""How far the centroids round a cell's vertices reach along each of its faces.

If they reach r each way, a linear field with the slope s along a face gives the cell the room r |s| both up and down.
That says how wide diffusion's clip must be to leave every linear field alone.
"""

import numpy as np

from ...aliases import Array
from ...arrays import mix
from ...mesh.cells import Cells
from ..stencil import Stencil

_BATCH = 1024  # cells
_SWEEPS = 4
# The steps in a doubling. Results are rounded down to these, so that the order of the cells does not show in them.
_STEPS = 16
# As a fraction of the face. The cell then lies at the rim of its neighbours, where no clip is wide enough.
_TOO_SHORT = 0.1
_FAR = 1e3  # faces' lengths
_BEYOND_A_SOLID = 1.5  # times as far as its own faces. On even cubes they reach twice as far.


def reach_along_faces(stencil: Stencil, is_fixed: Array) -> Array:
    """Return the lesser reach of the two ways along each [face, cell], or infinity if neither counts."""
    cells = stencil.cells
    if cells.is_layered:  # Seen from above, its neighbours lie as those of a flat mesh do.
        sides = np.setdiff1d(np.arange(cells.faces_per_cell), cells.reference.face_groups[-1])
        reach = np.full(is_fixed.shape, np.inf)
        reach[sides] = _in_plane(stencil, is_fixed[sides], sides)
        return reach
    return _in_plane(stencil, is_fixed, np.arange(cells.faces_per_cell))


def reach_in_solids(stencil: Stencil, normals: Array, along: Array) -> Array:
    """Return the reach of each [face, cell] in the direction along[axis, face, cell], from the cell's own shape.

    The centroids round a cell's vertices enclose the cell, with some room to spare.
    """
    depths = (stencil.midpoints * normals).sum(axis=0)
    rates = [(np.abs((way[:, None] * normals).sum(axis=0)) / depths).max(axis=0) for way in along.swapaxes(0, 1)]
    sizes = np.sqrt((along**2).sum(axis=0))
    return np.divide(_BEYOND_A_SOLID * sizes, rates, out=np.full(sizes.shape, np.inf), where=sizes > 0)


def _in_plane(stencil: Stencil, is_fixed: Array, faces: Array) -> Array:
    """Return the reach along some faces that run from their first corner to their second."""
    cells = stencil.cells
    first_corner, second_corner = cells.reference.face_corners[:2, faces]
    edges = stencil.corner_points[:2, second_corner] - stencil.corner_points[:2, first_corner]
    # A fixed value lies on its face. At any other boundary a steady field is flat along the normal, however far.
    beyond = np.where(is_fixed, stencil.midpoints[:2, faces], _FAR * np.array([edges[1], -edges[0]]))
    beyond *= stencil.is_boundary[faces]
    reach = np.empty(is_fixed.shape)
    corners = cells.points - cells.points[:, :1]
    corners -= (corners * cells.shares).sum(axis=1, keepdims=True)
    for first in range(0, cells.count, _BATCH):
        part = slice(first, first + _BATCH)
        points = _centroids_around(cells, corners, part), beyond[..., part], -beyond[..., part] * ~is_fixed[:, part]
        reach[:, part] = _reach(edges[..., part], np.concatenate(points, axis=1))
    return reach


def _reach(edges: Array, points: Array) -> Array:
    reach = np.empty(edges.shape[1:])
    for face, (x, y) in enumerate(edges.swapaxes(0, 1)):
        squared = x**2 + y**2
        along, across = (x * points[0] + y * points[1]) / squared, (x * points[1] - y * points[0]) / squared
        ways = np.array([_furthest(sign * along, across) for sign in (1, -1)])
        least = np.where(ways > _TOO_SHORT, ways, np.inf).min(axis=0)
        reach[face] = np.sqrt(squared) * 2 ** ((np.floor(_STEPS * np.log2(least) - 0.318) + 0.318) / _STEPS)
    return reach


def _centroids_around(cells: Cells, corners: Array, part: slice) -> Array:
    """Return the centroids [axis, k, cell] round each cell's vertices, measured from its own.

    They are reached through the shared vertex, which crosses seams too.
    """
    rows = []
    for corner, vertex in enumerate(cells.vertices[: cells.corners // (1 + cells.is_layered), part]):
        for other in cells.around[:, vertex]:
            theirs = (cells.vertices[:, other] == vertex).argmax(axis=0)
            offset = corners[:, corner, part] - corners[:, theirs, other]
            rows.append(mix(cells.frames[:2, :, part], offset) if cells.is_surface else offset[:2])
    return np.stack(rows, axis=1)


def _furthest(along: Array, across: Array) -> Array:
    """Return for each cell where the convex hull of its points [k, cell] leaves the line across = 0."""
    is_above = across > 0
    end = np.where(is_above, along, -np.inf).argmax(axis=0)[None]
    for sweep in range(_SWEEPS):  # the best partner of one end of a chord, and then of the other
        s, n = (np.take_along_axis(each, end, axis=0) for each in (along, across))
        is_partner = (is_above == bool(sweep % 2)) & (across != n)
        crossings = np.divide(s * across - along * n, across - n, out=np.full(along.shape, -np.inf), where=is_partner)
        end = crossings.argmax(axis=0)[None]
    return crossings.max(axis=0)
