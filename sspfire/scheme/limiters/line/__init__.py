"""Limiters along the lines of three cells on a grid: trace = mean + phi(behind / ahead) ahead / 2."""

import numpy as np

from ....aliases import Array
from ...stencil import Stencil
from ..limiter import Limiter, differences


class LineLimiter(Limiter):
    """A MUSCL reconstruction, given by its limiter function phi(r)."""

    cells = ("interval", "quadrilateral")
    counts_inflow = True
    safe_cfl: float  # the safe sum of a cell's outflow CFL numbers

    def phi(self, r: Array) -> Array:
        raise NotImplementedError

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        ahead = differences(stencil, means)
        ratio = np.divide(-np.roll(ahead, len(ahead) // 2, axis=0), ahead, out=np.zeros_like(ahead), where=ahead != 0)
        return self.phi(np.clip(ratio, -1e100, 1e100)) * ahead / 2

    def conditions(self, stencil: Stencil) -> tuple[Array, Array]:
        return np.ones((1, stencil.cells.faces_per_cell)), np.full((1, stencil.cells.owned), self.safe_cfl)

    def c_geometry(self, stencil: Stencil) -> dict[str, Array]:
        return {}
