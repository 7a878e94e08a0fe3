"""No limiter, and so no bounds."""

from ...aliases import Array
from ...mesh.ordered import mix
from ..stencil import Stencil
from .limiter import Limiter, differences


class UnlimitedDG0(Limiter):
    name = None
    is_limited = False

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        return mix(stencil.to_faces, differences(stencil, means))


class UnlimitedDG1(Limiter):
    name = None
    degree = 1
    is_limited = False
