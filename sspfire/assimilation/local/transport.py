"""Turn a weighted ensemble into an even one, site by site, by moving its values as little as possible.

Arrays are [site, component, member]. Members are ranked by component 0, and the other components go with it.
"""

import numpy as np

from ...aliases import Array, Comm
from ...parallel import exact_sum

_STRETCH, _MOST_STRETCH = 6, 0.5  # from twin experiments


def transported(values: Array, weights: Array, tie: float) -> Array:
    """Return the evenly weighted ensemble that is nearest to a weighted one.

    The member of rank i gets the mean of the weighted quantile function over [i, i + 1] / members.
    """
    sites, _, count = values.shape
    order = _ranking(values[:, 0], tie)
    cumulative = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    # Cut [0, members] where a new member starts, and where an old one ends. Each piece has one of each.
    cuts = np.hstack([cumulative[:, :-1] / cumulative[:, -1:] * count, np.tile(np.arange(count), (sites, 1))])
    cuts[:, count - 1] = -1  # the first piece comes first
    merged = np.argsort(cuts, axis=1, kind="stable")
    cuts[:, count - 1] = 0
    lengths = np.diff(np.take_along_axis(cuts, merged, axis=1), axis=1, append=count).ravel()
    is_first = merged >= count - 1
    flat_order = order + count * np.arange(sites)[:, None]
    old = np.take_along_axis(flat_order, np.cumsum(~is_first, axis=1), axis=1).ravel()
    firsts = np.flatnonzero(is_first)
    new = np.cumsum(is_first) - 1
    result = np.empty((values.shape[1], sites * count))
    for component, row in enumerate(result):
        pieces = values[:, component].ravel()[old]
        lowest = pieces[firsts]  # differences from it keep equal values equal to the bit
        row[flat_order.ravel()] = lowest + np.add.reduceat(lengths * (pieces - lowest[new]), firsts)
    return result.reshape(-1, sites, count).swapaxes(0, 1)


def _ranking(values: Array, tie: float) -> Array:
    """Return the members in the order of their values at each site.

    Values that differ by rounding alone keep the members' order.
    """
    order = np.argsort(values, axis=1)
    count = values.shape[1]
    ranked = np.take_along_axis(values, order, axis=1)
    level = np.cumsum(np.diff(ranked, axis=1, prepend=ranked[:, :1]) > tie, axis=1)
    return np.sort(level * count + order, axis=1) % count


def widened(values: Array, forecast: Array, sizes: Array) -> Array:
    """Return values[site, member], stretched about their mean as far as the forecast's range allows.

    Few effective members give too little spread. The stretch fades as their number, `sizes`, grows.
    """
    offsets = values - values[:, :1]
    offsets -= offsets.mean(axis=1, keepdims=True)
    stretch = np.minimum(_STRETCH * (1 / sizes - 1 / values.shape[1]), _MOST_STRETCH)
    for end, sign in ((np.max, 1), (np.min, -1)):
        room, reach = sign * (end(forecast, axis=1) - end(values, axis=1)), sign * end(offsets, axis=1)
        np.divide(np.maximum(room, 0), reach, out=stretch, where=stretch * reach > np.maximum(room, 0))
    stretched = values + stretch[:, None] * offsets
    # The values lie in the forecast's range but for rounding, and even that must not make a depth negative.
    return np.clip(stretched, forecast.min(axis=1, keepdims=True), forecast.max(axis=1, keepdims=True))


def with_mass_kept(comm: Comm, weights: Array, forecast: Array, analysed: Array) -> Array:
    """Return the analysed members, each with the mass that it had in the forecast.

    Each moves by one fraction towards the greatest or least member at every site.

    If the analysed ensemble has too little room, it goes on towards the forecast's, which always has enough. Arrays are
    [site, component, member].
    """

    def mass(change: Array) -> Array:
        return exact_sum(comm, weights[:, None] * change[:, 0])

    result = analysed
    owed = mass(forecast - analysed)
    for ensemble in (analysed, forecast):
        if not owed.any():
            break
        ends = (pick(ensemble[:, :1], axis=2, keepdims=True) for pick in (np.argmax, np.argmin))
        way = np.where(owed > 0, *(np.take_along_axis(ensemble, end, axis=2) for end in ends)) - result
        room = mass(way)
        is_enough = np.abs(room) > np.abs(owed)
        fraction = np.where(is_enough, np.abs(owed) / np.where(is_enough, np.abs(room), 1), owed != 0)
        result = result + fraction * way
        owed = np.where(is_enough, 0, owed - fraction * room)
    return result
