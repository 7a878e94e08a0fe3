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


@dataclass(frozen=True)
class StageCondition:
    """When one EM stage is proved to keep its property: limits @ (dt, largest dS) <= 1."""

    keeps: Property
    remark: str  # why the property is no stronger, if it is not the range
    limits: Array = field(default_factory=lambda: np.empty((0, 2)))
    evolves: bool = False  # the flow changes by itself, so the limits hold for the present only
