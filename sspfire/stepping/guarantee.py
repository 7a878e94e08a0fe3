"""The three conditions that together prove a run bounded, and the longest step for which they hold."""

import math
from dataclasses import dataclass

import numpy as np

from ..bounds import SHARE_ROUNDING, StageCondition
from ..increments import Sampler


@dataclass(frozen=True)
class Guarantee:
    keeps: str | None
    safe_dt: float
    holds: bool
    conditions: tuple[str, ...]


def assess(
    stage: StageCondition, radii: tuple[float, ...], increments: Sampler | None, dt: float, has_substeps: bool
) -> Guarantee:
    """`increments` is None for an equation without noise."""
    bounded = increments is None or math.isfinite(increments.bound(dt))
    proved = stage.keeps is not None and bounded and min(radii) > 0
    safe_dt = _safe_dt(stage, radii, increments, dt) if proved else 0.0
    short = dt <= safe_dt * (1 + SHARE_ROUNDING)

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
    holds = short and not stage.evolves
    if has_substeps and stage.keeps and stage.limits.largest(1, 1) < 1e200:  # no slope is infinite
        holds, first = True, f"yes, it keeps {stage.keeps}{f' ({stage.remark})' * bool(stage.remark)} in substeps"
        first += " that are checked at every stage" if stage.evolves else f"; safe_dt = {safe_dt:.4g}" * proved
        second = second if bounded else "not needed, since the substeps follow those that were drawn"
    conditions = (f"monotone stage: {first}", f"bounded increments: {second}", f"SSP method: {third}")
    return Guarantee(stage.keeps, safe_dt, holds, conditions)


def safe_step(guarantee: Guarantee, increments: Sampler | None) -> float:
    """For dt="safe"."""
    dt, path_dt = guarantee.safe_dt, increments.path_dt if increments else None
    if not dt:
        failing = "; ".join(each for each in guarantee.conditions if ": no" in each) or "a slope in q is infinite"
        raise ValueError(f'dt="safe" needs a proof, and there is none ({failing}). Give dt as a number.')
    if math.isinf(dt):
        raise ValueError('Nothing limits the step at the start, so dt="safe" has no value. Give dt as a number.')
    if path_dt and dt < path_dt:
        raise ValueError(f"safe_dt = {dt:g} is below path_dt = {path_dt:g}. Shorten path_dt, or give dt as a number.")
    return dt // path_dt * path_dt if path_dt else dt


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
