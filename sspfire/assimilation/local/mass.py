"""Give each member back the mass that an analysis took or added, without leaving the ensemble's range anywhere."""

import numpy as np

from ...aliases import Array, Comm
from ...parallel import exact_sum


def with_mass_kept(comm: Comm, weights: Array, forecast: Array, analysed: Array) -> Array:
    """Each moves by one fraction towards the greatest or least member at every site.

    If the analysed ensemble has too little room, it goes on towards the forecast's, which always has enough.
    Arrays are [site, component, member].
    """

    def mass(change: Array) -> Array:
        return exact_sum(comm, weights[:, None] * change[:, 0])

    result, owed = analysed, mass(forecast - analysed)
    for ensemble in (analysed, forecast):
        if not owed.any():
            break
        ends = (pick(ensemble[:, :1], axis=2, keepdims=True) for pick in (np.argmax, np.argmin))
        way = np.where(owed > 0, *(np.take_along_axis(ensemble, end, axis=2) for end in ends)) - result
        room = mass(way)
        is_enough = np.abs(room) > np.abs(owed)
        fraction = np.where(is_enough, np.abs(owed) / np.where(is_enough, np.abs(room), 1), owed != 0)
        result, owed = result + fraction * way, np.where(is_enough, 0, owed - fraction * room)
    return result
