"""The members of a conservation law."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ...aliases import Array, Function
from ...bounds import EVERYTHING, Interval
from ...mesh import internals
from ...mesh.cells import corner_space, discontinuous_family
from ...mesh.functions import FunctionUnknown
from ...scheme.storage import Storage
from ..store import Reading, Store


class MeshStore(Store):
    def __init__(self, q: Function, storage: Storage) -> None:
        super().__init__(FunctionUnknown(q), storage.weights)
        self.storage, self.size = storage, storage.components * storage.slots

    def allocate(self, members: int) -> Array:
        return self.storage.allocate(members)

    def take(self, state: Array, members: Array) -> Array:
        taken = self.allocate(len(members))
        for index, member in enumerate(members):
            self.storage.member(taken, index)[:] = self.storage.member(state, member)
        return taken

    def first(self, state: Array, members: int) -> Array:
        return state[: self.storage.blocks(members)]

    def put(self, state: Array, members: Array, values: Array) -> None:
        for index, member in enumerate(members):
            self.storage.member(state, member)[:] = self.storage.member(values, index)

    def read(self, state: Array, member: int) -> Array:
        return self.storage.read(state, member)

    def write(self, state: Array, member: int, dofs: Array, bounds: Interval = EVERYTHING) -> Array:
        return self.storage.write(state, member, dofs, bounds)

    def measure(self, state: Array, members: int) -> Array:
        dofs = np.array([self.read(state, member) for member in range(members)])
        mass = (dofs * self.weights).sum(axis=1)
        return np.array([dofs.min(axis=1, initial=np.inf), dofs.max(axis=1, initial=-np.inf), mass])

    def span(self, state: Array, members: int) -> Array | None:
        if not self.storage.degree:
            return None
        corners = np.array([self.as_drawn.read(state, member) for member in range(members)])
        return np.array([corners.min(axis=1, initial=np.inf), corners.max(axis=1, initial=-np.inf)])

    @property
    def as_drawn(self) -> Reading:
        if not self.storage.degree:
            return self.as_q
        (unknown, dofs), owned = self._corners, self.storage.owned
        return Reading(unknown, lambda state, k: _scatter(owned(state, k)[0] + owned(state, k)[1:], dofs))

    @property
    def as_saved(self) -> dict[str, Reading]:
        if not self.storage.degree:
            return super().as_saved
        (means, mean_dofs), (corners, corner_dofs), owned = self.means, self._corners, self.storage.owned
        return {
            "cell_means": Reading(means, lambda state, k: _scatter(owned(state, k)[0], mean_dofs)),
            "corner_offsets": Reading(corners, lambda state, k: _scatter(owned(state, k)[1:], corner_dofs)),
        }

    def write_saved(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        if not self.storage.degree:
            super().write_saved(state, member, parts)
            return
        values = self.storage.owned(state, member)
        values[0], values[1:] = parts[0][self.means[1]], parts[1][self._corners[1]]

    @cached_property
    def _corners(self) -> tuple[FunctionUnknown, Array]:
        space = corner_space(self.storage.cells.mesh)
        return FunctionUnknown(fd.Function(space)), self.storage.cells.from_corners(internals.cell_nodes(space))

    @cached_property
    def means(self) -> tuple[FunctionUnknown, Array]:
        cells = self.storage.cells
        space = fd.FunctionSpace(cells.mesh, discontinuous_family(cells.mesh), 0)
        return FunctionUnknown(fd.Function(space)), cells.from_cells(internals.cell_nodes(space)[:, 0])


def _scatter(values: Array, dofs: Array) -> Array:
    result = np.empty(dofs.size)
    result[dofs] = values
    return result
