"""Hold the members of an equation in layers, with what each has deposited."""

from collections.abc import Sequence
from functools import cached_property, reduce

import firedrake as fd
import numpy as np

from ....aliases import Array, Function
from ....mesh import internals
from ....mesh.elements import discontinuous_space, joined, parts_of
from ....mesh.layers.columns import Columns
from ....parallel import gather
from ....scheme.storage import dofs_of
from ...store import MemberView
from ..store import FiniteVolumeStore


class LayeredStore(FiniteVolumeStore):
    """The store of a conservation law on an extruded mesh. It has a deposit only if `deposits` is set."""

    deposits = False

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.storage.cells, "A depth")

    def with_heights(self, points: Array, depths: Array, t: float) -> Array:
        film = float((self._tide.film / self.storage.cells.volume).max(initial=0)) if self._tide else 0.0
        return self.columns.with_heights(points, depths, self.volumes_at(t), film * self.columns.follows_terrain)

    def depth_means(self, state: Array) -> Array:
        means, cells = state.copy(), self.columns.cells
        means[:, :, 0, cells] = reduce(np.add, (state[:, :, 0, layer] for layer in cells))[:, :, None] / len(cells)
        return means

    def deposited_masses(self, state: Array, members: int) -> Array:
        if not self.deposits:
            return super().deposited_masses(state, members)
        mine = np.concatenate(state[:, :, 0, self.storage.beds].sum(axis=2), axis=1)[:, :members]
        return gather(self.unknown.comm, mine).sum(axis=0)

    @cached_property
    def as_deposited(self) -> MemberView:
        """A view of the deposited mass, which stands in the bottom cell of each column."""
        if not self.deposits:
            return super().as_deposited
        unknown, dofs = self.means

        def read(state: Array, member: int) -> Array:
            values = np.zeros(dofs.size)
            values[dofs[0][:, self.columns.cells[0]]] = self.storage.member(state, member)[0, :, self.storage.beds]
            return values

        return MemberView(unknown, read)

    def on_bed(self, masses: Array) -> Function:
        columns, names = self.columns, [each.name() for each in self.unknown.q.subfunctions]
        parts = [discontinuous_space(columns.flat.mesh, 0, each.value_shape) for each in parts_of(self.unknown.space)]
        result = fd.Function(joined(parts, self.unknown.space), name=f"deposited {self.unknown.q.name()}")
        values = np.empty(self.storage.variables * columns.count)
        per_area = masses[self.means[1][0][:, columns.cells[0]]] / columns.areas
        values[dofs_of(result.function_space(), columns.flat)[0]] = per_area[:, columns.of_flat]
        ends = np.cumsum([internals.data(each).size for each in result.subfunctions])
        for part, name, own in zip(result.subfunctions, names, np.split(values, ends[:-1]), strict=True):
            internals.set_data(part, own.reshape(internals.data(part).shape))
            part.rename(f"deposited {name}")
        return result

    @cached_property
    def as_saved(self) -> dict[str, MemberView]:
        return super().as_saved | ({"deposited": self.as_deposited} if self.deposits else {})

    def write_saved(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        super().write_saved(state, member, parts)
        if self.deposits:
            masses = parts[-1][self.means[1][0][:, self.columns.cells[0]]]
            self.storage.member(state, member)[0, :, self.storage.beds] = masses
