"""The footprint of a release at a depth, which moves through terrain-following layers with the tide."""

from functools import reduce

import numpy as np

from ...aliases import Array
from ...mesh.cells import Cells
from ...mesh.layers.columns import Columns
from ..terms.tide import Tide
from .footprint import Footprint

_THINNEST = 1e-9  # as a fraction of the water's depth: the height that is given to a release at one depth


class Submerged:
    """Spreads a horizontal footprint between the depths of a release."""

    def __init__(self, cells: Cells, depths: Array, name: str, tide: Tide | None) -> None:
        self._cells, self._tide, self._depths, self._name = cells, tide, depths, name
        self._columns = Columns(cells, f"The depth of {name}")
        self.flat = self._columns.flat

    def require_water(self, point: Array, start: float) -> None:
        """Refuse a point that lies below the bed at the release's start."""
        try:
            self._columns.with_heights(point[None], self._depths[1], self._volumes(start))
        except ValueError as error:
            raise ValueError(f"At the start of {self._name}: {error}") from None

    def footprint(self, horizontal: Footprint, t: float) -> Footprint:
        """Return the footprint at the time t. Where the water is then too shallow, it ends at the bed."""
        chosen = self._columns.of_flat[horizontal.cells]
        faces = self._columns.depths(self._volumes(t))[:, chosen]
        least = np.minimum(self._depths[0], (1 - _THINNEST) * faces[0])
        greatest = np.clip(self._depths[1], least + _THINNEST * faces[0], faces[0])
        overlaps = -np.diff(np.clip(faces, least, greatest), axis=0)
        shares = overlaps / reduce(np.add, overlaps) * horizontal.shares
        return Footprint(self._columns.cells[:, chosen][shares > 0], shares[shares > 0])

    def _volumes(self, t: float) -> Array:
        return self._tide.at(t) if self._tide else self._cells.volume
