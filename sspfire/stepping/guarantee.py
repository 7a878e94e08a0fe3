"""The three conditions that together prove a step bounded, and the longest step for which they hold."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..bounds import CFL_ROUNDING, INFINITE_SLOPE, InvariantSet, Limits, StageCondition, described, hull
from ..parallel import gather
from .advice import AccuracyWarnings
from .members import Members
from .setup import Setup

_SCATTERED = np.arange(1, 13) * 0.6180339887 % 1  # shares of a step that no period fits
_AT_THE_START = (
    'dt="safe" is chosen from the data at the start, and they depend on time, so later steps may be too long. '
    'Add substeps="auto", or give dt as a number.'
)


class Guarantee(NamedTuple):
    """What is proved of the next step."""

    stage: StageCondition
    safe_dt: float
    is_short: bool  # whether the step, or else each substep, is short enough
    # Whether steps are divided into substeps that follow the increments drawn, which then need no bound.
    is_divided: bool
    holds: bool

    def joined(self, other: "Guarantee") -> "Guarantee":
        """Return the guarantee for the members of another group too."""
        pairs = zip(self.stage.kept, other.stage.kept, strict=True)
        stage = replace(self.stage, kept=tuple(replace(a, interval=hull(a.interval, b.interval)) for a, b in pairs))
        safe_dt = min(self.safe_dt, other.safe_dt)
        return Guarantee(stage, safe_dt, self.is_short and other.is_short, self.is_divided, self.holds and other.holds)


def assess(stage: StageCondition, setup: Setup, dt: float) -> Guarantee:
    """Return what is proved of steps of dt, from the stage's condition, the increments and the method."""
    safe_dt = longest_step(stage.limits, setup, dt) if _has_limit(stage, setup, dt) else 0.0
    is_divided = bool(setup.substeps) and stage.keeps and stage.limits.largest(1, 1) < INFINITE_SLOPE
    is_short = is_divided or dt <= safe_dt * (1 + CFL_ROUNDING)
    is_within_bounds = stage.keeps and not any(each.crosses_bounds for each in stage.kept)
    holds = is_within_bounds and is_short and (is_divided or not stage.evolves)
    return Guarantee(stage, safe_dt, is_short, is_divided, holds)


@np.errstate(over="ignore")
def longest_step(limits: Limits, setup: Setup, guess: float) -> float:
    """Return the longest dt for which the largest increments meet the limits, found by bisection."""
    drift, noise = limits.shares.sum(axis=0) / [[setup.tableaux.radii[0]], [setup.tableaux.radii[-1]]]
    join = np.add if len(setup.tableaux.radii) == 1 else np.maximum  # an additive method never takes both in one stage

    def is_safe(dt: float) -> bool:
        return bool(join(drift * dt, noise * setup.largest_increment(dt)).max(initial=0) <= 1)

    low, high = guess * 2.0**-200, guess * 2.0**200
    if is_safe(high) or not is_safe(low):
        return math.inf if is_safe(high) else 0.0
    for _ in range(62):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_safe(middle) else (low, middle)
    return low


def _has_limit(stage: StageCondition, setup: Setup, dt: float) -> bool:
    return stage.keeps and math.isfinite(setup.largest_increment(dt)) and setup.tableaux.is_convex


class Condition(NamedTuple):
    """One of the three, in words. Nothing is decided from these."""

    name: str
    holds: bool
    detail: str

    def __str__(self) -> str:
        return f"{self.name}: {'yes' if self.holds else 'no'}, {self.detail}"


def conditions(guarantee: Guarantee, setup: Setup, dt: float) -> tuple[Condition, Condition, Condition]:
    """Return the three conditions in words, for the report."""
    stage = guarantee.stage
    radii = setup.tableaux.radii
    crossings = [each.crosses_bounds for each in stage.kept if each.crosses_bounds]
    is_monotone = stage.keeps and (guarantee.is_short or not _has_limit(stage, setup, dt)) and not crossings
    if stage.constraints and stage.keeps:
        how = f"it keeps {listed(stage.constraints)} positive"
    else:
        how = "; ".join([*crossings, by_name(setup, map(_what_it_keeps, stage.kept), setup.engine.store.massive)])
    how += _how_long(guarantee, setup, dt) if stage.keeps else ""
    largest = setup.largest_increment(dt)
    is_bounded = math.isfinite(largest)
    size = f"|dS| <= {largest:.4g}" if setup.noise else "there is no noise"
    radius = " for drift and ".join(f"{radius:.4g}" for radius in radii) + " for noise" * (len(radii) == 2)
    second = Condition("bounded increments", is_bounded, size if is_bounded else "normal increments have no bound")
    third = Condition("SSP method", setup.tableaux.is_convex, f"its radius is {radius}")
    return Condition("monotone stage", is_monotone, how), second, third


