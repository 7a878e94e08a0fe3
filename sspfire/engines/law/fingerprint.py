"""Samples of a conservation law, by which a checkpoint knows it. Stored files hold these very sums."""

import numpy as np

from ...aliases import Array
from ...mesh.faces import Faces
from ...parallel import gather
from ..engine import Fingerprint
from .model import Model

_PROBES = (0.3, 0.7)  # values of q


def fingerprint(model: Model) -> Fingerprint:
    problem, cells, now = model.problem, model.cells, model.time
    model.move_to(0.0)
    samples, (sizes, signs) = {}, _weights(model.faces)
    for mode, name in enumerate(problem.names):
        sums = [[np.abs(H) @ sizes, H @ signs] for H in (model.flux.at({mode: 1}, u) for u in _PROBES)]
        samples[name if mode else "The drift"] = gather(cells.comm, np.ravel(sums)).sum(axis=0)
    if problem.inflow:
        mine = model.inflow.values[:, model.stencil.ghost_cell < cells.owned]
        samples["The inflow"] = gather(cells.comm, [np.abs(mine).sum(), mine.sum()]).sum(axis=0)
    model.move_to(now)
    if model.flow:
        samples["The circulation"] = model.flow.circulations
    settings = {
        "space": f"DG{model.storage.degree}",
        "limiter": model.limiter.name,
        "Riemann solver": problem.scheme.riemann,
        "stream function": bool(model.flow),
    }
    return Fingerprint(settings, samples)


def _weights(faces: Faces) -> Array:
    """Smooth weights that count each face once over all ranks, and do not depend on which way it faces."""
    cells = faces.cells
    points = cells.points[:, :, : cells.owned]
    box = gather(cells.comm, [points.min(axis=(1, 2), initial=np.inf), points.max(axis=(1, 2), initial=-np.inf)])
    low, high = box[:, 0].min(axis=0), box[:, 1].max(axis=0)
    x = (points.mean(axis=1) - low[:, None]) / (high - low)[:, None]
    weight = 1 + np.sin(2.3 * x[0] + 3.7 * x[-1] ** 2) / 2
    sides = np.ones_like(faces.sign), faces.sign * (1 + np.arange(cells.corners))[:, None] / cells.corners
    return np.array([np.bincount(faces.of_cell.ravel(), (weight * s).ravel(), faces.count) for s in sides])
