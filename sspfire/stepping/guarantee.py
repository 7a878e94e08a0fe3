"""The three conditions that together prove a step bounded, and the longest step for which they hold."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..bounds import INFINITE_SLOPE, SHARE_ROUNDING, Limits, StageCondition, described
from ..increments import Sampler


class Condition(NamedTuple):
    """One of the three, with the words for the report."""

    name: str
    holds: bool
    answer: str

    def __str__(self) -> str:
        return f"{self.name}: {self.answer}"


@dataclass(frozen=True)
class Guarantee:
    """What is proved of the next step."""

    stage: StageCondition
    safe_dt: float
    holds: bool
    conditions: tuple[Condition, ...]
    obstacles: tuple[str, ...]  # why there is no safe_dt


def assess(
    stage: StageCondition, radii: tuple[float, ...], increments: Sampler | None, dt: float, has_substeps: bool
) -> Guarantee:
    """`increments` is None for an equation without noise."""
    bounded, is_ssp = increments is None or math.isfinite(increments.bound(dt)), min(radii) > 0
    has_limit = stage.keeps and bounded and is_ssp
    safe_dt = longest_step(stage.limits, radii, increments, dt) if has_limit else 0.0
    is_divided = has_substeps and stage.keeps and stage.limits.largest(1, 1) < INFINITE_SLOPE
    is_short = is_divided or dt <= safe_dt * (1 + SHARE_ROUNDING)

    kept = "the range" if stage.is_range else described(stage.interval)
    how = f"it keeps {kept}" + f" ({stage.remark})" * bool(stage.remark)
    if not stage.keeps:
        how = stage.remark
    elif is_divided:
        how += " in substeps"
        how += " that are checked at every stage" if stage.evolves else f"; safe_dt = {safe_dt:.4g}" * has_limit
    else:
        if has_limit and math.isfinite(safe_dt):
            largest = increments.bound(safe_dt) / radii[-1] if increments else 0.0
            how += f" {'for' if is_short else 'only for'} dt up to safe_dt = {safe_dt:.4g}"
            how += f", limited by {stage.limits.worst(safe_dt / radii[0], largest)[1]}"
        how += " if it is short enough" * (not has_limit)
        how += ", in the present flow; the flow changes, so later steps are not proved" * stage.evolves
    is_monotone = stage.keeps and (is_short or not has_limit) and not stage.crosses_bounds
    how = f"{stage.crosses_bounds}; {how}" if stage.crosses_bounds else how
    first = Condition("monotone stage", is_monotone, f"{'yes' if is_monotone else 'no'}, {how}")

    second = Condition("bounded increments", bounded, "no, normal increments have no bound")
    if bounded:
        size = f"|dS| <= {increments.bound(dt):.4g}" if increments else "there is no noise"
        second = second._replace(answer=f"yes, {size}")
    radius = " for drift and ".join(f"{radius:.4g}" for radius in radii) + " for noise" * (len(radii) == 2)
    third = Condition("SSP method", is_ssp, f"{'yes' if is_ssp else 'no'}, its radius is {radius}")
    obstacles = tuple(str(each) for each in (first, second, third) if not each.holds)
    if is_divided and not bounded:
        second = second._replace(holds=True, answer="not needed, since the substeps follow those that were drawn")
    holds = first.holds and is_short and (is_divided or not stage.evolves)
    return Guarantee(stage, safe_dt, holds, (first, second, third), obstacles)


@np.errstate(over="ignore")
def longest_step(limits: Limits, radii: tuple[float, ...], increments: Sampler | None, guess: float) -> float:
    drift, noise = limits.shares.sum(axis=0) / [[radii[0]], [radii[-1]]]
    join = np.add if len(radii) == 1 else np.maximum  # an additive method never takes both in one stage

    def is_safe(dt: float) -> bool:
        return bool(join(drift * dt, noise * (increments.bound(dt) if increments else 0)).max(initial=0) <= 1)

    low, high = guess * 2.0**-200, guess * 2.0**200
    if is_safe(high) or not is_safe(low):
        return math.inf if is_safe(high) else 0.0
    for _ in range(62):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_safe(middle) else (low, middle)
    return low
