"""What services and loggers deliver, brought into the shape of a plain table."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Any

import numpy as np

from ...aliases import Array
from ...checks import finite_array
from ...zones import zone_of
from .cells import MISSING, Column, Table, readings
from .dates import zone_in_heading

_EPOCHS = 1e8, 5e9  # seconds: 1973 to 2128
_SHORT_YEAR = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d\d?)(?!\d)(.*)")
_ORDERS = {"month, day and year": (2, 0, 1), "day, month and year": (2, 1, 0), "year, month and day": (0, 1, 2)}
_ABBREVIATION = re.compile(r"(?<![A-Za-z/])(?![AP]M\b)[A-Z]{3,4}(?![\w/])(?! ?[+-]\d)")
_USUAL_MARKS = -999, -9999, -99999, -999999, -999.9, -999.99, -9999.9, -888.88
_NINES = 99, 999, 9999, 99.9, 999.9


def rows_where(table: Table, is_kept: Iterable[bool]) -> Table:
    kept = [k for k, flag in enumerate(is_kept) if flag]
    return {
        name: c._replace(lines=[c.lines[k] for k in kept], texts=[c.texts[k] for k in kept])
        for name, c in table.items()
    }


def selected(table: Table, where: Mapping[str, object]) -> Table:
    for k, (heading, wanted) in enumerate(where.items()):
        column = table.pop(f"where{k}")
        if str(wanted) not in column.texts:
            raise ValueError(f"no row has {heading} {wanted!r}. It has {', '.join(map(repr, column.given[:20]))}.")
        table = rows_where(table, (text == str(wanted) for text in column.texts))
    if (quantity := table.pop("quantity", None)) and len(names := quantity.given) > 1:
        raise ValueError(
            f"the values are of several kinds: {', '.join(map(repr, names[:20]))}. "
            f'Choose one, as in where={{"{quantity.heading}": "{names[0]}"}}.'
        )
    return table


def with_places(table: Table, at: Any, notes: list[str]) -> Table:
    """Return the table with columns x and y, which may still be longitudes and latitudes."""
    station = table.pop("station", None)
    degrees = [table.pop(name, None) for name in ("lon", "lat")]
    if at is None:
        return (
            table if "x" in table else table | {a: c._replace(name=a) for a, c in zip("xy", degrees, strict=True) if c}
        )
    names = station.given if station else []
    if isinstance(at, Mapping) and not station:
        raise ValueError('at gives points by station, but no column does. Name it, as in columns={"station": "site"}.')
    if not isinstance(at, Mapping) and len(names) > 1:
        raise ValueError(f"there are several stations. Give each its point, as in at={{{names[0]!r}: (x, y), ...}}.")
    if isinstance(at, Mapping) and station:
        known = {str(name).lstrip("0"): _point(point) for name, point in at.items()}
        if unknown := [name for name in names if name.lstrip("0") not in known]:
            if unknown == names:
                raise ValueError(f"at names none of the stations, which are {', '.join(map(repr, names[:20]))}.")
            notes.append(f"at has no point for {', '.join(map(repr, unknown[:20]))}, whose rows are left out.")
        points = [known.get(name.lstrip("0")) for name in station.texts]
    else:
        points = [_point(at)] * len(table["value"].texts)
    table = rows_where({name: each for name, each in table.items() if name not in "xyz"}, map(bool, points))
    axes = zip("xyz", zip(*filter(None, points), strict=True), strict=False)
    return table | {
        axis: table["value"]._replace(name=axis, texts=[*map("{:.16e}".format, values)]) for axis, values in axes
    }


def _point(point: Any) -> list[float]:
    return finite_array("at", point).ravel().tolist()


def with_dates(table: Table, zone: Any, notes: list[str]) -> Table:
    """Return the table with its dates joined in one readable column "time", and with their zones."""
    parts = [table.pop(name) for name in sorted(table) if re.fullmatch(r"time\d?|date", name)]
    rows = list(zip(*(each.texts for each in parts), strict=True))
    is_whole = [all(text.casefold() not in MISSING for text in row) for row in rows]
    texts = [_joined(row) if whole else "" for row, whole in zip(rows, is_whole, strict=True)]
    heading = " ".join(each.heading for each in parts)
    time = parts[0]._replace(
        name="time", texts=texts, heading=re.sub(r",? ((?:GMT|UTC) ?[+-][\d:]+)$", r" (\1)", heading)
    )
    numbers = [readings(text).get(".", np.nan) for text in time.given]
    is_epoch = bool(numbers) and all(_EPOCHS[0] < each < _EPOCHS[1] for each in numbers)
    if is_epoch and not all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d", text) for text in time.given):
        time = time._replace(texts=[text and datetime.fromtimestamp(float(text), UTC).isoformat() for text in texts])
    elif np.isfinite(numbers).all() and "date" not in heading.casefold():
        return table | {"time": time}
    table = _with_zones(table | {"time": _with_whole_years(time, notes)}, zone, len(parts) > 2, notes)
    if lost := [
        line for line, text, value in zip(time.lines, texts, table["value"].texts, strict=True) if value and not text
    ]:
        notes.append(f"{len(lost)} values have no whole time, the first in line {lost[0]}, and are left out.")
    return rows_where(table, map(bool, texts))


def _joined(parts: tuple[str, ...]) -> str:
    if len(parts) < 3 or not all(part.isdigit() for part in parts):
        return " ".join(parts)
    year, month, day, *clock = map(int, parts)
    year += (1900 if year >= 70 else 2000) * (year < 100)
    return f"{year}-{month:02}-{day:02} " + ":".join(f"{each:02}" for each in [*clock, 0, 0, 0][:3])


def _with_whole_years(time: Column, notes: list[str]) -> Column:
    """Return a column of dates with two-digit years written in full.

    A logger writes its rows in order, so the right reading of 07/04/21 is the one that makes them closest.
    """
    found = [_SHORT_YEAR.fullmatch(text) for text in time.texts if text]
    if not found or not all(found):
        return time
    triples = list(dict.fromkeys(each.group(1, 3, 4) for each in found if each))
    spans, days = {}, {}
    for order, (year, month, day) in _ORDERS.items():
        with suppress(ValueError):
            days[order] = {t: datetime.strptime(f"{t[year]:0>2} {t[month]} {t[day]}", "%y %m %d") for t in triples}
            spans[order] = sum((abs(b - a) for a, b in pairwise(days[order].values())), timedelta())
    if not spans:
        return time
    best, *others = (order for order, span in spans.items() if span == min(spans.values()))
    if any(days[order] != days[best] for order in others):
        notes.append(
            f"a date such as {time.given[0]!r} is read as {best}. If that is wrong, save it with a year of four digits."
        )
    return time._replace(
        texts=[_SHORT_YEAR.sub(lambda m: f"{days[best][m.group(1, 3, 4)]:%Y-%m-%d}{m[5]}", text) for text in time.texts]
    )


def _with_zones(table: Table, given: Any, is_utc: bool, notes: list[str]) -> Table:
    zone = None if given is None else checked_zone(given)
    time = table["time"]
    columns = {name: table[name] for name in ("time", "zone") if name in table}
    names = {
        name
        for each in columns.values()
        for text in (*each.given, each.heading)
        for name in _ABBREVIATION.findall(text)
    }
    offsets = _offsets([name for name in names if not zone_of(name) and name.endswith("T")], zone)

    def settled(text: str) -> str:
        return _ABBREVIATION.sub(lambda name: offsets.get(name[0], name[0]), text)

    table = table | {
        name: c._replace(texts=[*map(settled, c.texts)], heading=settled(c.heading)) for name, c in columns.items()
    }
    is_known = zone_in_heading(table["time"].heading) or re.search(r"(?i)utc|gmt", time.heading)
    has_own = all(
        re.search(r":\d\d(\.\d+)? ?(Z|[A-Z]{3,5}|([A-Z]{3})? ?[+-][\d:]+)$", text) for text in table["time"].given
    )
    if "zone" in table and (has_own or not table["zone"].given):
        del table["zone"]
    if zone and not is_known and not has_own:
        name = getattr(zone, "key", None) or _written(zone.utcoffset(None))
        texts = [text or name for text in table["zone"].texts] if "zone" in table else [name] * len(time.texts)
        return table | {"zone": time._replace(name="zone", texts=texts, heading="timezone")}
    if not (is_known or has_own or is_utc or "zone" in table):
        notes.append(
            'the dates name no time zone, and are taken as UTC. Say which, as in zone="UTC" or "Europe/Paris".'
        )
    return table


def checked_zone(zone: Any) -> tzinfo:
    name = getattr(zone, "zone", None) or (f"{zone:+g}" if isinstance(zone, int | float) else zone)
    if not (
        found := name
        if isinstance(name, tzinfo)
        else timezone(name)
        if isinstance(name, timedelta)
        else zone_of(str(name))
    ):
        raise ValueError(f'zone must be a name such as "America/Chicago", or an offset such as "-06:00", not {zone!r}.')
    return found


def _offsets(names: list[str], zone: tzinfo | None) -> dict[str, str]:
    """Return the offsets that ambiguous abbreviations, such as CST, have in the user's zone."""
    if zone and zone.utcoffset(None) is not None:
        return {names[0]: _written(zone.utcoffset(None))} if len(names) == 1 else {}
    moments = [datetime(year, month, 15, tzinfo=zone) for year in (2000, 2025) for month in (1, 7)] if zone else []
    return {name: _written(each.utcoffset()) for each in moments for name in names if each.tzname() == name}


