"""The report's rows on the range and the mass of each variable. Masses are means over the members."""

import numpy as np

from ..aliases import Array
from ..scheme.budget import Budget
from .run import Run

_ROUNDING = 1e-13  # as a fraction of the largest term in a budget
Row = tuple[str, str]  # a heading and its text, which may have several lines


def range_and_mass_rows(run: Run, variables: list[int]) -> list[Row]:
    """Return two rows for a lone variable, and otherwise one for each variable and one for their sum."""
    store = run.engine.store
    rows = []
    for v in variables:
        seen = run.tally.extremes[v]
        span = f"[{seen.minimum:.15g}, {seen.maximum:.15g}]"
        if len(variables) == 1 and not store.momenta:
            return [("range", f"{span} over all steps and members"), ("mass", _mass(run, v))]
        rows.append((store.variables[v], f"in {span}" + (f"\nits mass: {_mass(run, v)}" if v in store.massive else "")))
    if _has_flows(run) and not store.momenta:
        rows.append(("in all", _budget(run, variables)))
    return rows


def _is_open(run: Run) -> bool:
    return run.engine.is_open or any(analysis["changes_mass"] for analysis in run.analyses)


def _has_flows(run: Run) -> bool:
    """Return whether mass may come and go, in ways that the engine counts."""
    return run.engine.is_law and _is_open(run)


def _mass(run: Run, v: int) -> str:
    seen = run.tally.extremes[v]
    start, end, _ = run.masses[:, v] / run.team.count
    if _has_flows(run):
        return f"{_budget(run, [v])}\neach member's budget closes to a relative error of {seen.mass_error:.2g}"
    if _is_open(run):
        return f"{start:.6g} at the start, {end:.6g} at the end{_on_average(run)}"
    return f"{start:.6g} at the start{_on_average(run)}; conserved to a relative error of {seen.mass_drift:.2g}"


def _budget(run: Run, variables: list[int]) -> str:
    """Return the budget of the variables' sum, whose terms add up from the start to the end."""
    start, end, deposited = run.masses[:, variables].sum(axis=1) / run.team.count
    terms = _terms(
        run.budget[:, variables].sum(axis=1) / run.team.count,
        deposited,
        run.engine.store.deposit_name,
        bool(run.analyses),
    )
    rounding = _ROUNDING * max(map(abs, [start, end, *terms.values()]))
    changes = (f"{mass:+.6g} {name}" if abs(mass) > rounding else f"0 {name}" for name, mass in terms.items())
    return f"{start:.6g} at the start, {', '.join(changes)}, {end:.6g} at the end{_on_average(run)}"


def _terms(gained: Array, deposited: float, deposit_name: str, has_analyses: bool) -> dict[str, float]:
    """Name the parts of a budget. A run that an earlier release has saved knows their sums alone."""
    if np.isnan(gained[Budget.INFLOW]):
        return {"from sources and sinks": gained[Budget.SOURCES], "through the boundary": gained[Budget.BOUNDARY]}
    others = gained[Budget.SOURCES] - gained[Budget.RELEASED] - gained[Budget.ANALYSED]
    terms = {"released": gained[Budget.RELEASED], "from other sources and sinks": others}
    if gained[Budget.ANALYSED]:
        terms["from analyses" if has_analyses else "from changes at a restart"] = gained[Budget.ANALYSED]
    if deposited:
        terms[deposit_name] = -deposited
    outflow = gained[Budget.BOUNDARY] - gained[Budget.INFLOW] + deposited
    return terms | {"in through the boundary": gained[Budget.INFLOW], "out through it": outflow}


def _on_average(run: Run) -> str:
    return ", on average over the members" if run.team.count > 1 else ""
