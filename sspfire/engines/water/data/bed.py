"""The bed of shallow water: its height in each cell, the crests between cells, and checks for missing data."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np

from ....aliases import Array, Expr
from ....fields.evaluator import Evaluator
from ....fields.expressions import nodes_in, varies_in_space, varies_within_cells
from ....fields.no_data import no_data_marks
from ....fields.resolution.crests import Crests
from ....fields.sampled import Sampled
from ....mesh.functions import FunctionUnknown
from ....parallel import anywhere
from ....scheme.water import FAR, WaterScheme

_CLIFF, _CLIFF_SLOPE = 500.0, 10.0  # A step between cells that passes both is more likely a fault than terrain.
_FILL = "Fill those places from the heights round them, or leave them out of the mesh."


class Bed:
    """The user's bed on one mesh. `heights` has its value at each cell's centre, with the halo."""

    def __init__(self, scheme: WaterScheme, evaluator: Evaluator, bed: Expr) -> None:
        self._scheme = scheme
        self._evaluator = evaluator
        cells, faces = scheme.cells, scheme.faces

        def with_halo(expression: Expr) -> Callable[[], Array]:
            at_centres = evaluator.centre_sampler(expression)
            return lambda: cells.halo.extend(at_centres())

        def place_of_face(face: int) -> str:
            return cells.place(*faces.cell_and_face(face))

        self.heights = Sampled(evaluator, "The bed", bed, with_halo, cells.place)
        self._rises = None
        if varies_within_cells(bed) and evaluator.is_plain(bed):
            self._rises = Sampled(evaluator, "The bed", bed, partial(Crests, evaluator), place_of_face)
        self._latest_rises: Array | None = None
        self._crests: tuple[Array | None, Array | None] = None, None
        self._check_for_missing_data()

    def take_edits(self) -> bool:
        """Take up the user's changes to the bed, and return whether there were any."""
        if self._rises:
            self._rises.take_edits()
        if is_edited := self.heights.take_edits():
            self._check_for_missing_data()
        return is_edited

    def crests(self, sample: Callable[[Sampled], Array]) -> tuple[Array | None, Array | None]:
        """Return the heights of the ridges by cell and by face, as a Forcing has them. Collective."""
        if self._rises and (rises := sample(self._rises)) is not self._latest_rises:
            self._latest_rises = rises
            self._crests = self._on_top_of(sample(self.heights), rises)
        return self._crests

    def _on_top_of(self, heights: Array, rises: Array) -> tuple[Array | None, Array | None]:
        cells, faces = self._scheme.cells, self._scheme.faces
        if not anywhere(cells.comm, rises.any()):
            return None, None
        by_face = np.where(rises.any(axis=0), heights[:, faces.cells_beside].max(axis=1) + rises, -FAR)
        ends, members = len(by_face), by_face.shape[2]
        rows = np.full((ends, members, cells.corners + 1, self._scheme.storage.slots), -FAR)
        rows[:, :, :-1, : cells.count] = cells.halo.extend(by_face.swapaxes(1, 2)[..., faces.of_cell])
        # A line between the greatest at a step's two ends stays above each crest throughout.
        rows[:, :, -1] = rows[:, :, :-1].max(axis=2)
        return rows.reshape(ends, members, -1).swapaxes(1, 2), by_face

    def _check_for_missing_data(self) -> None:
        """A hole is refused. A tower only gets a warning, since some users raise their buildings to 9999."""
        if not varies_in_space(self.heights.expression):
            return
        cells, evaluator = self._scheme.cells, self._evaluator
        heights = self.heights.at(evaluator.timeline.now, evaluator.varying.values[:, :1])[:, 0]
        # Interpolation and arithmetic disguise a mark, so look at the fields in the bed too.
        fields = [FunctionUnknown(each) for each in nodes_in(self.heights.expression, fd.Function)]
        candidates: list[tuple[Array, Callable[[int], str]]] = [(heights[: cells.owned], cells.place)]
        candidates += [(each.get(), each.place) for each in fields]
        for values, place in candidates:
            marked = np.flatnonzero(no_data_marks(cells.comm, values))
            lowest = marked[values[marked].argmin()] if len(marked) else None
            mine = [] if lowest is None else [(float(values[lowest]), place(lowest))]
            if found := [each for of_rank in cells.comm.allgather(mine) for each in of_rank]:
                value, where = min(found)
                message = f"The bed holds {value:g} at {where}, which is a raster's mark for no data. {_FILL}"
                if value < 0:
                    raise ValueError(message)
                evaluator.concerns["no data"] = message
                return
        self._warn_of_cliffs(heights)

    def _warn_of_cliffs(self, heights: Array) -> None:
        """Resampling a raster mixes its marks with real heights, which leaves only a cliff to go by."""
        cells = self._scheme.cells
        drops = (heights[self._scheme.stencil.neighbour[:, : cells.owned]] - heights[: cells.owned]).max(axis=0)
        cliffs = np.flatnonzero(drops > np.maximum(_CLIFF, _CLIFF_SLOPE * np.sqrt(cells.area[: cells.owned])))
        mine = max(((float(drops[cell]), int(cell)) for cell in cliffs), default=None)
        if found := [*filter(None, cells.comm.allgather(mine and (mine[0], cells.place(mine[1]))))]:
            self._evaluator.concerns["no data"] = (
                "The bed falls by {:.3g} from one cell to the next at {}. Is that a raster's mark for no data? ".format(
                    *max(found)
                )
                + _FILL
            )
