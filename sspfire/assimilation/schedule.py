"""Which observations are still to come, time by time. No reading counts twice, however a table is sorted or split.

An analysis keeps its readings whole while its time is the stepper's. After that, a digest will do.
"""

import math
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterable
from copy import copy

import numpy as np
from scipy.spatial import KDTree

from ..aliases import Array, Json
from ..parallel import refuse, together
from ..stepping.run import Run
from .observation import Observation

Warn = Callable[[str, str], None]
_SAME_TIME = 1e-9  # as a fraction of a step
_SAME_VALUE = 1e-6  # a script that makes its data again on other ranks gets other rounding
_SAME_PLACE = 1e-10  # In a map's coordinates this is under a millimetre.
_AXES = 3


def schedule(run: Run, observations: Iterable[Observation], warn: Warn) -> list[list[Observation]]:
    given = [observations] if isinstance(observations, Observation | str) else list(observations)
    for each in given:
        if not isinstance(each, Observation):
            raise TypeError(f"A filter takes Observations, such as read_observations(path) gives, not {each!r}.")
    given = [_in_seconds(run, each) for each in given]
    if run.team.world.size > 1:
        # Rounding may differ, and the ranks must decide alike.
        shared = run.team.world.bcast([(each.t, each.points, each.values, each.sigma) for each in given])
        depths = run.team.world.bcast([each.depth for each in given])
        differs = "The ranks have different observations. Give every rank the same, with a seed for noise."
        refuse(run.team.world, None if len(shared) == len(given) else differs)
        with together(run.team.world):
            pairs = zip(shared, depths, given, strict=True)
            first = [
                Observation(*data, of=each.of, log_likelihood=each.log_likelihood, depth=depth)
                for data, depth, each in pairs
            ]
        refuse(run.team.world, None if all(map(are_alike, first, given)) else differs)
        given = first
    times: list[list[Observation]] = []
    for each in sorted(given, key=lambda each: each.t):
        if not (rest := _to_come(run, _with_heights(run, each), warn)):
            continue
        if not times or each.t - times[-1][0].t > slack(run, each.t):
            times.append([])
        times[-1].append(rest)
    return times


def slack(run: Run, t: float) -> float:
    """Return the difference below which two times near t count as equal."""
    return _SAME_TIME * run.clock.dt + 4 * math.ulp(t)


def _in_seconds(run: Run, observation: Observation) -> Observation:
    timed = copy(observation)
    timed.t = run.engine.calendar.seconds("An observation's t", observation.t)
    return timed


def _with_heights(run: Run, observation: Observation) -> Observation:
    """Return an observation at a depth as one at points of the mesh."""
    if observation.depth is None or observation.points is None:
        return observation
    placed, count = copy(observation), len(observation.values)
    is_seen = ~np.isnan(observation.values).reshape(count, -1).all(axis=1)  # A lost buoy need not be in the mesh.
    points, depths = observation.points.reshape(count, -1), np.broadcast_to(observation.depth, count)
    placed.points, placed.depth = np.column_stack([points, np.zeros(count)]), None
    try:
        placed.points[is_seen] = run.gauges.with_heights(points[is_seen], depths[is_seen], observation.t)
    except ValueError as error:
        raise ValueError(f"In the observation at t = {observation.t:g}: {error}") from None
    return placed


def _to_come(run: Run, observation: Observation, warn: Warn) -> Observation | None:
    t = observation.t
    near = slack(run, t)
    first, end = (bisect_left(run.analyses, edge, key=lambda each: each["t"]) for edge in (t - near, t + near))
    if not (rest := unused(observation, list(run.analyses[first:end]))):
        return None
    if run.clock.steps_to(t) is not None and all("readings" in each for each in run.analyses[first:end]):
        return rest
    if first == end:
        raise ValueError(
            f"The observation at {run.engine.calendar.named(t)} lies before the stepper's time, {run.clock.t:g}, and "
            "has not been used. Leave it out, or start from an earlier time."
        )
    cause = f"The observation at {run.engine.calendar.named(t)} is skipped: others were used then"
    warn("late", f"{cause}, and it may hold those again. To use it, start before that time.")
    return None


