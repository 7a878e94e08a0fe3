"""The readings that a run has used, so that none counts twice, however a table is sorted or split.

An analysis keeps them whole while its time is the stepper's. After that no more can join them, and a digest will do.
"""

import math
import zlib
from copy import copy

import numpy as np
from scipy.spatial import KDTree

from ..aliases import Array, Json
from .observation import Observation

_SAME_VALUE = 1e-6  # a script that makes its data again on other ranks gets other rounding
_SAME_PLACE = 1e-10  # which is under a millimetre in a map's coordinates
_AXES = 3


def noted(analyses: tuple[Json, ...], entry: Json, observations: list[Observation], slack: float) -> tuple[Json, ...]:
    """With one more entry, for these observations. Checkpoints store them."""
    rows = [_readings(each) for each in observations]
    entry = entry | {"digests": [*map(_digest, rows)], "readings": np.vstack(rows).tolist()}
    earlier = (
        {name: each[name] for name in each if name != "readings"}
        if "readings" in each and each["t"] < entry["t"] - slack
        else each
        for each in analyses
    )
    return *earlier, entry


def unused(observation: Observation, analyses: list[Json]) -> Observation | None:
    """What is left of it after the analyses of its time, if anything."""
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
    """A row for each value that was seen: what it is of, its component, its place, and the value."""
    values, of = observation.values, observation.of
    kind = zlib.crc32(str(getattr(of, "__name__", type(of).__name__) if callable(of) else of).encode())
    rows, index = np.zeros((values.size, 3 + _AXES)), np.arange(values.size)
    rows[:, 0], rows[:, 1], rows[:, -1] = kind, index, values.ravel()
    if observation.points is not None and values.size:
        point, rows[:, 1] = np.divmod(index, values[0].size)
        places = observation.points.reshape(len(values), -1)[point, :_AXES]
        rows[:, 2 : 2 + places.shape[1]] = places
    return rows[~np.isnan(rows[:, -1])]


def _digest(rows: Array) -> list[float]:
    """A row that no order of the readings changes."""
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
    signature = [observation.values.size, *sums, (observation.values > 0).sum()]
    return any(np.allclose(used, signature, rtol=[0, _SAME_PLACE, _SAME_VALUE, 0], atol=0) for used in analysis["used"])


def _matched(rows: Array, used: Array) -> Array:
    """[row]. Each used reading stands for one row at most, since a table may repeat one."""
    is_used, is_taken = np.zeros(len(rows), dtype=bool), np.zeros(len(used), dtype=bool)
    if len(used):
        size = np.abs(used[:, 2:-1]).max() or 1.0  # the shift keeps off zero, where KDTree can crash
        near = KDTree(used[:, 2:-1] / size + 2).query_ball_point(rows[:, 2:-1] / size + 2, 4 * _SAME_PLACE)
        for row, candidates in enumerate(map(np.array, near)):
            if len(candidates) and len(
                found := candidates[_agree(used[candidates], rows[[row]]) & ~is_taken[candidates]]
            ):
                is_used[row] = is_taken[found[0]] = True
    return is_used


def _agree(first: Array, second: Array) -> Array:
    """[row]"""
    place = np.abs(first[:, 2:-1]).max(initial=0)
    allowed = np.array([1e-12, 1e-12, 0, 0, 0, _SAME_VALUE]) * np.abs(first) + _SAME_PLACE * place * np.array(
        [0, 0, 1, 1, 1, 0]
    )
    return (np.abs(first - second) <= allowed).all(axis=1)
