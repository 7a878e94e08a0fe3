"""Share out a river's discharge along its boundary."""

import numpy as np

from ....aliases import Array
from ....fields.sampled import SampledField
from ....systems.balance import NO_MASS
from .arguments import Basin

_NEWTON_STEPS = 16


class River:
    """A discharge that enters in proportion to length times depth^1.5, as critical flow over a weir does.

    The depth is that under the water's mean level on the boundary, or under the level of critical flow if that is
    higher. Both change as the river rises, so the shares are found again for every substep.
    """

    def __init__(self, basin: Basin, chosen: Array, discharge: SampledField) -> None:
        """Get ready to share the discharge among the `chosen` boundary faces."""
        self.chosen = chosen
        self.discharge = discharge
        self._g = basin.system.g
        self._comm = basin.cells.comm
        faces = basin.faces.boundary[chosen]
        self.cells, local = basin.faces.cell_and_face(faces)
        middles = basin.cells.points[:, basin.cells.reference.face_corners[:, local], self.cells].mean(axis=1)
        self._order = np.lexsort(np.hstack(self._comm.allgather(middles)))  # so that sums do not depend on the ranks
        self._lengths = self._of_all_ranks(basin.faces.sizes[faces, None])

    def beds(self, bed: Array) -> Array:
        """Pick the heights beside this rank's faces from a step's bed, as [start or end, face, member]."""
        return bed[:, self.cells if bed.shape[1] > 1 else np.zeros_like(self.cells)]

    def has_uneven_bed(self, bed: Array) -> bool:
        """Return whether the shares depend on the water at all, under a step's bed. Collective."""
        return bool(np.ptp(self._of_all_ranks(self.beds(bed).swapaxes(0, 1)), axis=0).any())

    def shares(self, discharge: Array, beds: Array, depths: Array) -> Array:
        """Return the share of discharge[member] that enters through a unit length, as [face, member]. Collective.

        `beds` and `depths` are those beside this rank's faces, as [face, member].
        """
        all_beds, all_depths = self._of_all_ranks(np.stack(np.broadcast_arrays(beds, depths), axis=1)).swapaxes(0, 1)
        lowest = all_beds.min(axis=0)
        heights, wetted = all_beds - lowest, self._lengths * all_depths
        level = _total(wetted * (heights + all_depths)) / np.maximum(_total(wetted), NO_MASS)
        needed = discharge / np.sqrt(self._g)
        if (is_too_low := self._conveyance(level, heights) < needed).any():
            level = np.where(is_too_low, self._critical_level(needed, heights), level)
        depth = np.maximum(level - (beds - lowest), 0)
        return depth * np.sqrt(depth) / np.maximum(self._conveyance(level, heights), NO_MASS)

    def _conveyance(self, level: Array, heights: Array) -> Array:
        depths = np.maximum(level - heights, 0)
        return _total(self._lengths * depths * np.sqrt(depths))

    def _critical_level(self, needed: Array, heights: Array) -> Array:
        """Solve for the level that has the needed conveyance, by Newton's method from above on a convex function."""
        level = np.cbrt(needed / self._lengths.min()) ** 2 + np.zeros(heights.shape[1])
        for _ in range(_NEWTON_STEPS):
            depths = np.maximum(level - heights, 0)
            weights = self._lengths * np.sqrt(depths)
            level = level - (_total(weights * depths) - needed) / np.maximum(1.5 * _total(weights), NO_MASS)
        return level

    def _of_all_ranks(self, mine: Array) -> Array:
        return np.concatenate(self._comm.allgather(mine) if self._comm.size > 1 else [mine])[self._order]


def _total(terms: Array) -> Array:
    """Sum over the first axis, in an order that the length of the other does not change."""
    return terms.cumsum(axis=0)[-1]
