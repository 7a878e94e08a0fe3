"""How members are held: in a state, which is one array for some of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..aliases import Array
from ..bounds import EVERYTHING, Interval
from ..unknown import Unknown


class Reading(NamedTuple):
    """A way to see members: `read(state, index)` gives the degrees of freedom of `unknown`."""

    unknown: Unknown
    read: Callable[[Array, int], Array]


class Store:
    """By default a state is [degree of freedom, member]."""

    def __init__(self, unknown: Unknown, weights: Array) -> None:
        self.unknown = unknown
        self.weights = weights  # mass = weights @ dofs
        self.size = len(weights)  # values that a state holds for a member

    def allocate(self, members: int) -> Array:
        return np.zeros((self.size, members))

    def take(self, state: Array, members: Array) -> Array:
        return state[:, members]

    def first(self, state: Array, members: int) -> Array:
        """A view."""
        return state[:, :members]

    def put(self, state: Array, members: Array, values: Array) -> None:
        state[:, members] = values

    def read(self, state: Array, member: int) -> Array:
        return state[:, member].copy()

    def write(self, state: Array, member: int, dofs: Array, bounds: Interval = EVERYTHING) -> Array:
        """Returns values that span the member's range on this rank. Any that a limiter may move lie within `bounds`."""
        state[:, member] = dofs
        return dofs

    def measure(self, state: Array, members: int) -> Array:
        """[minimum or maximum or mass, member] on this rank. A member that is not finite has no finite mass."""
        mass = [self.weights @ member for member in state.T] if len(state) > members else self.weights @ state
        return np.array([state.min(axis=0, initial=np.inf), state.max(axis=0, initial=-np.inf), mass])

    def span(self, state: Array, members: int) -> Array | None:
        """[minimum or maximum, member] on this rank, if members reach beyond their degrees of freedom."""
        return None

    @property
    def as_q(self) -> Reading:
        return Reading(self.unknown, self.read)

    @property
    def as_drawn(self) -> Reading:
        """In a space whose degrees of freedom are where pictures sample it."""
        return self.as_q

    @property
    def as_saved(self) -> dict[str, Reading]:
        """The fields, by name, that hold a member bit for bit."""
        return {"member": self.as_q}

    def write_saved(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        self.write(state, member, parts[0])
