"""Read a gauge's or a hyetograph's table as a Series."""

import os
import re
import warnings
from collections.abc import Sequence
from datetime import tzinfo
from typing import Any

import numpy as np

from ...aliases import Array
from ...checks import one_of
from ...dates import written
from ...fields.series.series import Series, records_of
from ...parallel import ONE_RANK, is_first_rank
from .cells import lines_of, read_table, readings
from .frames import lines_of_frame
from .headings import Columns, Header, find_header
from .reader import timed_rows
from .services import selected, with_dates, with_places

_SECONDS = {r"s|secs?|seconds?": 1, r"mins?|minutes?": 60, r"h|hrs?|hours?": 3600, r"d|days?": 86400}
_NOT_SI = r"mm|cm|in(ch(es)?)?|ft3?|feet|cfs|ml|l|km|knots?|kts?"
_GAP = 1.9  # times the usual interval
_REGULAR = 0.7  # the share of the intervals that are the usual one, in a table whose gaps mean something


def read_series(
    path: Any, *, columns: Columns | None = None, zone: str | float | tzinfo | None = None, hold: bool = False
) -> Series:
    """Read a table of times and values as a Series. It takes the tables that `read_observations` takes.

    Times are dates, or numbers in seconds unless their heading names minutes, hours or days. Values are not converted.
    It warns of each gap, and of a heading whose units are not metres and seconds.

    Example:
        rain = sspfire.read_series("storm.csv", columns={"value": "rain (mm/h)"}, hold=True) / 3.6e6  # m/s

    Args:
        path: a text file of at most 50 MB, or a pandas DataFrame. Two columns of numbers need no headings.
        columns: the table's own headings for "time", "value" or "zone". A time may be a list of columns.
        zone: a name or an offset, for dates that have none.
        hold: whether each value lasts until the next time. Otherwise the Series is linear between them.
    """
    if not isinstance(columns, dict | None):
        raise TypeError(f'columns must be a dict of headings, such as {{"value": "flow"}}, not {columns!r}.')
    for role in columns or ():
        one_of("A key of columns", role, ("time", "value", "zone"))
    notes, is_frame = list[str](), hasattr(path, "columns")
    name = "the DataFrame" if is_frame else f"the table {os.fspath(path)}"
    try:
        lines = lines_of_frame(path) if is_frame else lines_of(path)
        header = _header(lines, dict(columns or {}))
        table = selected(read_table(lines, header), {})
        if (stations := table.get("station")) and len(stations.given) > 1:
            raise ValueError(f"there are several stations, such as {stations.given[0]!r}. Keep the rows of one.")
        table = with_dates(with_places(table, (0,), notes), zone, notes)
        rows, has_dates = timed_rows(table, 1.0, None, "time3" in header.roles, own := list[str]())
        times, values = _distinct(rows[:, 0] * (1 if has_dates else _time_unit(table["time"].heading)), rows[:, 1])
        notes += [each for each in own if "repeats an earlier" not in each]
        given = np.rint(times * 1e6).astype("datetime64[us]") if has_dates else times
        notes += _gaps(times, given, np.isnan(values), hold)
        series = Series(given[~np.isnan(values)], values[~np.isnan(values)].tolist(), hold=hold)
    except ValueError as error:
        raise ValueError(f"In {name}, {error}") from None
    heading = table["value"].heading
    if any(re.fullmatch(_NOT_SI, word) for word in _words(heading)[1:]):
        notes.append(f"the values of {heading!r} are taken as they are. Multiply the Series to get metres and seconds.")
    for note in notes if is_first_rank(ONE_RANK) else ():
        warnings.warn(f"In {name}, {note}", stacklevel=2)
    records_of(series).name = name
    return series


def _header(lines: list[str], columns: dict[str, str | Sequence[str]]) -> Header:
    """Find the headings. Of two columns whose headings say nothing, or that have none, the first is the time."""
    try:
        return find_header(lines, columns, has_place=True, has_crs=False)
    except ValueError:
        number, first = next(((k, line) for k, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), (0, ""))
        delimiter = next((each for each in ";\t," if each in first), " ")
        cells = [cell.strip().strip('"') for cell in first.split(delimiter) if cell.strip()]
        if columns or len(cells) != 2:
            raise
    if readings(cells[1]):
        return Header(number - 1, delimiter, ["time", "value"], ["time", "value"], False)
    return Header(number, delimiter, cells, ["time", "value"], False)


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", heading.casefold())


def _time_unit(heading: str) -> float:
    return next((size for word in _words(heading) for unit, size in _SECONDS.items() if re.fullmatch(unit, word)), 1)


def _distinct(times: Array, values: Array) -> tuple[Array, Array]:
    """Drop rows that repeat another, and refuse a time that has two values."""
    order = np.lexsort([np.isnan(values), times])
    times, values = times[order], values[order]
    is_repeat = np.append(False, np.diff(times) == 0)[: len(times)]
    if len(clashes := np.flatnonzero(is_repeat & (np.abs(values - np.roll(values, 1)) > 0))):
        first, second = values[clashes[0] - 1 :][:2]
        raise ValueError(
            f"one time has the two values {first:g} and {second:g}. Keep one, or give the zone= of the clocks."
        )
    return times[~is_repeat], values[~is_repeat]


def _gaps(seconds: Array, times: Array, is_missing: Array, is_held: bool) -> list[str]:
    """Name the spans in which values are marked as missing, or in which a regular table lacks rows."""
    known = np.flatnonzero(~is_missing)
    is_gap = np.diff(known) > 1
    if len(seconds) > 3 and np.isclose(steps := np.diff(seconds), usual := np.median(steps)).mean() >= _REGULAR:
        is_gap |= np.diff(seconds[known]) > _GAP * usual
    spans = [f"from {written(times[known[k]])} to {written(times[known[k + 1]])}" for k in np.flatnonzero(is_gap)]
    listed = ", and ".join(spans[:5]) + f", and in {len(spans) - 5} more" * (len(spans) > 5)
    filled = "the value before it is held" if is_held else "the Series is a straight line"
    return [f"there is a gap {listed}. Across a gap {filled}, so fill it if that is wrong."] * bool(spans)
