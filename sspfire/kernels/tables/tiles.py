"""The tables that tiles.h reads: each tile with its rings of neighbours, in packs of cells."""

from collections.abc import Callable

import numpy as np

from ...aliases import Array
from ...arrays import padded
from ...mesh.faces import Faces
from ...scheme.discretisation import Discretisation
from ..binding import records
from .common import FaceOrder, Links, Tables, distinct
from .listed_faces import ListedFaces


def listed_order(faces: Faces, width: int) -> FaceOrder:
    face = padded(np.arange(faces.count), width)
    return FaceOrder(face, padded(np.ones(faces.count), width), faces.of_cell, faces.sign)


class TileTables(Tables):
    """Any mesh, tile by tile."""

    def __init__(self, scheme: Discretisation, pack: int, faces: FaceOrder, tile_size: int) -> None:
        self._stencil = stencil = scheme.stencil
        self._pack = pack
        self.faces = faces
        cells = scheme.cells
        # Diffusion's corrections have the neighbours look round their vertices.
        corrects = any(each.is_corrected for each in scheme.diffusions.values())
        self.uses_corners = scheme.limiter.reads_corners or corrects
        self._second = stencil.second_neighbour if scheme.limiter.reads_lines else stencil.neighbour[:0]
        self._position = np.full(stencil.slots, -1)
        growths = self._growths(corrects or not scheme.storage.degree, scheme.limiter.reads_second_ring)
        starts = range(0, cells.owned, tile_size)
        tiles = [self._tile(first, min(first + tile_size, cells.owned), growths) for first in starts or [0]]
        counts = np.array([tile[0] for tile in tiles]) // pack
        self.slot, neighbour, self.around, vertex, second = map(np.hstack, [*zip(*tiles, strict=True)][1:])
        vertices = np.array([tile[3].shape[1] for tile in tiles]) // pack
        first_row = np.cumsum(counts[:, -1]) - counts[:, -1]
        first_pack = np.arange(len(tiles)) * (tile_size // pack)
        listed = None
        if scheme.system.measures_cfl:
            sizes = (min(tile_size, cells.owned - first) for first in starts or [0])
            listed = ListedFaces(scheme, pack, [tile[2][:, :size] for tile, size in zip(tiles, sizes, strict=True)])
        # The places of the two cells of each listed face, and that face's number.
        self.face_cells, self.listed_faces = (
            (listed.cells, listed.face) if listed else (np.empty((2, 0), int), np.empty(0, int))
        )
        # A power of two lets most meshes share a kernel, and the rest keeps arrays out of each other's cache sets.
        packs = 2 ** int(max(*counts[:, -1], *(listed.packs if listed else ()), 1023)).bit_length() + 9

        self.owned = padded(np.arange(cells.owned), pack, stencil.slots)
        across = padded(stencil.opposite[:, : cells.owned], pack) * (packs * pack)
        across += np.concatenate([tile[2][:, : tile[0][0]] for tile in tiles], axis=-1)
        outer = np.empty((1, 0), dtype=int)
        if scheme.storage.degree:  # its traces are in the state
            beyond = stencil.neighbour[:, : cells.owned]
            outer = stencil.matching_corners[..., : cells.owned] * scheme.storage.slots + beyond
        columns = dict(zip(("inner", "sloped", "ranged", "read"), counts.T, strict=True))
        columns |= {"first_row": first_row, "first_pack": first_pack, "first_vertex": np.cumsum(vertices) - vertices}
        links = Links(pack, scheme.storage.lanes)
        self.arrays = {
            "tiles": len(tiles),
            "tile": records("Tile", columns | {"vertices": vertices} | (listed.columns if listed else {})),
            "valence": len(self.around),
            "slot": links(self.slot),
            "neighbour": links(neighbour),
            "second": links(second),
            "around": links(self.around),
            "vertex": vertex,
            "outer": links(padded(outer, pack)),
            "across": links(across),
            "face": links(padded(faces.of_cell, pack)),
            **(listed.links(links, packs * pack) if listed else {}),
            "scattered": links.scattered,
        }
        # A cell brings at most one new vertex for each corner, and a vertex has a low and a high.
        scratch = {"VERTEX_RANGES": 2 * cells.corners}
        scratch |= {"HALVES": cells.faces_per_cell, "DOWNS": 1, "UPS": 1} if corrects else {}
        geometry = listed.cell_geometry() if listed else {}
        if scheme.flux:
            geometry["SIGN"] = faces.outward
        if scheme.storage.degree:
            geometry["SLOPE_RESPONSE"] = stencil.slope_response
        if listed:
            starts_in_row, self.arrays["face_geometry"] = listed.face_geometry()
            self.defines = {**starts_in_row}
            scratch |= {"FLUXES": 2 * listed.points, "AUXILIARY": 1}
        self._complete(scheme, pack, packs, geometry, **scratch)

    def _growths(self, has_slopes: bool, has_ranges: bool) -> list[Callable[[Array], Array] | None]:
        """Return how the updated cells grow into three rings: for slopes, for ranges, and for all that is read."""

        def faces(slots: Array) -> Array:
            return self._stencil.neighbour[:, slots].ravel()

        def corners(slots: Array) -> Array:
            return np.concatenate([faces(slots), self._stencil.around(slots).ravel()])

        return [faces if has_slopes else None, faces if has_ranges else None, corners if self.uses_corners else faces]

    def _tile(self, first: int, end: int, growths: list[Callable[[Array], Array] | None]) -> tuple[Array, ...]:
        """Return one tile's counts, its slots, and its tables of neighbours, vertices and second neighbours."""
        position = self._position
        slots = padded(np.arange(first, end), self._pack, first)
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
        around = self._stencil.around(slots) if self.uses_corners else np.empty((0, 0, len(slots)), dtype=int)
        tables = [self._stencil.neighbour[:, slots], around, self._second[:, slots]]
        for index, table in enumerate(tables):
            # Padding, and the outer ring, whose results are not used, read themselves.
            local = np.where(position[table] < 0, own, position[table])
            local[..., : counts[0]][..., ~is_real] = own[: counts[0]][~is_real]
            tables[index] = local.astype(np.int32)
        position[slots] = -1
        return np.array(counts), slots, tables[0], *self._shared_vertices(tables[1], counts[1]), tables[2]

    def _shared_vertices(self, around: Array, sloped: int) -> tuple[Array, Array]:
        """Return the cells round each vertex as [k, vertex], and the vertex of each [pack, corner].

        No pack of vertices is repeated.
        """
        corners, valence, slots = around.shape
        vertex = np.zeros(slots // self._pack * corners, dtype=np.int32)
        if not around[..., :sloped].size:
            return np.zeros((valence, 0), dtype=np.int32), vertex
        by_corner = around[..., :sloped].reshape(corners, valence, -1, self._pack)
        packs = by_corner.transpose(1, 3, 2, 0).reshape(valence, self._pack, -1)
        example, vertex[: packs.shape[2]] = distinct(packs.reshape(-1, packs.shape[2]).astype(np.uint64))
        return packs[..., example].swapaxes(1, 2).reshape(valence, -1), vertex