def noted(analyses: tuple[Json, ...], entry: Json, observations: list[Observation], slack: float) -> tuple[Json, ...]:
    """Return the record of analyses with one more entry, for these observations. Checkpoints store that record."""
    rows = [_readings(each) for each in observations]
    entry = entry | {"digests": [*map(_digest, rows)], "readings": np.vstack(rows).tolist()}
    first = len(analyses)  # the first of the latest analyses, which still hold their readings
    while first and "readings" in analyses[first - 1]:
        first -= 1
    now = entry["t"] - slack
    latest = (
        {name: each[name] for name in each if name != "readings" or each["t"] >= now} for each in analyses[first:]
    )
    return *analyses[:first], *latest, entry


def unused(observation: Observation, analyses: list[Json]) -> Observation | None:
    """Return the part of an observation that no analysis has used yet, or None."""
    rows = _readings(observation)
    if analyses and (not len(rows) or any(_is_whole_in(each, observation, rows) for each in analyses)):
        return None
    used = np.reshape([row for each in analyses for row in each.get("readings", ())], (-1, rows.shape[1]))
    if not (is_used := _matched(rows, used)).any():
        return observation
    if is_used.all():
        return None
    rest = copy(observation)
    rest.values = observation.values.copy()
    rest.values[~np.isnan(rest.values)] = np.where(is_used, np.nan, rows[:, -1])
    return rest


def are_alike(first: Observation, second: Observation) -> bool:
    ours, theirs = _readings(first), _readings(second)
    is_at_one_time = math.isclose(first.t, second.t, rel_tol=_SAME_VALUE)
    return is_at_one_time and ours.shape == theirs.shape and bool(_agree(ours, theirs).all())


def _readings(observation: Observation) -> Array:
    """Return a row for each value that was seen: what it is of, its component, its place, and the value."""
    values = observation.values
    of = observation.of
    kind = zlib.crc32(str(getattr(of, "__name__", type(of).__name__) if callable(of) else of).encode())
    rows = np.zeros((values.size, 3 + _AXES))
    index = np.arange(values.size)
    rows[:, 0], rows[:, 1] = kind, index
    rows[:, -1] = values.ravel()
    if observation.points is not None and values.size:
        point, rows[:, 1] = np.divmod(index, values[0].size)
        places = observation.points.reshape(len(values), -1)[point, :_AXES]
        rows[:, 2 : 2 + places.shape[1]] = places
    return rows[~np.isnan(rows[:, -1])]


def _digest(rows: Array) -> list[float]:
    """Return a summary of some readings that does not depend on their order."""
    order = np.lexsort(rows.T[::-1])
    return (np.abs(rows[order]).T @ (2 + np.sin(np.arange(len(rows))))).tolist()


def _is_whole_in(analysis: Json, observation: Observation, rows: Array) -> bool:
    if "readings" in analysis:
        return False
    if "digests" in analysis:
        return bool(_agree(np.array(analysis["digests"]), np.array([_digest(rows)])).any())
    # Format 2 has only these sums.
    arrays = np.zeros(0) if observation.points is None else observation.points, observation.values
    sums = (np.nansum(np.abs(array).ravel() * (2 + np.sin(np.arange(array.size)))) for array in arrays)
    signature = np.array([observation.values.size, *sums, (observation.values > 0).sum()])
    return any(np.allclose(used, signature, rtol=[0, _SAME_PLACE, _SAME_VALUE, 0], atol=0) for used in analysis["used"])


def _matched(rows: Array, used: Array) -> Array:
    """Return for each row whether it has been used. A used reading matches one row at most, since rows may repeat."""
    is_used, is_taken = np.zeros(len(rows), dtype=bool), np.zeros(len(used), dtype=bool)
    if len(used):
        size = np.abs(used[:, 2:-1]).max() or 1.0  # the shift keeps off zero, where KDTree can crash
        near = KDTree(used[:, 2:-1] / size + 2).query_ball_point(rows[:, 2:-1] / size + 2, 4 * _SAME_PLACE)
        for row, candidates in enumerate(map(np.array, near)):
            if len(candidates) and (is_free := _agree(used[candidates], rows[[row]]) & ~is_taken[candidates]).any():
                is_used[row] = is_taken[candidates[is_free][0]] = True
    return is_used


def _agree(first: Array, second: Array) -> Array:
    """Return for each row whether two sets of readings are equal up to rounding."""
    place = np.abs(first[:, 2:-1]).max(initial=0)
    allowed = [1e-12, 1e-12, 0, 0, 0, _SAME_VALUE] * np.abs(first) + _SAME_PLACE * place * np.array([0, 0, 1, 1, 1, 0])
    return (np.abs(first - second) <= allowed).all(axis=1)
