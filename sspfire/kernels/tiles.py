"""The tables that stage.h describes: each tile with its rings of neighbours, in packs of cells."""

from collections.abc import Callable

import numpy as np

from ..checks import Array
from ..parallel import anywhere
from ..space.faces import Faces
from ..space.limiters import LINE_LIMITERS
from ..space.stencil import Stencil
from ..space.storage import Storage, padded

GEOMETRY_PARTS = ("SIGN", "TO_FACES", "TO_CORNERS", "IS_BOUNDARY", "SLOPE_RESPONSE", "ON_BOUNDARY")


class Tables:
    def __init__(self, faces: Faces, stencil: Stencil, storage: Storage, limiter: str | None, pack: int) -> None:
        self._stencil, self._pack, self._lanes = stencil, pack, storage.lanes
        cells, degree = stencil.cells, storage.degree
        self._scattered: list[Array] = [np.zeros(pack, dtype=np.int32)]
        self.is_grid = False
        self._uses_corners = limiter == "vertex"
        self._position = np.full(stencil.slots, -1)
        growths = self._growths(degree, limiter)
        starts = range(0, cells.owned, cells.tile_size)
        tiles = [self._tile(first, min(first + cells.tile_size, cells.owned), growths) for first in starts]
        tiles = tiles or [self._tile(0, 0, growths)]
        counts = np.array([tile[0] for tile in tiles]) // pack
        slot, neighbour, around, vertex = (np.concatenate([tile[k] for tile in tiles], axis=-1) for k in (1, 2, 3, 4))
        vertices = np.array([tile[3].shape[1] for tile in tiles]) // pack
        first_row = np.cumsum(counts[:, -1]) - counts[:, -1]
        first_pack = np.arange(len(tiles)) * (cells.tile_size // pack)
        # A power of two lets most meshes share a kernel, and the rest keeps arrays out of each other's cache sets.
        self.scratch_packs = 2 ** max(int(counts[:, -1].max()), 1023).bit_length() + 9
        self.valence = len(around)

        if degree:  # its traces are in the state, and DG0's in scratch
            outer = stencil.opposite_ends[..., : cells.owned] * storage.slots + stencil.neighbour[:, : cells.owned]
        else:
            outer = padded(stencil.opposite[:, : cells.owned], pack) * (self.scratch_packs * pack)
            outer += np.concatenate([tile[2][:, : tile[0][0]] for tile in tiles], axis=-1)
        self.offsets, shape, geometry = self._shapes(faces, degree, limiter, slot)
        self.arrays = {
            "tile": np.column_stack([first_row, first_pack, counts, np.cumsum(vertices) - vertices, vertices]).astype(
                np.int32
            ),
            "slot": self._links(slot),
            "neighbour": self._links(neighbour),
            "around": self._links(around),
            "vertex": vertex,
            "shape": shape,
            "outer": self._links(padded(outer, pack)),
            "face": self._links(padded(faces.of_cell, pack)),
            "scattered": np.concatenate(self._scattered),
            "geometry": geometry,
            "inverse_area": padded(1 / cells.area[: cells.owned], pack),
        }

    def _growths(self, degree: int, limiter: str | None) -> list[Callable[[Array], Array] | None]:
        """How the updated cells grow into those that need slopes, those that need ranges, and all that are read."""

        def faces(slots: Array) -> Array:
            return self._stencil.neighbour[:, slots].ravel()

        def corners(slots: Array) -> Array:
            return np.concatenate([faces(slots), self._stencil.around(slots).ravel()])

        last = corners if self._uses_corners else faces
        return [None if degree else faces, faces if limiter == "neighbourhood" else None, last]

    def _tile(self, first: int, end: int, growths: list[Callable[[Array], Array] | None]) -> tuple[Array, ...]:
        position, slots = self._position, padded(np.arange(first, end), self._pack, first)
        is_real = np.arange(len(slots)) < end - first
        position[first:end] = np.arange(end - first)
        counts = [len(slots)]
        for grow in growths:
            if grow:
                reached = grow(slots)
                ring = np.unique(reached[position[reached] < 0])
                position[ring] = len(slots) + np.arange(len(ring))
                slots = np.concatenate([slots, ring])
            counts.append(-(-len(slots) // self._pack) * self._pack)
        slots = padded(slots, self._pack, first)
        own = np.arange(len(slots))
        tables = [self._stencil.neighbour[:, slots], np.empty((0, 0, len(slots)), dtype=int)]
        if self._uses_corners:
            tables[1] = self._stencil.around(slots)
        for index, table in enumerate(tables):
            # Padding, and the outer ring, whose results are not used, read themselves.
            local = np.where(position[table] < 0, own, position[table])
            local[..., : counts[0]][..., ~is_real] = own[: counts[0]][~is_real]
            tables[index] = local.astype(np.int32)
        position[slots] = -1
        return np.array(counts), slots, tables[0], *self._shared_vertices(tables[1], counts[1])

    def _shared_vertices(self, around: Array, sloped: int) -> tuple[Array, Array]:
        """[corner, k, slot] as [k, vertex], without repeating a pack of vertices, and which each [pack, corner] has."""
        corners, valence, slots = around.shape
        vertex = np.zeros(slots // self._pack * corners, dtype=np.int32)
        if not around[..., :sloped].size:
            return np.zeros((valence, 0), dtype=np.int32), vertex
        by_corner = around[..., :sloped].reshape(corners, valence, -1, self._pack)
        packs = by_corner.transpose(1, 3, 2, 0).reshape(valence, self._pack, -1)
        example, vertex[: packs.shape[2]] = _distinct(packs.reshape(-1, packs.shape[2]).astype(np.uint64))
        return packs[..., example].swapaxes(1, 2).reshape(valence, -1), vertex

    def _links(self, table: Array) -> Array:
        """[..., cell] as [pack, ...]."""
        shape = *table.shape[:-1], table.shape[-1] // self._pack, self._pack
        packs = np.moveaxis(table.astype(np.int32, copy=False).reshape(shape), -2, 0)
        links = np.multiply(packs[..., 0], self._lanes, order="C")
        if self._pack > 1:
            broken = (np.diff(packs) != 1).any(axis=-1)
            links[broken] = ~(sum(map(len, self._scattered)) + self._pack * np.arange(broken.sum()))
            self._scattered.append(packs[broken].ravel())
        return links

    def _shapes(
        self, faces: Faces, degree: int, limiter: str | None, slot: Array
    ) -> tuple[dict[str, int], Array, Array]:
        """Where each part starts in a row of geometry, the row of each pack, and the rows."""
        stencil = self._stencil
        parts = {"SIGN": faces.sign}
        if degree:
            parts |= {"SLOPE_RESPONSE": stencil.slope_response, "ON_BOUNDARY": stencil.cells.on_boundary}
        elif limiter not in LINE_LIMITERS:
            parts["TO_FACES"] = stencil.to_faces
            self.is_grid = limiter == "neighbourhood" and _is_grid(faces, stencil)
            if limiter == "vertex":
                parts["TO_CORNERS"] = stencil.to_corners
            if limiter == "face":
                parts["IS_BOUNDARY"] = stencil.is_boundary
        offsets, rows = dict.fromkeys(GEOMETRY_PARTS, 0), list[Array]()
        for name, part in parts.items():
            offsets[name] = len(rows)
            rows += [part[index] for index in np.ndindex(part.shape[:-1])]
        values = np.zeros((len(rows), stencil.slots))
        for target, row in zip(values, rows, strict=True):
            target[: len(row)] = row
        example, kind = _distinct(values.view(np.uint64))
        packs = kind[slot].reshape(-1, self._pack)
        example_pack, shape = _distinct(packs.T.astype(np.uint64))
        geometry = np.ascontiguousarray(values[:, example[packs[example_pack]]].swapaxes(0, 1))
        return offsets | {"GEOMETRY": len(rows)}, shape.astype(np.int32), geometry


def _is_grid(faces: Faces, stencil: Stencil) -> bool:
    """Whether the cells that need slopes have the centred differences and face directions that fv2.c takes."""
    cells = stencil.cells
    if cells.corners != 4 or anywhere(cells.comm, len(faces.boundary)):
        return False
    centred = (np.eye(4) - np.roll(np.eye(4), 2, axis=0)) / 4
    is_centred = (stencil.to_faces == centred[..., None]).all(axis=(0, 1))
    sloped = is_centred[: cells.owned] & is_centred[cells.neighbour[:, : cells.owned]]
    # All ranks must agree, because the two kernels flush subnormal numbers at different points.
    return not anywhere(cells.comm, not sloped.all() or (faces.sign.T != [-1, -1, 1, 1]).any())


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The first of each kind of column, in their order, and each column's kind. Columns are compared by a hash."""
    keys = np.zeros(rows.shape[1], dtype=np.uint64)
    for row in rows:
        keys += row
        keys ^= keys >> np.uint64(29)
        keys *= np.uint64(0xBF58476D1CE4E5B9)
        keys ^= keys >> np.uint64(32)
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[kind]
