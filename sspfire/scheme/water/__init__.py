"""Shallow water's stage: what it is made of, and what drives it. stage.py has it in NumPy, and the headers in C."""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Space
from ...mesh.cells import Cells
from ...mesh.faces import Faces
from ..stencil import Stencil
from ..storage import Storage

FIRST_TRACER = 3  # among the variables, after the depth and the discharge
NO_WATER = 1e-280  # a floor under divisors, far enough from underflow to keep its digits
SHALLOW = 1 / 32  # of a cell's depth. Where a depth nearby is less, its velocity and tracers lose their slopes.
STEEP = 32.0  # times the greatest step in the bed and the Froude number squared. The velocity does so under that too.
PASSABLE = 2.0  # Fast water is held back if its depth is more than this times that over the sills ahead,
REFILLED = 32.0  # or more than this times that which arrives from behind.
BANK = 32.0  # A cell is the bank of a neighbour whose water is more than this times as deep as its own.
BED_SLACK = 0.1  # The bed that a cell's traces imply may pass the highest real bed nearby by this share of the depth.
CONSTANTS = {  # for the C
    "NO_WATER": NO_WATER,
    "SHALLOW": SHALLOW,
    "STEEP": STEEP,
    "PASSABLE": PASSABLE,
    "REFILLED": REFILLED,
    "BANK": BANK,
    "BED_SLACK": BED_SLACK,
}
FAR = 1e300  # a height beyond any terrain, which can still be interpolated in time


class Edge(IntEnum):
    """What lies behind a boundary face."""

    WALL = 0
    LEVEL = 1
    FAR_WATER = 2
    RIVER = 3


class Forcing(NamedTuple):
    """The data of one step, through which they are linear in time. A term that is absent is None.

    Each array is [start or end, place, member], and an axis along which it does not change has the length 1.
    """

    bed: Array  # on cells, with the halo
    lowest_outside: Array | None  # likewise: the least level behind a cell's open faces, or FAR
    highest_outside: Array | None  # the greatest, or -FAR
    crests_of_cell: Array | None  # `crest` in a row of slots for each face of a cell, and then their greatest
    crest: Array | None  # on faces: the height of a ridge between the two cells' centres, or -FAR
    coriolis: Array | None  # this and the next four are on the owned cells
    friction: Array | None  # g n^2
    stress_x: Array | None
    stress_y: Array | None
    rain: Array | None
    swept: Array | None  # on faces: the area that the whole step's noise moves through each
    noise_x: Array | None  # its displacement there, with that of the eddies
    noise_y: Array | None
    stirred: Array | None  # the volume that the eddies move through each
    least_stirred: Array | None  # a floor under the depth over which that is spread
    edge: Array  # on boundary faces: an Edge
    outside: Array  # the level behind each, or a river's discharge through a unit length
    outside_normal: Array  # the velocity of far water
    outside_along: Array
    inflow: tuple[Array, ...]  # by tracer

    @property
    def arrays(self) -> list[Array | None]:
        return [*self[:-1], *self.inflow]


class WaterScheme:
    """A mesh as shallow water's stage sees it. The variables are h, hu, hv and the tracers' concentrations."""

    def __init__(self, space: Space, cells: Cells, lanes: int, g: float, dry: float, film: float) -> None:
        """Ground counts as dry under water up to `dry` deep, and water up to `film` deep holds no momentum."""
        self.cells = cells
        self.g = g
        self.dry = dry
        self.film = film
        self.faces = Faces(cells)
        self.stencil = Stencil(cells, np.zeros(cells.neighbour.shape, dtype=bool))
        self.storage = Storage(space, cells, cells.count, lanes)
        self.lengths = np.hypot(*self.faces.normals)
        self.units = self.faces.normals / self.lengths
        self.weights = cells.halo.extend(self.stencil.face_weights)

    @cached_property
    def crowding(self) -> Array:
        """[face]: 1 over the part of a cell's area that belongs to the face, in the cell where that is less."""
        owned = self.cells.owned
        return 1 / np.minimum(*self.faces.sides(self.weights[:, :owned] * self.cells.area[:owned]))

    def least_nearby(self, depths: Array) -> Array:
        """[cell, ...]: the least depth that the limiter reads for each."""
        for _ in range(2):
            depths = np.minimum(depths, depths[self.stencil.neighbour].min(axis=0))
        return depths

    def velocity(self, depths: Array, discharges: Array) -> Array:
        return discharges / np.maximum(depths, self.film)
