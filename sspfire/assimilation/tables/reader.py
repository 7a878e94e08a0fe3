"""Observations from a table with a row for each value."""

import os
import re
import warnings

import numpy as np

from ...aliases import Array
from ...checks import positive_number
from ...parallel import ONE_RANK, is_first_rank
from ..observation import Observation
from .cells import Column, Table, read_table
from .dates import Start, seconds_after
from .numbers import MISSING, numbers_in, readings

_CLOCK = re.compile(r"\d{1,2}:\d\d")


def read_observations(
    path: str | os.PathLike[str], *, sigma: float | None = None, start: Start | None = None
) -> list[Observation]:
    """One Observation for each time in a table, in the order of time.

    Args:
        path: a text file of at most 50 MB, with the columns t or time, x, y and z as needed, value, and sigma.
        sigma: the standard deviation of every value's error, in place of that column.
        start: if the times are dates, the one at which t is 0, as a datetime or as text. t is then in seconds.
    """
    sigma, notes = None if sigma is None else positive_number("sigma", sigma), list[str]()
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
    columns["time"] = time = _time_column(columns.pop("time", None), columns.pop("date", None))
    first = next((text for text in time.texts if text.casefold() not in MISSING), "0")
    has_dates = not readings(first)
    numbers = numbers_in(
        [column for column in columns.values() if column is not time or not has_dates], table.delimiter
    )
    if has_dates:
        numbers["time"] = seconds_after(start, time)
    elif start is not None:
        notes.append("the times are numbers, so start is not used. If they count days, save them as dates.")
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


def _time_column(time: Column | None, date: Column | None) -> Column:
    """A time of day is joined to its date. Beside any other time, a date is one more column."""
    if not time or not date:
        return [column for column in (time, date) if column][0]
    if any(_CLOCK.match(text) for text in time.texts):
        return time._replace(
            texts=[clock and f"{day} {clock}" for day, clock in zip(date.texts, time.texts, strict=True)]
        )
    days: dict[str, str] = {}
    for text, day in zip(time.texts, date.texts, strict=True):
        if text and day and days.setdefault(text, day) != day:
            raise time.error(text, "comes with several dates. Write times of day as 06:30, or rename the date column.")
    return time


def _require_complete(columns: dict[str, Column], numbers: dict[str, Array]) -> None:
    has_value = ~np.isnan(numbers["value"])
    for name, column in columns.items():
        is_bad = ~(numbers[name] > 0) if name == "sigma" else np.isnan(numbers[name])
        if len(bad := np.flatnonzero(has_value & is_bad)):
            lacking = "positive sigma" if name == "sigma" else name
            raise ValueError(
                f"line {column.lines[bad[0]]} has a value, but no {lacking}. Give one, or delete the line."
            )
