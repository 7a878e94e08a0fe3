"""What reactions change in one member, and their share of a stage, in NumPy. reactions.h is the compiled twin."""

import numpy as np

from ...aliases import Array
from ...bounds import STAGE_ROUNDING
from ...fields.terms.flux import Weights
from ...fields.terms.reactions import Reactions
from ..stencil import Stencil
from .sources import by_component


def reacted(stencil: Stencil, reactions: Reactions, weights: Weights, values: Array, kept: Array) -> Array:
    """Return the reactions' change [variable, component, owned cell] of values[component, variable, cell].

    They are read within kept[low or high, variable].
    """

    def at(u: Array) -> Array:
        return reactions.at(reactions.changes, weights, np.clip(u.swapaxes(0, 1), *kept[..., None, None]))

    at_mean = at(values[:1])
    if len(values) == 1:
        return at_mean
    return np.array([by_component(stencil, *pair) for pair in zip(at_mean, at(values[0] + values[1:]), strict=True)])


def reaction_shares(
    reactions: Reactions, weights: Weights, means: Array, kept: Array, scale: Array
) -> tuple[Array, Array]:
    """Return the reactions' stiffness at means[variable, owned cell], and how far each goes towards its bound."""
    low, high = kept[..., None, None]
    inside = np.clip(means[:, None], low, high)
    *changes, stiffness = reactions.at([*reactions.changes, reactions.stiffness], weights, inside)
    rooms = np.where(np.less(changes, 0), inside - low, high - inside)
    rounding = STAGE_ROUNDING * np.maximum(np.abs(inside), scale[:, None, None]) + 2.0**-1000
    return stiffness.max(axis=0), (np.abs(changes) / (rooms + rounding)).max(axis=1)
