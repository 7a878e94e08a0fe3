"""work.h's Mesh: the tables of one way through the mesh, and the data of its cells, kept up to date."""

import numpy as np

from ...aliases import Array
from ...arrays import aligned_zeros
from ...fields.terms.source import SeparatedSource
from ...scheme.discretisation import Discretisation
from ..binding import struct
from .common import FaceOrder, by_pack
from .rows import RowTables
from .tiles import TileTables


class PackedRows:
    """Arrays [..., cell] side by side, as [pack, row, cell in it]. Each is packed again once it has been replaced."""

    def __init__(self, parts: list[Array], cells: Array, pack: int) -> None:
        """`cells` picks the cell of each place. Those beyond an array's end, such as ghosts, get zeros."""
        self.starts = np.cumsum([0, *(int(np.prod(part.shape[:-1])) for part in parts)]).tolist()
        self.array = np.zeros((-(-len(cells) // pack), self.starts[-1], pack))
        self._cells = cells
        self._seen: list[Array | None] = [None] * len(parts)
        self.update(parts)

    def update(self, parts: list[Array]) -> None:
        for index, part in enumerate(parts):
            if part is not self._seen[index]:
                start, end = self.starts[index : index + 2]
                rows = np.pad(part.reshape(end - start, part.shape[-1]), ((0, 0), (0, 1)))
                self.array[:, start:end] = by_pack(rows.take(self._cells, axis=1, mode="clip"), self.array.shape[2])
                self._seen[index] = part


class PackedMesh:
    """The mesh as a kernel sees it. Without `faces` it is a grid's rows, which order those themselves."""

    def __init__(self, scheme: Discretisation, width: int, faces: FaceOrder | None, tile_size: int, stages: int = 1):
        """Each of so many `stages` has scratch of its own."""
        self._scheme = scheme
        self._factors_for: Array | None = None  # the volumes
        self._pack = pack = width // scheme.storage.lanes
        self.tables = tables = TileTables(scheme, pack, faces, tile_size) if faces else RowTables(scheme, pack)
        self._source = PackedRows(self._source_parts(), tables.owned, pack)
        self._releases = PackedRows(scheme.releases.tables if scheme.releases else [], tables.owned, pack)
        self._volumes = [
            PackedRows([scheme.cells.volume], tables.owned, pack) for _ in range(1 + scheme.changes_volume)
        ]
        self._reactions = PackedRows(scheme.reactions.coefficients if scheme.reactions else [], tables.owned, pack)
        self._diffusions = distinct = [*dict.fromkeys(scheme.diffusions.values())]  # whose tables have the same names
        self._diffusion = PackedRows(self._diffusion_parts(), tables.slot, pack)
        size = self._diffusion.starts[-1] // max(len(distinct), 1)
        self.diffusion_starts = np.full(scheme.storage.variables, -1)  # of each variable's numbers in a row
        self.diffusion_starts[list(scheme.diffusions)] = [size * distinct.index(d) for d in scheme.diffusions.values()]
        self.defines = {"DIFFUSION": self._diffusion.starts[-1], "DIFFUSION_OF_ONE": size, **tables.defines}
        self.defines |= dict(zip(distinct[0].tables if distinct else (), self._diffusion.starts, strict=False))
        self.scratch = aligned_zeros(stages, scheme.storage.variables, *tables.scratch_shape, width)
        self.struct = struct("work.h", "Mesh")().set(
            slot_packs=scheme.storage.slots // pack,
            face_packs=len(tables.faces.face) // pack,
            first_ghost=scheme.cells.count,
            ghosts=len(scheme.stencil.ghost_cell),
            ghost_cell=scheme.stencil.ghost_cell.astype(np.int32),
            scratch=self.scratch,
            source=self._source.array,
            reaction=self._reactions.array,
            release=self._releases.array,
            volume=self._volumes[0].array,
            volume_change=self._volumes[-1].array,
            inverse_volume=PackedRows([1 / scheme.cells.volume], tables.owned, pack).array,
            diffusion=self._diffusion.array,
            **tables.arrays,
        )
        self.update()

    def update(self) -> None:
        scheme = self._scheme
        self._source.update(self._source_parts())
        self._reactions.update(scheme.reactions.coefficients if scheme.reactions else [])
        self._diffusion.update(self._diffusion_parts())
        if scheme.ghost_values.size:
            self.struct.set(ghost_value=scheme.ghost_values)
        self._releases.update(scheme.releases.tables if scheme.releases else [])
        for rows, values in zip(self._volumes, scheme.volumes, strict=False):
            assert values is not None
            rows.update([values])
        if scheme.centres_noise and self._factors_for is not scheme.volumes.start:
            self._factors_for = scheme.volumes.start
            self.struct.set(courant_factor=scheme.courant_factors()[self.tables.faces.face])

    def _source_parts(self) -> list[Array]:
        sources = (each for each in self._scheme.sources.values() if isinstance(each, SeparatedSource))
        return [each.coefficients for source in sources for each in source.terms]

    def _diffusion_parts(self) -> list[Array]:
        return [table for each in self._diffusions for table in each.tables.values()]
