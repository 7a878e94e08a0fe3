"""The tables of loops/patches.h: each tile of cells with its rings and its faces, numbered afresh."""

from collections import defaultdict
from itertools import accumulate

import numpy as np

from ...aliases import Array
from ...mesh.faces import Faces
from ...scheme.stencil import Stencil
from ..binding import records
from .common import Links, Parts, by_pack

_RINGS = 3  # Slopes are found in the first, and ranges in the first two.


class PatchTables:
    """`arrays` are members of the C structure. `defines` say where each part starts in a row of its shape."""

    def __init__(self, stencil: Stencil, faces: Faces, pack: int, lanes: int) -> None:
        self._stencil, self._faces, self._pack = stencil, faces, pack
        cells = stencil.cells
        tiles = [np.arange(k, min(k + cells.tile_size, cells.owned)) for k in range(0, cells.owned, cells.tile_size)]
        patches = [(self._rings(own), self._faces_of(own)) for own in tiles]
        most_cells, most_faces = (max((sum(map(len, each[k])) for each in patches), default=1) for k in (0, 1))
        # Most meshes fit in twice a tile, and so share a kernel. It is odd in packs, or arrays would share cache sets.
        self.room = max(-(-most_cells // cells.tile_size), 2) * cells.tile_size + pack
        self.face_arrays = max(-(-most_faces // self.room), 2)
        self._columns: dict[str, list[int]] = defaultdict(list)
        self._lists: dict[str, list[Array]] = defaultdict(list)
        self._cell_place, self._face_place = np.zeros(cells.count, dtype=int), np.zeros(faces.count, dtype=int)
        for each in patches:
            self._add(*each)
        for name in ("loaded", "ranged", "sloped", "faces"):
            self._columns[f"{name}_at"] = [*accumulate(self._columns[name], initial=0)][:-1]
        links = Links(pack, lanes)
        names = "slot", "neighbour", "side", "face_of", "sides", "beside", "face", "edge"
        self.arrays = {name: links(self._joined(name)) for name in names} | {"scattered": links.scattered}
        self.arrays["patch"] = records("Patch", self._columns, "patches.h")
        self.defines = {"ROOM": self.room * lanes, "FACE_ARRAYS": self.face_arrays}

    def add_shapes(self, sloped: Parts, own: Parts, faces: Parts, zero_in_padding: tuple[str, ...]) -> None:
        """From arrays [..., cell] and [..., face]."""
        for kind, parts, listed in (("cell", sloped, "sloped"), ("own", own, "own"), ("face", faces, "face")):
            chosen = self._joined(listed)
            rows: list[Array] = []
            for name, part in parts.items():
                self.defines[name] = len(rows)
                factor = self._joined(f"is_real_{listed}") if name in zero_in_padding else 1
                rows += [factor * part[index][chosen] for index in np.ndindex(part.shape[:-1])]
            self.defines[f"{kind.upper()}_SHAPE"] = len(rows)
            self.arrays[f"{kind}_shape"] = by_pack(np.array(rows, dtype=float), self._pack)

    def _joined(self, name: str) -> Array:
        return np.concatenate(self._lists[name], axis=-1) if self._lists[name] else np.empty(0, dtype=int)

    def _filled(self, numbers: Array) -> Array:
        """The last is repeated to fill its pack."""
        return np.concatenate([numbers, np.repeat(numbers[-1:], -len(numbers) % self._pack)])

    def _rings(self, own: Array) -> list[Array]:
        rings = [own]
        for _ in range(_RINGS):
            rings.append(np.setdiff1d(self._stencil.neighbour[:, rings[-1]], np.concatenate(rings[-2:])))
        return [*map(self._filled, rings)]

    def _faces_of(self, own: Array) -> list[Array]:
        """In the order of their inner sides, so that on a regular mesh those of a pack lie side by side."""
        faces = np.unique(self._faces.of_cell[:, own])
        is_inside = self._faces.outer[faces] >= 0
        return [self._filled(faces[is_inside]), self._filled(faces[~is_inside])]

    def _add(self, rings: list[Array], by_kind: list[Array]) -> None:
        faces, pack, own = self._faces, self._pack, rings[0]
        loaded, face = np.concatenate(rings), np.concatenate(by_kind)
        self._cell_place[loaded[::-1]] = np.arange(len(loaded))[::-1]
        self._face_place[face[::-1]] = np.arange(len(face))[::-1]
        sloped, ranged = np.concatenate(rings[:2]), np.concatenate(rings[:-1])
        counts = {"first": own[0], "own": len(own), "sloped": len(sloped), "ranged": len(ranged), "loaded": len(loaded)}
        for name, count in (counts | {"inner_faces": len(by_kind[0]), "faces": len(face)}).items():
            self._columns[name].append(count // pack)
        sides = np.array([faces.inner[face], np.where(faces.outer[face] < 0, faces.inner[face], faces.outer[face])])
        local, cell = np.divmod(sides, faces.cells.count)
        tables = {
            "slot": loaded,
            "neighbour": self._cell_place[self._stencil.neighbour[:, ranged]],
            "side": self._face_place[faces.of_cell[:, own]] + (faces.sign[:, own] < 0) * self.face_arrays * self.room,
            "face_of": faces.of_cell[:, own],
            "sides": local * self.room + self._cell_place[cell],
            "beside": self._cell_place[cell],
            "face": face,
            "edge": np.searchsorted(faces.boundary, face),
            "own": own,
            "sloped": sloped,
            "is_real_own": np.diff(own, prepend=-1) != 0,
            "is_real_face": np.diff(face, prepend=-1) != 0,
        }
        for name, table in tables.items():
            self._lists[name].append(table)
