"""The limiter "range": high-order traces, upwinded for the drift alone, and moved only as far as the range needs."""

import numpy as np

from ....aliases import Array
from ....arrays import mix
from ....methods.stability import Stability, carries_fifth_order
from ....parallel import anywhere
from ...stencil import Stencil
from ..limiter import Limiter, TraceLimits, differences

_UNEVEN = 0.0617  # the most by which a line's steps may differ, as a share of them. No usual grading lands on it.


class InRange(Limiter):
    """The limiter "range" on triangles, whose traces come from the least-squares plane."""

    name = "range"
    cells: tuple[str, ...] = ("triangle",)
    has_maximum_principle = captures_shocks = False
    centres_noise = True

    @property
    def stability(self) -> Stability:
        return carries_fifth_order

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        return mix(stencil.to_faces, differences(stencil, means))

    def at_faces(self, traces: Array, means: Array, limits: TraceLimits) -> Array:
        low, high = limits.interval[..., None, None]
        towards_other = (1 - limits.upwinding) / 2 * ((means[::-1] - means) + (traces[::-1] - traces))
        room = np.maximum(np.minimum(means - low, high - means), 0)
        return np.clip(traces + towards_other, -room, room)

    def conditions(self, stencil: Stencil) -> tuple[Array, Array]:
        return np.ones((1, stencil.cells.faces_per_cell)), np.full((1, stencil.cells.owned), 0.5)


class InRangeOnLines(InRange):
    """The limiter "range" where cells form lines.

    An even line of five cells gives fifth order, and one of three gives third.
    """

    cells = ("interval", "quadrilateral")
    reads_second_ring = reads_lines = True

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        count = stencil.cells.count
        near = differences(stencil, means)
        far = means[stencil.second_neighbour[:, :count]] - means[:count]
        fifth_order = (27 * near - 13 * _reversed(near) - 3 * far + 2 * _reversed(far)) / 60
        return np.where(stencil.remembered(_is_whole), fifth_order, mix(stencil.remembered(_narrow_weights), near))

    def c_defines(self, stencil: Stencil) -> dict[str, float]:
        return {
            "ALL_ARE_WHOLE": not anywhere(stencil.cells.comm, not _is_whole(stencil)[:, : stencil.cells.owned].all())
        }

    def c_geometry(self, stencil: Stencil) -> dict[str, Array]:
        return {"IS_WHOLE": _is_whole(stencil)[: stencil.cells.dimension], "TO_FACES": _narrow_weights(stencil)}


def _reversed(values: Array) -> Array:
    """Return values[face, ...] as they are at each face's opposite one."""
    return np.roll(values, len(values) // 2, axis=0)


def _is_even(stencil: Stencil) -> Array:
    """Return for each [face, cell] whether the cell lies midway between that neighbour and the opposite one."""
    ahead = stencil.steps.swapaxes(0, 1)
    bend, span = (((ahead + sign * _reversed(ahead)) ** 2).sum(axis=1) for sign in (1, -1))
    return ~stencil.is_boundary & ~_reversed(stencil.is_boundary) & (bend < (_UNEVEN / 2) ** 2 * span)


def _is_whole(stencil: Stencil) -> Array:
    """Return for each [face, cell] whether the five cells along that line are evenly spaced."""
    is_even = _is_even(stencil)
    goes_on = is_even & stencil.across(is_even)
    return goes_on & _reversed(goes_on)


def _narrow_weights(stencil: Stencil) -> Array:
    """Return the weights of third order on an even line of three, and elsewhere the stencil's `to_faces`."""
    own = np.eye(stencil.cells.faces_per_cell)
    return np.where(_is_even(stencil)[:, None], (own / 3 - _reversed(own) / 6)[..., None], stencil.to_faces)
