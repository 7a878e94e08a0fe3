"""The bed of shallow water: its height in each cell, the crests between cells, and checks for missing data."""

import operator
from collections.abc import Callable, Sequence
from functools import partial

import firedrake as fd
import numpy as np

from ....aliases import Array, Expr, Shape
from ....fields.evaluator import Evaluator
from ....fields.expressions import nodes_in, varies_in_space, varies_within_cells
from ....fields.no_data import no_data_marks
from ....fields.resolution.crests import Crests
from ....fields.sampled import SampledField
from ....mesh.functions import FunctionUnknown
from ....parallel import anywhere
from ....scheme.discretisation import LinearFields
from ....systems.shallow_water import FAR
from .arguments import Basin
from .levees import levee_on

_CLIFF, _CLIFF_SLOPE = 500.0, 10.0  # A step between cells that passes both is more likely a fault than terrain.
_FILL = "Fill those places from the heights round them, or leave them out of the mesh."


class Bed:
    """The user's bed on one mesh. `heights` has its value at each cell's centre, with the halo."""

    def __init__(self, basin: Basin, evaluator: Evaluator, bed: Expr, levees: Sequence[tuple[Shape, Expr]]) -> None:
        self._basin = basin
        self._evaluator = evaluator
        cells, faces = basin.cells, basin.faces

        def with_halo(expression: Expr) -> Callable[[], Array]:
            at_centres = evaluator.centre_sampler(expression)
            return lambda: cells.halo.extend(at_centres())

        def place_of_face(face: int) -> str:
            return cells.place(*faces.cell_and_face(face))

        self.heights = SampledField(evaluator, "The bed", bed, with_halo, cells.place)
        self._rises = None
        if varies_within_cells(bed) and evaluator.is_plain(bed):
            self._rises = SampledField(evaluator, "The bed", bed, partial(Crests, evaluator), place_of_face)
        self.levees = [levee_on(evaluator, line, crest, f"levees[{k}]") for k, (line, crest) in enumerate(levees)]
        self.levee_crests = [crest for _, crest in self.levees]
        self._latest: tuple[list[Array], LinearFields] = [], {}  # some samples, and the fields that they gave
        self._check_for_missing_data()

    def follow_edit(self) -> None:
        """Take up a change that the user has made to the `heights`."""
        if self._rises:
            self._rises.take_edits()
        self._check_for_missing_data()

    def crests(self, sample: Callable[[SampledField], Array]) -> LinearFields:
        """Return the fields of the ridges and the levees between cells, or nothing if there are none. Collective."""
        samples = [*map(sample, [self.heights, *filter(None, [self._rises]), *self.levee_crests])]
        if not self._latest[0] or any(map(operator.is_not, samples, self._latest[0])):
            self._latest = samples, self._fields_of_crests(samples)
        return self._latest[1]

    def _fields_of_crests(self, samples: list[Array]) -> LinearFields:
        cells, faces = self._basin.cells, self._basin.faces
        heights, *others = samples
        rises = others.pop(0) if self._rises else np.zeros((1, 1, 1))
        if not (self.levees or anywhere(cells.comm, rises.any())):
            return {}
        by_face = np.full((1, faces.count, 1), -FAR)
        if self._rises:
            by_face = np.where(rises.any(axis=0), heights[:, faces.cells_beside].max(axis=1) + rises, -FAR)
        for (chosen, _), crest in zip(self.levees, others, strict=True):
            raised = np.full((len(crest), faces.count, crest.shape[2]), -FAR)
            raised[:, chosen] = crest
            by_face = np.maximum(by_face, raised)
        ends, members = len(by_face), by_face.shape[2]
        rows = np.full((ends, members, cells.faces_per_cell, self._basin.storage.slots), -FAR)
        rows[..., : cells.count] = cells.halo.extend(by_face.swapaxes(1, 2)[..., faces.of_cell])
        # A line between the greatest at a step's two ends stays above each crest throughout.
        highest = rows.max(axis=2).swapaxes(1, 2)
        return {"crest": by_face, "crests": rows.reshape(ends, members, -1).swapaxes(1, 2), "highest_crest": highest}

    def _check_for_missing_data(self) -> None:
        """Look for a raster's marks for no data in the bed.

        A hole is refused. A tower only gets a warning, since some users raise their buildings to 9999.
        """
        if not varies_in_space(self.heights.expression):
            return
        cells, evaluator = self._basin.cells, self._evaluator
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
        """Warn of a step in the bed that is too great to be terrain.

        Resampling a raster mixes its marks with real heights, which leaves only a cliff to go by.
        """
        cells = self._basin.cells
        drops = (heights[self._basin.stencil.neighbour[:, : cells.owned]] - heights[: cells.owned]).max(axis=0)
        cliffs = np.flatnonzero(drops > np.maximum(_CLIFF, _CLIFF_SLOPE * np.sqrt(cells.area[: cells.owned])))
        mine = max(((float(drops[cell]), int(cell)) for cell in cliffs), default=None)
        if found := [*filter(None, cells.comm.allgather(mine and (mine[0], cells.place(mine[1]))))]:
            self._evaluator.concerns["no data"] = (
                "The bed falls by {:.3g} from one cell to the next at {}. Is that a raster's mark for no data? ".format(
                    *max(found)
                )
                + _FILL
            )
