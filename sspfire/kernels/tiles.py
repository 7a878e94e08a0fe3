"""The tables that stage.h describes: each tile with its rings of neighbours, in packs of cells."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np

from ..aliases import Array, Numbers
from ..mesh.faces import Faces
from ..scheme.limiters.limiter import Limiter
from ..scheme.stencil import Stencil
from ..scheme.storage import Storage, padded
from .binding import struct


class Tables:
    def __init__(
        self,
        faces: Faces,
        stencil: Stencil,
        storage: Storage,
        limiter: Limiter,
        pack: int,
        corrects: bool,
        geometry: dict[str, Array],
        tile_size: int,
    ) -> None:
        """`corrects` says that diffusion has corrections, for which the neighbours look round their vertices."""
        self._stencil, self._pack, self._lanes = stencil, pack, storage.lanes
        cells, degree = stencil.cells, storage.degree
        self._scattered: list[Array] = [np.zeros(pack, dtype=np.int32)]
        self.uses_corners, self._corrects = limiter.reads_corners or corrects, corrects
        self._more_geometry = geometry
        self._position = np.full(stencil.slots, -1)
        growths = self._growths(limiter)
        starts = range(0, cells.owned, tile_size)
        tiles = [self._tile(first, min(first + tile_size, cells.owned), growths) for first in starts]
        tiles = tiles or [self._tile(0, 0, growths)]
        counts = np.array([tile[0] for tile in tiles]) // pack
        slot, neighbour, around, vertex = (np.concatenate([tile[k] for tile in tiles], axis=-1) for k in (1, 2, 3, 4))
        vertices = np.array([tile[3].shape[1] for tile in tiles]) // pack
        first_row = np.cumsum(counts[:, -1]) - counts[:, -1]
        first_pack = np.arange(len(tiles)) * (tile_size // pack)
        # A power of two lets most meshes share a kernel, and the rest keeps arrays out of each other's cache sets.
        self.scratch_packs = 2 ** max(int(counts[:, -1].max()), 1023).bit_length() + 9
        self.valence = len(around)

        self.slot, self.around = slot, around  # of each row of the tables by tile, and the rows round each vertex
        across = padded(stencil.opposite[:, : cells.owned], pack) * (self.scratch_packs * pack)
        across += np.concatenate([tile[2][:, : tile[0][0]] for tile in tiles], axis=-1)
        outer = np.empty((1, 0), dtype=int)
        if degree:  # its traces are in the state
            outer = stencil.opposite_ends[..., : cells.owned] * storage.slots + stencil.neighbour[:, : cells.owned]
        is_boundary = by_pack(stencil.is_boundary[:, : cells.owned], pack)
        offsets, shape, rows = self._shapes(faces, limiter, slot)
        # A cell brings at most one new vertex for each corner, and a vertex has a low and a high.
        scratch = {"MEANS": 1, "OFFSETS": cells.corners, "LOWS": 1, "HIGHS": 1, "VERTEX_RANGES": 2 * cells.corners}
        scratch |= {"HALVES": cells.corners, "DOWNS": 1, "UPS": 1} if corrects else {}
        *starts_in_scratch, self.scratch_arrays = accumulate(scratch.values(), initial=0)
        self.defines: dict[str, float] = {
            "SCRATCH_PACKS": self.scratch_packs,
            "IS_GRID": False,
            "HAS_RANGES": False,
            **offsets,
        }
        self.defines |= dict(zip(scratch, starts_in_scratch, strict=True)) | limiter.c_defines(faces, stencil)
        columns = dict(zip(("inner", "sloped", "ranged", "read"), counts.T, strict=True))
        columns |= {"first_row": first_row, "first_pack": first_pack, "first_vertex": np.cumsum(vertices) - vertices}
        records = np.zeros(len(tiles), dtype=struct("stage.h", "Tile"))
        for name, column in (columns | {"vertices": vertices}).items():
            records[name] = column
        self.arrays: dict[str, Numbers] = {
            "tile": records,
            "slot": self._links(slot),
            "neighbour": self._links(neighbour),
            "around": self._links(around),
            "vertex": vertex,
            "shape": shape,
            "outer": self._links(padded(outer, pack)),
            "across": self._links(across),
            "face": self._links(padded(faces.of_cell, pack)),
            "scattered": np.concatenate(self._scattered),
            "geometry": rows,
            "capacity": padded(cells.capacity[: cells.owned], pack),
            "inverse_capacity": padded(1 / cells.capacity[: cells.owned], pack),
            "is_boundary": is_boundary,
            "touches_boundary": is_boundary.any(axis=(1, 2)).astype(np.int32),
        }

    def _growths(self, limiter: Limiter) -> list[Callable[[Array], Array] | None]:
        """How the updated cells grow into those that need slopes, those that need ranges, and all that are read."""

        def faces(slots: Array) -> Array:
            return self._stencil.neighbour[:, slots].ravel()

        def corners(slots: Array) -> Array:
            return np.concatenate([faces(slots), self._stencil.around(slots).ravel()])

        last = corners if self.uses_corners else faces
        return [
            faces if self._corrects or not limiter.degree else None,
            faces if limiter.reads_second_ring else None,
            last,
        ]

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
        if self.uses_corners:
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

    def _shapes(self, faces: Faces, limiter: Limiter, slot: Array) -> tuple[dict[str, int], Array, Array]:
        """Where each part starts in a row of geometry, the row of each pack, and the rows."""
        stencil = self._stencil
        parts = {"SIGN": faces.sign} | ({"SLOPE_RESPONSE": stencil.slope_response} if limiter.degree else {})
        parts |= limiter.c_geometry(stencil) | self._more_geometry
        offsets, rows = {}, list[Array]()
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


def by_pack(rows: Array, pack: int) -> Array:
    """[row, cell] as [pack, row, cell in it], with zeros for padding."""
    filled = padded(rows, pack)
    return np.ascontiguousarray(filled.reshape(len(rows), filled.shape[1] // pack, pack).swapaxes(0, 1), dtype=float)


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
