"""The limiter that keeps each face's trace within the means of its two cells and of their face neighbours."""

import numpy as np

from ...aliases import Array
from ...arrays import mix
from ...bounds import joined_ranges
from ...parallel import anywhere
from ..stencil import Stencil
from .limiter import Limiter, differences, largest_factor, neighbour_ranges, widened


class Neighbourhood(Limiter):
    """The default slope limiter of DG0, "neighbourhood"."""

    name = "neighbourhood"
    reads_second_ring = True

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        count = stencil.cells.count
        offsets = mix(stencil.to_faces, differences(stencil, means))
        room = trace_ranges(stencil, means) - means[:count]
        is_end = _is_end(stencil)
        for faces in (each for each in (is_end, ~is_end) if each.any()):
            offsets[faces] *= largest_factor(offsets[faces], room[:, faces])
        return offsets

    def local_range(self, stencil: Stencil, means: Array, reachable: Array) -> Array:
        near = neighbour_ranges(stencil, means)
        return widened(near[:, : stencil.cells.owned], near[:, stencil.neighbour[:, : stencil.cells.owned]])

    def c_defines(self, stencil: Stencil) -> dict[str, float]:
        ends = {"ENDS": int(_is_end(stencil) @ 2 ** np.arange(stencil.cells.faces_per_cell))}
        return {"HAS_RANGES": True} | ends | (_regularity(stencil) if stencil.cells.shape == "quadrilateral" else {})


def _is_end(stencil: Stencil) -> Array:
    """Return whether each face is a layer's top or bottom.

    Those are limited by themselves, or a profile that is steepest at the surface would flatten the whole top layer.
    """
    cells = stencil.cells
    return np.isin(np.arange(cells.faces_per_cell), cells.reference.face_groups[-1]) & cells.is_layered


def trace_ranges(stencil: Stencil, means: Array) -> Array:
    """Return the range that the limiter allows each trace, as [low or high, face, cell]."""
    near, count = neighbour_ranges(stencil, means), stencil.cells.count
    return joined_ranges(near[:, None, :count], near[:, stencil.neighbour[:, :count]])


def _regularity(stencil: Stencil) -> dict[str, float]:
    """Return the macros that say whether the cells are rectangles, and whether those are evenly spaced.

    In a rectangle, the offsets at opposite faces are opposite, and come from those two neighbours alone.
    """
    comm = stencil.cells.comm
    weights = stencil.to_faces[..., : stencil.cells.owned]
    is_askew = weights[0, 1::2].any() or weights[1, ::2].any() or (np.abs(weights[:2] + weights[2:]) > 1e-14).any()
    is_uneven = (weights != (np.eye(4) - np.roll(np.eye(4), 2, axis=0))[..., None] / 4).any()
    return {"IS_RECTANGULAR": not anywhere(comm, is_askew), "IS_CENTRED": not anywhere(comm, is_uneven)}
