"""Each face's midpoint, within the means of its two cells and their face neighbours."""

import numpy as np

from ...aliases import Array
from ...mesh.faces import Faces
from ...mesh.ordered import mix
from ...parallel import anywhere
from ..stencil import Stencil
from .limiter import Limiter, differences, hull, largest_factor, neighbour_ranges, widened


class Neighbourhood(Limiter):
    name = "neighbourhood"
    reads_second_ring = True

    def face_offsets(self, stencil: Stencil, means: Array) -> Array:
        count, near = stencil.cells.count, neighbour_ranges(stencil, means)
        offsets = mix(stencil.to_faces, differences(stencil, means))
        ranges = hull(near[:, None, :count], near[:, stencil.neighbour[:, :count]])
        return offsets * largest_factor(offsets, ranges - means[:count])

    def local_range(self, stencil: Stencil, means: Array, reachable: Array) -> Array:
        owned, near = stencil.cells.owned, neighbour_ranges(stencil, means)
        return widened(near[:, :owned], near[:, stencil.neighbour[:, :owned]])

    def c_defines(self, faces: Faces, stencil: Stencil) -> dict[str, float]:
        return {"IS_GRID": _is_grid(faces, stencil), "HAS_RANGES": True}


def _is_grid(faces: Faces, stencil: Stencil) -> bool:
    """Whether the cells that need slopes have the centred differences and face directions of equal parallelograms."""
    cells = stencil.cells
    if cells.corners != 4 or anywhere(cells.comm, len(faces.boundary)):
        return False
    centred = (np.eye(4) - np.roll(np.eye(4), 2, axis=0)) / 4
    is_centred = (stencil.to_faces == centred[..., None]).all(axis=(0, 1))
    sloped = is_centred[: cells.owned] & is_centred[cells.neighbour[:, : cells.owned]]
    # All ranks must agree, because the two kernels flush subnormal numbers at different points.
    return not anywhere(cells.comm, not sloped.all() or (faces.sign.T != [-1, -1, 1, 1]).any())
