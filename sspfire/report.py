"""What a run has done so far, and what is proved about it."""

import math
from dataclasses import dataclass, field

from .guarantee import Guarantee, property_name

_FREQUENT = 0.05  # of all members' steps


@dataclass
class Tally:
    """Over all steps and all members. Checkpoints store these fields by name."""

    minimum: float = math.inf
    maximum: float = -math.inf
    mass_drift: float = 0.0
    retries: int = 0
    violations: int = 0
    unproved_steps: int = 0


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
    text: str = field(repr=False)
    _speaks: bool = field(repr=False, compare=False)

    def __str__(self) -> str:
        return self.text if self._speaks else ""


def make_report(
    heading: list[str], tally: Tally, guarantee: Guarantee, member_steps: int, is_open: bool, policy: str, speaks: bool
) -> Report:
    guaranteed = guarantee.holds and not tally.unproved_steps
    if guaranteed:
        verdict = f"{property_name(guarantee.keeps)} is guaranteed"
    else:
        verdict = "not guaranteed" + " (earlier steps were not proved)" * guarantee.holds
    guard = f"{tally.retries} retries, {tally.violations} violations; {policy}"
    if tally.retries > _FREQUENT * member_steps:
        guard += f". {tally.retries / member_steps:.0%} of steps were redone: a shorter dt would be more accurate"
    rows = [
        ("stages", heading[1]),
        ("range", f"[{tally.minimum:.15g}, {tally.maximum:.15g}] over all steps and members"),
        ("mass", f"{'changed' if is_open else 'drifted'} by {tally.mass_drift:.2g} of the first"),
        ("bounds", verdict),
        *(("", f"{number}. {condition}") for number, condition in enumerate(guarantee.conditions, 1)),
        ("guard", guard),
    ]
    text = "\n".join([heading[0], *(f"  {name:8}{row}" for name, row in rows)])
    return Report(
        tally.minimum, tally.maximum, tally.mass_drift, guaranteed, guarantee.safe_dt, tally.retries,
        tally.violations, text, speaks,
    )  # fmt: skip
