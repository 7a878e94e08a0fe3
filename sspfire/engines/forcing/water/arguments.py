"""The arguments that only ShallowWater has, and the mesh as its data see it."""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from ....aliases import Expr, Function, Shape
from ....fields.boundary import Tagged
from ....mesh import internals
from ....mesh.cells import Cells
from ....mesh.faces import Faces
from ....parallel import exact_sum, gather
from ....scheme.stencil import Stencil
from ....scheme.storage import Storage
from ....systems.shallow_water import ShallowWaterSystem

_OF_A_CELL, _OF_THE_DEPTH, _THICKEST = 1e-4, 1e-3, 1e-3  # the default of `dry` is the least of these
_FILM = 1e-5  # By default, films keep their momentum down to this depth, at which a drizzle runs off a pavement.


@dataclass(frozen=True, eq=False)
class WaterArguments:
    """What the user has declared, once it is checked. A term that is absent is None, or empty."""

    g: float
    dry: float | None
    bed: Expr
    coriolis: Expr | None
    manning: Expr | None
    stress: Expr | None
    rain: Expr | None
    noise: list[Expr]
    levels: Tagged  # A value of None lets waves out.
    discharges: Tagged
    inflows: list[Tagged]  # by tracer
    outlets: Tagged  # the boundaries at normal depth
    infiltration: Expr | None
    soil: Expr | None
    levees: list[tuple[Shape, Expr]]  # each line with its crest's height
    has_inlets: bool

    @property
    def expressions(self) -> list[Expr]:
        on_boundary = (value for _, _, value in chain(self.levels, self.discharges, *self.inflows))
        fields = self.bed, self.coriolis, self.manning, self.stress, self.rain, self.infiltration, self.soil
        return [
            each
            for each in chain(fields, self.noise, on_boundary, (crest for _, crest in self.levees))
            if each is not None
        ]

    @property
    def open_tags(self) -> list[int | None]:
        return [tag for _, tag, _ in (*self.levels, *self.discharges, *self.outlets)]

    def thin_depths(self, cells: Cells, q: Function) -> tuple[float, float]:
        """Return the depth up to which ground counts as dry, and that up to which water holds no momentum.

        The first is by default a ten-thousandth of a cell's width, but no more than a thousandth of the greatest depth,
        or a millimetre.
        """
        if self.dry:
            return self.dry, self.dry
        area, count = exact_sum(cells.comm, np.column_stack([cells.area[: cells.owned], np.ones(cells.owned)]))
        deepest = gather(cells.comm, np.nan_to_num(internals.data(q.subfunctions[0])).max(initial=0)).max()
        dry = float(min(_OF_A_CELL * np.sqrt(area / count), _OF_THE_DEPTH * (deepest or np.inf), _THICKEST))
        return dry, min(dry, _FILM)


class Basin(NamedTuple):
    """Shallow water on one mesh."""

    system: ShallowWaterSystem
    cells: Cells
    faces: Faces
    stencil: Stencil
    storage: Storage
