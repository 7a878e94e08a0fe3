"""Hold, read and measure the members of a finite volume system."""

from collections.abc import Callable, Sequence
from functools import cached_property
from types import EllipsisType

import firedrake as fd
import numpy as np

from ...aliases import Array, Function, Numbers
from ...arrays import address, aligned_zeros, mix, padded
from ...bounds import EVERYTHING
from ...fields.terms.tide import Tide
from ...kernels.algebra import StateKernels, exposed_in_c
from ...mesh.elements import joined, lagrange_space, parts_of, scalar_element
from ...mesh.functions import FunctionUnknown
from ...parallel import gather, overall, refuse
from ...scheme.discretisation import Discretisation
from ...scheme.passage import Exposed
from ...scheme.storage import dofs_of
from ...systems.balance import BalanceSystem
from ..store import MemberView, Store


class FiniteVolumeStore(Store):
    """States in the layout of a Storage. Without an `algebra`, NumPy measures them."""

    unknown: FunctionUnknown

    def __init__(self, scheme: Discretisation, q: Function, tide: Tide | None, algebra: StateKernels | None) -> None:
        self.storage = storage = scheme.storage
        super().__init__(FunctionUnknown(q), storage.weights(storage.cells.volume))
        self.algebra = algebra
        self._tide = tide
        self._system = scheme.system
        self._lanes = storage.lanes
        self.size = storage.variables * storage.components * storage.slots
        self.variables = scheme.system.names
        self.momenta = [v for v, each in enumerate(scheme.system.variables) if each.is_momentum]
        self._tracers = scheme.system.tracers if isinstance(scheme.system, BalanceSystem) else range(0)
        self.part_of = storage.part_of
        parts = zip(self.unknown.parts, (part.block_size for part in parts_of(self.unknown.space)), strict=True)
        self.dofs_of = [slice(at.start + k, at.stop, size) for at, size in parts for k in range(size)]

    def volumes_at(self, t: float) -> Array:
        return self._tide.at(t) if self._tide else self.storage.cells.volume

    def weights_at(self, t: float) -> Array:
        return self.storage.weights(self._tide.at(t)) if self._tide else self.weights

    def magnitudes(self, dofs: Array, t: float) -> list[float]:
        magnitudes, density = super().magnitudes(dofs, t), self.dofs_of[0]
        for v in self._tracers:
            magnitudes[v] = (self.weights[density] * dofs[density]) @ np.abs(dofs[self.dofs_of[v]])
        return magnitudes

    def with_densities(self, means: Array) -> Array:
        """Return means[cell, variable, member] as masses in a unit volume. A density carries the tracers of water."""
        masses = means.copy()
        masses[:, self._tracers] *= means[:, :1]
        return masses

    def allocate(self, members: int) -> Array:
        return aligned_zeros(-(-members // self._lanes), *self.storage.block_shape)

    def take(self, state: Array, members: Array) -> Array:
        taken = self.allocate(len(members))
        for index, member in enumerate(members):
            taken[self._place(index)] = state[self._place(member)]
        return taken

    def first(self, state: Array, members: int) -> Array:
        return state[: -(-members // self._lanes)]

    def put(self, state: Array, members: Array, values: Array) -> None:
        for index, member in enumerate(members):
            state[self._place(member)] = values[self._place(index)]

    def read(self, state: Array, member: int) -> Array:
        storage = self.storage
        values = state[self._place(member)].swapaxes(0, 1)[..., : storage.cells.owned]
        nodes = values[0] + mix(storage.to_nodes, values[1:]) if storage.degree else values
        return nodes.take(storage.dof_places)

    def write(self, state: Array, member: int, dofs: Array, bounds: Numbers = (EVERYTHING,)) -> Array:
        span = self.storage.write(state, member, dofs, bounds)
        if isinstance(self._system, BalanceSystem):
            cells, density = self.storage.cells, self.storage.owned(state, member)[0, 0]
            complaint = None
            if (density < 0).any():
                found = f"The {self._system.density} is {density.min():.3g} at {cells.place(density.argmin())}"
                complaint = f"{found}, but cannot be negative. {self._system.if_negative}"
            refuse(cells.comm, complaint)
        return span

    def _place(self, member: int) -> tuple[int, EllipsisType, int]:
        """Return the index of a member's values [variable, component, slot] in a state."""
        return member // self._lanes, ..., member % self._lanes

    def reached(self, state: Array, ranges: Array, measures: Array) -> Array:
        """Return the members' ranges, widened to their present values. In DG1 those are the values at the corners."""
        if self.storage.degree:
            measures = np.array(overall(gather(self.unknown.comm, self.corner_ranges(state, ranges.shape[2]))))
        return np.array([np.fmin(ranges[0], measures[0]), np.fmax(ranges[1], measures[1])])

    def corner_ranges(self, state: Array, members: int) -> Array:
        """Return the [minimum or maximum, variable, member] of the values at this rank's corners."""
        if self.algebra:
            corners = np.eye(len(self.storage.dofs))
            return self._compiled_measures(self.algebra, state, corners, self.storage.cells.volume)[:2, :, :members]
        return self._by_variable(np.array([self.as_drawn.read(state, member) for member in range(members)]))[:2]

    def measure(self, state: Array, members: int, t: float) -> Array:
        measures = self._plain_measures(state, members, t)
        if self._tracers:  # A tracer's mass is that of the density times it.
            masses = state.copy()
            masses[:, self._tracers.start :] *= state[:, :1]
            measures[2:] = self._plain_measures(masses, members, t)[2:]
        return measures if self.unknown.comm.size == 1 else self.over_ranks(measures)

    def _plain_measures(self, state: Array, members: int, t: float) -> Array:
        if self.algebra:
            return self._compiled_measures(self.algebra, state, self.storage.to_nodes, self.volumes_at(t))[
                ..., :members
            ]
        dofs = np.array([self.read(state, member) for member in range(members)])
        return self._by_variable(dofs, self.weights_at(t))

    def _compiled_measures(self, algebra: StateKernels, state: Array, nodes: Array, volumes: Array) -> Array:
        """Return the measures on this rank. `nodes` weighs the corners' offsets at each point where q is looked at."""
        storage = self.storage
        volumes, nodes = padded(volumes[: storage.cells.owned], algebra.pack), np.ascontiguousarray(nodes)
        result = np.empty((4, len(state), storage.variables, storage.lanes))
        sizes = storage.components - 1, storage.slots // algebra.pack, len(volumes) // algebra.pack
        algebra.c.measure(len(state) * storage.variables, *sizes, *map(address, (state, volumes, nodes, result)))
        return result.swapaxes(1, 2).reshape(4, storage.variables, -1)

    def _by_variable(self, dofs: Array, weights: Numbers = 0) -> Array:
        parts = [(dofs[:, each], (dofs * weights)[:, each]) for each in self.dofs_of]
        rows = [
            [q.min(axis=1, initial=np.inf), q.max(axis=1, initial=-np.inf), mass.sum(axis=1), np.abs(mass).sum(axis=1)]
            for q, mass in parts
        ]
        return np.stack(rows, axis=1)

    def extend_passage(self, exposed: Exposed, old: Array, new: Array, times: Array) -> None:
        if not self.algebra:
            super().extend_passage(exposed, old, new, times)
            return
        times, table = padded(times, self._lanes), exposed_in_c([exposed])
        arrays = map(address, (table, old, new, times))
        self.algebra.c.extend_passage(*arrays, *self._layout_of_means(self.algebra, times.shape[1]))

    def append_passage(self, earlier: Exposed, later: Exposed, places: Array) -> None:
        if not self.algebra:
            super().append_passage(earlier, later, places)
            return
        both, places = exposed_in_c([earlier, later]), padded(places.astype(np.int64), self._lanes, -1)
        layout = self._layout_of_means(self.algebra, len(places))
        self.algebra.c.append_passage(address(both), address(both[1:]), *layout, address(places))

    def _layout_of_means(self, algebra: StateKernels, members: int) -> tuple[int, int, int, int]:
        """Return the blocks, the variables, the packs from one variable's means to the next, and the owned packs."""
        storage = self.storage
        stride = storage.components * storage.slots // algebra.pack
        return storage.blocks(members), storage.variables, stride, -(-storage.cells.owned // algebra.pack)

    def along_members(self, values: Array) -> Array:
        return padded(values, self.storage.lanes).reshape(-1, 1, 1, self.storage.lanes)

    @cached_property
    def as_drawn(self) -> MemberView:
        if not self.storage.degree:
            return self.as_q
        return self._reading(*self._corners, lambda values: values[0] + values[1:])

    @cached_property
    def as_means(self) -> MemberView:
        return self._reading(*self.means, lambda values: values[:1]) if self.storage.degree else self.as_q

    def with_formula(self, name: str, state: Array, parameters: Array) -> Array:
        watched = aligned_zeros(*state.shape)
        self.means_in(watched)[:, 0] = self.means_in(state)[:, 0]  # A depth tells maps where the ground is dry.
        self.means_in(watched)[:, -1] = self.formulas[name](state, parameters)
        return watched

    @cached_property
    def last_means(self) -> MemberView:
        unknown, position = self._scalar_like(self.means[0])
        return MemberView(unknown, lambda state, member: self.storage.owned(state, member)[0, -1].take(position))

    def _scalar_like(self, unknown: FunctionUnknown) -> tuple[FunctionUnknown, Array]:
        """Return a scalar in the same element, and where its degrees of freedom lie in an array [node, cell]."""
        space = fd.FunctionSpace(unknown.mesh, scalar_element(unknown.q.subfunctions[0].function_space()))
        return FunctionUnknown(fd.Function(space)), np.argsort(dofs_of(space, self.storage.cells), axis=None)

    def means_in(self, state: Array) -> Array:
        return state[:, :, 0, : self.storage.cells.owned]

    @cached_property
    def as_saved(self) -> dict[str, MemberView]:
        if not self.storage.degree:
            return super().as_saved
        offsets = self._reading(*self._saved_offsets, lambda values: values[1:])
        return {"cell_means": self.as_means, "corner_offsets": offsets}

    def write_saved(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        if self.storage.degree:
            means, offsets = parts[0][self.means[1]], parts[1][self._saved_offsets[1]]
            self.storage.owned(state, member)[:] = np.concatenate([means, offsets])
        else:  # A run that only records its violations may have saved a negative density, so nothing is refused.
            self.storage.write(state, member, parts[0])

    @cached_property
    def means(self) -> tuple[FunctionUnknown, Array]:
        return self._like_q(0, None)

    @cached_property
    def _corners(self) -> tuple[FunctionUnknown, Array]:
        return self._like_q(1, "equispaced")

    @cached_property
    def _saved_offsets(self) -> tuple[FunctionUnknown, Array]:
        # On an extruded mesh Firedrake interpolates what it saves into the default variant, which would round them.
        return self._like_q(1, None) if self.unknown.mesh.extruded else self._corners

    def _like_q(self, degree: int, variant: str | None) -> tuple[FunctionUnknown, Array]:
        """Return a Function with q's parts in another element, and its degrees of freedom."""
        parts = [lagrange_space(part, degree, variant) for part in parts_of(self.unknown.space)]
        space = joined(parts, self.unknown.space)
        return FunctionUnknown(fd.Function(space)), dofs_of(space, self.storage.cells)

    def _reading(self, unknown: FunctionUnknown, dofs: Array, pick: Callable[[Array], Array]) -> MemberView:
        position = np.argsort(dofs, axis=None)
        return MemberView(unknown, lambda state, k: pick(self.storage.owned(state, k)).take(position))
