"""The limiter that keeps each face's trace between the means of its two cells.

On the boundary it keeps the trace within the means of the face neighbours.
"""

import numpy as np

from ...aliases import Array
from ...arrays import mix
from ...bounds import joined_ranges
from ..stencil import Stencil
from .limiter import Limiter, differences, largest_factor, neighbour_ranges


class FaceLimiter(Limiter):
    """The slope limiter "face" of DG0."""

    name = "face"

    def c_defines(self, stencil: Stencil) -> dict[str, float]:
        return {"HAS_RANGES": True}

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        count = stencil.cells.count
        near = neighbour_ranges(stencil, means)
        offsets = mix(stencil.to_faces, differences(stencil, means))
        across = joined_ranges(means[None, :count], means[None, stencil.neighbour[:, :count]])
        ranges = np.where(stencil.is_boundary, near[:, None, :count], across)
        return offsets * largest_factor(offsets, ranges - means[:count])

    def c_geometry(self, stencil: Stencil) -> dict[str, Array]:
        return {"TO_FACES": stencil.to_faces, "IS_BOUNDARY": stencil.is_boundary}
