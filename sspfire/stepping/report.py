"""What a run has done so far, and what is proved about it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from ..aliases import Json
from ..bounds import EVERYTHING, Interval, described, hull, printed_ends
from ..scheme.budget import Budget
from .guarantee import by_name, conditions, listed
from .mass_report import range_and_mass_rows
from .run import Run
from .setup import CALCULUS
from .snapshot import Extremes

_FREQUENT = 0.05  # as a fraction of all members' steps
_NEXT_LINE = "\n" + 10 * " "  # continues a row on a new line
POLICIES = {
    "substep": "a step that leaves its bounds is redone in substeps",
    "raise": "a violation stops the run",
    "record": "violations are only recorded",
}


@dataclass(frozen=True)
class Report:
    """What a run has done so far, and what is proved. It is the same on every rank, and only the first prints it.

    Attributes:
        minimum: the least value, over all steps, members and degrees of freedom. Shallow water's discharge is left out.
        maximum: the greatest of those values.
        mass_drift: the largest change of a member's integral, over the first integral of its magnitude, or over the
            present integral of its magnitude if that was 0.
        guaranteed: whether the printed interval is proved.
        safe_dt: the longest step for which that interval is proved without substeps.
        retries: how often a member's step was redone.
        violations: how often a member's step was left outside its bounds.
        boundary_mass: what a member has gained through the boundary, on average, or None for a WeakForm or an SDE.
            For shallow water it is the water's volume.
        source_mass: what a member has gained on average from sources, sinks, releases and analyses.
        mass_error: the largest change of mass that those do not explain, over the largest of the masses involved.
        substeps: the mean number of substeps in a step, over members and cells.
        text: the printed lines.
        parts: such a report for each part of a mixed space.
        positive: for a HyperbolicSystem, the least value of each constraint by its name, over all steps, members and
            degrees of freedom.
        limited: for a HyperbolicSystem, the share of the fluxes that were limited for the constraints' sake, over all
            stages, members and faces.
    """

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
    parts: tuple["Report", ...] = field(default=(), repr=False, compare=False)
    positive: dict[str, float] = field(default_factory=dict, repr=False, hash=False)
    limited: float = field(default=0.0, repr=False)

    def __str__(self) -> str:
        return self.text if self._speaks else ""


def make_report(run: Run, policy: str) -> Report:
    variables = range(len(run.tally.extremes))
    parts = [
        [v for v in variables if run.engine.store.part_of[v] == part] for part in sorted({*run.engine.store.part_of})
    ]
    whole = _report(run, policy, run.engine.store.massive)
    return replace(whole, parts=tuple(_report(run, policy, each) for each in parts) if len(parts) > 1 else (whole,))


def _report(run: Run, policy: str, variables: list[int]) -> Report:
    setup = run.setup
    counts = run.tally.counts
    steps = run.team.count * run.clock.step  # the steps of all members together
    noise = f"{setup.noise.name}, {CALCULUS[setup.method.calculus]}" if setup.noise else "no noise"
    heading = (
        f"{run.team.count} member{'s' * (run.team.count > 1)} at {run.when}, after {run.clock.step} steps of "
        f"dt = {run.clock.dt:g} ({setup.method!r}, {noise})"
    )
    substeps = 1 + counts.further_substeps / max(steps, 1)
    doubt = _doubt(run)
    first, second, third = map(str, three := conditions(run.guarantee, setup, run.clock.dt))
    if run.guarantee.is_divided and not three[1].holds:
        second = f"{three[1].name}: not needed, since the substeps follow those that were drawn"
    positive = dict(zip(run.engine.store.constraints, run.tally.least, strict=True))
    stages = substeps * steps * sum(bool(each.euler) for each in setup.tableaux.program.instructions)
    limited = counts.limited_fluxes and counts.limited_fluxes / (stages * run.engine.cell_faces)
    rows = [
        ("stages", run.engine.description),
        ("steps", setup.substeps and _division(run, substeps)),
        ("mesh", str(run.engine.sliver or "")),
        *range_and_mass_rows(run, variables),
        ("least", positive and _least(positive, limited)),
        ("flow", run.engine.flow_note),
        ("data", run.analyses and _data(run.analyses)),
        ("bounds", "\n".join([doubt or _verdict(run, variables), f"1. {first}", f"2. {second}", f"3. {third}"])),
        ("guard", _guard(run, policy)),
    ]
    text = "\n".join([heading, *(f"  {name:7} {row}".replace("\n", _NEXT_LINE) for name, row in rows if row)])
    worst = reduce(Extremes.joined, (run.tally.extremes[v] for v in variables))
    gained = (run.budget[:, _alike(run, variables)] / run.team.count).sum(axis=1).tolist()
    masses = gained[Budget.BOUNDARY], gained[Budget.SOURCES], worst.mass_error
    through, sourced, error = masses if _has_budget(run, variables) else (None, None, None)
    is_bounded = bool(positive) or not any(run.guarantee.stage.kept[v].is_free for v in variables)
    guaranteed = is_bounded and not doubt
    return Report(
        worst.minimum, worst.maximum, worst.mass_drift, guaranteed, run.guarantee.safe_dt, counts.retries,
        counts.violations, through, sourced, error, substeps, text, run.team.speaks, (), positive, limited,
    )  # fmt: skip


def _verdict(run: Run, variables: list[int]) -> str:
    """Return what is claimed of a run that is guaranteed."""
    stage = run.guarantee.stage
    if stage.constraints:
        claims, so_far = f"positivity of {listed(stage.constraints)} is guaranteed", ""
    else:
        claims, so_far = by_name(run.setup, _claims(run), variables), "; all" if len(variables) > 1 else ""
    return f"{claims}{so_far} for the steps so far, since {stage.unforeseen}" if stage.unforeseen else claims


def _least(positive: dict[str, float], limited: float) -> str:
    values = ", ".join(f"{name} {value:.6g}" for name, value in positive.items())
    how_often = f"{100 * limited:.2g}% of the fluxes were" if limited else "no flux was"
    return f"{values}, over all steps and members\n{how_often} limited for the sake of these constraints"


def _has_budget(run: Run, variables: list[int]) -> bool:
    return run.engine.is_law and variables[0] not in run.engine.store.momenta


def _alike(run: Run, variables: list[int]) -> list[int]:
    """Return the variables whose masses add up. A tracer's does not add to that of the water in which it moves."""
    return variables[:1] if run.engine.store.momenta else variables


