"""The step that dt="safe" stands for: the longest that is proved, and also accurate."""

import math

import numpy as np

from ..parallel import gather
from .advice import Advice
from .guarantee import Guarantee, conditions, longest_step
from .members import Members
from .setup import Setup

_SCATTERED = np.arange(1, 13) * 0.6180339887 % 1  # shares of a step that no period fits
_AT_THE_START = (
    'dt="safe" is chosen from the data at the start, and they depend on time, so later steps may be too long. '
    'Add substeps="auto", or give dt as a number.'
)


def safe_step(setup: Setup, guarantee: Guarantee, members: Members, advice: Advice) -> float:
    if not guarantee.safe_dt:
        failing = "; ".join(str(each) for each in conditions(guarantee, setup, 1.0) if not each.holds)
        failing = failing or "a slope in q is infinite"
        raise ValueError(f'dt="safe" needs a proof, and there is none ({failing}). Give dt as a number.')
    dt = _agreed(setup, longest_step(guarantee.stage.accurate_limits, setup, 1.0))
    if math.isinf(dt):
        raise ValueError('Nothing limits the step at the start, so dt="safe" has no value. Give dt as a number.')
    if setup.engine.has_time and guarantee.stage.evolves:
        while (later := _within(setup, members, dt)) < dt / 2:  # slack water would make the step very long
            dt = later
        if not setup.substeps:
            advice.warn("safe", _AT_THE_START)
    path_dt = setup.noise.path_dt if setup.noise else None
    if path_dt and dt < path_dt:
        raise ValueError(f"safe_dt = {dt:g} is below path_dt = {path_dt:g}. Shorten path_dt, or give dt as a number.")
    return dt // path_dt * path_dt if path_dt else dt


def _within(setup: Setup, members: Members, dt: float) -> float:
    """The shortest safe step for the data at some times up to dt."""
    steps = []
    for t in dt * _SCATTERED:
        setup.engine.refresh(t)
        limits = setup.engine.condition(members.state, members.records.ranges).accurate_limits
        steps.append(longest_step(limits, setup, dt) or dt)
    setup.engine.refresh(0.0)
    return _agreed(setup, min(steps))


def _agreed(setup: Setup, dt: float) -> float:
    return float(gather(setup.team.across, dt).min())