def _written(offset: timedelta | None) -> str:
    minutes = round((offset or timedelta()).total_seconds() / 60)
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def without_marks(column: Column, marks: Iterable[object]) -> Column:
    """Return a column without the user's marks of a missing value, which may be numbers or text."""
    numbers = {value for mark in marks for value in readings(str(mark)).values()}
    texts = {str(mark).casefold() for mark in marks}
    gone = {text for text in column.given if text.casefold() in texts or numbers & {*readings(text).values()}}
    return column._replace(texts=["" if text in gone else text for text in column.texts])


def without_fill_values(column: Column, values: Array, is_by_buoys: bool, notes: list[str]) -> Array:
    """Replace the usual fill values by NaN.

    A number such as -999 is a fill value unless the other values come near it. NDBC's buoys write nines.
    """
    for mark in (*_USUAL_MARKS, *_NINES):
        others = np.abs(values[~np.isin(values, [*_USUAL_MARKS, mark]) & np.isfinite(values)]).max(initial=0)
        if not len(found := np.flatnonzero(values == mark)):
            continue
        what = f"the value {mark:g}, first in line {column.lines[found[0]]},"
        if (mark < 0 or is_by_buoys) and others < abs(mark) * (0.5 if mark < 0 else 0.9):
            values = np.where(values == mark, np.nan, values)
            notes.append(f"{what} is taken as missing. Pass missing=[{mark:g}] to say so.")
        elif mark < 0 or (mark >= 999 and 0 < others < mark / 10):
            notes.append(f"{what} is taken as a reading. If it marks a missing one, pass missing=[{mark:g}].")
    return values
