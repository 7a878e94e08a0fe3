"""Samples of shallow water's data, by which a checkpoint knows it. Stored files hold these very sums."""

import numpy as np

from ...aliases import Array, Json
from ...parallel import gather
from ..engine import Fingerprint
from ..law.fingerprint import smooth_weights
from .model import WaterModel


def fingerprint(model: WaterModel, marked: int | None) -> Fingerprint:
    now = model.timeline.now
    model.terms.move_to(0.0)
    sums = _sums(model, model.varying.probe(marked)[:, None])
    model.terms.move_to(now)
    settings: dict[str, Json] = {
        "space": "DG0",
        "law": "shallow water",
        "gravity": model.scheme.g,
        "list of variables": list(model.store.variables),
    }
    comm = model.scheme.cells.comm
    samples = {name: gather(comm, np.ravel(each)).sum(axis=0) for name, each in sums.items()}
    # Earlier releases sampled these at points. NaN takes the place of those sums, and is not compared.
    samples |= {each.name: np.append(np.nan * samples[each.name], samples[each.name]) for each in model.data.refined}
    return Fingerprint(settings, samples | {"The depth that counts as dry": np.array([model.scheme.dry])})


def _sums(model: WaterModel, column: Array) -> dict[str, Array]:
    """On this rank."""
    data, terms, faces, owned = model.data, model.terms, model.scheme.faces, model.scheme.cells.owned
    in_cells, on_faces, signed = smooth_weights(faces)
    on_boundary = on_faces[faces.boundary]
    sums: dict[str, Array] = {}
    for datum in filter(None, [data.bed, *data.in_cells]):
        values = np.broadcast_to(datum.at(0.0, column)[:owned, 0], owned)
        sums[datum.name] = np.append(sums.get(datum.name, []), [np.abs(values) @ in_cells, values @ in_cells])
    for mode in data.noise.modes:
        values = mode.at(0.0, column).reshape(2, -1)
        sums[mode.name] = np.append(np.abs(values) @ on_faces, values @ signed)
    for k, eddies in enumerate(data.noise.eddies):
        sums[f"Eddies {k}"] = eddies.sums(1, column) @ on_faces
    sums["The kind of boundary"] = data.boundary.edge @ on_boundary
    sums["The water beyond the boundary"] = data.boundary.first @ on_boundary
    for chosen, datum in data.boundary.given:
        values = np.broadcast_to(datum.at(0.0, column)[:, 0], len(chosen))
        sums[datum.name] = np.append(sums.get(datum.name, []), values @ on_boundary[chosen])
    for v, kappa in ((v, each.diffusivity) for v, each in terms.diffusions.items()):
        sums[f"The diffusion of {model.store.variables[v]}"] = (
            kappa.gains(column) * kappa.tensor[..., :owned] @ in_cells
        )
    if terms.reactions:
        with model.varying.set_to(column[:, 0]):
            probes = np.linspace(0.3, 0.7, len(model.store.variables))[:, None, None]
            sums["The source"] = terms.reactions.at(terms.reactions.changes, {0: 1}, probes)[:, 0] @ in_cells
    for each in terms.releases.all if terms.releases else ():
        share = each.footprint.shares @ in_cells[each.footprint.cells]
        sums[f"{each.name} of {model.store.variables[each.variable]}"] = share * each.value(each.start, column)
        sums[f"The time of {each.name}"] = share * np.array([each.start, min(each.end, 1e30) ** 0.5])
    return sums
