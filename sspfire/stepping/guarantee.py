"""The three conditions that together prove a run bounded, and the longest step for which they hold."""

import math
from dataclasses import dataclass

import numpy as np

from ..bounds import StageCondition
from ..increments import Sampler

_SLACK = 1e-13  # a step at the very limit is safe, but rounding may put it on either side


@dataclass(frozen=True)
class Guarantee:
    keeps: str | None
    safe_dt: float
    holds: bool
    conditions: tuple[str, ...]


def assess(stage: StageCondition, radii: tuple[float, ...], increments: Sampler | None, dt: float) -> Guarantee:
    """`increments` is None for an equation without noise."""
    bounded = increments is None or math.isfinite(increments.bound(dt))
    proved = stage.keeps is not None and bounded and min(radii) > 0
    safe_dt = _safe_dt(stage, radii, increments, dt) if proved else 0.0
    short = dt <= safe_dt * (1 + _SLACK)

    if stage.keeps is None:
        first = f"no, {stage.remark}"
    else:
        first = f"{'no' if proved and not short else 'yes'}, it keeps {stage.keeps}"
        first += f" ({stage.remark})" * bool(stage.remark)
        if proved and math.isfinite(safe_dt):
            first += f" {'for' if short else 'only for'} dt up to safe_dt = {safe_dt:.4g}"
            largest = increments.bound(safe_dt) / radii[-1] if increments else 0.0
            first += f", limited by {stage.limits.worst(safe_dt / radii[0], largest)[1]}"
        first += " if it is short enough" * (not proved)
        first += ", in the present flow; the flow changes, so later steps are not proved" * stage.evolves
    if increments is None:
        second = "yes, there is no noise"
    else:
        second = f"yes, |dS| <= {increments.bound(dt):.4g}" if bounded else "no, normal increments have no bound"
    radius = " for drift and ".join(f"{radius:.4g}" for radius in radii) + " for noise" * (len(radii) == 2)
    third = f"{'yes' if min(radii) > 0 else 'no'}, its radius is {radius}"
    conditions = (f"monotone stage: {first}", f"bounded increments: {second}", f"SSP method: {third}")
    return Guarantee(stage.keeps, safe_dt, short and not stage.evolves, conditions)


@np.errstate(over="ignore")
def _safe_dt(stage: StageCondition, radii: tuple[float, ...], increments: Sampler | None, guess: float) -> float:
    drift, noise = stage.limits.shares.sum(axis=0) / [[radii[0]], [radii[-1]]]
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
