"""The members of a hyperbolic system, with the values of its constraints."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ....aliases import Array, Function
from ....arrays import mix, padded
from ....kernels.algebra import StateKernels
from ....mesh.functions import FunctionUnknown
from ....parallel import gather
from ....scheme.discretisation import Discretisation
from ....scheme.stages.convex import KEPT_SHARE, AdmissibleSet, scaled
from ....systems.hyperbolic import Hyperbolic
from ...store import MemberView
from ..store import FiniteVolumeStore


class ConstrainedStore(FiniteVolumeStore):
    """Finds the constraints in NumPy. `numbers` gives those in the system's formulas, from the members' parameters."""

    _system: Hyperbolic

    def __init__(
        self, scheme: Discretisation, q: Function, algebra: StateKernels | None, numbers: Callable[[Array], Array]
    ) -> None:
        super().__init__(scheme, q, None, algebra)
        self.constraints = scheme.system.constraint_names
        self._numbers = numbers
        declared = self._system.declared
        aliases = zip(self.variables, declared.symbols, strict=True)
        self.repeated_parts = [name for name, symbol in aliases if declared.constraints.get(name) is symbol]

    def least_constraints(self, state: Array, parameters: Array) -> Array:
        members, owned = parameters.shape[1], self.storage.cells.owned
        values = np.moveaxis(state[..., :owned, :], (2, 1), (0, 1))  # [component, variable, block, cell, lane]
        nodes = values[0] + mix(self.storage.to_nodes, values[1:]) if self.storage.degree else values
        least = self._of_blocks(parameters).constraints(nodes.swapaxes(0, 1)).min(axis=(1, 3), initial=np.inf)
        return gather(self.unknown.comm, least.reshape(len(least), -1)[:, :members]).min(axis=0)

    def constraint_at(self, constraint: int, values: Array, parameters: Array) -> Array:
        return AdmissibleSet(self._system, self._numbers(parameters)).constraints(values)[constraint]

    def constraint_as_state(self, constraint: int, state: Array, parameters: Array) -> Array:
        members = parameters.shape[1]
        means = self.means_in(self.first(state, members)).swapaxes(0, 1)
        result = self.allocate(members)
        self.means_in(result)[:, 0] = np.nan_to_num(self._of_blocks(parameters).constraints(means)[constraint])
        return result

    def constraint_view(self, constraint: int, parameters: Array) -> MemberView:
        unknown, position = self._scalar_as_drawn

        def read(state: Array, member: int) -> Array:
            values = self.storage.owned(state, member).swapaxes(0, 1)
            points = values[:, :1] + values[:, 1:] if self.storage.degree else values
            return self.constraint_at(constraint, points, parameters[:, [member]]).take(position)

        return MemberView(unknown, read)

    @cached_property
    def first_means(self) -> MemberView:
        unknown, position = self._scalar_like(self.means[0])
        return MemberView(unknown, lambda state, member: self.storage.owned(state, member)[0, 0].take(position))

    def pull_back(self, state: Array, anchor: Array, parameters: Array, as_a_whole: bool = False) -> int:
        count = 0
        # A whole member is pulled back only after its cells have been, so that they lie on the first floor already.
        kept_share = KEPT_SHARE**2 if as_a_whole else KEPT_SHARE
        for member, numbers in enumerate(self._numbers(parameters).T):
            new, old = self.storage.owned(state, member), self.storage.owned(anchor, member)
            factor = AdmissibleSet(self._system, numbers).limiting_factor(old[0], [new[0] - old[0]], kept_share)
            if as_a_whole:
                factor[:] = gather(self.unknown.comm, factor.min(initial=1)).min()
            np.copyto(new, old + scaled(factor, new - old), where=factor < 1)
            count += int(np.count_nonzero(factor < 1))
        return count

    def _of_blocks(self, parameters: Array) -> AdmissibleSet:
        """Return the admissible sets of all members, for values [..., block, cell, lane]."""
        lanes = self.storage.lanes
        return AdmissibleSet(
            self._system, [each.reshape(-1, 1, lanes) for each in padded(self._numbers(parameters), lanes)]
        )

    @cached_property
    def _scalar_as_drawn(self) -> tuple[FunctionUnknown, Array]:
        assert isinstance(self.as_drawn.unknown, FunctionUnknown)
        return self._scalar_like(self.as_drawn.unknown)
