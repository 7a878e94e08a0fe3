"""The faces whose fluxes the stages add up: those of a coast on which tracers strand, and those along sections."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..aliases import Array


class Sides(NamedTuple):
    """Some faces as this rank's cells see them, each with the weight of what leaves its cell there."""

    cells: Array
    faces: Array  # the number of each among its cell's faces
    weights: Array


class WatchedFaces:
    """The `cells` and `faces` of a coast, and then those of each section. Outflows are [face, variable, member]."""

    def __init__(self, coast: Sides | None, sections: Sequence[Sides]) -> None:
        listed = [*([coast] if coast else []), *sections]
        self.cells, self.faces, weights = map(np.concatenate, zip(*listed, strict=True))
        self.strands = coast is not None
        self.sections = len(sections)
        # The coast's cells have a row each, in their order, and the sections follow.
        coastal, rows = np.unique(coast.cells if coast else self.cells[:0], return_inverse=True)
        self._coastal = len(coastal)
        rows = np.concatenate([rows, *(np.full(len(each.cells), len(coastal) + k) for k, each in enumerate(sections))])
        shape = len(coastal) + len(sections), len(rows)
        self._sums = scipy.sparse.csr_matrix((weights, (rows, np.arange(len(rows)))), shape)

    def totals(self, outflows: Array) -> tuple[Array, Array]:
        """Return what has stranded from each coastal cell, and this rank's part of what has crossed each section."""
        _, variables, members = outflows.shape
        sums = (self._sums @ outflows.reshape(-1, variables * members)).reshape(-1, variables, members)
        return sums[: self._coastal], sums[self._coastal :]
