"""The reconstructions without a limiter, which keep no bounds."""

from ...aliases import Array
from ...arrays import mix
from ..stencil import Stencil
from .limiter import Limiter, differences


class UnlimitedDG0(Limiter):
    """The least-squares reconstruction as it is."""

    name = None
    is_limited = False

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        return mix(stencil.to_faces, differences(stencil, means))


class UnlimitedDG1(Limiter):
    """DG1 with its slopes as they are."""

    name = None
    degree = 1
    is_limited = False
