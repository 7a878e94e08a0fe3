"""Reconstruction and limiting in NumPy, for one member. kernels/limiters.h is the compiled twin."""

import numpy as np

from ..checks import Array
from .ordered import mix
from .stencil import Stencil

LINE_LIMITERS = {"differentiable": 0.477, "koren": 0.5}  # with their safe sums of outflow Courant numbers
LIMITERS = ("neighbourhood", "face", "vertex", *LINE_LIMITERS, None)
LINE_OVERSHOOT = 0.16  # how far the differentiable limiter's traces can pass the range, as a share of it
ROUNDED_ZERO = 2.0**-43  # a DG1 offset this small beside its cell's largest is a zero with rounding errors


def face_offsets(stencil: Stencil, limiter: str | None, means: Array) -> Array:
    """[face, cell]: the limited reconstruction at each face's midpoint, less the mean."""
    count = stencil.cells.count
    mean, neighbours = means[:count], stencil.neighbour[:, :count]
    ahead = means[neighbours] - mean
    if limiter in LINE_LIMITERS:
        ratio = np.divide(-np.roll(ahead, 2, axis=0), ahead, out=np.zeros_like(ahead), where=ahead != 0)
        return (_koren if limiter == "koren" else _differentiable)(np.clip(ratio, -1e100, 1e100)) * ahead / 2
    offsets = mix(stencil.to_faces, ahead)
    if limiter is None:
        return offsets
    if limiter == "vertex":
        checked = mix(stencil.to_corners, ahead)
        return offsets * _factor(checked, corner_ranges(stencil, means, count) - mean)
    near = _neighbour_ranges(stencil, means)
    if limiter == "face":
        ranges = np.where(stencil.is_boundary, near[:, None, :count], _hull(mean[None], means[None, neighbours]))
    else:
        ranges = _hull(near[:, None, :count], near[:, neighbours])
    return offsets * _factor(offsets, ranges - mean)


def limited_corners(stencil: Stencil, means: Array, offsets: Array, allowed: Array) -> Array:
    """Scale DG1's [corner, owned cell] offsets from the mean into their ranges."""
    # At a corner with no room, the sign of a rounding error would decide whether the whole slope goes.
    offsets = np.where(np.abs(offsets) < ROUNDED_ZERO * np.abs(offsets).max(axis=0), 0, offsets)
    return offsets * _factor(offsets, _dg1_ranges(stencil, means, allowed) - means[: stencil.cells.owned])


def local_range(stencil: Stencil, degree: int, limiter: str | None, means: Array, allowed: Array) -> Array:
    """[low or high, owned cell]: where the local maximum principle puts each mean after a stage."""
    owned = stencil.cells.owned
    near = _neighbour_ranges(stencil, means)
    if degree == 1:
        wider = _dg1_ranges(stencil, means, allowed)
    elif limiter == "vertex":
        wider = corner_ranges(stencil, means, owned)
    elif limiter == "neighbourhood":
        wider = near[:, stencil.neighbour[:, :owned]]
    else:
        return near[:, :owned]
    return _hull(near[:, :owned], np.array([wider[0].min(axis=0), wider[1].max(axis=0)]))


def corner_ranges(stencil: Stencil, means: Array, count: int) -> Array:
    """[low or high, corner, cell] of the means round each corner of the first `count` cells."""
    around = means[stencil.cells.around]
    return np.array([around.min(axis=0), around.max(axis=0)])[:, stencil.cells.vertices[:, :count]]


def _dg1_ranges(stencil: Stencil, means: Array, allowed: Array) -> Array:
    # A vertex on the boundary has cells on one side only, and their range would flatten every slope towards it.
    cells = stencil.cells
    return np.where(cells.on_boundary, allowed[:, None, None], corner_ranges(stencil, means, cells.owned))


def _neighbour_ranges(stencil: Stencil, means: Array) -> Array:
    neighbours = means[stencil.neighbour]
    return _hull(means[None], np.array([neighbours.min(axis=0), neighbours.max(axis=0)]))


def _hull(a: Array, b: Array) -> Array:
    return np.array([np.minimum(a[0], b[0]), np.maximum(a[-1], b[-1])])


def _factor(offsets: Array, room: Array) -> Array:
    """The largest factor in [0, 1] that keeps all of a cell's offsets within room[0] to room[1]."""
    ratios = np.divide(np.where(offsets > 0, room[1], room[0]), offsets, out=np.ones_like(offsets), where=offsets != 0)
    return np.clip(ratios.min(axis=0), 0, 1)


def _koren(r: Array) -> Array:
    return np.clip(np.minimum(2 * r, (r + 2) / 3), 0, 2)


def _differentiable(r: Array) -> Array:
    pieces = [np.tanh(r) * np.exp(np.minimum(r, 0)), -8 * r**3 + 16 * r**2 / 3 + r, (r + 2) / 3]
    return np.select([r <= 0, r <= 0.5, r <= 3], pieces, np.tanh(r - 3) / 3 + 5 / 3)
