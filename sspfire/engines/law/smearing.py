"""Measure what a conservation law's steps move and lose, for the warning about smearing."""

import numpy as np

from ...aliases import Array, Numbers
from ..smearing import Displacements, Roughness, smearing_warning
from .model import Model

_USE_RANGE = ' Or use limiter="range" in DG0, which upwinds the drift alone.'


def smearing(model: Model, state: Array, parameters: Array, dt: float) -> str | None:
    """Return a warning if any variable of the state's first member is smeared. Collective."""
    if not (model.flux.modes or model.eddies) or model.centres_noise or not model.law.is_scalar:
        return None
    model.storage.exchange(state)
    model.fill_ghosts(state)
    volumes = model.volumes.start[: model.cells.owned]
    cure = _USE_RANGE if model.flux.is_linear else ""
    variables = model.storage.member(state, 0).swapaxes(0, 1)
    # Only a lone variable can have a flux that is not linear, so all move alike.
    moves = _displacements(model, state, variables[0, 0], parameters, dt)
    found = (smearing_warning(model.faces, volumes, moves, _roughness(model, each), dt, cure) for each in variables)
    return next(filter(None, found), None)


def _displacements(model: Model, state: Array, means: Array, parameters: Array, dt: float) -> Displacements:
    """A nonlinear flux has another speed on each side of a face.

    The drift counts with the faster and the noise with the slower, since a shock loses variance by right.
    """
    sides: list[Numbers] = [0.0] if model.flux.is_linear else list(means[model.faces.cells_beside])
    with model.varying.set_to(parameters):
        own_drift = model.flow.own_drift(state, 1)[0]
        drifts = [np.abs(own_drift + model.flux.at({0: 1}, u, 1)) for u in sides]
        modes = range(1, model.flux.modes + 1)
        variances = [sum((model.flux.at({mode: 1}, u, 1) ** 2 for mode in modes), 0 * drifts[0]) for u in sides]
    of_eddies = sum(each.sums(2, parameters[:, None]) for each in model.eddies)
    return Displacements(dt * np.max(drifts, axis=0), dt * (np.min(variances, axis=0) + of_eddies))


def _roughness(model: Model, values: Array) -> Roughness:
    """`values` is one variable's [component, slot]."""
    stencil, owned = model.stencil, model.cells.owned
    is_boundary = stencil.is_boundary[:, :owned]
    differences = np.where(is_boundary, 0, values[0, stencil.neighbour[:, :owned]] - values[0, :owned])
    if model.limiter.degree:
        traces = values[1:, : model.cells.count][model.cells.reference.ends].mean(axis=0)
    else:
        traces = model.limiter.reconstruct(stencil, values[0, : stencil.slots])
    jumps = np.where(is_boundary, 0, differences + (stencil.across(traces) - traces)[:, :owned])
    return Roughness(differences, jumps * (jumps if model.limiter.degree else differences))
