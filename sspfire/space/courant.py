"""The Courant conditions under which an EM stage is a convex combination. docs/guarantee.md derives them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..checks import Array
from .faces import Faces
from .limiters import LINE_LIMITERS
from .stencil import Stencil

Speeds = tuple[Array, Array]  # the least and the greatest H' on each face


def stage_limits(
    faces: Faces, stencil: Stencil, drift: Speeds, noise: Iterable[Speeds], degree: int, limiter: Any, riemann: Any
) -> Array:
    """Rows (a, b) such that the stage is safe when a dt + b max|dS| <= 1 for all of them.

    `riemann` is None where the flux is linear and plain upwinding is all that matters.
    """
    cells = faces.cells

    def loads(least: Array, greatest: Array) -> Array:
        """[condition, cell]. Each is sublinear in the flux, so the loads of drift and modes may be added."""
        least, greatest = least[faces.of_cell], greatest[faces.of_cell]
        outflow = np.maximum(np.where(faces.sign > 0, greatest, -least), 0)
        if limiter in LINE_LIMITERS:
            rates = np.maximum(greatest, -least) if riemann else outflow
            return rates.sum(axis=0, keepdims=True) / LINE_LIMITERS[limiter]
        if riemann == "llf":
            outflow = (np.where(faces.sign > 0, greatest, -least) + np.maximum(greatest, -least)) / 2
        if degree == 1:
            meeting = outflow if cells.dimension == 1 else (outflow + np.roll(outflow, 1, axis=0)) / 2
            return meeting / cells.shares[:, : cells.owned]
        weights = stencil.face_weights
        if cells.corners == 4:  # weight can be moved from one pair of opposite faces to the other
            outflow, weights = (values + np.roll(values, 1, axis=0) for values in (outflow, weights))
        return outflow / np.maximum(weights, 1e-300)

    by_drift = loads(*drift)
    by_noise = np.zeros_like(by_drift)
    for least, greatest in noise:
        by_noise += np.maximum(loads(least, greatest), loads(-greatest, -least))
    mine = _undominated((np.array([by_drift, by_noise]) / cells.area[: cells.owned]).reshape(2, -1))
    return _undominated(np.hstack(cells.comm.allgather(mine))).T


def _undominated(rows: Array) -> Array:
    """Drop each column that another exceeds in both entries."""
    rows = np.nan_to_num(rows, nan=1e300, posinf=1e300)
    if not rows.size:
        return rows
    strong = rows[:, (rows / np.maximum(rows.max(axis=1, keepdims=True), 1e-300)).sum(axis=0).argmax(), None]
    rows = np.hstack([strong, rows[:, (rows > strong).any(axis=0)]])
    rows = rows[:, np.argsort(-rows[0])]
    return rows[:, np.diff(np.maximum.accumulate(rows[1]), prepend=-1) > 0]
