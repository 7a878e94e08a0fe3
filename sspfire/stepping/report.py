"""What a run has done so far, and what is proved about it."""

from dataclasses import dataclass, field

import numpy as np

from ..bounds import EVERYTHING, described, hull, printed_ends
from .run import Run
from .setup import CALCULUS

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
    setup, tally, guarantee, clock, count = run.setup, run.tally, run.guarantee, run.clock, run.team.count
    noise = f"{setup.noise.name}, {CALCULUS[setup.method.calculus]}" if setup.noise else "no noise"
    heading = (
        f"{count} member{'s' * (count > 1)} at t = {clock.t:g}, after {clock.step} steps of dt = {clock.dt:g} "
        f"({setup.method!r}, {noise})"
    )
    guaranteed, verdict = _verdict(run)
    obstacle = setup.why_substeps_cannot_help if policy == "substep" else None
    guard = f"{tally.retries} retries, {tally.violations} violations; "
    guard += f"{POLICIES['record']}: {obstacle}" if obstacle else POLICIES[policy]
    if tally.retries > _FREQUENT * count * clock.step:
        cure = 'substeps="auto" would prove them' if run.engine.has_shares else "a shorter dt would be more accurate"
        guard += f". {tally.retries / (count * clock.step):.0%} of steps were redone: {cure}"
    masses = (run.budget[0], run.budget[1], tally.mass_error) if run.engine.has_budget else (None, None, None)
    budget = (
        f"a member gained {run.budget[0]:.6g} through the boundary and {run.budget[1]:.6g} from sources, on average; "
    )
    budget += f"the error is {tally.mass_error:.2g}"
    is_open = run.engine.is_open or any(analysis["changes_mass"] for analysis in run.analyses)
    mass = f"{'changed' if is_open else 'drifted'} by {tally.mass_drift:.2g} of the first"
    mass += ", or grew from none" * (is_open and tally.mass_drift == 1)  # then it is measured against itself
    times = f"{len(run.analyses)} time{'s' * (len(run.analyses) > 1)}"
    filters = " and ".join(sorted({analysis["filter"] for analysis in run.analyses}))
    substeps = 1 + tally.further_substeps / max(count * clock.step, 1)
    rows = [
        ("stages", run.engine.description),
        *([("steps", _division(run, substeps))] if setup.substeps else []),
        ("range", f"[{tally.minimum:.15g}, {tally.maximum:.15g}] over all steps and members"),
        ("mass", mass),
        *([("budget", budget)] if run.engine.has_budget and is_open else []),
        *run.engine.notes,
        *([("data", f"{filters} used observations at {times}")] if filters else []),
        ("bounds", verdict),
        *(("", f"{number}. {condition}") for number, condition in enumerate(guarantee.conditions, 1)),
        ("guard", guard),
    ]
    text = "\n".join([heading, *(f"  {name:8}{row}" for name, row in rows)])
    return Report(
        tally.minimum, tally.maximum, tally.mass_drift, guaranteed, guarantee.safe_dt, tally.retries,
        tally.violations, masses[0], masses[1], masses[2], substeps, text, run.team.speaks,
    )  # fmt: skip


def _verdict(run: Run) -> tuple[bool, str]:
    tally, stage = run.tally, run.guarantee.stage
    interval, size = hull(stage.interval, (tally.kept_low, tally.kept_high)), max(-tally.minimum, tally.maximum)
    if not run.guarantee.holds:
        return False, "not guaranteed"
    if tally.unproved_steps or interval == EVERYTHING:
        return False, "not guaranteed (earlier steps were not proved)"
    if stage.unforeseen and not run.clock.step:
        return False, f"not guaranteed yet: {stage.unforeseen}, so each step is proved as it is taken"
    claim = f"{described(interval, size)} is guaranteed"
    if stage.is_range and np.isfinite(interval).all():
        claim = "the range is guaranteed, within [{}, {}]".format(*printed_ends(interval, size))
        claim += " so far" * (stage.widens and not stage.unforeseen)
    return True, claim + f" for the steps so far, since {stage.unforeseen}" * bool(stage.unforeseen)


def _division(run: Run, mean: float) -> str:
    """The scheme that really ran."""
    method, steps, local = repr(run.setup.method), run.team.count * run.clock.step, run.tally.local_steps
    text = f'"auto": substeps of {method} for each member'
    if run.setup.substeps == "local" and run.why_not_local:
        text += f', in place of "local", because {run.why_not_local}'
    elif run.setup.substeps == "local":
        text = '"local": multirate SSP22 substeps, cell by cell'
        if local < steps:
            text += f", in {local / steps:.0%} of steps, and {method} where one is enough"
    return text + f"; {mean:.3g} a step on average" * bool(steps)
