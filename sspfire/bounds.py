"""What a stage can be proved to keep, and what counts as rounding."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from .aliases import Array

Property = Literal["range", "positivity"] | None

# Relative to a member's largest magnitude. A stage gets more room than a step's range, because a needless retry is the
# only price of a false alarm there.
RANGE_ROUNDING = 16 * np.finfo(float).eps
STAGE_ROUNDING = 4 * RANGE_ROUNDING
SHARE_ROUNDING = 1e-13  # a step at the very limit is safe, but rounding may put it on either side
MOST_PROVED_SUBSTEPS = 2**14


class BoundsError(RuntimeError):
    """A member left its bounds or stopped being finite. The stepper keeps the state before that step."""


class TooManySubsteps(BoundsError, ValueError):
    """The bounds cannot be kept in any reasonable time, because dt is far too long."""


@dataclass(frozen=True)
class Limits:
    """A stage is safe if, in every condition, the terms' shares for dt and for the largest dS add up to at most 1."""

    terms: tuple[str, ...] = ()
    shares: Array = field(default_factory=lambda: np.empty((0, 2, 0)))  # [term, dt or dS, condition]
    centres: Array = field(default_factory=lambda: np.empty((0, 0)))  # [axis, condition], of its cell

    def largest(self, dt: float, dS: float) -> float:
        return float(([dt, dS] @ self.shares).sum(axis=0).max(initial=0))

    def worst(self, dt: float, dS: float) -> tuple[float, str]:
        """The largest sum of shares, and the term and the place that give most of it."""
        if not self.shares.size:
            return 0.0, ""
        parts = self.shares[:, 0] * dt + self.shares[:, 1] * dS
        condition = parts.sum(axis=0).argmax()
        place = ", ".join(f"{x:.6g}" for x in self.centres[:, condition])
        return float(parts[:, condition].sum()), f"{self.terms[parts[:, condition].argmax()]} at ({place})"


@dataclass(frozen=True)
class StageCondition:
    """When one EM stage is proved to keep its property."""

    keeps: str | None  # that property, in words
    remark: str  # why it is no stronger
    limits: Limits = field(default_factory=Limits)
    evolves: bool = False  # the equation's data change by themselves, so the limits hold for the present only
    stiffness: Limits = field(default_factory=Limits)  # those of the sources and the diffusion alone
    interval: tuple[float, float] = -np.inf, np.inf  # that is kept
