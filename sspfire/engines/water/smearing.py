"""Measure what shallow water's steps move and lose, for the warning about smearing."""

import numpy as np

from ...aliases import Array
from ...scheme.limiters.limiter import differences
from ...scheme.limiters.neighbourhood import Neighbourhood
from ...scheme.water import FIRST_TRACER, WaterScheme
from ..smearing import Displacements, Roughness, smearing_warning
from .model import WaterModel

_ROUNDING = 1e-9  # of the greatest depth. A surface that is flatter than this has nothing to lose.


def smearing(model: WaterModel, state: Array, parameters: Array, dt: float) -> str | None:
    """Return a warning if the level or a tracer of the state's first member is smeared. Collective."""
    if not model.modes:
        return None
    scheme, faces = model.scheme, model.scheme.faces
    scheme.storage.exchange(state)
    q = scheme.storage.member(state, 0)[0, :, : scheme.cells.count]
    t, column = model.timeline.now, parameters[:, None]
    level = q[0] + model.data.bed.at(t, column)[:, 0]
    is_wet = scheme.least_nearby(q[0]) > scheme.dry  # At a shore, the level follows the ground.
    velocities = scheme.velocity(q[0], q[1:FIRST_TRACER])[:, faces.cells_beside].mean(axis=1)
    by_current = dt * np.abs((velocities * faces.normals).sum(axis=0))
    by_waves = dt * scheme.lengths * np.sqrt(scheme.g * np.maximum(q[0, faces.cells_beside].max(axis=0), 0))
    variance = dt * model.data.noise.variance(t, column)
    measured = [(level, by_current + by_waves, _ROUNDING * faces.largest(q[0]))]
    measured += [(tracer, by_current, _ROUNDING * faces.largest(tracer)) for tracer in q[FIRST_TRACER:]]
    areas = scheme.cells.area[: scheme.cells.owned]
    found = (
        smearing_warning(faces, areas, Displacements(drift, variance), _roughness(scheme, means, is_wet, least), dt)
        for means, drift, least in measured
    )
    return next(filter(None, found), None)


def _roughness(scheme: WaterScheme, means: Array, is_wet: Array, least: float) -> Roughness:
    """Only wet cells count, and only differences above the `least`."""
    stencil, owned = scheme.stencil, scheme.cells.owned
    ahead = differences(stencil, means)
    ahead = np.where(is_wet & (np.abs(ahead) > least), ahead, 0)
    offsets = Neighbourhood().reconstruct(stencil, means)
    jumps = ahead + stencil.across(offsets) - offsets
    return Roughness(ahead[:, :owned], (jumps * ahead)[:, :owned])
