"""All that changes during a run. Resuming from a snapshot repeats the run from there, bit for bit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from operator import add
from typing import Any, NamedTuple

from ..aliases import Array, Json

_SAME_TIME = 1e-9  # as a fraction of a step
# What outputs have recorded, which a checkpoint keeps for them. Each has rows that start with their time and step.
Logs = dict[str, list[Array]]


@dataclass(frozen=True)
class Steps:
    """The steps to a time. Iterating gives each one's length, and for the last the time that it lands on."""

    dt: float
    count: int
    last_dt: float
    until: float

    def __iter__(self) -> Iterator[tuple[float, float | None]]:
        for left in reversed(range(self.count)):
            yield (self.dt, None) if left else (self.last_dt, self.until)


@dataclass(frozen=True)
class Clock:
    """The time, as a count of steps."""

    dt: float
    step: int = 0
    origin: tuple[float, int] = (0.0, 0)  # a time and its step, to count from without adding up errors

    @property
    def t(self) -> float:
        return self.time_of(self.step)

    def time_of(self, step: int) -> float:
        return self.origin[0] + (step - self.origin[1]) * self.dt

    def ticked(self, landing: float | None) -> "Clock":
        """Return the clock after one more step, which ends at `landing` if that is given."""
        later = Clock(self.dt, self.step + 1, self.origin)
        return later if landing is None or landing == later.t else replace(later, origin=(landing, later.step))

    def steps_to(self, until: float) -> "Steps | None":
        """Return the steps that lead to a time, or None if that time has passed."""
        slack = _SAME_TIME + 4 * math.ulp(until) / self.dt
        whole_way = (until - self.origin[0]) / self.dt  # from the origin, so that a restart finds the same bits
        taken = self.step - self.origin[1]
        if whole_way - taken < -slack:
            return None
        steps = math.ceil(whole_way - slack)
        last = self.dt if steps - whole_way <= slack else (whole_way - steps + 1) * self.dt
        return Steps(self.dt, steps - taken, last, until)

    def with_dt(self, dt: float) -> "Clock":
        return self if dt == self.dt else Clock(dt, self.step, (self.t, self.step))


class Extremes(NamedTuple):
    """The worst of one variable, over some steps and members."""

    minimum: float
    maximum: float
    mass_drift: float
    mass_error: float
    kept_low: float  # with kept_high, the least interval that holds the data and all that steps have kept
    kept_high: float

    def joined(self, other: "Extremes") -> "Extremes":
        return Extremes(*(join(a, b) for join, a, b in zip((min, max, max, max, min, max), self, other, strict=True)))


class Counts(NamedTuple):
    """The counts of what has happened in the steps of single members."""

    retries: int = 0
    violations: int = 0
    further_substeps: float = 0.0  # beyond one for each, as means over the cells
    local_steps: int = 0  # the steps that went cell by cell
    unproved_steps: int = 0
    limited_fluxes: float = 0.0  # over the stages and the faces of all cells


class RunStatistics(NamedTuple):
    """The extremes and the counts over all steps and all members. Checkpoints store the fields of both by name."""

    extremes: tuple[Extremes, ...] = ()  # by variable
    counts: Counts = Counts()
    least: tuple[float, ...] = ()  # the least value of each constraint

    def joined(self, other: "RunStatistics", join_counts: Callable[[Any, Any], Any] = add) -> "RunStatistics":
        """Return the statistics with those of other steps or members.

        Two passes through the same steps join their counts by max.
        """
        extremes = tuple(map(Extremes.joined, self.extremes, other.extremes)) or other.extremes
        least = tuple(map(min, self.least, other.least)) or other.least
        return RunStatistics(extremes, Counts(*map(join_counts, self.counts, other.counts)), least)


class MemberRecords(NamedTuple):
    """All that is known of some members beside their values. The member is the last axis."""

    ranges: Array  # [low or high, variable]: what it must stay within
    first_mass: Array  # [variable], when it was last set
    first_magnitude: Array  # the mass of its magnitude then
    budget: Array  # [row of a Budget, variable]: the mass gained since, and then what has crossed each section
    is_new: Array  # set by the user, and not yet limited

    def copy(self) -> "MemberRecords":
        return MemberRecords(*(each.copy() for each in self))


@dataclass(frozen=True)
class Snapshot:
    """A run at one time."""

    clock: Clock
    tally: RunStatistics
    state: Array  # this group's members, in the layout of the engine's store
    records: MemberRecords
    parameters: Array  # [constant, member], for the members of all groups
    analyses: tuple[Json, ...] = ()  # what filters have noted at each time
    window_start: "Snapshot | None" = None  # from which a filter may run the steps so far again
    companions: dict[str, Array] = field(default_factory=dict)  # the states of the members' Passage, by name
    noise_memory: Array | None = None  # [member, mode]: what coloured noise remembers of this group's members
    sections: tuple[str, ...] = ()  # the lines of the budget's further rows, as well-known binary in hexadecimal
