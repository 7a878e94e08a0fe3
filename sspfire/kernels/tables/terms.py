"""The numbers of sources and diffusion, laid out for source.h and diffusion.h and kept up to date."""

import numpy as np

from ...aliases import Array
from ...fields.terms.source import SeparatedSource
from ...scheme.diffusion import Diffusion
from .common import by_pack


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


def source_parts(source: SeparatedSource | None) -> list[Array]:
    return [each.coefficients for each in source.terms] if source else []


def diffusion_parts(diffusion: Diffusion | None) -> dict[str, Array]:
    return diffusion.tables if diffusion else {}
