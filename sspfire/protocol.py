"""What the stepper needs from an equation: its unknown, and an engine that runs Euler-Maruyama stages."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .checks import Array

Property = Literal["range", "positivity"] | None
Terms = Sequence[tuple[float, Array]]

# What counts as rounding, relative to a member's largest magnitude. A stage gets more room than a step's range,
# because a needless retry is the only price of a false alarm there.
RANGE_ROUNDING = 16 * np.finfo(float).eps
STAGE_ROUNDING = 4 * RANGE_ROUNDING


class Unknown(ABC):
    """The user's q. Everything else sees it as a flat array of this rank's degrees of freedom."""

    comm: Any
    shape: tuple[int, ...]
    is_nodal = True  # whether its degrees of freedom are point values, which mean the same on every copy of a mesh

    @abstractmethod
    def get(self) -> Array: ...

    @abstractmethod
    def set(self, dofs: Array) -> None: ...

    def show(self, dofs: Array) -> None:
        """Set q, as a stepper's doing and not the user's."""
        self.set(dofs)

    def is_edited(self) -> bool:
        """Whether q differs, on this rank, from what any stepper last showed in it."""
        return False

    @abstractmethod
    def wrap(self, dofs: Array) -> Any:
        """A new object of the user's kind."""

    @abstractmethod
    def unwrap(self, value: Any) -> Array: ...

    @abstractmethod
    def place(self, dof: int) -> str:
        """Where a degree of freedom is, in words. Collective."""

    def free_garbage(self) -> None:  # noqa: B027 - only PETSc has any
        """Free what outputs have dropped. Collective."""

    def to_common(self, dofs: Array) -> Array:
        """In an order that every group of an Ensemble shares, however it divided the mesh."""
        return dofs

    def from_common(self, common: Array) -> Array:
        return common


@dataclass(frozen=True)
class StageCondition:
    """When one EM stage is proved to keep its property: limits @ (dt, largest dS) <= 1."""

    keeps: Property
    limits: Array
    remark: str  # why the property is no stronger, if it is not the range
    evolves: bool = False  # the flow changes by itself, so the limits hold for the present only


class Watch:
    """What an engine knows and finds about the bounds of each member during one step."""

    def __init__(self, ranges: Array, keeps: Property, locally: bool, dt: float = 0.0) -> None:
        self.ranges = ranges.copy()  # [low or high, member]: the data so far, inflow included
        self.keeps, self.dt = keeps, dt
        self.locally = locally  # whether stages are to check their local maximum principle
        self.excess = np.zeros(ranges.shape[1])  # the worst breach of it on this rank
        self.dof = np.zeros(ranges.shape[1], dtype=int)
        self.growth = np.full(ranges.shape, np.inf)  # how far each end of the range can move outward in this step
        self._largest_change = np.zeros(ranges.shape[1])

    def admit(self, keeps: Property, inflow: tuple[float, float]) -> None:
        """Take in the data of a stage."""
        if self.keeps == "range" or keeps is None:
            self.keeps = keeps
        np.minimum(self.ranges[0], inflow[0], out=self.ranges[0])
        np.maximum(self.ranges[1], inflow[1], out=self.ranges[1])

    @property
    def samples(self) -> Array:
        """[sample, member]: values from the low to the high end of each range."""
        low, high = self.ranges
        return np.array([low, low + 0.382 * (high - low), high])

    def admit_divergence(self, changes: Array) -> None:
        """Take in the [least or greatest, sample, member] that one plain step would add to uniform `samples`."""
        largest = np.abs(changes).max(axis=(0, 1))
        compounding = 2 * np.exp(np.minimum(largest / np.maximum(self.scale, np.finfo(float).tiny), 100))
        self.growth = np.fmax(self.growth, compounding * [-changes[0, 0], changes[1, -1]])
        self._largest_change = np.fmax(self._largest_change, compounding * largest)

    @property
    def scale(self) -> Array:
        return np.abs(self.ranges).max(axis=0)

    @property
    def stage_tolerance(self) -> Array:
        return STAGE_ROUNDING * self.scale + self._largest_change

    @property
    def reachable(self) -> Array:
        """Where the exact solution stays in this step. It tends to the range as the divergence vanishes."""
        return self._widened(self.growth)

    @property
    def allowed(self) -> Array:
        """Wider than `reachable`, since the divergence acts again on traces that are limited to that."""
        return self._widened(2 * self.growth if self.locally else np.full(self.growth.shape, np.inf))

    def _widened(self, growth: Array) -> Array:
        if self.keeps == "range":
            return self.ranges
        widened = self.ranges + growth * [[-1], [1]]
        if self.keeps == "positivity":
            is_positive = self.ranges[0] >= -RANGE_ROUNDING * self.scale
            widened[0, is_positive] = np.maximum(widened[0, is_positive], 0)
        return widened


