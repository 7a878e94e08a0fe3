"""Hold the members of an equation together with what each has deposited."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ....aliases import Array, Function
from ....mesh import internals
from ....mesh.cells import Cells
from ....mesh.elements import discontinuous_space, joined, parts_of
from ....parallel import gather
from ....scheme.storage import dofs_of
from ...store import MemberView
from ..store import FiniteVolumeStore


class DepositStore(FiniteVolumeStore):
    """The store of tracers that strand on a coast. It has a deposit only if `bed_cells` is set."""

    bed_cells: Array | None = None  # the owned cell from which each of the storage's `beds` is filled
    deposit_name = "ashore"

    def deposited_masses(self, state: Array, members: int) -> Array:
        if self.bed_cells is None:
            return super().deposited_masses(state, members)
        mine = np.concatenate(state[:, :, 0, self.storage.beds].sum(axis=2), axis=1)[:, :members]
        return gather(self.unknown.comm, mine).sum(axis=0)

    @cached_property
    def as_deposited(self) -> MemberView:
        """A view of the deposited mass, which stands in the cell that it has left."""
        if self.bed_cells is None:
            return super().as_deposited
        unknown, dofs = self.means

        def read(state: Array, member: int) -> Array:
            values = np.zeros(dofs.size)
            values[dofs[0][:, self.bed_cells]] = self.storage.member(state, member)[0, :, self.storage.beds]
            return values

        return MemberView(unknown, read)

    def on_bed(self, masses: Array) -> Function:
        flat, above = self._flat_cells()
        parts = [discontinuous_space(flat.mesh, 0, each.value_shape) for each in parts_of(self.unknown.space)]
        result = fd.Function(joined(parts, self.unknown.space), name=f"deposited {self.unknown.q.name()}")
        values = np.empty(self.storage.variables * flat.owned)
        values[dofs_of(result.function_space(), flat)[0]] = masses[self.means[1][0][:, above]] / flat.area[: flat.owned]
        ends = np.cumsum([internals.data(each).size for each in result.subfunctions])
        for part, old, own in zip(
            result.subfunctions, self.unknown.q.subfunctions, np.split(values, ends[:-1]), strict=True
        ):
            internals.set_data(part, own.reshape(internals.data(part).shape))
            part.rename(f"deposited {old.name()}")
        return result

    @cached_property
    def as_saved(self) -> dict[str, MemberView]:
        return super().as_saved | ({} if self.bed_cells is None else {"deposited": self.as_deposited})

    def write_saved(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        super().write_saved(state, member, parts)
        if self.bed_cells is not None:
            self.storage.member(state, member)[0, :, self.storage.beds] = parts[-1][self.means[1][0][:, self.bed_cells]]

    def _flat_cells(self) -> tuple[Cells, Array]:
        """Return the cells on which the deposit is shown, and for each the owned cell that holds its mass."""
        return self.storage.cells, np.arange(self.storage.cells.owned)
