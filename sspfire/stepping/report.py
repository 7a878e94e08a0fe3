"""What a run has done so far, and what is proved about it."""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ..aliases import Json
from ..bounds import EVERYTHING, Kept, described, hull, printed_ends
from .guarantee import by_name, conditions
from .run import Run
from .setup import CALCULUS
from .snapshot import Extremes

_FREQUENT = 0.05  # of all members' steps
POLICIES = {
    "substep": "a step that leaves its bounds is redone in substeps",
    "raise": "a violation stops the run",
    "record": "violations are only recorded",
}


@dataclass(frozen=True)
class Report:
    """The same on every rank. str() is empty on all ranks but the first, so that a script prints it once."""

    minimum: float
    maximum: float
    mass_drift: float
    guaranteed: bool
    safe_dt: float
    retries: int
    violations: int
    boundary_mass: float | None
    source_mass: float | None
    mass_error: float | None
    substeps: float
    text: str = field(repr=False)
    _speaks: bool = field(repr=False, compare=False)

    def __str__(self) -> str:
        return self.text if self._speaks else ""


def make_report(run: Run, policy: str) -> Report:
    setup = run.setup
    extremes, counts = run.tally
    steps = run.team.count * run.clock.step  # of single members
    noise = f"{setup.noise.name}, {CALCULUS[setup.method.calculus]}" if setup.noise else "no noise"
    heading = (
        f"{run.team.count} member{'s' * (run.team.count > 1)} at {run.when}, after {run.clock.step} steps of "
        f"dt = {run.clock.dt:g} ({setup.method!r}, {noise})"
    )
    obstacle = setup.why_substeps_cannot_help if policy == "substep" else None
    guard = f"{counts.retries} retries, {counts.violations} violations; "
    guard += f"{POLICIES['record']}: {obstacle}" if obstacle else POLICIES[policy]
    guard += "; it checks the range alone, since the limiter has no local maximum principle" * run.engine.is_range_only
    if counts.retries > _FREQUENT * steps:
        cure = 'substeps="auto" would prove them' if run.engine.is_law else "a shorter dt would be more accurate"
        guard += f". {counts.retries / steps:.0%} of steps were redone: {cure}"
    is_open = run.engine.is_open or any(analysis["changes_mass"] for analysis in run.analyses)
    gained = run.budget / run.team.count
    substeps = 1 + counts.further_substeps / max(steps, 1)
    guaranteed, verdict = _verdict(run)
    first, second, third = map(str, listed := conditions(run.guarantee, setup, run.clock.dt))
    if run.guarantee.is_divided and not listed[1].holds:
        second = f"{listed[1].name}: not needed, since the substeps follow those that were drawn"
    rows = {
        "stages": run.engine.description,
        "steps": setup.substeps and _division(run, substeps),
        "range": by_name(setup, (f"[{e.minimum:.15g}, {e.maximum:.15g}]" for e in extremes))
        + " over all steps and members",
        "mass": by_name(setup, (_mass(each.mass_drift, is_open) for each in extremes)),
        "budget": run.engine.is_law and is_open and by_name(setup, map(_budget, *gained, extremes)),
        "flow": run.engine.flow_note,
        "data": run.analyses and _data(run.analyses),
        "bounds": f"\n{'':10}".join([verdict, f"1. {first}", f"2. {second}", f"3. {third}"]),
        "guard": guard,
    }
    text = "\n".join([heading, *(f"  {name:8}{row}" for name, row in rows.items() if row)])
    worst = reduce(Extremes.joined, extremes)
    masses = (*gained.sum(axis=1).tolist(), worst.mass_error) if run.engine.is_law else (None, None, None)
    return Report(
        worst.minimum, worst.maximum, worst.mass_drift, guaranteed, run.guarantee.safe_dt, counts.retries,
        counts.violations, masses[0], masses[1], masses[2], substeps, text, run.team.speaks,
    )  # fmt: skip


def _data(analyses: tuple[Json, ...]) -> str:
    filters = " and ".join(sorted({each["filter"] for each in analyses}))
    counts = {
        "values that analyses moved back within bounds": sum(each.get("moved_back", 0) for each in analyses),
        "readings skipped as dry": sum(each.get("dry", 0) for each in analyses),
        "readings rejected": sum(len(each.get("rejected", ())) for each in analyses),
    }
    used = f"{filters} used observations at {len(analyses)} time{'s' * (len(analyses) > 1)}"
    return "; ".join([used, *(f"{what}: {count:,}" for what, count in counts.items() if count)])


def _mass(drift: float, is_open: bool) -> str:
    text = f"{'changed' if is_open else 'drifted'} by {drift:.2g} of the first"
    return text + ", or grew from none" * (is_open and drift == 1)  # then it is measured against itself


def _budget(through: float, sourced: float, seen: Extremes) -> str:
    gained = f"a member gained {through:.6g} through the boundary and {sourced:.6g} from sources, on average"
    return f"{gained}; the error is {seen.mass_error:.2g}"


def _verdict(run: Run) -> tuple[bool, str]:
    stage = run.guarantee.stage
    pairs = zip(stage.kept, run.tally.extremes, strict=True)
    intervals = [hull(kept.interval, (seen.kept_low, seen.kept_high)) for kept, seen in pairs]
    if not run.guarantee.holds:
        return False, "not guaranteed"
    is_lost = any(each == EVERYTHING and not kept.is_free for each, kept in zip(intervals, stage.kept, strict=True))
    if run.tally.counts.unproved_steps or is_lost:
        return False, "not guaranteed (earlier steps were not proved)"
    if stage.unforeseen and not run.clock.step:
        return False, f"not guaranteed yet: {stage.unforeseen}, so each step is proved as it is taken"

    def claim(kept: Kept, seen: Extremes, interval: tuple[float, float]) -> str:
        size = max(-seen.minimum, seen.maximum)
        if kept.is_range and np.isfinite(interval).all():
            so_far = " so far" * (stage.widens and not stage.unforeseen)
            return "the range is guaranteed, within [{}, {}]".format(*printed_ends(interval, size)) + so_far
        return "it has no bound" if kept.is_free else f"{described(interval, size)} is guaranteed"

    claims = by_name(run.setup, map(claim, stage.kept, run.tally.extremes, intervals))
    return True, claims + f" for the steps so far, since {stage.unforeseen}" * bool(stage.unforeseen)


def _division(run: Run, mean: float) -> str:
    """The scheme that really ran."""
    method = repr(run.setup.method)
    steps = run.team.count * run.clock.step
    local = run.tally.counts.local_steps
    text = f'"auto": substeps of {method} for each member'
    if run.setup.substeps == "local" and run.why_not_local:
        text += f', in place of "local", because {run.why_not_local}'
    elif run.setup.substeps == "local":
        text = '"local": multirate SSP22 substeps, cell by cell'
        if local < steps:
            text += f", in {local / steps:.0%} of steps, and {method} where one is enough"
    return text + f"; {mean:.3g} a step on average" * bool(steps)
