"""Observations from a table with a row for each value."""

import os
import warnings

import numpy as np

from ...aliases import Array
from ...checks import positive_number
from ...parallel import ONE_RANK, is_first_rank
from ..observation import Observation
from .cells import Column, Table, read_table
from .dates import Start
from .numbers import numbers_in
from .times import time_column


def read_observations(
    path: str | os.PathLike[str], *, sigma: float | None = None, start: Start | None = None
) -> list[Observation]:
    """One Observation for each time in a table, in the order of time.

    Args:
        path: a text file of at most 50 MB, with the columns t or time, x, y and z as needed, value, and sigma.
        sigma: the standard deviation of every value's error, in place of that column.
        start: if the times are dates, the one at which t is 0, as a datetime or as text. t is then in seconds.
    """
    sigma = None if sigma is None else positive_number("sigma", sigma)
    notes = list[str]()
    try:
        observations = _observations(read_table(path), sigma, start, notes)
    except ValueError as error:
        raise ValueError(f"In the table {os.fspath(path)}, {error}") from None
    for note in notes if is_first_rank(ONE_RANK) else ():
        warnings.warn(f"In the table {os.fspath(path)}, {note}", stacklevel=2)
    return observations


def _observations(table: Table, sigma: float | None, start: Start | None, notes: list[str]) -> list[Observation]:
    columns = {name: column for name, column in table.columns.items() if name != "sigma" or sigma is None}
    if sigma is None and "sigma" not in columns:
        raise ValueError("there is no column sigma. Add one, or pass sigma=.")
    if "z" in columns and "y" not in columns:
        raise ValueError("there are columns x and z, but no y. Name the mesh's second coordinate y.")
    time, seconds = time_column(table, start, notes)
    columns = {name: column for name, column in columns.items() if name not in ("date", "zone")} | {"time": time}
    numbers = numbers_in([each for each in columns.values() if each is not time or seconds is None], table.delimiter)
    if seconds is not None:
        numbers["time"] = seconds
    _require_complete(columns, numbers)
    axes = [numbers[axis] for axis in "xyz" if axis in numbers]
    deviations = numbers.get("sigma", np.full(len(time.texts), sigma))
    rows = np.column_stack([numbers["time"], numbers["value"], deviations, *axes])
    kept = np.flatnonzero(~np.isnan(rows[:, 0]) & ~np.isnan(rows[:, 3:]).any(axis=1))
    repeated = np.setdiff1d(kept, np.unique(rows, axis=0, return_index=True)[1])
    if len(repeated := repeated[~np.isnan(rows[repeated, 1])]):
        notes.append(
            f"line {time.lines[repeated[0]]} repeats an earlier one, and counts again. Delete it if it is a copy."
        )
    rows = rows[kept[np.argsort(rows[kept, 0], kind="stable")]]
    groups = np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)
    return [Observation(each[0, 0], each[:, 3:], each[:, 1], each[:, 2]) for each in groups if len(each)]


def _require_complete(columns: dict[str, Column], numbers: dict[str, Array]) -> None:
    has_value = ~np.isnan(numbers["value"])
    for name, column in columns.items():
        is_bad = ~(numbers[name] > 0) if name == "sigma" else np.isnan(numbers[name])
        if len(bad := np.flatnonzero(has_value & is_bad)):
            lacking = "positive sigma" if name == "sigma" else name
            raise ValueError(
                f"line {column.lines[bad[0]]} has a value, but no {lacking}. Give one, or delete the line."
            )
