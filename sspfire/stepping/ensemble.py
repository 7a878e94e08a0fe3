"""Work on all members together, wherever they are: gauges, statistics, and copies for resampling."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..aliases import Array, Member, Numbers
from ..checks import checked_depths, finite_number, finite_points, part_index
from ..engines.engine import Engine, flow_field
from ..engines.observing import ObservationOperator
from ..engines.store import MemberView, Store
from ..parallel import Communicators, RowExchange, together
from ..unknown import Unknown
from .members import Members
from .snapshot import MemberRecords, Snapshot

_REMEMBERED = 32  # sets of points


class ObservationOperators:
    """Reads the members at points, and remembers where the latest points lie."""

    def __init__(self, engine: Engine, members: Members) -> None:
        self._engine = engine
        self._members = members
        self._known: dict[object, ObservationOperator] = {}

    def at(self, points: Numbers, of: str | int | None = None) -> ObservationOperator:
        world = self._members.team.world
        with together(world):
            array = finite_points("points", points)
        key = of, array.shape, array.tobytes()
        if world.size > 1 and len(set(world.allgather(key))) > 1:
            raise ValueError("The ranks have different points. Give every rank all of them, in the same order.")
        with together(world):
            gauge = self._known.pop(key, None) or self._made(array, of)
        self._known[key] = gauge
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return gauge

    def with_heights(self, points: Numbers, depth: Numbers, t: float) -> Array:
        """Return the mesh's coordinates of the places at a depth under some horizontal points, at the time t."""
        with together(self._members.team.world):
            array = np.atleast_1d(finite_points("points", points))
            depths = checked_depths(depth, len(array) if array.ndim > 1 else np.size(depth))
            return self._engine.store.with_heights(array, depths, t)

    def read(self, gauge: ObservationOperator) -> Array:
        """Return all members' values at a gauge's points, as [point, ..., member] on every rank."""
        with together(self._members.team.world):
            mine = gauge.read(self._members.state, self._members.count)
        values = np.empty((gauge.count, *mine.shape[1:]))
        for indices, part in self._members.team.space.allgather((gauge.mine, mine)):
            values[indices] = part
        return self._members.team.joined(values)

    def is_of_flow(self, of: object) -> bool:
        """Return whether `of` names a field that is derived from q, and not one of its parts."""
        store = self._engine.store
        return (bool(flow_field(of)) or of in store.constraints) and of not in store.unknown.part_sizes

    def _made(self, points: Array, of: str | int | None) -> ObservationOperator:
        constraints = self._engine.store.constraints
        if self.is_of_flow(of) and of in constraints:
            return self._engine.constraint_gauge(points, constraints.index(of))
        if self.is_of_flow(of):
            return self._engine.flow_gauge(points, str(of))
        if of is None:
            return self._engine.gauge(points)
        sizes = self._engine.store.unknown.part_sizes
        derived = ", ".join(f'"{each}"' for each in constraints or ("level", "velocity", "streamfunction"))
        part = part_index(list(sizes), of, f"of, unless it is {derived} or a function,")
        whole, ends = self._engine.gauge(points), np.cumsum([0, *sizes.values()])

        def read(state: Array, members: int) -> Array:
            return whole.read(state, members).reshape(len(whole.mine), ends[-1], members)[
                :, ends[part] : ends[part + 1]
            ]

        return whole._replace(read=read)

    def dry(self, gauge: ObservationOperator, t: float) -> Array:
        """Return on every rank whether each of a gauge's points is dry at the time t."""
        is_dry = np.zeros(gauge.count, dtype=bool)
        if gauge.is_dry:
            is_dry[np.concatenate(self._members.team.space.allgather(gauge.mine[gauge.is_dry(t)]))] = True
        return is_dry


