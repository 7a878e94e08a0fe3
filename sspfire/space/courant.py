"""The Courant conditions under which an EM stage is a convex combination. docs/guarantee.md derives them."""

import numpy as np

from ..checks import Array
from .faces import Faces
from .limiters import LINE_LIMITERS
from .stencil import Stencil


def stage_limits(
    faces: Faces, stencil: Stencil, drift: tuple[Array, Array], noise: Array, scheme: tuple[int, str, str | None]
) -> Array:
    """Rows (a, b) such that the stage is safe when a dt + b max|dS| <= 1 for all of them.

    `drift` is the least and greatest H' on each face, and `noise` the sum of the modes' largest |H'|. `scheme` is the
    degree, the limiter, and the Riemann solver, which is None for upwinding in a divergence-free flow.
    """
    cells, (degree, limiter, riemann) = faces.cells, scheme
    least, greatest = drift[0][faces.of_cell], drift[1][faces.of_cell]
    outflow, either = np.where(faces.sign > 0, greatest, -least), np.maximum(greatest, -least)
    if limiter in LINE_LIMITERS:
        # In a divergence-free linear flow, exactly half of the total is outflow.
        total = np.array([either.sum(axis=0), noise[faces.of_cell].sum(axis=0)]) / (1 if riemann else 2)
        candidates = [total / LINE_LIMITERS[limiter]]
    else:
        rates = np.array([(outflow + either) / 2 if riemann == "llf" else np.maximum(outflow, 0), noise[faces.of_cell]])
        if degree == 1:
            meeting = rates if cells.dimension == 1 else (rates + np.roll(rates, 1, axis=1)) / 2
            per_face = meeting / cells.shares[:, : cells.owned]
        elif cells.corners == 4:
            # Weight can be moved from one pair of opposite faces to the other.
            weights = stencil.face_weights
            per_face = (rates + np.roll(rates, 1, axis=1)) / np.maximum(weights + np.roll(weights, 1, axis=0), 1e-300)
        else:
            per_face = rates / stencil.face_weights
        candidates = list(per_face.swapaxes(0, 1))
    mine = np.hstack([_undominated(rows / cells.area[: cells.owned]) for rows in candidates])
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
