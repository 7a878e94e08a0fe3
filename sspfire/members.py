"""This rank's members, and statistics over everybody's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .checks import Array, same_bits
from .parallel import Team, anywhere, gather, refuse
from .protocol import Engine, Unknown, Watch

Reader = Callable[[Array, int], Array]


def measure_everywhere(engine: Engine, state: Array, members: int) -> Array:
    """[minimum or maximum or mass, member] over the whole mesh."""
    ranks = gather(engine.unknown.comm, engine.measure(state, members))
    if len(ranks) == 1:
        return ranks[0]
    return np.array([ranks[:, 0].min(axis=0), ranks[:, 1].max(axis=0), ranks[:, 2].sum(axis=0)])


def reached(engine: Engine, state: Array, ranges: Array, measures: Array) -> Array:
    """The members' ranges, widened to take in their present values."""
    span = engine.span(state, ranges.shape[1])
    spans = measures[None, :2] if span is None else gather(engine.unknown.comm, span)
    return np.array([np.fmin(ranges[0], spans[:, 0].min(axis=0)), np.fmax(ranges[1], spans[:, 1].max(axis=0))])


class Members:
    """Indices count from this group's first member, unless they are called `number`."""

    def __init__(self, engine: Engine, team: Team) -> None:
        self.engine, self.team = engine, team
        self.count = len(team.members)
        self.state = engine.allocate(self.count)
        self.ranges = np.zeros((2, self.count))  # what each member must stay within
        self.first_mass = np.zeros((2, self.count))  # its mass when it was last set, and that of its magnitude
        self.measures = np.zeros((3, self.count))  # its present minimum, maximum and mass
        self.is_new = np.ones(self.count, dtype=bool)  # set by the user, and not yet limited
        self.shown = engine.unknown.get().copy()

    def set(self, indices: Array, dofs: Array, check_range: Callable[[float, float], None]) -> None:
        comm = self.team.space
        finite = np.isfinite(dofs).all()
        refuse(comm, None if finite else "The initial data hold NaN or infinity. Give q finite values everywhere.")
        single = self.engine.allocate(1)
        span = self.engine.write(single, 0, dofs)
        magnitude = self.engine.weights @ np.abs(dofs)
        ranks = gather(comm, [span.min(initial=np.inf), span.max(initial=-np.inf), magnitude])
        measures = measure_everywhere(self.engine, single, 1)
        check_range(measures[0, 0], measures[1, 0])
        self.engine.put(self.state, indices, self.engine.take(single, np.zeros(len(indices), dtype=int)))
        self.ranges[:, indices] = [[ranks[:, 0].min()], [ranks[:, 1].max()]]
        self.first_mass[:, indices] = [measures[2], [ranks[:, 2].sum()]]
        self.measures[:, indices] = measures
        self.is_new[indices] = True

    def admit(self, t: float) -> None:
        """Have the engine check and limit the members that the user has set."""
        new = np.flatnonzero(self.is_new)
        if len(new):
            watch = Watch(self.ranges[:, new], self.engine.keeps, locally=False)
            self.engine.put(self.state, new, self.engine.admit(self.engine.take(self.state, new), watch, t))
            self.ranges[:, new] = watch.ranges
            self.is_new[:] = False
            self.show()

    def records(self) -> Array:
        """All that is known of each member beside its values. Checkpoints store these rows."""
        return np.vstack([self.ranges, self.first_mass, self.is_new])

    def restore(self, state: Array, records: Array) -> None:
        self.state, self.ranges, self.first_mass = state, records[0:2].copy(), records[2:4].copy()
        self.is_new, self.measures = records[4] != 0, measure_everywhere(self.engine, state, self.count)
        if self.engine.keeps != "range":  # a file may hold ranges of the degrees of freedom alone
            self.ranges = np.where(self.is_new, self.ranges, reached(self.engine, state, self.ranges, self.measures))
        self.show()

    def show(self) -> None:
        self.shown = self.engine.read(self.state, 0)
        self.engine.unknown.show(self.shown)

    def take_edit(self) -> Array | None:
        """What the user has put in q, if that is not the first member already. No other stepper will see the edit."""
        unknown, comm = self.engine.unknown, self.team.space
        if not anywhere(comm, unknown.is_edited()):
            return None
        dofs = unknown.get().copy()
        if anywhere(comm, not same_bits(dofs, self.shown)):
            return dofs
        unknown.show(self.shown)
        return None

    def mass_drift(self) -> float:
        mass, (first, magnitude) = self.measures[2], self.first_mass
        scale = np.where(magnitude > 0, magnitude, np.maximum(np.abs(mass), np.finfo(float).tiny))
        return float((np.abs(mass - first) / scale).max())

    def fetch(self, number: int, unknown: Unknown, read: Reader) -> Array:
        """Any member, on every group."""
        team = self.team
        if team.across.size == 1:
            return read(self.state, number)
        mine = number in team.members
        common = unknown.to_common(read(self.state, number - team.members.start)) if mine else None
        return unknown.from_common(team.across.bcast(common, root=team.group_of(number)))

    def reduce(self, join: Any, unknown: Unknown, read: Reader) -> Array:
        """Fold a NumPy ufunc over all members."""
        total = read(self.state, 0)
        for index in range(1, self.count):
            total = join(total, read(self.state, index))
        if self.team.across.size == 1:
            return total
        return unknown.from_common(_across(self.team.across, join, unknown.to_common(total)))

    def mean(self, unknown: Unknown, read: Reader) -> Array:
        return self.reduce(np.add, unknown, read) / self.team.count

    def variance(self, unknown: Unknown, read: Reader, mean: Array) -> Array:
        if unknown.is_nodal:
            return self.mean(unknown, lambda state, index: (read(state, index) - mean) ** 2)
        squares = ((self.fetch(number, unknown, read) - mean) ** 2 for number in range(self.team.count))
        return sum(squares, np.zeros_like(mean)) / self.team.count  # squares cannot travel as a Function does


def _across(comm: Any, join: Any, values: Array) -> Array:
    from mpi4py import MPI

    result = np.empty(values.shape)
    operation = {np.add: MPI.SUM, np.minimum: MPI.MIN, np.maximum: MPI.MAX}[join]
    comm.Allreduce(np.ascontiguousarray(values), result, operation)
    return result
