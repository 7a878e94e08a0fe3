"""All that changes during a run. Resuming from a snapshot repeats the run from there, bit for bit."""

import math
from dataclasses import dataclass, replace

from ..aliases import Array


@dataclass(frozen=True)
class Clock:
    dt: float
    step: int = 0
    origin: tuple[float, int] = (
        0.0,
        0,
    )  # a time and its step, to count from without adding up errors

    @property
    def t(self) -> float:
        return self.origin[0] + (self.step - self.origin[1]) * self.dt

    def ticked(self, landing: float | None) -> "Clock":
        """After one more step, which ends at `landing` if that is given."""
        later = Clock(self.dt, self.step + 1, self.origin)
        return later if landing is None or landing == later.t else replace(later, origin=(landing, later.step))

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


@dataclass(frozen=True)
class Snapshot:
    clock: Clock
    tally: Tally
    state: Array  # this group's members, in the layout of the engine's store
    records: Array  # [row, member]: all else that is known of them
    parameters: Array  # [constant, member], for the members of all groups