class Transposition:
    """Brings all members of a site to one rank, and back."""

    def __init__(self, team: Communicators, unknown: Unknown, dofs: Array) -> None:
        """Plan the exchange. Each site is one of the `dofs` of `unknown`, which must be point values."""
        self._team = team
        self._across = team.across
        if team.across.size == 1:
            return
        # Groups may have divided the mesh differently, so all take the first one's numbers.
        size = len(unknown.get())
        own = sum(team.space.allgather(size)[: team.space.rank]) + np.arange(size, dtype=float)
        numbers = unknown.from_common(team.across.bcast(unknown.to_common(own))).astype(int)[dofs]
        self._delivery = RowExchange(team.space, numbers % team.space.size)
        self._order = np.argsort(self._delivery.forth(numbers), kind="stable")

    def share_of(self, values: Array) -> Array:
        """Return the rows of values[site, ...] for the sites that `forth` gives this rank."""
        return values if self._across.size == 1 else self._shares(values)[self._across.rank]

    def forth(self, values: Array) -> Array:
        """Turn values[site, ..., this group's member] into all members at this rank's share of the sites."""
        if self._across.size > 1:
            values = np.concatenate(self._across.alltoall(self._shares(values)), axis=-1)
        # Sums and BLAS round by the order in memory, which the engine chooses by this rank's cells and members.
        return np.ascontiguousarray(values)

    def back(self, values: Array) -> Array:
        if self._across.size == 1:
            return values
        groups = map(self._team.members_of, range(self._across.size))
        return self._home(self._across.alltoall([values[..., each.start : each.stop] for each in groups]))

    def back_to_all(self, values: Array) -> Array:
        """Undo `share_of`, so that every group has all of its sites again."""
        return values if self._across.size == 1 else self._home(self._across.allgather(values))

    def _shares(self, values: Array) -> list[Array]:
        return np.array_split(self._delivery.forth(values)[self._order], self._across.size)

    def _home(self, shares: list[Array]) -> Array:
        rows = np.concatenate(shares)
        return self._delivery.back(rows[np.argsort(self._order)])


def quantile(members: Members, reading: MemberView, state: Array, p: float, method: Any = "linear") -> Member:
    if not 0 <= finite_number("p", p) <= 1:
        raise ValueError(f"p must be a share from 0 to 1, not {p!r}. For a percentage, divide it by 100.")
    unknown, read = reading
    values = np.stack([read(state, index) for index in range(members.count)], axis=-1)
    transposition = Transposition(members.team, unknown, np.arange(len(values)))
    return unknown.wrap(
        transposition.back_to_all(np.quantile(transposition.forth(values), float(p), axis=1, method=method))
    )


def probability(members: Members, above: float | None, below: float | None) -> Member:
    if above is None and below is None:
        raise ValueError("probability needs a threshold: give above=, below=, or both.")
    low = -math.inf if above is None else finite_number("above", above)
    high = math.inf if below is None else finite_number("below", below)
    if low >= high:
        raise ValueError(f"No value is both above {low:g} and below {high:g}. Swap them, or add two probabilities.")
    unknown, read = point_values(members)
    is_between = MemberView(unknown, lambda state, index: 1.0 * ((low < (q := read(state, index))) & (q < high)))
    return unknown.wrap(members.mean(is_between))


def point_values(members: Members) -> MemberView:
    return members.store.as_q if members.store.unknown.is_nodal else members.store.as_drawn


def copied(snapshot: Snapshot, parents: Array, store: Store, team: Communicators) -> Snapshot:
    """Return a snapshot in which member k is a copy of parents[k], with its records, parameters and noise."""
    mine = parents[team.members.start : team.members.stop]

    def of_parents(given: Array) -> Array:
        state = store.take(given, np.where(np.isin(mine, team.members), mine - team.members.start, 0))
        for number, parts in _visitors(given, parents, store, team).items() if team.across.size > 1 else ():
            for index in np.flatnonzero(mine == number):
                store.write_saved(state, int(index), parts)
        return state

    state, companions = (
        of_parents(snapshot.state),
        {name: of_parents(each) for name, each in snapshot.companions.items()},
    )
    records = MemberRecords(*(team.joined(each)[..., mine] for each in snapshot.records))
    memory = None if snapshot.noise_memory is None else team.joined(snapshot.noise_memory.T).T[mine]
    parameters = snapshot.parameters[:, parents]
    return replace(
        snapshot, state=state, records=records, parameters=parameters, companions=companions, noise_memory=memory
    )


def _visitors(state: Array, parents: Array, store: Store, team: Communicators) -> dict[int, list[Array]]:
    """Return the saved fields of the parents that this group needs from others, by number."""
    readings = store.as_saved.values()
    groups = range(team.across.size)
    wanted = [{int(parents[k]) for k in team.members_of(group)} - set(team.members_of(group)) for group in groups]
    sent = {k: index for index, k in enumerate(team.members) if any(k in numbers for numbers in wanted)}
    packed = {k: [unknown.to_common(read(state, index)) for unknown, read in readings] for k, index in sent.items()}
    arrived = team.across.alltoall([{k: packed[k] for k in sorted(numbers & set(packed))} for numbers in wanted])
    parts = {number: zip(readings, parts, strict=True) for parcel in arrived for number, parts in parcel.items()}
    return {number: [reading.unknown.from_common(part) for reading, part in parts[number]] for number in parts}
