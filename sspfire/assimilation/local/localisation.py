"""How much each observed value counts at each place."""

from itertools import product

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from ...aliases import Array, Sparse
from ...engines.observing import Sites

REACH = 1.5 + 1e-7  # radii, and a little more, so that rounding does not decide for gauges on a grid


def taper(radii: Array) -> Array:
    return np.exp(-2 * radii**2)


class Localisation:
    """The taper at the straight distance, which is the shortest across periodic seams, or along a sphere."""

    def __init__(self, points: Array, radius: float, sites: Sites) -> None:
        self._count = len(points)
        self._radius = radius
        self._sphere, periods = sites.sphere, sites.periods
        turns = np.array(list(product((-1, 0, 1), repeat=len(periods)))).reshape(3 ** len(periods), len(periods))
        self._images = (self._on_sphere(points) + (turns @ periods)[:, None]).reshape(-1, points.shape[1])
        self._low = self._images.min(axis=0)
        self._size = np.ptp(self._images, axis=0).max() + radius
        self._tree = KDTree(self._scaled(self._images))

    def at(self, places: Array) -> Sparse:
        """Return the taper of each value at each place, as [place, value].

        Each row is in the values' order, so that its sums round alike on any ranks.
        """
        rows, columns, distances = self.pairs(places)
        starts = np.searchsorted(rows, np.arange(len(places) + 1))
        return scipy.sparse.csr_matrix((taper(distances / self._radius), columns, starts), (len(places), self._count))

    def pairs(self, places: Array) -> tuple[Array, Array, Array]:
        """Return the places and the values that are within reach of each other, sorted, and their distances."""
        places = self._on_sphere(places)
        reach = REACH * self._radius
        near = KDTree(self._scaled(places))
        pairs = near.sparse_distance_matrix(self._tree, 1.001 * reach / self._size, output_type="ndarray")
        keys = pairs["i"] * self._count + pairs["j"] % self._count
        order = np.argsort(keys)
        keys = keys[order]
        place, image = pairs["i"][order], pairs["j"][order]
        squares = sum((here[place] - there[image]) ** 2 for here, there in zip(places.T, self._images.T, strict=True))
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        distances = np.sqrt(np.minimum.reduceat(squares, firsts))
        if self._sphere:
            distances = 2 * self._sphere[1] * np.arcsin(np.minimum(distances / (2 * self._sphere[1]), 1))
        rows, columns = np.divmod(keys[firsts][distances <= reach], self._count)
        return rows, columns, distances[distances <= reach]

    def _on_sphere(self, points: Array) -> Array:
        if not self._sphere:
            return points
        offsets = points - self._sphere[0]
        return offsets * (self._sphere[1] / np.sqrt(sum(offsets.T**2)))[:, None]

    def _scaled(self, points: Array) -> Array:
        """Scale points to a box away from zero, where KDTree crashes once subnormal numbers are switched off.

        Far points stay out of reach.
        """
        return np.clip((points - self._low) / self._size, -2, 3) + 3
