"""The records that rows.h reads: this rank's part of a grid, in strips of columns, row by row.

Each strip is a picture [row, column] of slots, with its cells' neighbours drawn round them. So periodic seams and the
ragged edges of a rank's part need no code of their own.
"""

import numpy as np

from ...aliases import Array
from ...mesh.faces import Faces
from ...scheme.discretisation import Discretisation
from ...scheme.grid import EAST, NORTH, SOUTH, STEPS, WEST, grid_places
from ..binding import records
from .common import FaceOrder, Links, Tables

_STRIP = 128  # columns, so that the rows in use stay in the first cache
_REACH = 3  # how many cells away a stage reads
_RING = _REACH + 2  # rows in scratch: from the one before that which is updated to the one that is read
_EMPTY = -1


class RowTables(Tables):
    """A grid, row by row."""

    def __init__(self, scheme: Discretisation, pack: int) -> None:
        self._stencil = stencil = scheme.stencil
        self._pack = pack
        self._picture = picture = _strips(grid_places(scheme.cells), pack)
        inner = picture != _EMPTY
        sloped = self._grow(inner)
        ranged = self._grow(sloped) if scheme.limiter.reads_second_ring else sloped
        self._grow(ranged)
        cell, face = np.nonzero(stencil.is_boundary[:, picture[sloped]].T)  # the walls, row by row
        row, column = (each[cell] for each in np.nonzero(sloped))
        beyond = row + STEPS[face, 0], column + STEPS[face, 1]
        picture[beyond[0] + STEPS[face, 0], beyond[1] + STEPS[face, 1]] = picture[beyond]  # a ghost has no slope
        crossed = inner | _moved(inner, SOUTH) | _moved(inner, EAST)  # each has its north and west faces
        masks = {"inner": inner, "crossed": crossed, "sloped": sloped, "ranged": ranged, "read": picture != _EMPTY}
        spans = {name: _Spans(mask, pack) for name, mask in masks.items()}

        pitch = picture.shape[1] // pack
        rows = np.arange(len(picture))
        ring = 1 + rows % _RING * pitch  # where each row starts in scratch, after a pack that the first may reach into
        self.slot = spans["read"].cut(_continued(picture, stencil.slots, pack))
        self.owned = spans["inner"].cut(np.where(inner, picture, stencil.slots))
        self.faces = self._face_order(scheme.faces, inner, spans["crossed"])
        walls = {"cell": ring[row] * pack + column, "ghost": ring[beyond[0]] * pack + beyond[1], "face": face}
        first_face = 2 * spans["crossed"].first - spans["crossed"].begin
        columns = {
            "first_row": spans["read"].first - spans["read"].begin - ring,
            "first_pack": spans["inner"].first - spans["inner"].begin - ring,
            "to_south": np.roll(ring, 1) - ring,
            "to_north": np.roll(ring, -1) - ring,
            "to_far_south": np.roll(ring, 2) - ring,
            "to_far_north": np.roll(ring, -2) - ring,
            "south_faces": np.roll(first_face, 1) - ring,
            "north_faces": first_face - ring,
            "west_faces": first_face + spans["crossed"].length - ring,
            "first_wall": np.searchsorted(row, rows),
            "end_wall": np.searchsorted(row, rows, "right"),
        }
        for name, span in spans.items():
            columns |= {f"{name}_begin": ring + span.begin, f"{name}_end": ring + span.begin + span.length}
        links = Links(pack, 1)
        self.arrays = {
            "tiles": len(picture) - _REACH,
            "row": records("Row", columns),
            "wall": records("Wall", walls | {"has_value": picture[beyond] >= scheme.cells.count}),
            "slot": np.pad(links(self.slot), (0, 2 * pitch)),
            "target": np.pad(links(self.owned), (0, 2 * pitch)),  # padding goes to a spare slot
            "scattered": links.scattered,
        }
        self.defines = {"BY_ROWS": True, "REACH": _REACH, "AHEAD": 2 * pitch}
        self._complete(scheme, pack, _RING * pitch + 3, {}, LEAVING=4)

    def _grow(self, known: Array) -> Array:
        """Draw the neighbours of some cells. Returns the cells among them all, without the ghosts behind walls."""
        grown = known.copy()
        slots = self._picture[known]
        row, column = np.nonzero(known)
        for face, (up, right) in enumerate(STEPS):
            self._picture[row + up, column + right] = self._stencil.neighbour[face, slots]
            grown[row + up, column + right] = ~self._stencil.is_boundary[face, slots]
        return grown

    def _face_order(self, faces: Faces, inner: Array, crossed: "_Spans") -> FaceOrder:
        """Number the faces row by row: first north and then west faces, with fluxes in those directions."""
        row, column = np.nonzero(inner)
        cell = self._picture[inner]
        size = 2 * crossed.length.sum() * self._pack
        outward = np.repeat([[-1.0], [-1.0], [1.0], [1.0]], len(cell), axis=1)
        order = FaceOrder(np.zeros(size, dtype=int), np.zeros(size), np.empty((4, len(cell)), dtype=int), outward)
        for face in (SOUTH, EAST, NORTH, WEST):
            keeper = row - (face == SOUTH)
            start = 2 * crossed.first - crossed.begin + crossed.length * (face in (EAST, WEST))
            order.of_cell[face, cell] = place = start[keeper] * self._pack + column + (face == EAST)
            order.face[place], order.sign[place] = faces.of_cell[face, cell], (outward[face] * faces.sign[face])[cell]
        return order


class _Spans:
    """The packs from the first to the last marked cell of each row, as they follow each other in a table."""

    def __init__(self, mask: Array, pack: int) -> None:
        packs = mask.reshape(len(mask), -1, pack).max(axis=2)
        covered = np.maximum.accumulate(packs, axis=1) & np.maximum.accumulate(packs[:, ::-1], axis=1)[:, ::-1]
        self.begin = covered.argmax(axis=1)
        self.length = covered.sum(axis=1)
        self.first = np.cumsum(self.length) - self.length
        self._covered = np.repeat(covered, pack, axis=1)

    def cut(self, picture: Array) -> Array:
        return picture[self._covered]


def _strips(places: Array, pack: int) -> Array:
    """Return the owned cells' picture: one strip above another, each with room for its neighbours."""
    piece, row, column = places
    margin = -(-_REACH // pack) * pack
    strip = np.unique(piece * (column.max(initial=0) + 1) + column // _STRIP, return_inverse=True)[1]
    low, high = np.full(strip.max(initial=-1) + 1, len(row)), np.zeros(strip.max(initial=-1) + 1, dtype=int)
    np.minimum.at(low, strip, row)
    np.maximum.at(high, strip, row)
    starts = _REACH + np.cumsum([0, *(high - low + 1 + 2 * _REACH)])
    picture = np.full((starts[-1], _STRIP + 2 * margin), _EMPTY)
    picture[_REACH + starts[strip] + row - low[strip], margin + column % _STRIP] = np.arange(len(row))
    return picture


def _moved(mask: Array, face: int) -> Array:
    return np.roll(mask, STEPS[face], axis=(0, 1))


def _continued(picture: Array, slots: int, pack: int) -> Array:
    """Fill the places beside the drawn ones with the next slots, so that more packs are read in one piece."""
    filled = picture.copy()
    for face, step in [(EAST, 1), (WEST, -1)] * (pack - 1):
        beside = _moved(filled, face)
        filled = np.where((filled == _EMPTY) & (beside != _EMPTY), (beside + step) % max(slots, 1), filled)
    return np.maximum(filled, 0)
