"""How much each gauge counts at each site, by the distance through the water."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from ...aliases import Array, Sparse
from ..local.localisation import REACH, Localisation, taper
from ..local.view import SiteView

if TYPE_CHECKING:
    from .water import WaterPaths


class Tapers:
    """The factors by which distance weakens each gauge at each site.

    The last analysis's gauges are remembered, since most stay where they are.
    """

    def __init__(self, view: SiteView, radius: float) -> None:
        self._view = view
        self._radius = radius
        self._known: dict[bytes, tuple[Array, Array]] = {}  # by point: the sites within reach, and their factors
        self._water: WaterPaths | None = None
        if found := view.sites.cells():
            from . import water  # imported late, since it needs Firedrake

            cells, of_site = found
            if water.has_detours(cells):
                self._water = water.WaterPaths(cells, view.sites.periods)
                self._nodes = view.share_of(self._water.nodes[of_site])

    def at(self, points: Array) -> Sparse:
        """Return the factors for gauges at some points, as [site, value], with each row in the values' order."""
        keys = [point.tobytes() for point in points]
        if new := {key: point for key, point in zip(keys, points, strict=True) if key not in self._known}:
            self._known |= dict(zip(new, self._find(np.array([*new.values()])), strict=True))
        self._known = {key: self._known[key] for key in keys}
        sites, factors = zip(*(self._known[key] for key in keys), strict=True)
        columns = np.concatenate(factors), np.concatenate(sites), np.cumsum([0, *map(len, sites)])
        return scipy.sparse.csc_matrix(columns, shape=(len(self._view.places), len(points))).tocsr()

    def _find(self, points: Array) -> list[tuple[Array, Array]]:
        view, reach = self._view, REACH * self._radius
        sites, values, distances = Localisation(points, self._radius, view.sites).pairs(view.places)
        order = np.argsort(values, kind="stable")
        starts = self._water.nodes_at(points) if self._water else ()
        found = []
        for k, pairs in enumerate(np.split(order, np.cumsum(np.bincount(values, minlength=len(points)))[:-1])):
            near, ways = sites[pairs], distances[pairs]
            if self._water and len(near):
                ways += self._water.detours(starts[k], self._nodes[near], reach)
            is_reached = (ways <= reach) & (view.fields[near] >= 0)
            found.append((near[is_reached], taper(ways[is_reached] / self._radius)))
        return found
