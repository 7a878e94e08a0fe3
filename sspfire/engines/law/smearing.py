"""How much upwinding the noise smears a member, beside what the noise itself spreads.

Upwinding diffuses in proportion to the distance moved, and a Brownian path grows longer as it is cut finer. So under
transport noise a shorter step smears more.
"""

import numpy as np
from scipy.special import erf

from ...aliases import Array
from ...parallel import gather
from .model import Model

_LONG_ENOUGH = 0.3  # the noise's CFL number, above which a longer step gains little
_NOTABLE = 0.5  # of the noise's own spreading, and of all that upwinding smears


def smearing(model: Model, state: Array, parameters: Array, dt: float) -> str | None:
    """A warning, if the first member of a state gives cause. Both effects are rates of loss of its variance."""
    if not (model.flux.modes or model.eddies) or not model.numerical_flux.is_upwind:  # a shock loses variance by itself
        return None
    if model.centres_noise:
        return None
    model.storage.exchange(state)
    model.fill_ghosts(state)
    values = model.storage.member(state, 0)[:, 0]
    owned = model.cells.owned
    neighbour = model.stencil.neighbour[:, : model.cells.owned]
    with model.varying.set_to(parameters):
        drift = dt * (model.flow.own_drift(state, 1)[0] + model.flux.at({0: 1}, 0.0, 1))
        variance = dt * sum(model.flux.at({mode: 1}, 0.0, 1) ** 2 for mode in range(1, model.flux.modes + 1))
    variance = variance + dt * sum(each.sums(2, parameters[:, None]) for each in model.eddies)
    drift, noise = np.abs(drift)[model.faces.of_cell], np.sqrt(variance + np.finfo(float).tiny)[model.faces.of_cell]
    ratio = np.minimum(drift / noise, 30) / np.sqrt(2)
    moved = np.maximum(noise * np.sqrt(2 / np.pi) * np.exp(-(ratio**2)) + drift * erf(ratio), drift)  # on average

    ahead = np.where(model.stencil.is_boundary[:, :owned], 0, values[0, neighbour] - values[0, :owned])
    losses = _losses(model, values, ahead)
    cfl = noise / model.volumes.start[:owned]
    sums = [(moved - drift) * losses, moved * losses, noise * cfl * ahead**2, noise * ahead**2]
    by_noise, by_upwinding, spread, weights = gather(model.cells.comm, np.sum(sums, axis=(1, 2))).sum(axis=0)
    if not (by_noise > _NOTABLE * max(spread, by_upwinding) and spread < _LONG_ENOUGH * weights):
        return None
    return (
        f"Upwinding the noise smears the members: this numerical diffusion is {by_noise / spread:.2g} times the "
        f"noise's own. It grows as dt shrinks, and a step now moves q by only {spread / weights:.2g} of a cell. Use "
        f'limiter="range" in DG0, which upwinds the drift alone. Or refine the mesh, or lengthen dt towards '
        f'{dt * (_LONG_ENOUGH * weights / spread) ** 2:.2g} with substeps="auto".'
    )


def _losses(model: Model, values: Array, ahead: Array) -> Array:
    """[face, owned cell]: the variance that upwinding loses for each unit that moves through."""
    stencil = model.stencil
    owned = model.cells.owned
    if model.limiter.degree:
        traces = values[1:, : model.cells.count][model.cells.reference.ends].mean(axis=0)
    else:
        traces = model.limiter.reconstruct(stencil, values[0, : stencil.slots])
    jumps = np.where(stencil.is_boundary[:, :owned], 0, ahead + (stencil.across(traces) - traces)[:, :owned])
    return jumps * (jumps if model.limiter.degree else ahead)
