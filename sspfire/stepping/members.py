"""This rank's members, and statistics over everybody's."""

import functools
import math

import numpy as np

from ..aliases import Array, Comm
from ..arrays import same_bits
from ..bounds import Interval, Keeps
from ..engines.engine import Engine
from ..engines.passage import Passage
from ..engines.step import Batch
from ..engines.store import MemberView
from ..parallel import Communicators, anywhere, gather, overall
from ..scheme.budget import Budget
from .snapshot import Extremes, MemberRecords

_TINY = np.finfo(float).tiny


class Members:
    """The members of this group of ranks. Indices count from its first member, unless they are called `number`."""

    def __init__(self, engine: Engine, team: Communicators) -> None:
        self._engine = engine
        self.store = engine.store
        self.team = team
        self.count = len(team.members)
        self.state = self.store.allocate(self.count)
        shape = len(self.store.variables), self.count
        ranges, masses = np.zeros((2, 2, *shape))
        budget = np.zeros((len(Budget), *shape))
        self.records = MemberRecords(ranges, masses[0], masses[1], budget, np.ones(self.count, dtype=bool))
        self.measures = np.zeros((4, *shape))  # of the present state, as a Store gives them
        self.passage = Passage(self.store)  # what they have passed through, for each Exposure
        self.shown = self.store.unknown.get().copy()

    def set(self, indices: Array, dofs: Array, bounds: list[Interval], t: float) -> None:
        store = self.store
        single = store.allocate(1)
        span = overall(gather(self.team.space, store.write(single, 0, dofs, bounds)))
        magnitude = gather(self.team.space, store.magnitudes(dofs, t))
        store.put(self.state, indices, store.take(single, np.zeros(len(indices), dtype=int)))
        self.measures[..., indices] = measures = store.measure(single, 1, t)
        new = np.array(span)[..., None], measures[2], magnitude.sum(axis=0)[:, None], 0, True  # as in MemberRecords
        records = self.records._replace(budget=self.records.budget[: len(Budget)])  # Sections go on counting.
        for record, values in zip(records, new, strict=True):
            record[..., indices] = values

    def at_rest(self, state: Array, ranges: Array, parameters: Array, t: float) -> Batch:
        return Batch(state, ranges, parameters, t, np.zeros((ranges.shape[2], self._engine.modes)))

    def accept_new(self, parameters: Array, t: float) -> None:
        """Have the engine check and limit the members that the user has set."""
        if len(new := self.records.is_new.nonzero()[0]):
            batch = self.at_rest(self.store.take(self.state, new), self.records.ranges[..., new], parameters[:, new], t)
            self.records.ranges[..., new] = self._engine.accept(batch)
            self.store.put(self.state, new, batch.state)
            self.records.is_new[:] = False
            self.show()

    def restore(self, state: Array, records: MemberRecords, t: float) -> None:
        self.state[...] = state
        self.records = records.copy()
        self.measures = self.store.measure(state, self.count, t)
        widens = np.not_equal(self._engine.keeps, Keeps.RANGE)[:, None]
        if widens.any():  # a file may hold ranges of the degrees of freedom alone
            reached = self.store.reached(state, records.ranges, self.measures)
            np.copyto(self.records.ranges, reached, where=widens & ~records.is_new)
        self.show()

    def show(self) -> None:
        """Put the first member in the user's q."""
        self.shown = self.store.read(self.state, 0)
        self.store.unknown.show(self.shown)

    def take_edit(self) -> Array | None:
        """Return what the user has put in q, or None if that is the first member already.

        No other stepper will see the edit.
        """
        comm = self.team.space
        if not anywhere(comm, self.store.unknown.is_edited()):
            return None
        dofs = self.store.unknown.get().copy()
        if anywhere(comm, not same_bits(dofs, self.shown)):
            return dofs
        self.store.unknown.show(self.shown)
        return None

    @np.errstate(invalid="ignore")
    def extremes(self, kept: list[Interval], measures: Array, budgets: Array) -> tuple[Extremes, ...]:
        """Return each variable's extremes over the members' measures and budgets at each [step, ...]."""
        table = np.empty((4, len(measures), *measures.shape[2:]))
        mass, through, sourced = measures[:, 2], budgets[:, Budget.BOUNDARY], budgets[:, Budget.SOURCES]
        magnitude = self.records.first_magnitude
        change = mass - self.records.first_mass
        size = np.maximum(measures[:, 3], _TINY)  # not the mass itself, which may be rounding where q has both signs
        largest = np.maximum(np.maximum(size, magnitude), np.maximum(np.abs(through), np.abs(sourced)))
        # Rounding in a steady river grows with all that flows through it, although the net inflow stays small.
        largest = np.fmax(largest, budgets[:, Budget.INFLOW])
        table[0], table[1] = -measures[:, 0], measures[:, 1]
        table[2] = np.abs(change) / np.where(magnitude > 0, magnitude, size)
        table[3] = np.abs(change - (through + sourced)) / largest
        found = []
        for worst, interval in zip(np.maximum.reduce(table, axis=(1, 3)).T.tolist(), kept, strict=True):
            if not math.isfinite(sum(worst)):
                is_lost = not np.isfinite(measures).all()
                worst = [math.inf if is_lost or math.isnan(each) else each for each in worst]
            found.append(Extremes(-worst[0], worst[1], worst[2], worst[3] if self._engine.is_law else 0.0, *interval))
        return tuple(found)

    def values(self) -> Array:
        values = np.empty((len(self.shown), self.count))
        values[:, 0] = self.store.unknown.get() if self.store.unknown.is_edited() else self.shown
        for index in range(1, self.count):
            values[:, index] = self.store.read(self.state, index)
        return values.reshape(*self.store.unknown.shape, self.count)

    def fetch(self, number: int, reading: MemberView, state: Array | None = None) -> Array:
        """Return any member on every group, from the present state or from another."""
        unknown, read = reading
        state = self.state if state is None else state
        if self.team.across.size == 1:
            return read(state, number)
        mine = number in self.team.members
        common = unknown.to_common(read(state, number - self.team.members.start)) if mine else None
        return unknown.from_common(self.team.across.bcast(common, root=self.team.group_of(number)))

    def reduce(self, join: np.ufunc, reading: MemberView) -> Array:
        unknown, read = reading
        total = functools.reduce(join, (read(self.state, index) for index in range(self.count)))
        if self.team.across.size == 1:
            return total
        return unknown.from_common(_across(self.team.across, join, unknown.to_common(total)))

    def mean(self, reading: MemberView) -> Array:
        return self.reduce(np.add, reading) / self.team.count

    def variance(self, reading: MemberView, mean: Array) -> Array:
        if reading.unknown.is_nodal:
            return self.mean(MemberView(reading.unknown, lambda state, index: (reading.read(state, index) - mean) ** 2))
        squares = ((self.fetch(number, reading) - mean) ** 2 for number in range(self.team.count))
        return sum(squares, np.zeros_like(mean)) / self.team.count  # squares cannot travel as a Function does


def _across(comm: Comm, join: np.ufunc, values: Array) -> Array:
    from mpi4py import MPI

    result = np.empty(values.shape)
    operations: dict[np.ufunc, MPI.Op] = {np.add: MPI.SUM, np.minimum: MPI.MIN, np.maximum: MPI.MAX}
    comm.Allreduce(np.ascontiguousarray(values), result, operations[join])
    return result
