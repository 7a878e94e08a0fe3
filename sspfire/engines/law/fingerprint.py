"""Samples of a conservation law, by which a checkpoint knows it. Stored files hold these very sums."""

from itertools import permutations, product

import numpy as np

from ...aliases import Array, Json, Numbers
from ...mesh import internals
from ...mesh.faces import Faces
from ...parallel import extent, gather
from ..engine import Fingerprint
from .model import Model

_PROBES = (0.3, 0.7)  # values of q


def fingerprint(model: Model, marked: int | None) -> Fingerprint:
    now = model.time
    column = model.varying.probe(marked)
    shown = model.timeline.now if model.problem.time is None else internals.data(model.problem.time).item()
    model.move_to(0.0)
    model.move_over(0.0, 0.0, 0.0)
    with model.varying.set_to(column):
        of_flow = model.flow.fingerprint()
        sums = _sums(model, column) | of_flow.samples
    samples = {name: gather(model.cells.comm, np.ravel(each)).sum(axis=0) for name, each in sums.items()}
    # Formats 1 and 2 sampled these before they were corrected. NaN takes the place of those sums, and is not compared.
    samples |= {name: np.append(np.nan * samples[name], samples[name]) for name in _corrected(model)}
    model.move_to(now)
    model.set_time(shown)
    settings: dict[str, Json] = {
        "space": f"DG{model.storage.degree}",
        "limiter": model.limiter.name,
        "Riemann solver": model.problem.numerical_flux.name,
        **of_flow.settings,
    }
    if model.problem.divergence in ("remove", "ignore"):
        settings["treatment of divergence"] = model.problem.divergence
    if model.storage.variables > 1:
        settings["list of variables"] = [each.name for each in model.law.variables]
    return Fingerprint(settings, samples)


def _corrected(model: Model) -> list[str]:
    if model.storage.variables > 1:
        return []
    inflow, fixed, source = model.inflows[0], model.fixed[0], model.sources.get(0)
    names = ["The inflow"] * bool(inflow.is_refined.any()) + ["fixed"] * bool(fixed.is_refined.any())
    if model.problem.divergence == "remove" and (model.cells.has_weight or model.is_crossed or model.flux.has_time):
        names += ["The drift", *model.problem.names[1:]]
    return [*names, *(source.names if source and source.is_refined else ())]


def _sums(model: Model, column: Array) -> dict[str, Numbers]:
    """On this rank."""
    problem = model.problem
    cells = model.cells
    sums: dict[str, Numbers] = {}
    in_cells, sizes, signs = smooth_weights(model.faces)
    for mode, name in enumerate(problem.names):
        fluxes = (model.flux.at({mode: 1}, u) for u in _PROBES)
        sums[name if mode else "The drift"] = [[np.abs(H) @ sizes, H @ signs] for H in fluxes]
    for name, given, made in (("The inflow", problem.inflows, model.inflows), ("fixed", problem.fixed, model.fixed)):
        for v, values in ((v, made[v]) for v, tagged in enumerate(given) if tagged):
            mine = values.values[:, np.nonzero(values.is_given)[1] < cells.owned]
            sums[name + model.whose(v)] = [np.abs(mine).sum(), mine.sum()]
    for v, source in model.sources.items():
        for mode, name in enumerate(source.names):
            sums[name + model.whose(v)] = [source.at({mode: 1}, u).sum(axis=0) @ in_cells for u in _PROBES]
    for mode, (low, high) in product(range(problem.source_modes + 1), permutations(_PROBES)) if model.reactions else ():
        assert model.reactions
        probes = np.linspace(low, high, model.storage.variables)[:, None, None]
        rates = model.reactions.at(model.reactions.changes, {mode: 1}, probes).sum(axis=1) @ in_cells
        sums[f"Mode {mode} of the reactions"] = np.append(sums.get(f"Mode {mode} of the reactions", []), rates)
    for v, kappa in ((v, each.diffusivity) for v, each in model.diffusions.items()):
        sums[f"The diffusion{model.whose(v)}"] = (
            kappa.gains(column[:, None]) * kappa.tensor[..., : cells.owned] @ in_cells
        )
    if model.volumes.start is not cells.area:
        sums["The weight"] = [model.volumes.start[: cells.owned] @ in_cells]
    for k, eddies in enumerate(model.eddies):
        sums[f"Eddies {k}"] = [eddies.sums(1, column[:, None]) @ sizes]
    for each in model.releases.all if model.releases else ():
        share = each.footprint.shares @ in_cells[each.footprint.cells]
        sums[each.name + model.whose(each.variable)] = share * each.value(each.start, column[:, None])
        sums[f"The time of {each.name}"] = share * np.array(
            [each.start, each.end if each.end < np.inf else -each.amount.is_rate]
        )
    if len(model.face_data):
        sums["The law"] = np.abs(model.face_data) @ sizes
    return sums


def smooth_weights(faces: Faces) -> list[Array]:
    """Smooth weights of owned cells, and two that count each face once over all ranks, whichever way it faces."""
    points = faces.cells.points[:, :, : faces.cells.owned]
    low, high = extent(faces.cells.comm, points, (1, 2))
    x = (points.mean(axis=1) - low[:, None]) / np.maximum(high - low, 1e-9 * (high - low).max())[:, None]
    weight = 1 + np.sin(2.3 * x[0] + 3.7 * x[-1] ** 2) / 2
    sides = np.ones_like(faces.sign), faces.sign * (1 + np.arange(faces.cells.corners))[:, None] / faces.cells.corners
    return [weight, *(np.bincount(faces.of_cell.ravel(), (weight * s).ravel(), faces.count) for s in sides)]
