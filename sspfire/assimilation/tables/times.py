"""Which of a table's columns give the time, and whether as the model's t or as dates."""

import re

import numpy as np

from ...aliases import Array
from .cells import Column, Table
from .dates import Start, is_compact_date, moments_in, seconds_after
from .numbers import MISSING, numbers_in, readings

_CLOCK = re.compile(r"\d{1,2}(:|h)\d\d")
_BARE_CLOCK = re.compile(r"(?P<hours>[01]?\d|2[0-4])?\.?(?P<minutes>[0-5]?\d)|([01]\d|2[0-3])([0-5]\d)([0-5]\d)")
_DAY = 86400


def time_column(table: Table, start: Start | None, notes: list[str]) -> tuple[Column, Array | None]:
    """The column, and its seconds after `start` if it holds dates."""
    time, date = table.columns.get("time"), table.columns.get("date")
    if time and date:
        column, has_dates = _of_both(time, date, table.delimiter, start, notes)
    else:
        column = [each for each in (time, date) if each][0]
        texts = _given(column)
        is_compact = bool(date or start is not None) and all(map(is_compact_date, texts))
        has_dates = bool(texts) and (is_compact or not readings(texts[0]))
        if date and texts and not has_dates:
            raise date.error(
                texts[0], "is a number. Write dates as 2026-04-03, or name the column t if it is the time."
            )
    column = column._replace(name="time")
    if not has_dates and start is not None:
        notes.append("the times are numbers, so start is not used. If they count days, save them as dates.")
    return column, seconds_after(start, column, table.columns.get("zone")) if has_dates else None


def _of_both(time: Column, date: Column, delimiter: str, start: Start | None, notes: list[str]) -> tuple[Column, bool]:
    """A time of day is joined to its date. A number is the model's t, if it goes with the dates."""
    texts = _given(time)
    if any(_CLOCK.match(text) for text in texts):
        return _joined(date, time, time.texts), True
    if not texts or not readings(texts[0]):
        return time, bool(texts)
    try:
        moments = moments_in(date)
    except ValueError:  # then that is one more column
        return time, False
    zero = np.datetime64(0, "s")
    seconds = {
        text: (np.datetime64(each.replace(tzinfo=None)) - zero) / np.timedelta64(1, "s")
        for text, each in moments.items()
    }
    dates = np.array([seconds.get(text, np.nan) for text in date.texts])
    has_hours = bool(np.nan_to_num(dates % _DAY).any())
    fits = _goes_with(numbers_in([time], delimiter)["time"], dates, 3600 if has_hours else _DAY)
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
    """Whether t rises with the dates, and evenly as far as their `precision` shows."""
    is_known = ~np.isnan(t + dates)
    order = np.lexsort([t[is_known], dates[is_known]])
    t = t[is_known][order]
    dates = dates[is_known][order]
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
    texts = [
        f"{day} {clock}" if clock.casefold() not in MISSING else ""
        for day, clock in zip(date.texts, clocks, strict=True)
    ]
    return time._replace(texts=texts, heading=f"{time.heading} {date.heading}")


def _given(column: Column) -> list[str]:
    return [text for text in dict.fromkeys(column.texts) if text.casefold() not in MISSING]
