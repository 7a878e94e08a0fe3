"""Kuzmin's limiter for DG0, which keeps the value at each vertex within the means of the cells round it.

Kuzmin (2010), doi:10.1016/j.cam.2009.05.028.
"""

from ...aliases import Array
from ...arrays import mix
from ..stencil import Stencil
from .limiter import Limiter, corner_ranges, differences, largest_factor, widened


class Vertex(Limiter):
    """The slope limiter "vertex" of DG0."""

    name = "vertex"
    reads_corners = True

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        jumps = differences(stencil, means)
        room = corner_ranges(stencil, means, stencil.cells.count) - means[: stencil.cells.count]
        return mix(stencil.to_faces, jumps) * largest_factor(mix(stencil.to_corners, jumps), room)

    def local_range(self, stencil: Stencil, means: Array, reachable: Array) -> Array:
        further = corner_ranges(stencil, means, stencil.cells.owned)
        return widened(super().local_range(stencil, means, reachable), further)

    def c_geometry(self, stencil: Stencil) -> dict[str, Array]:
        return {"TO_FACES": stencil.to_faces, "TO_CORNERS": stencil.to_corners}