def by_name(setup: Setup, texts: Iterable[str], chosen: Iterable[int] | None = None) -> str:
    """Join one text for each variable, or for each of the `chosen`, with the variables' names.

    A lone variable needs no name.
    """
    names = setup.engine.store.variables
    named = [f"{name}: " * (len(names) > 1) + text for name, text in zip(names, texts, strict=True)]
    return "; ".join(named if chosen is None else (named[v] for v in chosen))


def listed(names: Sequence[str]) -> str:
    """Return some names as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _what_it_keeps(kept: InvariantSet) -> str:
    if not kept.is_bounded:
        return kept.remark
    what = "the range" if kept.is_range else described(kept.interval)
    return f"it keeps {what}" + f" ({kept.remark})" * bool(kept.remark)


def _how_long(guarantee: Guarantee, setup: Setup, dt: float) -> str:
    stage, safe_dt = guarantee[:2]
    has_limit = _has_limit(stage, setup, dt)
    if guarantee.is_divided:
        checked = f" that are checked at every {'stage' if stage.evolves_in_step else 'step'}"
        checked = checked if stage.evolves else f"; safe_dt = {safe_dt:.4g}" * has_limit
        _, term = stage.limits.worst(dt / setup.tableaux.radii[0], _noise_amount(setup, dt))
        return f" in substeps{checked}" + (f", limited by {term}" if term and safe_dt < dt else "")
    how = " if it is short enough" * (not has_limit)
    if has_limit and math.isfinite(safe_dt):
        radii = setup.tableaux.radii
        _, term = stage.limits.worst(safe_dt / radii[0], setup.largest_increment(safe_dt) / radii[-1])
        how = f" {'for' if guarantee.is_short else 'only for'} dt up to safe_dt = {safe_dt:.4g}, limited by {term}"
    return how + ", in the present flow; the flow changes, so later steps are not proved" * stage.evolves


def _noise_amount(setup: Setup, dt: float) -> float:
    """Return the size of a stage's largest increment, or of a typical one if increments have no bound."""
    largest = setup.largest_increment(dt)
    return (largest if math.isfinite(largest) else math.sqrt(dt)) / setup.tableaux.radii[-1]


def safe_step(setup: Setup, guarantee: Guarantee, members: Members, advice: AccuracyWarnings) -> float:
    """Return the step that dt="safe" stands for, or raise if there is none."""
    if not guarantee.safe_dt:
        failing = "; ".join(str(each) for each in conditions(guarantee, setup, 1.0) if not each.holds)
        failing = failing or "a slope in q is infinite"
        raise ValueError(f'dt="safe" needs a proof, and there is none ({failing}). Give dt as a number.')
    dt = float(gather(setup.team.across, longest_step(guarantee.stage.accurate_limits, setup, 1.0)).min())
    if math.isinf(dt):
        raise ValueError('Nothing limits the step at the start, so dt="safe" has no value. Give dt as a number.')
    if setup.engine.follows_time and guarantee.stage.evolves:
        while (later := _within(setup, members, dt)) < dt / 2:  # slack water would make the step very long
            dt = later
        if not setup.substeps:
            advice.warn("safe", _AT_THE_START)
    path_dt = setup.noise.path_dt if setup.noise else None
    if path_dt and dt < path_dt:
        raise ValueError(f"safe_dt = {dt:g} is below path_dt = {path_dt:g}. Shorten path_dt, or give dt as a number.")
    return dt // path_dt * path_dt if path_dt else dt


def _within(setup: Setup, members: Members, dt: float) -> float:
    """Return the shortest safe step for the data at some times up to dt."""
    steps = []
    for t in dt * _SCATTERED:
        setup.engine.refresh(t)
        limits = setup.engine.condition(members.state, members.records.ranges).accurate_limits
        steps.append(longest_step(limits, setup, dt) or dt)
    setup.engine.refresh(0.0)
    return float(gather(setup.team.across, min(steps)).min())
