"""What a stage can be proved to keep, and what counts as rounding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from enum import Flag, IntEnum, auto

import numpy as np

from .aliases import Array, Numbers

Interval = tuple[float, float]
EVERYTHING = -math.inf, math.inf

# Relative to a member's largest magnitude. A stage gets more room than a step's range, because a needless retry is the
# only price of a false alarm there.
RANGE_ROUNDING = 16 * np.finfo(float).eps
STAGE_ROUNDING = 4 * RANGE_ROUNDING
CFL_ROUNDING = 1e-13  # a step at the very limit is safe, but rounding may put it on either side
MANY_SUBSTEPS = 64  # A step that fails in this many is looked into for a cause.
MOST_PROVED_SUBSTEPS = 2**16
INFINITE_SLOPE = 1e200  # A CFL number above this stands for an infinite slope.


class BoundsError(RuntimeError):
    """A member left its bounds or stopped being finite. The stepper keeps the state before that step."""


class TooManySubsteps(BoundsError, ValueError):
    """The bounds cannot be kept in any reasonable time, because dt is far too long."""


class Keeps(IntEnum):
    """A variable's admissible set. Each is stronger than those before it."""

    NOTHING = 0
    POSITIVITY = 1
    RANGE = 2


class Changing(Flag):
    """The data that decide a variable's admissible set, and that may be different at a later time."""

    NOTHING = 0
    BOUNDARY_VALUES = auto()
    SOURCES = auto()
    DIVERGENCE = auto()


@dataclass(frozen=True)
class Limits:
    """CFL conditions: a stage is safe if, in each, the terms' shares for dt and the largest dS add up to at most 1."""

    terms: tuple[str, ...] = ()
    shares: Array = field(default_factory=lambda: np.empty((0, 2, 0)))  # [term, dt or dS, condition]
    centres: Array = field(default_factory=lambda: np.empty((0, 0)))  # [axis, condition], of its cell

    def largest(self, dt: float, dS: float) -> float:
        return float(([dt, dS] @ self.shares).sum(axis=0).max(initial=0))

    def worst(self, dt: float, dS: float) -> tuple[float, str]:
        """Return the largest sum of shares, and the term and the place that give most of it."""
        if not self.shares.size:
            return 0.0, ""
        parts = self.shares[:, 0] * dt + self.shares[:, 1] * dS
        condition = parts.sum(axis=0).argmax()
        place = ", ".join(f"{x:.6g}" for x in self.centres[:, condition])
        return float(parts[:, condition].sum()), f"{self.terms[parts[:, condition].argmax()]} at ({place})"


@dataclass(frozen=True)
class InvariantSet:
    """The interval that a short enough stage keeps of one variable."""

    remark: str  # why it keeps no more
    interval: Interval = EVERYTHING  # for all members
    is_range: bool = False  # whether each member keeps the range of its own data
    crosses_bounds: str | None = None  # what can take it beyond the user's bounds
    is_free: bool = False  # it has no bound and the user asks for none, so the other variables' proof goes on
    is_crossed: bool = False  # whether the remark says how the equation itself crosses the user's bounds
    has_bounds: bool = False  # whether the user has given any
    changing: Changing = Changing.NOTHING

    @property
    def widens(self) -> bool:
        """Whether its claim survives the changes in its data, since a range takes in any value on the boundary."""
        return self.changing == Changing.BOUNDARY_VALUES and self.is_range and not self.has_bounds

    @property
    def why_bounds_fail(self) -> str | None:
        """The cause that can take the variable beyond the user's bounds however short the stages are, or None."""
        return self.remark if self.is_crossed else self.crosses_bounds

    @property
    def is_bounded(self) -> bool:
        return self.interval != EVERYTHING


@dataclass(frozen=True)
class StageCondition:
    """When one EM stage is proved to keep the admissible set."""

    kept: tuple[InvariantSet, ...]  # by variable
    limits: Limits = field(default_factory=Limits)
    accurate_limits: Limits = field(default_factory=Limits)  # with the margins of steps that sspfire chooses
    stiffness: Limits = field(default_factory=Limits)  # those of the sources and the diffusion alone
    frequency: float = 0.0  # that of the fastest internal or Rossby wave, which no CFL condition sees
    evolves: bool = False  # the equation's data change by themselves, so the limits hold for the present only
    evolves_in_step: bool = False  # whether the data also change from stage to stage
    follows_state: bool = False  # the limits are those of the members' present values, and each stage checks itself
    proved_afterwards: str | None = None  # why, even with steady data, a stage is only proved once it has run
    constraints: tuple[str, ...] = ()  # the names of the functions of all variables that it keeps positive

    @property
    def unforeseen(self) -> str | None:
        """The reason why the proof covers the steps so far and no later ones, or None if it covers those too.

        Engines only say which data can change. This is the one place that draws the conclusion.
        """
        if any(each.changing and not each.widens and not each.is_free for each in self.kept):
            return "the data depend on time"
        return self.proved_afterwards

    @property
    def keeps(self) -> bool:
        bounded = [each.is_bounded for each in self.kept if not each.is_free]
        return bool(bounded or self.constraints) and all(bounded)


def by_variable(bounds: Sequence[Interval], parts: Sequence[int]) -> list[Interval]:
    """Return each variable's bounds, from one interval for all of q or one for each part.

    `parts` has the part of each variable.
    """
    if len(bounds) not in (1, parts[-1] + 1):
        raise ValueError(f"bounds has {len(bounds)} entries, but q has {parts[-1] + 1} parts. Give one for each part.")
    return [bounds[part % len(bounds)] for part in parts]


def hull(*intervals: Interval) -> Interval:
    """Return the least interval that holds all the given ones."""
    return float(min(each[0] for each in intervals)), float(max(each[1] for each in intervals))


def joined_ranges(a: Numbers, b: Numbers) -> Array:
    """Return the `hull` of two arrays [low or high, ...]. Single values stand for both ends."""
    return np.array([np.minimum(a[0], b[0]), np.maximum(a[-1], b[-1])])


def passed_ends(interval: Interval, bounds: Interval) -> list[int]:
    """Return the sides, 0 for the lower, on which an interval passes the bounds by more than rounding."""
    slack = RANGE_ROUNDING * _size(*interval, *bounds)
    return [side for side, outward in enumerate((-1, 1)) if outward * interval[side] > outward * bounds[side] + slack]


def described(interval: Interval, size: float = 0.0) -> str:
    """Return an interval in words. `size` is that of the values in it, which says what counts as rounding."""
    low, high = printed_ends(interval, size)
    if np.isfinite(interval).all():
        return f"the interval [{low}, {high}]"
    if math.isfinite(interval[1]):
        return f"the upper bound {high} alone"
    return "positivity alone" if low == "0" else f"the lower bound {low} alone"


def printed_ends(interval: Interval, size: float = 0.0) -> tuple[str, str]:
    """Return an interval's ends as text, to about six digits of its width.

    They are rounded outward, so that what is printed is still true.
    """
    size = _size(*interval, size)
    width = interval[1] - interval[0]
    slack = RANGE_ROUNDING * size
    digits = 6 + int(math.log10(size / width)) if 0 < width < size else 6

    def printed(end: float, inward: int, rounding: str) -> str:
        short = 0 if abs(end) <= slack else Context(min(digits, 14), rounding).plus(Decimal(end + inward * slack))
        return f"{float(short):.{min(digits, 14)}g}"

    return printed(interval[0], 1, ROUND_FLOOR), printed(interval[1], -1, ROUND_CEILING)


def _size(*values: float) -> float:
    return max((abs(each) for each in values if math.isfinite(each)), default=0.0)
