"""The footprint of a release at a depth, which moves through terrain-following layers with the tide."""

from functools import reduce

import numpy as np

from ...aliases import Array
from ...mesh.cells import Cells
from ...mesh.layers.columns import Columns
from ..terms.tide import Tide
from .footprint import Footprint, footprint
from .release import ReleaseParameters

_THINNEST = 1e-9  # as a fraction of the water's depth: the height that is given to a release at one depth


class Submerged:
    """A horizontal footprint, and the depths between which it lies."""

    def __init__(self, cells: Cells, amount: ReleaseParameters, name: str, tide: Tide | None, start: float) -> None:
        """Place a release, and refuse it if it lies below the bed at its `start`."""
        assert amount.depths is not None
        self._cells, self._tide, self._depths = cells, tide, amount.depths
        self._columns = columns = Columns(cells, f"The depth of {name}")
        if len(amount.point) != (axes := len(cells.points) - 1):
            raise ValueError(f"{name} has a depth, so its point needs {axes} coordinates, not {len(amount.point)}.")
        flat_cells, self._shares = footprint(columns.flat, amount.point, amount.radius, name)
        self._chosen = columns.of_flat[flat_cells]
        try:
            columns.with_heights(amount.point[None], self._depths[1], self._volumes(start))
        except ValueError as error:
            raise ValueError(f"At the start of {name}: {error}") from None

    def footprint(self, t: float) -> Footprint:
        """Return the footprint at the time t. Where the water is then too shallow, it ends at the bed."""
        faces = self._columns.depths(self._volumes(t))[:, self._chosen]
        least = np.minimum(self._depths[0], (1 - _THINNEST) * faces[0])
        greatest = np.clip(self._depths[1], least + _THINNEST * faces[0], faces[0])
        overlaps = -np.diff(np.clip(faces, least, greatest), axis=0)
        shares = overlaps / reduce(np.add, overlaps) * self._shares
        return Footprint(self._columns.cells[:, self._chosen][shares > 0], shares[shares > 0])

    def _volumes(self, t: float) -> Array:
        return self._tide.at(t) if self._tide else self._cells.volume
