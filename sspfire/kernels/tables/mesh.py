"""work.h's Mesh: the tables of one way through the mesh, and the data of its cells, kept up to date."""

from collections.abc import Sequence

import numpy as np

from ...aliases import Array
from ...arrays import aligned_zeros
from ...scheme.discretisation import Discretisation, StageData
from ..binding import struct
from .common import FaceOrder, by_pack
from .rows import RowTables
from .tiles import TileTables


class PackedRows:
    """Some arrays [..., cell] side by side, as [pack, row, cell in it].

    Each is packed again once it has been replaced.
    """

    def __init__(self, parts: Sequence[Array], cells: Array, pack: int) -> None:
        """Pack the parts.

        `cells` picks the cell of each place. Those beyond an array's end, such as ghosts, get zeros.
        """
        self.starts = np.cumsum([0, *(int(np.prod(part.shape[:-1])) for part in parts)]).tolist()
        self.array = np.zeros((-(-len(cells) // pack), self.starts[-1], pack))
        self._cells = cells
        self._seen: list[Array | None] = [None] * len(parts)
        self.update(parts)

    def update(self, parts: Sequence[Array]) -> None:
        for index, part in enumerate(parts):
            if part is not self._seen[index]:
                start, end = self.starts[index : index + 2]
                rows = np.pad(part.reshape(end - start, part.shape[-1]), ((0, 0), (0, 1)))
                self.array[:, start:end] = by_pack(rows.take(self._cells, axis=1, mode="clip"), self.array.shape[2])
                self._seen[index] = part


class PackedMesh:
    """The mesh as a kernel sees it. Without `faces` it is a grid's rows, which order those themselves."""

    def __init__(
        self, scheme: Discretisation, data: StageData, width: int, faces: FaceOrder | None, tile_size: int,
        scratch_rows: tuple[int, int],
    ) -> None:  # fmt: skip
        """Make the tables and the scratch.

        `scratch_rows` has the number of stages that need scratch of their own, and the rows that each needs.
        """
        self._scheme = scheme
        self._factors_for: Array | None = None  # the volumes from which the Courant factors were found
        self._face_fields: Array | None = None  # those that are packed at present
        pack = width // scheme.storage.lanes
        self.tables = tables = TileTables(scheme, pack, faces, tile_size) if faces else RowTables(scheme, pack)

        def by_owned_cell(parts: Sequence[Array]) -> PackedRows:
            return PackedRows(parts, tables.owned, pack)

        self._sources = by_owned_cell(data.source_coefficients)
        self._reactions = by_owned_cell(data.reaction_coefficients)
        self._releases = by_owned_cell(data.release_tables)
        self._volumes = [by_owned_cell([scheme.cells.volume]) for _ in range(1 + scheme.changes_volume)]
        self._diffusion = PackedRows(data.diffusion_tables, tables.slot, pack)
        terms = data.source_coefficients, data.reaction_coefficients, data.release_tables, data.diffusion_tables
        # Whether there are data that `update` must follow.
        self.has_data = any(terms) or scheme.changes_volume or scheme.centres_noise or len(data.flow.face_fields) > 0
        distinct = [*dict.fromkeys(scheme.diffusions.values())]  # whose tables have the same names
        size = self._diffusion.starts[-1] // max(len(distinct), 1)
        self.diffusion_starts = np.full(scheme.storage.variables, -1)  # of each variable's numbers in a row
        self.diffusion_starts[list(scheme.diffusions)] = [size * distinct.index(d) for d in scheme.diffusions.values()]
        self.defines = {"DIFFUSION": self._diffusion.starts[-1], "DIFFUSION_OF_ONE": size, **tables.defines}
        self.defines |= dict(zip(distinct[0].tables if distinct else (), self._diffusion.starts, strict=False))
        self.scratch = aligned_zeros(*scratch_rows, *tables.scratch_shape, width)
        self.struct = struct("work.h", "Mesh")().set(
            slot_packs=scheme.storage.slots // pack,
            face_packs=len(tables.faces.face) // pack,
            first_bed_pack=scheme.storage.beds.start // pack,
            first_ghost=scheme.cells.count,
            ghosts=len(scheme.stencil.ghost_cell),
            ghost_cell=scheme.stencil.ghost_cell.astype(np.int32),
            scratch=self.scratch,
            source=self._sources.array,
            reaction=self._reactions.array,
            release=self._releases.array,
            volume=self._volumes[0].array,
            volume_change=self._volumes[-1].array,
            inverse_volume=by_owned_cell([1 / scheme.cells.volume]).array,
            diffusion=self._diffusion.array,
            **tables.arrays,
        )
        self.update(data)

    def update(self, data: StageData) -> None:
        """Pack those of a stage's arrays that are not the ones already packed."""
        self._sources.update(data.source_coefficients)
        self._reactions.update(data.reaction_coefficients)
        self._diffusion.update(data.diffusion_tables)
        self._releases.update(data.release_tables)
        volumes = data.flow.volumes
        for rows, values in zip(self._volumes, volumes, strict=False):
            assert values is not None
            rows.update([values])
        if len(fields := data.flow.face_fields) and fields is not self._face_fields:
            self._face_fields = fields
            self.struct.set(face_field=fields.take(self.tables.faces.face, axis=1))
        if self._scheme.centres_noise and self._factors_for is not volumes.start:
            self._factors_for = volumes.start
            self.struct.set(courant_factor=self._scheme.courant_factors(volumes.start)[self.tables.faces.face])
