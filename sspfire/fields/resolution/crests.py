"""Find ridges of a bed that lie between the centres of neighbouring cells, such as a dike narrower than a cell.

Any barrier that separates two centres crosses every path between them. So water must rise to the highest point of the
lowest path. Three paths are tried for each face: through its two ends, and through its middle.
"""

import numpy as np

from ...aliases import Array, Expr
from ...arrays import mix
from ..evaluator import Evaluator
from ..expressions import scalar_form
from .subcell import Elements, may_be_narrow

_BISECTIONS = 12  # how often a path is bisected, which finds a ridge down to about 1/8000 of a cell wide
_TOLERANCE = 1e-3  # as a fraction of the bed's variation in a cell
_MOST_SEGMENTS = 16  # the most segments of one path that are bisected at once
_ROUNDING = 1e-12  # as a fraction of a height


class Crests:
    """Calling it gives, for each face, how far the bed between the two centres rises above the higher of them."""

    def __init__(self, evaluator: Evaluator, bed: Expr) -> None:
        self._faces = evaluator.faces
        self._form = scalar_form(bed)
        self._elements = Elements(evaluator, [self._form])
        self._at_centres = evaluator.centre_sampler(bed)
        self._may_be_narrow = may_be_narrow(evaluator, bed)
        corners = np.eye(evaluator.cells.corners)
        self._centre = corners.mean(axis=1)
        # Each path ends at one of these weights of the corners: first the corners, and then the middles of the faces.
        self._ends = np.concatenate([corners, (corners + np.roll(corners, -1, axis=0)) / 2])

    def __call__(self) -> Array:
        faces, elements = self._faces, self._elements
        elements.load()
        cells = np.arange(elements.count)
        at_centres = self._heights(cells, self._centre[:, None])
        highest = np.array([self._heights(cells, end[:, None]) for end in self._ends])
        if self._may_be_narrow:
            self._search_paths(highest, at_centres)
        by_corner, by_middle = np.split(highest, 2)
        inner, outer = faces.sides(np.array([by_corner, by_middle, np.roll(by_corner, -1, axis=0)]))
        crest = np.maximum(inner, outer[::-1]).min(axis=0)
        # The paths take each field as linear within a cell, which its real value at the centre may not be.
        beds = np.broadcast_to(np.maximum(at_centres, self._at_centres()), by_corner.shape)
        rise = crest - np.maximum(*faces.sides(beds))
        rise[faces.boundary] = 0
        return np.where(rise > _ROUNDING * np.abs(crest), rise, 0)

    def _heights(self, cells: Array, hats: Array) -> Array:
        return self._elements.values_at(self._form, cells, hats)

    def _search_paths(self, highest: Array, at_centres: Array) -> None:
        """Raise highest[path, cell] from the height at each path's end to the greatest along it, by bisection."""
        cells, tolerance = self._rough_cells(highest, at_centres)
        for end, best in zip(self._ends, highest, strict=True):
            direction = (end - self._centre)[:, None]
            cell, start, length = cells, np.zeros(len(cells)), 1.0
            for _ in range(_BISECTIONS):
                if not len(cell):
                    break
                first = self._centre[:, None] + start * direction
                np.fmax.at(best, cell, self._heights(cell, first + length / 2 * direction))
                bound = self._elements.enclosure(self._form, cell, [first, first + length * direction]).high
                may_be_higher = bound > np.maximum(best, at_centres)[cell] + tolerance[cell]
                may_be_higher &= np.bincount(cell, may_be_higher)[cell] <= _MOST_SEGMENTS
                length /= 2
                cell = np.tile(cell[may_be_higher], 2)
                start = np.concatenate([start[may_be_higher], start[may_be_higher] + length])

    def _rough_cells(self, at_ends: Array, at_centres: Array) -> tuple[Array, Array]:
        """Return the cells in which the bed may be far from a plane, and for every cell the error that is allowed."""
        corners = len(self._centre)
        cells = np.arange(self._elements.count)
        enclosure = self._elements.enclosure(self._form, cells, list(self._ends[:corners, :, None]))
        spread = np.ptp(at_ends, axis=0)
        on_plane = mix(np.vstack([self._ends, self._centre]), at_ends[:corners])
        bend = np.abs(np.vstack([at_ends, at_centres]) - on_plane).max(axis=0)
        with np.errstate(invalid="ignore"):
            is_plane = (enclosure.high - at_ends.max(axis=0) <= spread / 2) & (bend <= spread / 16)
        tolerance = _TOLERANCE * spread + _ROUNDING * np.abs(at_centres)
        return np.flatnonzero(~is_plane | enclosure.may_jump), tolerance
