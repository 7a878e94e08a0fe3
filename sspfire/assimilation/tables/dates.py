"""Dates as seconds after a start. Neither the order of day and month nor a time zone is guessed."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from dateutil.parser import parse

from ...aliases import Array
from ...zones import zone_of
from .cells import Column

Start = datetime | date | np.datetime64 | str
_ISO = "Write dates as 2026-04-03T12:00:00Z."
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 3)  # a date that takes any part from these is incomplete
_NUMERIC = re.compile(r"(?<![\d./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?\d{4}(?!\d)")
_YEAR = re.compile(r"(?<![\d:+])(1[6-9]|2[01])\d\d")
# As 20260403, perhaps with hours, minutes and seconds.
COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))(\d\d)?(\d\d)?(\d\d)?")
_DOTTED_CLOCK = re.compile(r"(?<=\d{2} )(\d\d?)\.([0-5]\d)(?:\.([0-5]\d))?(?![\d.])")
# A fraction of an hour or of a minute, which Python would take for one of a second.
_PART_OF_AN_HOUR = re.compile(r"\d\d[ T]\d\d?(:\d\d)?[.,]\d")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00(\.0+)?)?(?![\d:.]))")
_NAME_AND_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?((?![AP]M)[A-Z]{1,5} ?[+-][\d:]+)$", re.IGNORECASE)


def moments_in(column: Column) -> dict[str, datetime]:
    """Return the date and time that each distinct text of a column stands for."""
    day_first = _day_comes_first(column.given)
    moments = {}
    for text in column.given:
        try:
            moments[text] = _moment(text, day_first)
        except ValueError as cause:
            raise column.error(text, str(cause)) from None
    return moments


def seconds_after(start: Start, column: Column, zones: Column | None) -> Array:
    """Return a column's dates as seconds after `start`.

    A date without a zone takes that of its row in `zones`, or else of its heading, or else of `start`.
    """
    moments = moments_in(column)
    origin = _checked_start(start)
    rows = list(zip(column.texts, _zones(column, zones), strict=True))
    dated = [(text, zone) for text, zone in dict.fromkeys(rows) if text in moments]
    zoned = [text for text, zone in dated if moments[text].tzinfo or zone]
    if zoned and len(zoned) < len(dated):
        plain = next(text for text, zone in dated if not (moments[text].tzinfo or zone))
        raise column.error(plain, f"has no time zone, though others have, such as {zoned[0]!r}. Give all one, or none.")
    # A table that names one zone beside its dates is all in local time, and so is a start without a zone.
    beside = {None if moments[text].tzinfo else zone for text, zone in dated}
    home = origin.tzinfo or (beside.pop() if len(beside) == 1 else None)
    usual = following_summer_time(home or UTC)
    seconds = {}
    for text, zone in dated:
        moment = moments[text]
        zone_here = moment.tzinfo or zone or usual
        if not home and zone_here.utcoffset(moment):
            raise column.error(text, f'has a time zone, and start has none. Add one, as in "{origin}+00:00".')
        if zone_here.utcoffset(moment) != zone_here.utcoffset(moment.replace(fold=1)):
            raise column.error(text, "falls in the hour when its zone changes the clocks. Give the dates offsets.")
        seconds[text, zone] = (_in_utc(moment, zone_here) - _in_utc(origin, usual)).total_seconds()
    return np.array([seconds.get(row, np.nan) for row in rows])


def _zones(column: Column, zones: Column | None) -> list[tzinfo | None]:
    """Return the time zone of each row. A column that is headed just "zone" may number regions instead."""
    found = {text: zone_of(text) for text in (zones.given if zones else ())}
    is_vague = zones and zones.heading.split("(")[0].strip().casefold() == "zone"
    names_one = any(zone and text[0] not in "0123456789" and len(text) > 1 for text, zone in found.items())
    if not zones or (is_vague and not names_one):
        return [zone_in_heading(column.heading)] * len(column.texts)
    for text in (text for text, zone in found.items() if not zone):
        raise zones.error(text, "is no time zone, or may mean several. Write an offset, or pass zone=.")
    return [found.get(text) for text in zones.texts]


def _in_utc(moment: datetime, zone: tzinfo) -> datetime:
    return moment.replace(tzinfo=moment.tzinfo or zone).astimezone(UTC)


def _checked_start(start: Start) -> datetime:
    try:
        return start if isinstance(start, datetime) else _moment(str(start), None)
    except ValueError as cause:
        raise ValueError(f"start={start!r} {cause}") from None


def _day_comes_first(texts: list[str]) -> bool | None:
    """Return whether days come before months, or None unless the dates with a day above 12 agree on it."""
    pairs = [(int(match[1]), int(match[3])) for text in texts if (match := _NUMERIC.search(text))]
    orders = {first > 12 for first, second in pairs if max(first, second) > 12}
    return orders.pop() if len(orders) == 1 else None


def _moment(text: str, day_first: bool | None) -> datetime:
    """Parse one date. A form that Python or dateutil would misread or refuse is rewritten first."""
    if compact := COMPACT.fullmatch(text):
        text = f"{compact[1]} {':'.join(part or '00' for part in compact.groups()[1:])}"
    text = _DOTTED_CLOCK.sub(lambda clock: ":".join(filter(None, clock.groups())), text[:100])
    if _PART_OF_AN_HOUR.search(text):
        raise ValueError(f"has a fraction of an hour or of a minute. {_ISO}")
    text, days = _END_OF_DAY.subn("00", text)
    if not (named := _NAME_AND_OFFSET.search(text)):
        return _parsed(text, day_first) + timedelta(days)
    if not (zone := zone_of(named[2])):  # dateutil would turn the sign round
        raise ValueError(f"has the zone {named[2]}, whose name and offset disagree. Write an offset, as +01:00.")
    return _parsed(text[: named.end(1)], day_first).replace(tzinfo=zone) + timedelta(days)


def _parsed(text: str, day_first: bool | None) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    numeric = _NUMERIC.search(text)
    if numeric and day_first is None and int(numeric[1]) != int(numeric[3]) and max(map(int, numeric.group(1, 3))) < 13:
        if numeric[2] != ".":  # with dots, the day always comes first
            raise ValueError(f"is ambiguous: either the day or the month may come first. {_ISO}")
        day_first = True
    plain = re.sub(r"(UTC|GMT) ?(?=[+-]\d)", " ", text)
    try:
        one, other = (parse(plain, default=d, dayfirst=bool(numeric and day_first), tzinfos=_zone) for d in _DEFAULTS)
    except _NamedZone as name:
        raise ValueError(f"names the zone {name}, which may mean several. Write an offset, or pass zone=.") from None
    except (ValueError, OverflowError):
        raise ValueError(f"is neither a number nor a date. {_ISO}") from None
    if one != other or str(one.year) not in text or not _YEAR.search(text):
        raise ValueError(f"is no whole date, with a day, a month and a year of four digits. {_ISO}")
    return one


class _NamedZone(Exception):
    """An abbreviation that several zones share."""


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is None and name and not zone_of(name):
        raise _NamedZone(name)
    return zone_of(name or "") if offset is None else timezone(timedelta(seconds=offset))


def zone_in_heading(heading: str) -> tzinfo | None:
    """Return the time zone that a heading such as "time (UTC+1)" names, or None."""
    bracketed = (text for text in re.findall(r"[(\[]([^)\]]*)", heading) if not text.strip()[:1].isdigit())
    return next(filter(None, map(zone_of, bracketed)), None)


def following_summer_time(zone: tzinfo) -> tzinfo:
    """Return a zone that follows summer time. Those of pytz keep the offset of one date."""
    return ZoneInfo(name) if hasattr(zone, "localize") and (name := getattr(zone, "zone", None)) else zone
