"""This rank's members, and statistics over everybody's."""

import math
from collections.abc import Callable

import numpy as np

from ..aliases import Array, Comm
from ..bounds import Interval
from ..checks import same_bits
from ..engines.engine import Engine
from ..engines.store import Reading, Store
from ..engines.watch import Watch
from ..parallel import Team, anywhere, gather, refuse
from .snapshot import Tally

_TINY = np.finfo(float).tiny


def measure_everywhere(store: Store, state: Array, members: int) -> Array:
    """[minimum or maximum or mass, member] over the whole mesh."""
    ranks = gather(store.unknown.comm, store.measure(state, members))
    if len(ranks) == 1:
        return ranks[0]
    return np.array([ranks[:, 0].min(axis=0), ranks[:, 1].max(axis=0), ranks[:, 2].sum(axis=0)])


def reached(store: Store, state: Array, ranges: Array, measures: Array) -> Array:
    """The members' ranges, widened to take in their present values."""
    span = store.span(state, ranges.shape[1])
    spans = measures[None, :2] if span is None else gather(store.unknown.comm, span)
    return np.array([np.fmin(ranges[0], spans[:, 0].min(axis=0)), np.fmax(ranges[1], spans[:, 1].max(axis=0))])


class Members:
    """Indices count from this group's first member, unless they are called `number`."""

    def __init__(self, store: Store, team: Team) -> None:
        self.store, self.team = store, team
        self.count = len(team.members)
        self.state = store.allocate(self.count)
        self.ranges = np.zeros((2, self.count))  # what each member must stay within
        self.first_mass = np.zeros((2, self.count))  # its mass when it was last set, and that of its magnitude
        self.measures = np.zeros((3, self.count))  # its present minimum, maximum and mass
        self.budget = np.zeros((2, self.count))  # the mass since then, through the boundary and from sources
        self.is_new = np.ones(self.count, dtype=bool)  # set by the user, and not yet limited
        self.shown = store.unknown.get().copy()

    def set(self, indices: Array, dofs: Array, check: Callable[[Array], None], bounds: Interval) -> None:
        comm = self.team.space
        finite = np.isfinite(dofs).all()
        refuse(comm, None if finite else "The initial data hold NaN or infinity. Give q finite values everywhere.")
        single = self.store.allocate(1)
        span = self.store.write(single, 0, dofs, bounds)
        magnitude = self.store.weights @ np.abs(dofs)
        ranks = gather(comm, [span.min(initial=np.inf), span.max(initial=-np.inf), magnitude])
        measures = measure_everywhere(self.store, single, 1)
        check(dofs)
        self.store.put(self.state, indices, self.store.take(single, np.zeros(len(indices), dtype=int)))
        self.ranges[:, indices] = [[ranks[:, 0].min()], [ranks[:, 1].max()]]
        self.first_mass[:, indices] = [measures[2], [ranks[:, 2].sum()]]
        self.measures[:, indices] = measures
        self.budget[:, indices], self.is_new[indices] = 0, True

    def admit(self, engine: Engine, parameters: Array, t: float) -> None:
        """Have the engine check and limit the members that the user has set."""
        new = np.flatnonzero(self.is_new)
        if len(new):
            watch = Watch(self.ranges[:, new], engine.keeps, False, parameters[:, new])
            self.store.put(self.state, new, engine.admit(self.store.take(self.state, new), watch, t))
            self.ranges[:, new] = watch.ranges
            self.is_new[:] = False
            self.show()

    def records(self) -> Array:
        """All that is known of each member beside its values. Checkpoints store these rows."""
        return np.vstack([self.ranges, self.first_mass, self.is_new, self.budget])

    def restore(self, state: Array, records: Array, keeps_range: bool) -> None:
        self.state[...], self.ranges, self.first_mass = state, records[0:2].copy(), records[2:4].copy()
        self.is_new, self.measures = records[4] != 0, measure_everywhere(self.store, state, self.count)
        # Format 1 has no budget, and no sources.
        self.budget = records[5:7].copy() if len(records) > 5 else np.outer([1, 0], self.measures[2] - records[2])
        if not keeps_range:  # a file may hold ranges of the degrees of freedom alone
            self.ranges = np.where(self.is_new, self.ranges, reached(self.store, state, self.ranges, self.measures))
        self.show()

    def show(self) -> None:
        self.shown = self.store.read(self.state, 0)
        self.store.unknown.show(self.shown)

    def take_edit(self) -> Array | None:
        """What the user has put in q, if that is not the first member already. No other stepper will see the edit."""
        unknown, comm = self.store.unknown, self.team.space
        if not anywhere(comm, unknown.is_edited()):
            return None
        dofs = unknown.get().copy()
        if anywhere(comm, not same_bits(dofs, self.shown)):
            return dofs
        unknown.show(self.shown)
        return None

    def tally(self, has_budget: bool) -> Tally:
        """The worst over these members as they are now."""
        (low, high, mass), (first, magnitude), (through, sourced) = self.measures, self.first_mass, self.budget
        with np.errstate(invalid="ignore"):
            change, size = mass - first, np.maximum(np.abs(mass), _TINY)
            largest = np.maximum(np.maximum(size, magnitude), np.maximum(np.abs(through), np.abs(sourced)))
            drift, error = change / np.where(magnitude > 0, magnitude, size), (change - (through + sourced)) / largest
            worst = np.array([-low, high, np.abs(drift), np.abs(error)]).max(axis=1).tolist()
        if not math.isfinite(sum(worst)):
            is_lost = not np.isfinite(self.measures).all()
            worst = [math.inf if is_lost or math.isnan(each) else each for each in worst]
        return Tally(-worst[0], worst[1], worst[2], mass_error=worst[3] if has_budget else 0.0)

    def values(self) -> Array:
        unknown, values = self.store.unknown, np.empty((len(self.shown), self.count))
        values[:, 0] = unknown.get() if unknown.is_edited() else self.shown
        for index in range(1, self.count):
            values[:, index] = self.store.read(self.state, index)
        return values.reshape(*unknown.shape, self.count)

    def fetch(self, number: int, reading: Reading, state: Array | None = None) -> Array:
        """Any member, on every group, from the present state or another."""
        team, (unknown, read), state = self.team, reading, self.state if state is None else state
        if team.across.size == 1:
            return read(state, number)
        mine = number in team.members
        common = unknown.to_common(read(state, number - team.members.start)) if mine else None
        return unknown.from_common(team.across.bcast(common, root=team.group_of(number)))

    def reduce(self, join: np.ufunc, reading: Reading) -> Array:
        unknown, read = reading
        total = read(self.state, 0)
        for index in range(1, self.count):
            total = join(total, read(self.state, index))
        if self.team.across.size == 1:
            return total
        return unknown.from_common(_across(self.team.across, join, unknown.to_common(total)))

    def mean(self, reading: Reading) -> Array:
        return self.reduce(np.add, reading) / self.team.count

    def variance(self, reading: Reading, mean: Array) -> Array:
        if reading.unknown.is_nodal:
            return self.mean(Reading(reading.unknown, lambda state, index: (reading.read(state, index) - mean) ** 2))
        squares = ((self.fetch(number, reading) - mean) ** 2 for number in range(self.team.count))
        return sum(squares, np.zeros_like(mean)) / self.team.count  # squares cannot travel as a Function does


def _across(comm: Comm, join: np.ufunc, values: Array) -> Array:
    from mpi4py import MPI

    result = np.empty(values.shape)
    operations: dict[np.ufunc, MPI.Op] = {np.add: MPI.SUM, np.minimum: MPI.MIN, np.maximum: MPI.MAX}
    comm.Allreduce(np.ascontiguousarray(values), result, operations[join])
    return result
