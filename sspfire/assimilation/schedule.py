"""Which observations are still to come, time by time."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable

import numpy as np

from ..aliases import Json
from ..stepping.run import Run
from .observation import Observation

_SAME_TIME = 1e-9  # of a step
_SAME_DATA = 1e-6  # a script that makes its data again on other ranks gets other rounding


def schedule(
    run: Run, observations: Iterable[Observation], warn: Callable[[str, str], None]
) -> list[list[Observation]]:
    given = [observations] if isinstance(observations, Observation | str) else list(observations)
    for each in given:
        if not isinstance(each, Observation):
            raise TypeError(f"A filter takes Observations, such as read_observations(path) gives, not {each!r}.")
    if run.team.world.size > 1:
        ranks = run.team.world.allgather([[each.t, *signature(each)] for each in given])
        if not all(_agree(ranks[0], other) for other in ranks):
            raise ValueError("The ranks have different observations. Give every rank the same, with a seed for noise.")
        # Rounding may still differ, and the ranks must decide alike.
        shared = run.team.world.bcast([(each.t, each.points, each.values, each.sigma) for each in given])
        given = [
            Observation(*data, of=each.of, log_likelihood=each.log_likelihood)
            for data, each in zip(shared, given, strict=True)
        ]
    times: list[list[Observation]] = []
    for each in sorted(given, key=lambda each: each.t):
        if not _is_to_come(run, each, warn):
            continue
        if not times or each.t - times[-1][0].t > _slack(run, each.t):
            times.append([])
        times[-1].append(each)
    return times


def signature(observation: Observation) -> list[float]:
    """By which a run knows an observation that it has used. Checkpoints store it."""
    arrays = np.zeros(0) if observation.points is None else observation.points, observation.values
    sums = (np.nansum(np.abs(array).ravel() * (2 + np.sin(np.arange(array.size)))) for array in arrays)
    return [observation.values.size, *map(float, sums), float((observation.values > 0).sum())]


def _is_to_come(run: Run, observation: Observation, warn: Callable[[str, str], None]) -> bool:
    t, slack = observation.t, _slack(run, observation.t)
    first, end = (bisect_left(run.analyses, edge, key=lambda each: each["t"]) for edge in (t - slack, t + slack))
    if any(_agree(used, signature(observation)) for each in run.analyses[first:end] for used in each["used"]):
        return False
    if run.clock.steps_to(t) is not None:
        return True
    if first == end:
        raise ValueError(
            f"The observation at t = {t:g} lies before the stepper's time, {run.clock.t:g}, and has not been used. "
            "Leave it out, or start from an earlier time."
        )
    warn("late", f"The observation at t = {t:g} is skipped: others were used then. To use it, start before that time.")
    return False


def _slack(run: Run, t: float) -> float:
    return _SAME_TIME * run.clock.dt + 4 * math.ulp(t)


def _agree(first: Json, second: Json) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=_SAME_DATA, atol=0)
