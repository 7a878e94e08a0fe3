"""What shallow water's stage is proved to keep, and up to what step in the present flow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...aliases import Array
from ...bounds import EVERYTHING, Changing, Interval, Kept, Limits, passed_ends
from ...scheme.invariants import Invariants
from ...scheme.water import FIRST_TRACER

_SIDES = ("lower", "upper")


def kept_by_variable(
    spans: Array, bounds: list[Interval], invariants: dict[int, Invariants], timed_tracers: Sequence[bool]
) -> tuple[Kept, ...]:
    """Return what a short stage keeps of each variable.

    `spans` is [variable, low or high], of the data with all that enters. `timed_tracers` says for each tracer whether
    its values on the boundary depend on time.
    """
    kept = [Kept("", (0, np.inf), crosses_bounds=_crossing("the flow", (0, np.inf), bounds[0]))]
    kept += [Kept("it needs no bound", is_free=bounds[v] == EVERYTHING) for v in range(1, FIRST_TRACER)]
    for v in range(FIRST_TRACER, len(spans)):
        low, high = invariants[v].interval(spans[v, :, None])[:, 0] if v in invariants else spans[v]
        culprit = "a release, rain or an inflow" if v in invariants else "rain or an inflow"
        if (low, high) == EVERYTHING:
            kept.append(Kept("its source keeps no interval that is known; give bounds that it keeps", is_free=True))
        else:
            kept.append(Kept("", (low, high), v not in invariants, _crossing(culprit, (low, high), bounds[v])))
        changing = Changing.BOUNDARY_VALUES if timed_tracers[v - FIRST_TRACER] else Changing.NOTHING
        kept[v] = replace(kept[v], has_bounds=bounds[v] != EVERYTHING, changing=changing)
    return tuple(kept)


def limits(drift: float, noise: float, place: Array) -> Limits:
    """From the greatest CFL numbers for a unit dt and for unit increments."""
    return Limits(("waves",), np.array([[[drift], [noise]]]), place[:, None])


def _crossing(culprit: str, interval: Interval, bounds: Interval) -> str | None:
    sides = passed_ends(interval, bounds)
    return next((f"{culprit} can cross the {_SIDES[side]} end of bounds, {bounds[side]:g}" for side in sides), None)
