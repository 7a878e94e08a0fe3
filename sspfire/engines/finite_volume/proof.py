"""What a stage is proved to keep of each variable. limits.py finds up to what step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...aliases import Array
from ...bounds import (
    EVERYTHING,
    RANGE_ROUNDING,
    Changing,
    Interval,
    InvariantSet,
    Keeps,
    StageCondition,
    hull,
    passed_ends,
)
from ..forcing.provider import Forcing
from ..forcing.transport import TransportData
from ..step import Batch
from .limits import with_measured_limits, with_predicted_limits
from .step import FiniteVolumeStep, StepContext

_SIDES = ("lower", "upper")


def condition(
    context: StepContext, begin: Callable[[Batch], FiniteVolumeStep], state: Array, ranges: Array,
    known_noise: dict[object, Array],
) -> StageCondition:  # fmt: skip
    """Return what a short stage keeps of these members, and how short it must be.

    The CFL numbers of the noise modes are kept in `known_noise` between calls.
    """
    forcing = context.forcing
    forcing.own.check_state(state, forcing.own_parameters)
    ranges = forcing.opened(ranges)
    entering = forcing.own.foreseen_ranges(forcing.own_parameters)
    spans = [hull((low.min(), high.max()), entering[v]) for v, (low, high) in enumerate(ranges.swapaxes(0, 1))]
    kept = tuple(
        replace(_kept(forcing, v, span), has_bounds=forcing.bounds[v] != EVERYTHING, changing=_changing(forcing, v))
        for v, span in enumerate(spans)
    )
    stage = StageCondition(
        kept, proved_afterwards=_why_afterwards(context), constraints=tuple(context.store.constraints)
    )
    if context.cfl.is_measured:
        return with_measured_limits(context, begin, stage, state, ranges)
    return with_predicted_limits(context, stage, state, ranges, spans, known_noise)


def _changing(forcing: Forcing, v: int) -> Changing:
    """Return which of the data that decide what the variable v keeps depend on time."""
    own, changing = forcing.own, Changing.NOTHING
    if own.boundary_has_time(v):
        changing |= Changing.BOUNDARY_VALUES
    if forcing.has_timed_sources:
        changing |= Changing.SOURCES
    if isinstance(own, TransportData) and own.flux.may_gain_divergence and not own.flow.is_balanced:
        # A linear tide that keeps only positivity has nothing more to lose by a further divergence.
        is_at_worst = own.changes_by_step and forcing.latest.flow.keeps == Keeps.POSITIVITY and own.flux.is_linear
        changing |= Changing.NOTHING if is_at_worst else Changing.DIVERGENCE
    return changing


def _why_afterwards(context: StepContext) -> str | None:
    if context.scheme.reactions:
        terms = "sources" if context.store.constraints else "reactions"
        return f"{terms} are proved from each stage's own change"
    return "the slopes in q are known from samples" if context.is_sampled else None


def _kept(forcing: Forcing, v: int, span: Interval) -> InvariantSet:
    """Return what a short stage keeps of the variable v, whose data and inflow values lie in `span`."""
    variable, flux, data = forcing.scheme.system.variables[v], forcing.scheme.flux, forcing.latest
    (low, high), bounds = span, forcing.bounds[v]
    if not variable.keeps:
        why = "it needs no bound" if variable.is_momentum else "the law has no bound for it"
        why = variable.why_unbounded or why
        if forcing.scheme.system.constraint_names and bounds != EVERYTHING:
            why = "bounds= is only guarded; to have a bound proved, write it as a constraint in `positive`"
        return InvariantSet(why, is_free=bounds == EVERYTHING)
    remark = variable.why_unbounded
    if flux and data.flow.keeps != Keeps.RANGE:
        remark = flux.remark
        if forcing.problem.divergence == "keep":
            remark += '; divergence="remove" or "ignore" would keep the range'

    def crossing(culprit: str, side: int) -> str:
        return f"{culprit} can cross the {_SIDES[side]} end of bounds, {bounds[side]:g}"

    if invariants := data.invariants.get(v):
        low, high = invariants.interval(np.array([[low], [high]]))[:, 0]
        for side in passed_ends((low, high), bounds):
            culprit = invariants.culprit(side, bounds[side]) or forcing.own.what_enters
            return InvariantSet(crossing(culprit, side) + (f" ({remark})" if remark else ""), is_crossed=True)
        if (low, high) == EVERYTHING:
            why = remark or "the source keeps no interval that is known; give bounds that it keeps"
            return InvariantSet(why, is_free=len(forcing.bounds) > 1)
        return InvariantSet(remark, (low, high))
    if not (keeps := data.keeps[v]):
        return InvariantSet(remark)
    if keeps == Keeps.POSITIVITY and low < -RANGE_ROUNDING * abs(high):
        return InvariantSet(f"{remark}, and the data are not positive".removeprefix(", and "))
    is_range = keeps == Keeps.RANGE
    interval = (low, high) if is_range else (0, np.inf)
    culprit = forcing.own.what_enters if is_range else "settling" if variable.why_unbounded else "the flow"
    return InvariantSet(
        remark, interval, is_range, next((crossing(culprit, k) for k in passed_ends(interval, bounds)), None)
    )
