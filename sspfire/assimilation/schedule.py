"""Which observations are still to come, time by time."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable

from ..parallel import refuse, together
from ..stepping.run import Run
from .observation import Observation
from .used import are_alike, unused

_SAME_TIME = 1e-9  # of a step


def schedule(
    run: Run, observations: Iterable[Observation], warn: Callable[[str, str], None]
) -> list[list[Observation]]:
    given = [observations] if isinstance(observations, Observation | str) else list(observations)
    for each in given:
        if not isinstance(each, Observation):
            raise TypeError(f"A filter takes Observations, such as read_observations(path) gives, not {each!r}.")
    if run.team.world.size > 1:
        # Rounding may differ, and the ranks must decide alike.
        shared = run.team.world.bcast([(each.t, each.points, each.values, each.sigma) for each in given])
        differs = "The ranks have different observations. Give every rank the same, with a seed for noise."
        refuse(run.team.world, None if len(shared) == len(given) else differs)
        with together(run.team.world):
            first = [
                Observation(*data, of=each.of, log_likelihood=each.log_likelihood)
                for data, each in zip(shared, given, strict=True)
            ]
        refuse(run.team.world, None if all(map(are_alike, first, given)) else differs)
        given = first
    times: list[list[Observation]] = []
    for each in sorted(given, key=lambda each: each.t):
        if not (rest := _to_come(run, each, warn)):
            continue
        if not times or each.t - times[-1][0].t > slack(run, each.t):
            times.append([])
        times[-1].append(rest)
    return times


def slack(run: Run, t: float) -> float:
    """Times nearer than this are one."""
    return _SAME_TIME * run.clock.dt + 4 * math.ulp(t)


def _to_come(run: Run, observation: Observation, warn: Callable[[str, str], None]) -> Observation | None:
    t, near = observation.t, slack(run, observation.t)
    first, end = (bisect_left(run.analyses, edge, key=lambda each: each["t"]) for edge in (t - near, t + near))
    if not (rest := unused(observation, list(run.analyses[first:end]))):
        return None
    if run.clock.steps_to(t) is not None and all("readings" in each for each in run.analyses[first:end]):
        return rest
    if first == end:
        raise ValueError(
            f"The observation at t = {t:g} lies before the stepper's time, {run.clock.t:g}, and has not been used. "
            "Leave it out, or start from an earlier time."
        )
    warn(
        "late",
        f"The observation at t = {t:g} is skipped: others were used then, and it may hold those again. "
        "To use it, start before that time.",
    )
    return None
