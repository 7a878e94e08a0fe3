"""Solve level u[j] + coupling (2 u[j] - u[j - 1] - u[j + 1]) = f[j] in every column of an array."""

import numpy as np

from ..aliases import Array
from .binding import address, bind


class Sweeps:
    def __init__(self, level: Array, coupling: Array, rows: int, is_ring: bool, width: int) -> None:
        """Beyond the ends u is 0, unless the rows form a ring. A ring of level 0 gets u = 0 in its last row."""
        self._c = bind("sweeps.c", width, 1)
        self._rows = rows - is_ring
        self._coupling = coupling
        self._inverse_pivot = inverse = np.zeros((rows, len(level)))
        # Each pivot is carried as its excess over the coupling, since long waves would lose their level in the sum.
        excess = level + coupling
        for row in inverse[: self._rows]:
            row[:] = 1 / (coupling + excess)
            excess = level + coupling * excess * row
        self._ratio = coupling * inverse
        self._response = np.empty(0)
        if is_ring:
            shortfall = np.tile(level, (self._rows, 1))  # of the other rows from 1, if the last is held there
            self.solve(shortfall[None])
            pivot = level + coupling * (shortfall[0] + shortfall[-1])
            self._response = 1 - shortfall
            inverse[-1] = 1 / np.where(pivot == 0, np.inf, pivot)

    def solve(self, values: Array) -> None:
        """In place, on [member, row, column]."""
        tables = self._coupling, self._inverse_pivot, self._ratio, self._response
        addresses = [*map(address, tables)]
        for member in values:
            self._c.sweep(self._rows, member.shape[1], address(member), *addresses)
