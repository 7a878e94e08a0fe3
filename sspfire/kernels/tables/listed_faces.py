"""The tables by which listed_faces.h goes through each tile's faces, and the geometry that it reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...aliases import Array
from ...arrays import padded
from ...scheme.discretisation import Discretisation
from ...systems.hyperbolic import Hyperbolic
from .common import Links, Parts, by_pack


class _TileFaces(NamedTuple):
    """The faces of one tile's cells, each once. Places are those in the tile's scratch."""

    face: Array  # [listed face]: the interior ones and then the boundary's, each kind padded to whole packs
    interior: int
    cells: Array  # [inner or outer, listed face]: the places of the two cells. A boundary has the inner one twice.
    of_cell: Array  # [face of cell, own cell]: the face's place in the list


class ListedFaces:
    """The faces of each tile.

    It is made from the places of each tile's own cells' neighbours, as [face of cell, own cell].
    """

    def __init__(self, scheme: Discretisation, pack: int, neighbours: Sequence[Array]) -> None:
        self._scheme = scheme
        self._pack = pack
        self.points = len(scheme.cells.reference.face_corners) if scheme.storage.degree else 1  # on each face
        firsts = np.cumsum([0, *(each.shape[1] for each in neighbours)])
        self._tiles = [self._tile(first, each) for first, each in zip(firsts, neighbours, strict=False)]
        self.packs = np.array([len(each.face) for each in self._tiles]) // pack
        self.face = np.concatenate([each.face for each in self._tiles])
        self.cells = np.hstack([each.cells for each in self._tiles])

    @property
    def columns(self) -> dict[str, Array]:
        """The members of each tile's record that concern its faces."""
        interior = np.array([each.interior for each in self._tiles]) // self._pack
        return {"first_face": np.cumsum(self.packs) - self.packs, "interior_faces": interior, "faces": self.packs}

    def links(self, links: Links, array_size: int) -> dict[str, Array]:
        """Return the members of the Mesh structure that are links, for scratch arrays of that many places."""
        faces, face, cells = self._scheme.faces, self.face, self.cells
        of_cell = np.hstack([each.of_cell for each in self._tiles]) + (faces.sign < 0) * array_size
        places = np.empty((0, 0, of_cell.shape[1]), dtype=int)
        if self._scheme.storage.degree:  # A face's fluxes are in the order of its inner cell's corners.
            own = np.arange(self.points)[:, None, None]
            places = np.where(faces.sign > 0, own, faces.cells.matching_places[..., : faces.cells.owned])
            places = of_cell + 2 * array_size * places
        return {
            "corner_side": links(padded(places, self._pack)),
            "side": links(padded(of_cell, self._pack)),
            "traces": links(self._offset_arrays() * array_size + cells[:, None]),
            "beside": links(cells),
            "listed_face": links(face),
            "boundary_face": links(np.searchsorted(faces.boundary, face)),
        }

    def _offset_arrays(self) -> Array:
        """Return which of its cell's offsets each [side, point, listed face] reads: a face's, or in DG1 a corner's."""
        stencil = self._scheme.stencil
        cell, local = self._scheme.faces.cell_and_face(self.face)
        if self._scheme.storage.degree:
            return np.array([stencil.cells.reference.face_corners[:, local], stencil.matching_corners[:, local, cell]])
        return np.array([local, stencil.opposite[local, cell]])[:, None]

    def face_geometry(self) -> tuple[dict[str, int], Array]:
        """Return where each part starts in a face's row, and the rows."""
        faces, face = self._scheme.faces, self.face
        parts = {
            "UNIT_NORMAL": faces.unit_normals[:, face],
            "SIZE": faces.sizes[None, face],
            "INVERSE_SUBCELL_VOLUME": self._scheme.stencil.inverse_subcell_volumes(faces)[None, face],
            "NUMBER": face[None],
            "IS_REAL": np.concatenate([np.diff(each.face, prepend=-1) != 0 for each in self._tiles])[None],
        }
        if isinstance(self._scheme.system, Hyperbolic):
            cell, local = faces.cell_and_face(face)
            parts["NORMAL"] = faces.normals[:, face]
            parts["IS_TRIANGLE"] = faces.cells.reference.face_shares[None, -1, local] == 0
            parts["IS_WALL"] = np.isin(face, faces.walls)[None]
            parts["HAS_GHOST"] = self._scheme.stencil.neighbour[None, local, cell] >= faces.cells.count
            # How many of the tile's own cells have the face. Padding repeats a face, but has none.
            counts = [np.bincount(each.of_cell.ravel(), minlength=len(each.face)) for each in self._tiles]
            parts["OWN_SIDES"] = np.concatenate(counts)[None]
        starts = np.cumsum([0, *map(len, parts.values())]).tolist()
        rows = by_pack(np.vstack([*parts.values()]), self._pack)
        return dict(zip([*parts, "FACE_GEOMETRY"], starts, strict=True)), rows

    def cell_geometry(self) -> Parts:
        stencil = self._scheme.stencil
        weights = stencil.face_weights_with_halo
        return {
            "NORMALS": self._scheme.cells.face_normals,
            "WEIGHTS": weights,
            "TO_LAST": weights[:-1] / weights[-1],
            "IS_INTERIOR": ~stencil.is_boundary,
            "TOUCHES_BOUNDARY": stencil.is_boundary.any(axis=0),
        }

    def _tile(self, first: int, neighbours: Array) -> _TileFaces:
        """List the faces of the tile that starts at the cell `first`.

        Faces are in the order of their inner sides, so that on a regular mesh those of a pack lie side by side.
        """
        faces, count = self._scheme.faces, neighbours.shape[1]
        own = slice(first, first + count)
        distinct, example, kind = np.unique(faces.of_cell[:, own], return_index=True, return_inverse=True)
        is_interior = faces.outer[distinct] >= 0
        interior, boundary = (self._filled(np.flatnonzero(each)) for each in (is_interior, ~is_interior))
        order = np.concatenate([interior, boundary])
        place = np.empty(len(distinct), dtype=int)
        place[order[::-1]] = np.arange(len(order))[::-1]
        local, cell = np.divmod(example[order], max(count, 1))
        pair = np.array([cell, neighbours[local, cell]])
        cells = np.where(faces.sign[local, first + cell] > 0, pair, pair[::-1])
        return _TileFaces(distinct[order], len(interior), cells, place[kind].reshape(neighbours.shape))

    def _filled(self, numbers: Array) -> Array:
        """Repeat the last number to fill its pack."""
        return np.concatenate([numbers, np.repeat(numbers[-1:], -len(numbers) % self._pack)])
