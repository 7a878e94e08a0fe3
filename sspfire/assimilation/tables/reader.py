"""Observations from a table with a row for each value, whose times are the model's t or dates."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping
from datetime import UTC, tzinfo
from typing import TYPE_CHECKING, Any

import numpy as np

from ...aliases import Array
from ...checks import one_of, positive_number
from ...dates import as_date
from ...parallel import ONE_RANK, is_first_rank
from ..observation import Observation
from .cells import MISSING, Column, Table, lines_of, numbers_in, read_table, readings
from .dates import COMPACT, Start, moments_in, seconds_after
from .frames import lines_of_frame
from .headings import ROLES, Columns, find_header
from .services import selected, with_dates, with_places, without_fill_values, without_marks

if TYPE_CHECKING:
    from pandas import DataFrame

_CLOCK = re.compile(r"\d{1,2}(:|h)\d\d")
_BARE_CLOCK = re.compile(r"(?P<hours>[01]?\d|2[0-4])?\.?(?P<minutes>[0-5]?\d)|([01]\d|2[0-3])([0-5]\d)([0-5]\d)")
_DAY = 86400
_EPOCH = "1970-01-01T00:00Z"


def read_observations(
    path: "str | os.PathLike[str] | DataFrame",
    *,
    sigma: float | None = None,
    start: Start | None = None,
    columns: Columns | None = None,
    at: Any = None,
    crs: Any = None,
    zone: str | float | tzinfo | None = None,
    missing: Iterable[float | str] = (),
    where: Mapping[str, object] | None = None,
) -> list[Observation]:
    """Read a table of measurements, and return one Observation for each time, in the order of time.

    Example:
        observations = sspfire.read_observations("gauges.csv", sigma=0.05, start="2026-03-01")

    Args:
        path: a text file of at most 50 MB, or a pandas DataFrame, with a row for each value.
        sigma: the standard deviation of every value's error, in place of that column.
        start: if the times are dates, the one at which t is 0. Without it, the Observations keep their dates.
        columns: the table's own headings for "time", "value", "sigma", "x", "y", "lon", "lat", "zone" or "station".
            A time may be a list of columns.
        at: the one station's point, or a dict of points by station.
        crs: the mesh's projection. Positions are then longitudes and latitudes, and are projected.
        zone: a name or an offset, for dates that have none, and to settle abbreviations such as CST.
        missing: further marks of a missing value, such as -999 or "Ice".
        where: a dict of texts by heading, which chooses the rows that have them.
    """
    sigma = None if sigma is None else positive_number("sigma", sigma)
    columns, where = dict(columns or {}), dict(where or {})
    for role in columns:
        one_of("A key of columns", role, ROLES)
    marks = [missing] if isinstance(missing, str | int | float) else list(missing)
    notes = list[str]()
    is_frame = hasattr(path, "columns")
    name = "the DataFrame, whose first row counts as line 2" if is_frame else f"the table {os.fspath(path)}"
    try:
        lines = lines_of_frame(path) if is_frame else lines_of(path)
        header = find_header(
            lines, columns | {f"where{k}": heading for k, heading in enumerate(where)}, at is not None, bool(crs)
        )
        table = with_places(selected(read_table(lines, header), where), at, notes)
        is_by_buoys = "time3" in table
        is_plain = header.is_plain and at is None and crs is None and zone is None
        table = table if is_plain else with_dates(table, zone, notes)
        table["value"] = without_marks(table["value"], marks)
        start = start if is_plain or start is None else _in_utc(start)
        rows, has_dates = timed_rows(table, sigma, start, is_by_buoys, notes)
        if zone is not None and start is None and not has_dates:
            notes.append(
                "the times are numbers, so they are taken as the model's t and zone is not used. If they are a "
                "spreadsheet's serial dates, save them as dates."
            )
        if is_plain and has_dates and not is_frame:
            notes.append("the times stay dates, in UTC unless they name a zone. Pass zone=, or start= to get seconds.")
        observations = _observations(rows, has_dates, crs)
    except ValueError as error:
        raise ValueError(f"In {name}, {error}") from None
    for note in notes if is_first_rank(ONE_RANK) else ():
        warnings.warn(f"In {name}, {note}", stacklevel=2)
    return observations


def _in_utc(start: Start) -> str:
    return f"{as_date('start', start)}Z"


def timed_rows(
    table: Table, sigma: float | None, start: Start | None, is_by_buoys: bool, notes: list[str]
) -> tuple[Array, bool]:
    """Return the table as [row, time or value or sigma or axis], and whether its times are dates.

    Dates are given as seconds after 1970.
    """
    columns = {name: column for name, column in table.items() if name != "sigma" or sigma is None}
    if sigma is None and "sigma" not in columns:
        raise ValueError("there is no column sigma. Add one, or pass sigma=.")
    if "z" in columns and "y" not in columns:
        raise ValueError("there are columns x and z, but no y. Name the mesh's second coordinate y.")
    time, seconds = _time_column(table, start, notes)
    columns = {name: column for name, column in columns.items() if name not in ("date", "zone")} | {"time": time}
    numbers = numbers_in([each for each in columns.values() if each is not time or seconds is None])
    numbers |= {} if seconds is None else {"time": seconds}
    numbers["value"] = without_fill_values(table["value"], numbers["value"], is_by_buoys, notes)
    _require_complete(columns, numbers)
    axes = [numbers[axis] for axis in "xyz" if axis in numbers]
    deviations = numbers.get("sigma", np.full(len(time.texts), sigma))
    rows = np.column_stack([numbers["time"], numbers["value"], deviations, *axes])
    kept = np.flatnonzero(~np.isnan(rows[:, 0]) & ~np.isnan(rows[:, 3:]).any(axis=1))
    repeated = np.setdiff1d(kept, np.unique(rows, axis=0, return_index=True)[1])
    if len(repeated := repeated[~np.isnan(rows[repeated, 1])]):
        notes.append(f"line {time.lines[repeated[0]]} repeats an earlier one, and counts again. Delete any copy.")
    return rows[kept[np.argsort(rows[kept, 0], kind="stable")]], start is None and seconds is not None


def _observations(rows: Array, has_dates: bool, crs: Any) -> list[Observation]:
    if crs is not None:
        from ...mesh.geography import LONLAT, checked_projection, transformed  # imported late, since it needs Firedrake

        if rows.shape[1] != 5 or (np.abs(rows[:, 3:]) > [360, 90]).any():
            raise ValueError(
                "the positions are no longitudes and latitudes, in that order. Swap them, or leave out crs."
            )
        rows[:, 3:] = transformed(LONLAT, checked_projection(crs), *rows[:, 3:].T).T
    groups = [each for each in np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1) if len(each)]
    times = [np.datetime64(round(each[0, 0] * 1e6), "us") if has_dates else each[0, 0] for each in groups]
    return [Observation(t, each[:, 3:], each[:, 1], each[:, 2]) for t, each in zip(times, groups, strict=True)]


def _require_complete(columns: dict[str, Column], numbers: dict[str, Array]) -> None:
    has_value = ~np.isnan(numbers["value"])
    for name, column in columns.items():
        is_bad = ~(numbers[name] > 0) if name == "sigma" else np.isnan(numbers[name])
        if len(bad := np.flatnonzero(has_value & is_bad)):
            lacking = "positive sigma" if name == "sigma" else name
            raise ValueError(f"line {column.lines[bad[0]]} has a value, but no {lacking}. Give one, or delete it.")


def _time_column(table: Table, start: Start | None, notes: list[str]) -> tuple[Column, Array | None]:
    """Return the column of times, and its seconds after `start` if it holds dates."""
    time, date = table.get("time"), table.get("date")
    if time and date:
        column, has_dates = _of_both(time, date, start, notes)
    else:
        column = [each for each in (time, date) if each][0]
        texts = column.given
        is_compact = bool(date or start is not None) and all(map(COMPACT.fullmatch, texts))
        has_dates = bool(texts) and (is_compact or not readings(texts[0]))
        if date and texts and not has_dates:
            cure = "Write dates as 2026-04-03, or name the column t if it is the time."
            raise date.error(texts[0], f"is a number. {cure}")
    column = column._replace(name="time")
    if not has_dates and start is not None:
        notes.append("the times are numbers, so start is not used. If they count days, save them as dates.")
    return column, seconds_after(_EPOCH if start is None else start, column, table.get("zone")) if has_dates else None


def _of_both(time: Column, date: Column, start: Start | None, notes: list[str]) -> tuple[Column, bool]:
    """Return the times of a table that has columns for both time and date, and whether they are dates.

    A time of day is joined to its date. A number is the model's t, if it goes with the dates.
    """
    texts = time.given
    if any(_CLOCK.match(text) for text in texts):
        return _joined(date, time, time.texts), True
    if not texts or not readings(texts[0]):
        return time, bool(texts)
    try:
        moments = moments_in(date)
    except ValueError:  # The date is then just one more column.
        return time, False
    seconds = {text: each.replace(tzinfo=UTC).timestamp() for text, each in moments.items()}
    dates = np.array([seconds.get(text, np.nan) for text in date.texts])
    has_hours = bool(np.nan_to_num(dates % _DAY).any())
    fits = _goes_with(numbers_in([time])["time"], dates, 3600 if has_hours else _DAY)
    heading = re.split(r"[(\[]", time.heading)[0].strip()
    if heading == "T" and (start is not None or not fits):  # a temperature
        return date, True
    if heading == "T":
        notes.append("the column T is taken as the time. If it is a temperature, pass start= to use the dates.")
    if not has_hours and time.heading.casefold().startswith("time") and all(map(_BARE_CLOCK.fullmatch, texts)):
        is_padded = any(re.match(r"0\d", text) for text in texts) or all(len(text) > 3 for text in texts) and start
        if any(len(text) > 2 for text in texts) and (is_padded or not fits):
            return _joined(date, time, [_with_colons(text) for text in time.texts]), True
        notes.append(f"the time {texts[-1]!r} is taken as the model's t. If it is a time of day, write it as 06:30.")
    is_repeated = len(set(zip(time.texts, date.texts, strict=True))) > len(set(time.texts))
    if not fits and heading == "t" and not is_repeated:
        notes.append("the column t is taken as the time, but it does not follow the dates. Rename it if that is wrong.")
    elif not fits:
        cure = "Write times of day as 06:30, or rename the column that is not meant."
        raise time.error(texts[0], f"and those below do not follow the dates, or come with several dates. {cure}")
    return time, False


def _goes_with(t: Array, dates: Array, precision: float) -> bool:
    """Return whether t rises with the dates, and evenly as far as their `precision` shows."""
    pairs = np.array([t, dates])[:, ~np.isnan(t + dates)]
    t, dates = pairs[:, np.lexsort(pairs)]
    if len(t) < 2 or dates[0] == dates[-1]:
        return True
    if (np.diff(t)[np.diff(dates) > 0] <= 0).any():
        return False
    even = dates[0] + (t - t[0]) * ((dates[-1] - dates[0]) / (t[-1] - t[0]))
    return bool(np.abs(even - dates).max() <= precision + 0.02 * (dates[-1] - dates[0]))


def _with_colons(text: str) -> str:
    digits = text.replace(".", "").zfill(4)
    return ":".join(re.findall("..", digits)) if _BARE_CLOCK.fullmatch(text) else text


def _joined(date: Column, time: Column, clocks: list[str]) -> Column:
    pairs = zip(date.texts, clocks, strict=True)
    texts = [f"{day} {clock}" if clock.casefold() not in MISSING else "" for day, clock in pairs]
    return time._replace(texts=texts, heading=f"{time.heading} {date.heading}")