def _guard(run: Run, policy: str) -> str:
    counts, steps = run.tally.counts, run.team.count * run.clock.step
    obstacle = run.setup.why_substeps_cannot_help if policy == "substep" else None
    guard = f"{counts.retries} retries, {counts.violations} violations; "
    guard += f"{POLICIES['record']}: {obstacle}" if obstacle else POLICIES[policy]
    guard += "; it checks the range alone, since the limiter has no local maximum principle" * run.engine.is_range_only
    if counts.retries > _FREQUENT * steps:
        cure = 'substeps="auto" would prove them' if run.engine.is_law else "a shorter dt would be more accurate"
        guard += f". {counts.retries / steps:.0%} of steps were redone: {cure}"
    return guard


def _data(analyses: tuple[Json, ...]) -> str:
    filters = " and ".join(sorted({each["filter"] for each in analyses}))
    counts = {
        "values that analyses moved back within bounds": sum(each.get("moved_back", 0) for each in analyses),
        "readings skipped as dry": sum(each.get("dry", 0) for each in analyses),
        "readings rejected": sum(len(each.get("rejected", ())) for each in analyses),
    }
    used = f"{filters} used observations at {len(analyses)} time{'s' * (len(analyses) > 1)}"
    return "; ".join([used, *(f"{what}: {count:,}" for what, count in counts.items() if count)])


def _intervals(run: Run) -> list[Interval]:
    pairs = zip(run.guarantee.stage.kept, run.tally.extremes, strict=True)
    return [hull(kept.interval, (seen.kept_low, seen.kept_high)) for kept, seen in pairs]


def _doubt(run: Run) -> str | None:
    """Return why the run is not guaranteed, or None if it is."""
    stage = run.guarantee.stage
    if not run.guarantee.holds:
        return "not guaranteed"
    pairs = zip(_intervals(run), stage.kept, strict=True)
    was_inadmissible = min(run.tally.least, default=1) <= 0
    if (
        was_inadmissible
        or run.tally.counts.unproved_steps
        or any(each == EVERYTHING and not kept.is_free for each, kept in pairs)
    ):
        return "not guaranteed (earlier steps were not proved)"
    if stage.unforeseen and not run.clock.step:
        return f"not guaranteed yet: {stage.unforeseen}, so each step is proved as it is taken"
    return None


def _claims(run: Run) -> Iterator[str]:
    """Yield what is claimed of each variable, for a run that is guaranteed."""
    stage = run.guarantee.stage
    for kept, seen, interval in zip(stage.kept, run.tally.extremes, _intervals(run), strict=True):
        size = max(-seen.minimum, seen.maximum)
        if kept.is_range and np.isfinite(interval).all():
            so_far = " so far" * (kept.widens and not stage.unforeseen)
            yield "the range is guaranteed, within [{}, {}]".format(*printed_ends(interval, size)) + so_far
        else:
            yield "it has no bound" if kept.is_free else f"{described(interval, size)} is guaranteed"


def _division(run: Run, mean: float) -> str:
    """Describe the substeps that really ran."""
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
