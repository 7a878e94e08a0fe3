"""The Courant conditions under which an EM stage is a convex combination. docs/guarantee.md derives them."""

from collections.abc import Iterable

import numpy as np

from ..aliases import Array
from ..mesh.faces import Faces
from .limiters.limiter import Limiter
from .stencil import Stencil

Speeds = tuple[Array, Array]  # the least and the greatest H' on each face


def stage_limits(
    faces: Faces,
    stencil: Stencil,
    limiter: Limiter,
    drift: Speeds,
    noise: Iterable[Speeds],
    riemann: str | None,
    diverges: bool,
) -> Array:
    """Rows (a, b) such that the stage is safe when a dt + b max|dS| <= 1 for all of them."""
    cells = faces.cells

    def loads(least: Array, greatest: Array) -> Array:
        least, greatest, is_out = least[faces.of_cell], greatest[faces.of_cell], faces.sign > 0
        outward = np.where(is_out, least, -greatest), np.where(is_out, greatest, -least)
        return limiter.loads(stencil, *outward, riemann, diverges)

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
