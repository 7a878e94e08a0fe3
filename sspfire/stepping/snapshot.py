"""All that changes during a run. Resuming from a snapshot repeats the run from there, bit for bit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import add

from ..aliases import Array, Json

_SAME_TIME = 1e-9  # of a step
_LEAST = dict.fromkeys(("minimum", "kept_low"), min)
_JOINS = _LEAST | dict.fromkeys(("maximum", "kept_high", "mass_drift", "mass_error"), max)  # the rest are counts


@dataclass(frozen=True)
class Legs:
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
    dt: float
    step: int = 0
    origin: tuple[float, int] = (0.0, 0)  # a time and its step, to count from without adding up errors

    @property
    def t(self) -> float:
        return self.origin[0] + (self.step - self.origin[1]) * self.dt

    def ticked(self, landing: float | None) -> "Clock":
        """After one more step, which ends at `landing` if that is given."""
        later = Clock(self.dt, self.step + 1, self.origin)
        return later if landing is None or landing == later.t else replace(later, origin=(landing, later.step))

    def steps_to(self, until: float) -> "Legs | None":
        """None if that time has passed."""
        slack = _SAME_TIME + 4 * math.ulp(until) / self.dt
        whole_way = (until - self.origin[0]) / self.dt  # from the origin, so that a restart finds the same bits
        taken = self.step - self.origin[1]
        if whole_way - taken < -slack:
            return None
        steps = math.ceil(whole_way - slack)
        last = self.dt if steps - whole_way <= slack else (whole_way - steps + 1) * self.dt
        return Legs(self.dt, steps - taken, last, until)

    def with_dt(self, dt: float) -> "Clock":
        return self if dt == self.dt else Clock(dt, self.step, (self.t, self.step))


@dataclass(frozen=True)
class Tally:
    """Over all steps and all members. Checkpoints store these fields by name."""

    minimum: float = math.inf
    maximum: float = -math.inf
    mass_drift: float = 0.0
    retries: int = 0
    violations: int = 0
    unproved_steps: int = 0
    mass_error: float = 0.0
    further_substeps: float = 0.0  # beyond one for each member and step, as means over the cells
    local_steps: int = 0  # of single members, that went cell by cell
    kept_low: float = math.inf  # with kept_high, the least interval that holds the data and all that steps have kept
    kept_high: float = -math.inf

    def plus(self, other: "Tally") -> "Tally":
        """For other steps, or other members."""
        ours, theirs = vars(self), vars(other)
        return Tally(**{name: _JOINS.get(name, add)(value, theirs[name]) for name, value in ours.items()})

    def or_worse(self, other: "Tally") -> "Tally":
        """For two passes through the same steps."""
        ours, theirs = vars(self), vars(other)
        return Tally(**{name: _LEAST.get(name, max)(value, theirs[name]) for name, value in ours.items()})


@dataclass(frozen=True)
class Snapshot:
    clock: Clock
    tally: Tally
    state: Array  # this group's members, in the layout of the engine's store
    records: Array  # [row, member]: all else that is known of them
    parameters: Array  # [constant, member], for the members of all groups
    analyses: tuple[Json, ...] = ()  # what filters have noted at each time
    window_start: "Snapshot | None" = None  # from which a filter may run the steps so far again
