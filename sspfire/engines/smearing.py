"""Compare how much upwinding the noise smears a member with how much the noise itself spreads it.

Upwinding diffuses in proportion to the distance moved, and a Brownian path grows longer as it is cut finer. So under
transport noise a shorter step smears more. Both effects are measured as rates of loss of the member's variance.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erf

from ..aliases import Array
from ..mesh.faces import Faces
from ..parallel import gather

_LONG_ENOUGH = 0.3  # the noise's CFL number, above which a longer step gains little
_NOTABLE = 0.5  # of the noise's own spreading, and of all that upwinding smears


class Displacements(NamedTuple):
    """The volume that moves through each face in one step: that of the drift, and the variance of the noise's."""

    drift: Array
    variance: Array


class Roughness(NamedTuple):
    """How one variable of a member changes across each [face, owned cell]."""

    differences: Array  # between the two cells' means
    losses: Array  # the variance that upwinding loses for each unit of volume that moves through


def smearing_warning(
    faces: Faces, volumes: Array, moves: Displacements, roughness: Roughness, dt: float, other_cure: str = ""
) -> str | None:
    """Return a warning if steps of dt smear the member notably. `volumes` are the owned cells'. Collective."""
    drift = np.abs(moves.drift)[faces.of_cell]
    noise = np.sqrt(moves.variance + np.finfo(float).tiny)[faces.of_cell]
    ratio = np.minimum(drift / noise, 30) / np.sqrt(2)
    mean_move = np.maximum(noise * np.sqrt(2 / np.pi) * np.exp(-(ratio**2)) + drift * erf(ratio), drift)
    squares, losses = roughness.differences**2, roughness.losses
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
