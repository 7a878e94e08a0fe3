"""How members are held: in a state, which is one array for some of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..aliases import Array, Member, Numbers
from ..bounds import EVERYTHING
from ..parallel import gather, overall
from ..scheme import passage
from ..scheme.passage import Exposed
from ..unknown import Unknown

# Gives values[block, owned cell, lane] from a state, and from its members' parameters[constant, member].
Formula = Callable[[Array, Array], Array]


class MemberView(NamedTuple):
    """A way to see members: `read(state, index)` gives the degrees of freedom of `unknown`."""

    unknown: Unknown
    read: Callable[[Array, int], Array]


class Store:
    """Makes, reads and measures states. By default one is [degree of freedom, member], of a single variable."""

    variables: Sequence[str] = ("q",)
    part_of: Sequence[int] = (0,)  # each variable's part of a mixed space
    dofs_of: Sequence[slice] = (slice(None),)  # each variable's degrees of freedom
    momenta: Sequence[int] = ()  # the variables that have neither a bound nor a budget, and need none
    constraints: Sequence[str] = ()  # the names of the functions of all variables that must stay positive
    repeated_parts: Sequence[str] = ()  # those of them that are just the variable of the same name

    deposit_name = "deposited"  # for the report

    def __init__(self, unknown: Unknown, weights: Array) -> None:
        self.formulas: dict[str, Formula] = {}  # those that an Exposure watches, by the names of its thresholds
        self.unknown = unknown
        self.weights = weights  # of each degree of freedom in its variable's mass
        self.as_q = MemberView(unknown, self.read)
        self.size = len(weights)  # values that a state holds for a member

    @property
    def massive(self) -> list[int]:
        """The variables other than momenta."""
        return [v for v in range(len(self.variables)) if v not in self.momenta]

    def weights_at(self, t: float) -> Array:
        return self.weights

    def magnitudes(self, dofs: Array, t: float) -> list[float]:
        """Return for each variable the mass of a member's absolute values on this rank."""
        weights = self.weights_at(t)
        return [float(weights[each] @ np.abs(dofs[each])) for each in self.dofs_of]

    def allocate(self, members: int) -> Array:
        return np.zeros((self.size, members))

    def take(self, state: Array, members: Array) -> Array:
        """Return a new state with copies of some members."""
        return state[:, members]

    def first(self, state: Array, members: int) -> Array:
        """Return a view of the state that holds its first members."""
        return state[:, :members]

    def put(self, state: Array, members: Array, values: Array) -> None:
        """Replace some of a state's members by those in `values`."""
        state[:, members] = values

    def read(self, state: Array, member: int) -> Array:
        return state[:, member].copy()

    def write(self, state: Array, member: int, dofs: Array, bounds: Numbers = (EVERYTHING,)) -> Array:
        """Set a member, and return its range on this rank as [low or high, variable].

        Values that a limiter may move count as lying within `bounds`.
        """
        state[:, member] = dofs
        return np.transpose(
            [(dofs[each].min(initial=np.inf), dofs[each].max(initial=-np.inf)) for each in self.dofs_of]
        )

    def measure(self, state: Array, members: int, t: float) -> Array:
        """Return the members' [minimum, maximum, mass or mass of the magnitude; variable; member] over all ranks.

        A member that is not finite has no finite mass.
        """
        return self.over_ranks(np.stack([_measures(state[dofs], self.weights[dofs]) for dofs in self.dofs_of], axis=1))

    def over_ranks(self, measures: Array) -> Array:
        """Join each rank's measures of its own cells."""
        ranks = gather(self.unknown.comm, measures)
        return ranks[0] if len(ranks) == 1 else np.array([*overall(ranks), *ranks[:, 2:].sum(axis=0)])

    def reached(self, state: Array, ranges: Array, measures: Array) -> Array:
        """Return the members' ranges, widened to take in their present values."""
        return np.array([np.fmin(ranges[0], measures[0]), np.fmax(ranges[1], measures[1])])

    def extend_passage(self, exposed: Exposed, old: Array, new: Array, times: Array) -> None:
        """Take in a span of time from one state to another. `times` is [start or length, member]."""
        members = times.shape[1]
        views = Exposed(exposed.above, *(self.means_in(self.first(each, members)) for each in exposed[1:]))
        old, new = (self.means_in(self.first(each, members)) for each in (old, new))
        passage.extend(views, old, new, *map(self.along_members, times))

    def append_passage(self, earlier: Exposed, later: Exposed, places: Array) -> None:
        """Append a later passage. `places` has each member's place in that one, or -1 if it takes no part."""
        members = np.flatnonzero(places >= 0)
        joined = Exposed(earlier.above, *(self.take(each, members) for each in earlier[1:]))
        passage.append(joined, Exposed(later.above, *(self.take(each, places[members]) for each in later[1:])))
        for state, values in zip(earlier[1:], joined[1:], strict=True):
            self.put(state, members, values)

    def along_members(self, values: Array) -> Array:
        """Shape a value for each member so that it broadcasts against `means_in` a state."""
        return values

    @property
    def as_drawn(self) -> MemberView:
        """A view of the members in a space whose degrees of freedom lie where pictures sample it."""
        return self.as_q

    @property
    def as_means(self) -> MemberView:
        """A view of the members with one value for each cell of a conservation law, and otherwise for each degree of
        freedom.
        """
        return self.as_q

    def means_in(self, state: Array) -> Array:
        """Return a view of the values in a state that `as_means` reads."""
        return state

    @property
    def as_saved(self) -> dict[str, MemberView]:
        """The fields, by name, that hold a member bit for bit."""
        return {"member": self.as_q}

    def write_saved(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        self.write(state, member, parts[0])

    def with_formula(self, name: str, state: Array, parameters: Array) -> Array:
        """Return a new state, whose `last_means` are one of the `formulas`."""
        raise NotImplementedError

    @property
    def last_means(self) -> MemberView:
        """A view of the last variable alone, with one value for each cell."""
        raise NotImplementedError

    # Layers and deposits

    def with_heights(self, points: Array, depths: Array, t: float) -> Array:
        """Return the mesh's coordinates of places at some depths under horizontal points, at the time t."""
        raise ValueError("A depth needs a conservation law in layers. Leave it out, or use read_flow(..., layers=10).")

    def depth_means(self, state: Array) -> Array:
        """Return a new state in which each cell's mean is that of its column of terrain-following layers."""
        raise NotImplementedError

    def deposited_masses(self, state: Array, members: int) -> Array:
        """Return what lies on the bed over all ranks, as [variable, member]."""
        return np.zeros((len(self.variables), members))

    @property
    def as_deposited(self) -> MemberView:
        raise ValueError(
            "This equation deposits nothing. Give read_flow a wind, or Transport settling= and deposit=True."
        )

    def on_bed(self, masses: Array) -> Member:
        """Return what `as_deposited` has read per unit area, on the flat mesh."""
        raise NotImplementedError

    # The constraints, each of which is given by its index. `parameters` are [constant, member].

    def least_constraints(self, state: Array, parameters: Array) -> Array:
        """Return the least value of each [constraint, member], over the degrees of freedom of all ranks."""
        return np.empty((0, parameters.shape[1]))

    def constraint_at(self, constraint: int, values: Array, parameters: Array) -> Array:
        """Return a constraint of values[variable, ..., member]."""
        raise NotImplementedError

    def constraint_as_state(self, constraint: int, state: Array, parameters: Array) -> Array:
        """Return a new state, whose `first_means` are a constraint of the members' means."""
        raise NotImplementedError

    def constraint_view(self, constraint: int, parameters: Array) -> MemberView:
        """Return a view of a constraint, at the points where `as_drawn` has its values."""
        raise NotImplementedError

    @property
    def first_means(self) -> MemberView:
        """A view of the first variable alone, with one value for each cell."""
        raise NotImplementedError

    def pull_back(self, state: Array, anchor: Array, parameters: Array, as_a_whole: bool = False) -> int:
        """Move a state towards an admissible `anchor` as far as the constraints need, cell by cell or member by member.

        Returns how many cells of this rank's members were moved.
        """
        return 0


def _measures(values: Array, weights: Array) -> Array:
    """Return the measures of one variable on this rank, from its values [degree of freedom, member]."""
    # A product for each member rounds alike wherever the member lies, but is slow for many small members.
    mass = [weights @ member for member in values.T] if len(values) > values.shape[1] else weights @ values
    extremes = values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
    return np.array([*extremes, mass, np.abs(weights) @ np.abs(values)])
