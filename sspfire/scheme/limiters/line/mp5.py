"""Suresh and Huynh's fifth-order reconstruction, which preserves monotonicity and does not clip smooth extrema.

Suresh and Huynh (1997), doi:10.1006/jcph.1997.5745.
"""

import numpy as np

from ....aliases import Array
from ....methods.stability import Stability, carries_fifth_order
from ...stencil import Stencil
from ..limiter import Limiter, TraceLimits, differences

_STEEPEST = 4.0  # the most by which a trace may leave its mean, as a multiple of the difference behind the cell


class MP5(Limiter):
    """The limiter "mp5". A smooth extremum may grow a little, so a scalar's traces are also held within its range."""

    name = "mp5"
    cells = ("interval", "quadrilateral")
    has_maximum_principle = False
    steepens = reads_second_ring = reads_lines = True

    @property
    def stability(self) -> Stability:
        return carries_fifth_order

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        count, half = stencil.cells.count, stencil.cells.dimension
        ahead = differences(stencil, means)
        far_ahead = means[stencil.second_neighbour[:, :count]] - means[stencil.neighbour[:, :count]]
        behind, far_behind = -np.roll(ahead, half, axis=0), -np.roll(far_ahead, half, axis=0)
        fifth_order = (24 * ahead + 11 * behind - 3 * far_ahead - 2 * far_behind) / 60
        bend = ahead - behind
        front, back = _agreed_curvature(bend, far_ahead - ahead), _agreed_curvature(bend, behind - far_behind)
        zero = np.zeros_like(ahead)
        between = zero, ahead, (ahead - front) / 2
        extrapolated = zero, _STEEPEST * behind, behind / 2 + 4 / 3 * back
        low = np.maximum(np.min(between, axis=0), np.min(extrapolated, axis=0))
        return np.clip(fifth_order, low, np.minimum(np.max(between, axis=0), np.max(extrapolated, axis=0)))

    def at_faces(self, traces: Array, means: Array, limits: TraceLimits) -> Array:
        low, high = limits.interval[..., None, None]
        room = np.maximum(np.minimum(means - low, high - means), 0)
        return np.clip(traces, -room, room)

    def conditions(self, stencil: Stencil) -> tuple[Array, Array]:
        return np.ones((1, stencil.cells.faces_per_cell)), np.full((1, stencil.cells.owned), 0.5)

    def c_defines(self, stencil: Stencil) -> dict[str, float]:
        return {"STEEPEST": _STEEPEST}

    def c_geometry(self, stencil: Stencil) -> dict[str, Array]:
        return {}


def _agreed_curvature(own: Array, other: Array) -> Array:
    """Return the curvature at a face. It is zero unless those of its two cells are within a factor of four."""
    candidates = 4 * own - other, 4 * other - own, own, other
    return np.maximum(np.min(candidates, axis=0), 0) + np.minimum(np.max(candidates, axis=0), 0)
