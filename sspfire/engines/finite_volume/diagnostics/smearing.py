"""Compare how much upwinding the noise smears a member with how much the noise itself spreads it.

Upwinding diffuses in proportion to the distance moved, and a Brownian path grows longer as it is cut finer. So under
transport noise a shorter step smears more. Both effects are measured as rates of loss of the member's variance.
"""

import numpy as np
from scipy.special import erf

from ....aliases import Array
from ....parallel import gather
from ....scheme.discretisation import Discretisation
from ....scheme.limiters.limiter import differences
from ...forcing.provider import Forcing
from ...forcing.system_data import SmearedField

_USE_RANGE = ' Or use limiter="range" in DG0, which upwinds the drift alone.'
_LONG_ENOUGH = 0.3  # the noise's CFL number, above which a longer step gains little
_NOTABLE = 0.5  # as a fraction of the noise's own spreading, and of all that upwinding smears


def smearing(forcing: Forcing, state: Array, parameters: Array, dt: float) -> str | None:
    """Return a warning if steps of dt smear any field of the state's first member notably. Collective."""
    scheme, flow = forcing.scheme, forcing.latest.flow
    if not (scheme.flux_modes or scheme.eddies) or scheme.centres_noise:
        return None
    scheme.storage.exchange(state)
    if flow.ghost_values.size:
        scheme.fill_ghosts(state, flow.ghost_values)
    volumes = flow.volumes.start[: scheme.cells.owned]
    cure = _USE_RANGE if scheme.flux and scheme.flux.is_linear else ""
    fields = forcing.own.smeared_fields(scheme, state, parameters, dt)
    return next(filter(None, (_warning(scheme, volumes, each, dt, cure) for each in fields)), None)


def _roughness(scheme: Discretisation, field: SmearedField) -> tuple[Array, Array]:
    """Return the difference of the means across each [face, owned cell], and the variance that upwinding loses there.

    The loss is that for each unit of volume that moves through the face.
    """
    stencil, cells, values = scheme.stencil, scheme.cells, field.values
    jumps_of_means = np.where(stencil.is_boundary, 0, differences(stencil, values[0]))
    jumps_of_means *= field.is_counted & (np.abs(jumps_of_means) > field.rounding)
    if scheme.limiter.degree:
        offsets = cells.reference.face_means(values[1:, : cells.count])
    else:
        offsets = scheme.limiter.reconstruct(stencil, values[0, : stencil.slots])
    jumps = np.where(stencil.is_boundary, 0, jumps_of_means + (stencil.across(offsets) - offsets))
    losses = jumps * (jumps if scheme.limiter.degree else jumps_of_means)
    return jumps_of_means[:, : cells.owned], losses[:, : cells.owned]


def _warning(scheme: Discretisation, volumes: Array, field: SmearedField, dt: float, other_cure: str) -> str | None:
    faces = scheme.faces
    drift = np.abs(field.drift)[faces.of_cell]
    noise = np.sqrt(field.variance + np.finfo(float).tiny)[faces.of_cell]
    ratio = np.minimum(drift / noise, 30) / np.sqrt(2)
    mean_move = np.maximum(noise * np.sqrt(2 / np.pi) * np.exp(-(ratio**2)) + drift * erf(ratio), drift)
    jumps, losses = _roughness(scheme, field)
    squares = jumps**2
    sums = [(mean_move - drift) * losses, mean_move * losses, noise * (noise / volumes) * squares, noise * squares]
    by_noise, by_upwinding, spread, weights = gather(faces.cells.comm, np.sum(sums, axis=(1, 2))).sum(axis=0)
    if not (by_noise > _NOTABLE * max(spread, by_upwinding) and 0 < spread < _LONG_ENOUGH * weights):
        return None
    cfl = spread / weights
    return (
        f"Upwinding the noise smears the members: this numerical diffusion is {by_noise / spread:.2g} times the "
        f"noise's own. It grows as dt shrinks, and a step now moves q by only {cfl:.2g} of a cell. Refine the mesh, or "
        f'lengthen dt towards {dt * (_LONG_ENOUGH / cfl) ** 2:.2g} with substeps="auto".{other_cure}'
    )
