"""What the sources change in one member, in NumPy. sources.h is the compiled twin."""

import numpy as np

from ...aliases import Array
from ...arrays import mix
from ...fields.terms.flux import Weights
from ...fields.terms.source import Source
from ..stencil import Stencil


def sourced(stencil: Stencil, source: Source, weights: Weights, values: Array, kept: Array) -> Array:
    """Return the source's change [component, owned cell] of one variable's values.

    The source is read within the interval that it keeps, or growth would amplify a rounding error beyond its end.
    """
    at_mean = source.at(weights, np.clip(values[0], *kept))
    if len(values) == 1:
        return at_mean
    return by_component(stencil, at_mean, source.at(weights, np.clip(values[0] + values[1:], *kept)))


def by_component(stencil: Stencil, at_mean: Array, at_corners: Array) -> Array:
    """Return DG1's change of the mean and the offsets, from the source at each corner, at q's mean and its value."""
    shares = stencil.cells.mass_shares[:, : stencil.cells.owned]
    # Its variation with q acts at the corners, which keeps the mean in bounds. That with x is projected.
    with_q = at_corners - at_mean
    mean_with_q = (shares * with_q).sum(axis=0)
    offsets = with_q - mean_with_q + mix(stencil.slope_response, shares * at_mean)
    return np.vstack([(shares * at_mean).sum(axis=0) + mean_with_q, offsets])