class Engine(ABC):
    """Runs stages on a state, which is an array that holds some members. By default it is [value, member]."""

    unknown: Unknown
    modes: int
    size: int  # values that a state holds for a member
    work = 0  # further values a member that a stage needs
    description: str  # how stages run, and why
    keeps: Property = None  # what the equation itself keeps
    is_limited = True  # whether short enough stages keep it too
    is_open = False  # whether mass may come and go
    weights: Array  # mass = weights @ dofs

    def allocate(self, members: int) -> Array:
        return np.zeros((self.size, members))

    def take(self, state: Array, members: Array) -> Array:
        return state[:, members]

    def put(self, state: Array, members: Array, values: Array) -> None:
        state[:, members] = values

    def read(self, state: Array, member: int) -> Array:
        return state[:, member].copy()

    def write(self, state: Array, member: int, dofs: Array) -> Array:
        """Returns values that span the member's range on this rank."""
        state[:, member] = dofs
        return dofs

    def admit(self, state: Array, watch: Watch, t: float) -> Array:
        """Check new members, and return them as stages may take them."""
        return state

    def refresh(self, t: float) -> bool:
        """Take up the user's changes to the equation's data, and say whether there were any."""
        return False

    def set_time(self, t: float) -> None:  # noqa: B027 - for engines whose equation has a time
        """Set the user's `time`."""

    def begin(self, dS: Array, watch: Watch) -> None:
        """Start a step with the increments dS[member, mode]."""
        self.dS, self.watch = dS, watch

    @abstractmethod
    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        """out = combine(EM(source, dt, noise * dS), terms)."""

    def combine(self, out: Array, source: Array, terms: Terms) -> None:
        """out = source + sum of weight * (term - source). `out` may be one of the terms."""
        out[...] = source + sum(weight * (term - source) for weight, term in terms)

    def limit(self, state: Array, t: float) -> None:  # noqa: B027 - most engines have nothing to do
        """Finish a stage value, in place."""

    def measure(self, state: Array, members: int) -> Array:
        """[minimum or maximum or mass, member] on this rank. A member that is not finite has no finite mass."""
        mass = [self.weights @ member for member in state.T] if len(state) > members else self.weights @ state
        return np.array([state.min(axis=0, initial=np.inf), state.max(axis=0, initial=-np.inf), mass])

    def span(self, state: Array, members: int) -> Array | None:
        """[minimum or maximum, member] on this rank, if members reach beyond their degrees of freedom."""
        return None

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        return StageCondition(None, np.empty((0, 2)), "nothing is known of this equation's stage beforehand")

    @abstractmethod
    def identity(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Settings, and named samples of the equation, that tell it from another whatever the ranks."""

    def exact_parts(self) -> dict[str, Unknown]:
        """The fields, by name, that hold a member bit for bit."""
        return {"member": self.unknown}

    def read_exact(self, state: Array, member: int) -> list[Array]:
        return [self.read(state, member)]

    def write_exact(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        self.write(state, member, parts[0])

    def drawable(self) -> tuple[Unknown, Callable[[Array, int], Array]]:
        """A space whose degrees of freedom are where pictures sample it, and how to read a member in it."""
        return self.unknown, self.read


class Equation(ABC):
    calculus: str | None
    _comm: Any
    _derived: Any = None  # if a member has further fields worth drawing, a method that gives them by name

    @abstractmethod
    def _engine(self, members: int) -> Engine:
        """`members` is the number on this rank. Nothing of that size may be allocated yet."""
