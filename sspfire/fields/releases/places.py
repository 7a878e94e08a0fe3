"""Where a release lies: at a point, over a shape, along a track, or elsewhere for each member."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ...aliases import Array
from ...mesh.geography import crs_of
from ...mesh.layers.terrain import follows_terrain
from ...mesh.shapes.overlay import require_plane
from ...mesh.shapes.vectors import read_shape
from ...parallel import together
from ..evaluator import Evaluator
from ..expressions import evaluate
from ..terms.tide import Tide
from .footprint import Footprint, blended, footprint, shape_footprint
from .release import ReleaseParameters
from .submerged import Submerged

_MOSTLY_WET = 0.5
_REMEMBERED = 2048  # places
_AT_REST = 1e-9  # as a fraction of a coordinate: a leg of a track that is shorter is a point


class Place:
    """Gives one release's footprints. `parameters` are those of one member."""

    def __init__(self, evaluator: Evaluator, amount: ReleaseParameters, name: str, tide: Tide | None) -> None:
        self._amount, self._name = amount, name
        self._timeline, self._varying = evaluator.timeline, evaluator.varying
        self.tracks = evaluator.timeline.tracks_in(*amount.coordinates)
        self.varies = any(map(evaluator.varying.is_in, amount.coordinates))
        self.moves = bool(self.tracks or (tide and amount.depths is not None))
        self._submerged = None if amount.depths is None else Submerged(evaluator.cells, amount.depths, name, tide)
        self._cells = cells = self._submerged.flat if self._submerged else evaluator.cells
        if follows_terrain(cells.mesh):
            raise ValueError(f"In layers, {name} needs a depth. Give depth=0 for the surface, and two coordinates.")
        self._at_point = lru_cache(_REMEMBERED)(lambda *point: footprint(cells, np.array(point), amount.radius, name))
        self._of_shape = None
        if self.tracks:
            require_plane(cells.mesh, f"The track of {name}")
        if amount.shape is not None:
            require_plane(cells.mesh, f"The shape of {name}")
            with together(cells.comm):
                shape = read_shape(amount.shape, crs_of(cells.mesh), name)
            self._of_shape, wet = shape_footprint(cells, shape, amount.radius, name)
            if wet < _MOSTLY_WET:
                evaluator.concerns[f"{name} on land"] = (
                    f"Only {wet:.0%} of the shape of {name} lies in the mesh's water, and that part takes all of it. "
                    "Check the shape, and the region of the mesh."
                )
        elif self._submerged and len(amount.point) != (axes := len(cells.points)):
            raise ValueError(f"{name} has a depth, so its point needs {axes} coordinates, not {len(amount.point)}.")

    def at_start(self, start: float, parameters: Array) -> Footprint:
        """Return the footprint at the release's start, once the water is seen to be deep enough there."""
        found = self.over([start], np.ones(1), parameters)
        if self._submerged and not self._of_shape:
            self._submerged.require_water(self.point(start, parameters), start)
        return found

    def over(self, times: Sequence[float], weights: Array, parameters: Array) -> Footprint:
        """Return the footprint over the spans between some times, each with its weight, or at one time alone."""
        if self.tracks and len(times) > 1:
            points = [self.point(t, parameters) for t in times]
            legs = [self._leg(*ends, t) for ends, t in zip(pairwise(points), times, strict=False)]
            found = blended(legs, weights if weights.any() else np.ones(len(legs)))
        else:
            found = self._of_shape or self._at_point(*self.point(times[0], parameters).tolist())
        return self._submerged.footprint(found, (times[0] + times[-1]) / 2) if self._submerged else found

    def point(self, t: float, parameters: Array) -> Array:
        if not (self.tracks or self.varies):
            return self._amount.point
        for track in self.tracks:
            track.records.show(*track.locate(t))
        point = np.array([evaluate(each, self._varying.given(parameters)) for each in self._amount.coordinates])
        if self.tracks:
            self._timeline.set(self._timeline.now)  # for a Series that the equation holds too
        return point

    def _leg(self, start: Array, end: Array, t: float) -> Footprint:
        import shapely

        is_at_rest = np.abs(end - start).max() <= _AT_REST * np.abs(start).max()
        shape = shapely.Point(start) if is_at_rest else shapely.LineString([start, end])
        name = f"The track of {self._name} after {self._timeline.named(t)}"
        return shape_footprint(self._cells, shape, self._amount.radius, name)[0]
