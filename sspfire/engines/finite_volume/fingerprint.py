"""Sample an equation, so that a checkpoint can tell whether it is restored into the same one.

Stored files hold these very sums, so no formula here may change.
"""

from itertools import permutations

import numpy as np

from ...aliases import Array, Json, Numbers
from ...fields.releases.schedule import PlacedRelease
from ...mesh import internals
from ...mesh.faces import Faces
from ...parallel import extent, gather
from ...scheme.discretisation import Discretisation
from ...systems.balance import BalanceSystem
from ..engine import Fingerprint
from ..forcing.provider import Forcing
from ..forcing.transport import PROBES


def fingerprint(forcing: Forcing, marked: int | None) -> Fingerprint:
    """Return the settings and the samples at t = 0. The parameter that is `marked` takes a value of its own."""
    scheme, now, time = forcing.scheme, forcing.time, forcing.problem.time
    shown = forcing.timeline.now if time is None else internals.data(time).item()
    column, weights = forcing.varying.probe(marked), smooth_weights(scheme.faces)
    forcing.move_to(0.0)
    forcing.hold_over(0.0, 0.0, 0.0)
    with forcing.varying.set_to(column):
        own = forcing.own.fingerprint(scheme, column, weights)
        sums = own.samples | _sums_of_terms(scheme, column, weights)
    samples = {name: gather(scheme.cells.comm, np.ravel(each)).sum(axis=0) for name, each in sums.items()}
    # NaN takes the place of the sums that earlier releases took wrongly, and is not compared.
    samples |= {
        name: np.append(np.nan * samples[name], samples[name]) for name in forcing.own.corrected_samples(scheme)
    }
    forcing.move_to(now)
    forcing.timeline.set(shown)
    has_reservoir = isinstance(scheme.system, BalanceSystem) and scheme.system.has_reservoir
    space = f"DG{scheme.storage.degree}" + " with a deposit" * (forcing.problem.deposits or has_reservoir)
    settings: dict[str, Json] = {"space": space, **own.settings}
    if scheme.storage.variables > 1:
        settings["list of variables"] = scheme.system.names
    return Fingerprint(settings, samples)


def _sums_of_terms(scheme: Discretisation, column: Array, weights: list[Array]) -> dict[str, Numbers]:
    """Return this rank's sums of the sources, the diffusion, the eddies and the releases."""
    in_cells, sizes, _ = weights
    whose, owned = scheme.system.whose, scheme.cells.owned
    sums = _sums_of_reactions(scheme, in_cells)
    for v, source in scheme.sources.items():
        for mode, name in enumerate(source.names):
            sums[name + whose(v)] = [source.at({mode: 1}, u).sum(axis=0) @ in_cells for u in PROBES]
    for v, kappa in ((v, each.diffusivity) for v, each in scheme.diffusions.items()):
        sums[f"The diffusion{whose(v)}"] = kappa.gains(column[:, None]) * kappa.tensor[..., :owned] @ in_cells
    for k, eddies in enumerate(scheme.eddies):
        sums[f"Eddies {k}"] = [eddies.sums(1, column[:, None]) @ sizes]
    for v in scheme.vertical.terms if scheme.vertical else ():
        assert scheme.vertical
        mixing, settling = scheme.vertical.rates(v, column[:, None])
        in_layers = in_cells[scheme.vertical.columns.cells, None]
        sums[f"The vertical diffusion{whose(v)}"] = [(mixing * in_layers).sum()]
        sums[f"The settling{whose(v)}"] = [(settling * in_layers).sum()]
    for each in scheme.releases.all if scheme.releases else ():
        share = each.footprint.shares @ in_cells[each.footprint.cells]
        sums[each.name + whose(each.variable)] = share * each.value(each.start, column[:, None])
        sums[f"The time of {each.name}"] = share * np.array([each.start, _end_of(scheme, each)])
    return sums


def _sums_of_reactions(scheme: Discretisation, in_cells: Array) -> dict[str, Numbers]:
    if not (reactions := scheme.reactions):
        return {}

    def rates(mode: int, first: float, last: float) -> Array:
        probes = np.linspace(first, last, scheme.storage.variables)[:, None, None]
        return reactions.at(reactions.changes, {mode: 1}, probes).sum(axis=1) @ in_cells

    if isinstance(scheme.system, BalanceSystem):
        return {"The source": rates(0, *PROBES)}
    modes = range(scheme.listed_modes - scheme.flux_modes + 1)
    return {f"Mode {mode} of the reactions": [rates(mode, *ends) for ends in permutations(PROBES)] for mode in modes}


def _end_of(scheme: Discretisation, release: PlacedRelease) -> float:
    """Return a finite number that stands for the end of a release."""
    if isinstance(scheme.system, BalanceSystem):
        return min(release.end, 1e30) ** 0.5
    return release.end if release.end < np.inf else -release.amount.is_rate


def smooth_weights(faces: Faces) -> list[Array]:
    """Return smooth weights of the owned cells, and two that count each face once over the ranks, however it faces."""
    points = faces.cells.points[:, :, : faces.cells.owned]
    low, high = extent(faces.cells.comm, points, (1, 2))
    x = (points.mean(axis=1) - low[:, None]) / np.maximum(high - low, 1e-9 * (high - low).max())[:, None]
    weight = 1 + np.sin(2.3 * x[0] + 3.7 * x[-1] ** 2) / 2
    count = faces.cells.faces_per_cell
    sides = np.ones_like(faces.sign), faces.sign * (1 + np.arange(count))[:, None] / count
    return [weight, *(np.bincount(faces.of_cell.ravel(), (weight * s).ravel(), faces.count) for s in sides)]
