"""Kuzmin's limiter for DG1, which keeps the value at each vertex within the means of the cells round it.

Kuzmin (2010), doi:10.1016/j.cam.2009.05.028.
"""

import numpy as np

from ...aliases import Array
from ..stencil import Stencil
from .limiter import Limiter, corner_ranges, largest_factor, widened

# An offset this small beside its cell's largest is a zero with rounding errors. In a nearly flat cell those come from
# the differences round it, so the share may grow to cover four roundings of the corner's range.
_ROUNDED_ZERO = 2.0**-43
_MOST_ROUNDED_ZERO = 2.0**-30
_ROUNDED_RANGE = 2.0**-50


class VertexDG1(Limiter):
    """The default slope limiter of DG1, "vertex"."""

    name = "vertex"
    degree = 1
    reads_corners = True

    def limited(self, stencil: Stencil, means: Array, offsets: Array, reachable: Array) -> Array:
        # At a corner with no room, the sign of a rounding error would decide whether the whole slope goes.
        ranges = corner_ranges(stencil, means, stencil.cells.owned)
        size = np.abs(offsets).max(axis=0)
        rounding = np.clip(_ROUNDED_RANGE * (ranges[1] - ranges[0]), _ROUNDED_ZERO * size, _MOST_ROUNDED_ZERO * size)
        offsets = np.where(np.abs(offsets) < rounding, 0, offsets)
        return offsets * largest_factor(offsets, _freed(stencil, ranges, reachable) - means[: stencil.cells.owned])

    def local_range(self, stencil: Stencil, means: Array, reachable: Array) -> Array:
        ranges = corner_ranges(stencil, means, stencil.cells.owned)
        return widened(super().local_range(stencil, means, reachable), _freed(stencil, ranges, reachable))

    def conditions(self, stencil: Stencil) -> tuple[Array, Array]:
        counts = stencil.cells.reference.face_means(np.eye(stencil.cells.corners)).T
        return counts, stencil.cells.mass_shares[:, : stencil.cells.owned]

    def c_defines(self, stencil: Stencil) -> dict[str, float]:
        return {"ROUNDED_ZERO": _ROUNDED_ZERO, "MOST_ROUNDED_ZERO": _MOST_ROUNDED_ZERO, "ROUNDED_RANGE": _ROUNDED_RANGE}

    def c_geometry(self, stencil: Stencil) -> dict[str, Array]:
        return {"ON_BOUNDARY": stencil.cells.on_boundary}


def _freed(stencil: Stencil, ranges: Array, reachable: Array) -> Array:
    """Return the corners' ranges, with the `reachable` interval in place of those on the boundary."""
    # A vertex on the boundary has cells on one side only, and their range would flatten every slope towards it.
    return np.where(stencil.cells.on_boundary, reachable[:, None, None], ranges)
