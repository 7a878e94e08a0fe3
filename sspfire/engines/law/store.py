"""The members of a conservation law."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ...aliases import Array, Function, Numbers
from ...bounds import EVERYTHING
from ...kernels.algebra import Algebra
from ...mesh.elements import joined, lagrange_space, parts_of
from ...mesh.functions import FunctionUnknown
from ...parallel import gather, overall
from ...scheme.passage import Exposed
from ...scheme.storage import Storage, dofs_of, padded
from ..store import Reading, Store


class LawStore(Store):
    """States in the layout of a Storage. Without an `algebra`, NumPy measures them."""

    unknown: FunctionUnknown

    def __init__(
        self, storage: Storage, q: Function, names: list[str], tide: Callable[[float], Array] | None,
        algebra: Algebra | None,
    ) -> None:  # fmt: skip
        """`tide` gives the cells' volumes at a time, if they change."""
        self.storage = storage
        super().__init__(FunctionUnknown(q), storage.weights(storage.cells.volume))
        self._tide = tide
        self._algebra = algebra
        self.size = storage.variables * storage.components * storage.slots
        self.variables = names
        self.part_of = storage.part_of
        parts = zip(self.unknown.parts, (part.block_size for part in parts_of(self.unknown.space)), strict=True)
        self.dofs_of = [slice(at.start + k, at.stop, size) for at, size in parts for k in range(size)]

    def weights_at(self, t: float) -> Array:
        return self.storage.weights(self._tide(t)) if self._tide else self.weights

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

    def write(self, state: Array, member: int, dofs: Array, bounds: Numbers = (EVERYTHING,)) -> Array:
        return self.storage.write(state, member, dofs, bounds)

    def reached(self, state: Array, ranges: Array, measures: Array) -> Array:
        """DG1 reaches beyond its degrees of freedom, to the corners."""
        if self.storage.degree:
            measures = np.array(overall(gather(self.unknown.comm, self.corner_ranges(state, ranges.shape[2]))))
        return super().reached(state, ranges, measures)

    def corner_ranges(self, state: Array, members: int) -> Array:
        """[minimum or maximum, variable, member] on this rank."""
        if self._algebra:
            return self._algebra.measure(state, np.eye(len(self.storage.dofs)), self.storage.cells.volume)[
                :2, :, :members
            ]
        return self._by_variable(np.array([self.as_drawn.read(state, member) for member in range(members)]))[:2]

    def _measure_here(self, state: Array, members: int, t: float) -> Array:
        if self._algebra:
            volumes = self._tide(t) if self._tide else self.storage.cells.volume
            return self._algebra.measure(state, self.storage.to_nodes, volumes)[..., :members]
        dofs = np.array([self.read(state, member) for member in range(members)])
        return self._by_variable(dofs, self.weights_at(t))

    def _by_variable(self, dofs: Array, weights: Numbers = 0) -> Array:
        parts = [(dofs[:, each], (dofs * weights)[:, each]) for each in self.dofs_of]
        rows = [
            [q.min(axis=1, initial=np.inf), q.max(axis=1, initial=-np.inf), mass.sum(axis=1), np.abs(mass).sum(axis=1)]
            for q, mass in parts
        ]
        return np.stack(rows, axis=1)

    def extend_passage(self, exposed: Exposed, old: Array, new: Array, times: Array) -> None:
        extend = self._algebra.extend_passage if self._algebra else super().extend_passage
        extend(exposed, old, new, times)

    def append_passage(self, earlier: Exposed, later: Exposed, places: Array) -> None:
        append = self._algebra.append_passage if self._algebra else super().append_passage
        append(earlier, later, places)

    def along_members(self, values: Array) -> Array:
        return padded(values, self.storage.lanes).reshape(-1, 1, 1, self.storage.lanes)

    @cached_property
    def as_drawn(self) -> Reading:
        if not self.storage.degree:
            return self.as_q
        return self._reading(*self._corners, lambda values: values[0] + values[1:])

    @cached_property
    def as_means(self) -> Reading:
        return self._reading(*self.means, lambda values: values[:1]) if self.storage.degree else self.as_q

    def means_in(self, state: Array) -> Array:
        return state[:, :, 0, : self.storage.cells.owned]

    @cached_property
    def as_saved(self) -> dict[str, Reading]:
        if not self.storage.degree:
            return super().as_saved
        return {"cell_means": self.as_means, "corner_offsets": self._reading(*self._corners, lambda values: values[1:])}

    def write_saved(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        if self.storage.degree:
            self.storage.owned(state, member)[:] = np.concatenate([parts[0][self.means[1]], parts[1][self._corners[1]]])
        else:
            super().write_saved(state, member, parts)

    @cached_property
    def means(self) -> tuple[FunctionUnknown, Array]:
        return self._like_q(0, None)

    @cached_property
    def _corners(self) -> tuple[FunctionUnknown, Array]:
        return self._like_q(1, "equispaced")

    def _like_q(self, degree: int, variant: str | None) -> tuple[FunctionUnknown, Array]:
        """A Function with q's parts in another element, and its degrees of freedom."""
        parts = [lagrange_space(part, degree, variant) for part in parts_of(self.unknown.space)]
        space = joined(parts, self.unknown.space)
        return FunctionUnknown(fd.Function(space)), dofs_of(space, self.storage.cells)

    def _reading(self, unknown: FunctionUnknown, dofs: Array, pick: Callable[[Array], Array]) -> Reading:
        position = np.argsort(dofs, axis=None)
        return Reading(unknown, lambda state, k: pick(self.storage.owned(state, k)).take(position))
