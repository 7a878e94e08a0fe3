"""Dates as seconds after a start. Neither the order of day and month nor a time zone is guessed."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo

import numpy as np
from dateutil import parser

from ...aliases import Array
from .cells import Column
from .numbers import MISSING

Start = datetime | date | np.datetime64 | str
_ISO = "Write dates as 2026-04-03T12:00:00Z."
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 3)  # a date that takes any part from these is incomplete
_NUMERIC = re.compile(r"(?<![\d./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?\d{4}(?!\d)")
_YEAR = re.compile(r"(?<![\d:+])(1[6-9]|2[01])\d\d")


def seconds_after(start: Start | None, column: Column) -> Array:
    texts = [text for text in dict.fromkeys(column.texts) if text.casefold() not in MISSING]
    day_first, moments = _day_comes_first(texts), {}
    for text in texts:
        try:
            moments[text] = _moment(text, day_first)
        except ValueError as cause:
            raise column.error(text, str(cause)) from None
    if start is None:
        raise column.error(texts[0], f'is a date. Say when t is 0, as in start="{min(map(str, moments.values()))}".')
    origin, zoned = _checked_start(start), [text for text in texts if moments[text].tzinfo]
    if zoned and len(zoned) < len(texts):
        plain = next(text for text in texts if not moments[text].tzinfo)
        raise column.error(plain, f"has no time zone, though others have, such as {zoned[0]!r}. Give all one, or none.")
    if not origin.tzinfo and (elsewhere := [text for text in zoned if moments[text].utcoffset()]):
        raise column.error(elsewhere[0], f'has a time zone, and start has none. Add one, as in "{origin}+00:00".')
    zone, seconds = origin.tzinfo or UTC, {}
    for text, moment in moments.items():
        if not moment.tzinfo and zone.utcoffset(moment) != zone.utcoffset(moment.replace(fold=1)):
            raise column.error(text, "falls in the hour when start's zone changes its clocks. Give the dates offsets.")
        seconds[text] = (_in_utc(moment, zone) - _in_utc(origin, zone)).total_seconds()
    return np.array([seconds.get(text, np.nan) for text in column.texts])


def _in_utc(moment: datetime, zone: tzinfo) -> datetime:
    return moment.replace(tzinfo=moment.tzinfo or zone).astimezone(UTC)


def _checked_start(start: Start) -> datetime:
    if isinstance(start, datetime):
        return start
    try:
        return _moment(str(start), None)
    except ValueError as cause:
        raise ValueError(f"start={start!r} {cause}") from None


def _day_comes_first(texts: list[str]) -> bool | None:
    """If the dates with a day beyond the twelfth agree on it."""
    pairs = [(int(match[1]), int(match[3])) for text in texts if (match := _NUMERIC.search(text))]
    orders = {first > 12 for first, second in pairs if max(first, second) > 12}
    return orders.pop() if len(orders) == 1 else None


def _moment(text: str, day_first: bool | None) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    numeric = _NUMERIC.search(text)
    if (
        numeric
        and day_first is None
        and int(numeric[1]) != int(numeric[3])
        and max(int(numeric[1]), int(numeric[3])) <= 12
    ):
        if numeric[2] != ".":  # with dots, the day always comes first
            raise ValueError(f"is ambiguous: either the day or the month may come first. {_ISO}")
        day_first = True
    plain = re.sub(r"(UTC|GMT) ?(?=[+-]\d)", " ", text[:100])  # dateutil would turn the sign round
    try:
        options = {"dayfirst": bool(numeric and day_first), "tzinfos": _zone}
        first, second = (parser.parse(plain, default=default, **options) for default in _DEFAULTS)
    except _NamedZone as name:
        raise ValueError(f"names the zone {name}, which may mean several. Write an offset, as +01:00.") from None
    except (ValueError, OverflowError):
        raise ValueError(f"is neither a number nor a date. {_ISO}") from None
    if first != second or str(first.year) not in text or not _YEAR.search(text):
        raise ValueError(f"is no whole date, with a day, a month and a year of four digits. {_ISO}")
    return first


class _NamedZone(Exception):
    pass


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is None and name:
        raise _NamedZone(name)
    return None if offset is None else timezone(timedelta(seconds=offset))
