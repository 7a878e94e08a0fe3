"""Units and times, as files write them."""

import re
from datetime import datetime
from typing import Any, NamedTuple

import cftime
import numpy as np

from ...aliases import Array
from ...zones import zone_of

_METRES = {
    r"m|met(er|re)s?": 1, r"km|kilomet(er|re)s?": 1e3, r"cm|centimet(er|re)s?": 1e-2, r"mm|millimet(er|re)s?": 1e-3,
    r"ft|foot|feet": 0.3048, r"100\s*km": 1e5,
}  # fmt: skip
_SECONDS = {
    r"s|secs?|seconds?": 1, r"mins?|minutes?": 60, r"h|hrs?|hours?": 3600, r"d|days?": 86400,
    r"ms|milliseconds?": 1e-3, r"us|microseconds?": 1e-6, r"ns|nanoseconds?": 1e-9,
}  # fmt: skip
_SPEED = re.compile(r"(\w+?)\s*(?:(?:/|per )\s*([a-z]+)|[ .*]?(s|sec|seconds?|h|hr|hours?|d|days?)(?:\^|\*\*)?-1)")
_ORIGIN = re.compile(r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[ T_]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?\s*(.*)")
_MODEL_CALENDARS = ("noleap", "365_day", "all_leap", "366_day", "360_day")
_GRAINS = 86400, 3600, 1800, 900, 600, 300, 60, 10, 1  # seconds
_EPOCH = "seconds since 1970-01-01"


def _looked_up(table: dict[str, float], text: str) -> float | None:
    return next((factor for pattern, factor in table.items() if re.fullmatch(pattern, text.strip().lower())), None)


def in_metres(units: str, name: str) -> float:
    if not (factor := _looked_up(_METRES, units or "m")):
        raise ValueError(f"{name} has the units {units!r}, which are no length that is known. Set them to m, cm or km.")
    return factor


def in_metres_a_second(units: str, name: str) -> float:
    text = (units or "m/s").strip().lower()
    if re.fullmatch(r"kts?|kn|knots?", text):
        return 1852 / 3600
    match = _SPEED.fullmatch(text)
    length, time = (_looked_up(_METRES, match[1]), _looked_up(_SECONDS, match[2] or match[3])) if match else (0, 0)
    if not (length and time):
        raise ValueError(f"{name} has the units {units!r}, which are no speed that is known. Set them to m/s or cm/s.")
    return length / time


class Times(NamedTuple):
    """In seconds after 1970 in their calendar, or without one after some unknown start."""

    seconds: Array
    calendar: str | None

    @property
    def is_modelled(self) -> bool:
        return self.calendar in _MODEL_CALENDARS

    def as_series_takes(self, first: float) -> Array:
        """Dates, or seconds after the `first` of all variables. A model's calendar gives only that one its date."""
        if not self.calendar:
            return self.seconds - first
        start: Any = np.datetime64(round(first * 1e3), "ms")
        if self.is_modelled:
            day = cftime.num2date(first, _EPOCH, self.calendar)
            within = (day.day - 1) * 86400 + day.hour * 3600 + day.minute * 60 + day.second
            start = np.datetime64(f"{day.year:04}-{day.month:02}") + np.timedelta64(within, "s")
        return (start + np.rint((self.seconds - first) * 1e3).astype("timedelta64[ms]")).astype("datetime64[us]")


def times_in(variable: Any) -> Times:
    values = np.ravel(variable.values)
    if values.dtype.kind == "M":
        return Times(
            _tidied((values - np.datetime64("1970")) / np.timedelta64(1, "s"), _decoded_error(variable)), "standard"
        )
    if values.dtype.kind == "m":
        return Times(values / np.timedelta64(1, "s"), None)
    if values.dtype.kind == "O":
        calendar = getattr(values[0], "calendar", "standard")
        seconds = np.array(cftime.date2num(values, _EPOCH, calendar), dtype=float)
        return Times(seconds, calendar if calendar in _MODEL_CALENDARS else "standard")
    unit, _, origin = str(variable.attrs.get("units", "s")).partition(" since ")
    if not (scale := _looked_up(_SECONDS, unit)):
        raise ValueError(f"{variable.name} counts in {unit!r}. Give it units such as 'hours since 2024-10-28'.")
    error = float(np.spacing(np.abs(values).max(initial=0))) * scale if values.dtype.kind == "f" else 0.0
    if not (match := _ORIGIN.fullmatch(origin.strip())):
        return Times(_tidied(values.astype(float) * scale, error), None)
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    is_proleptic = "proleptic" in calendar
    calendar = calendar if calendar in _MODEL_CALENDARS else "standard"
    *whole, second, zone = match.groups()
    year, month, day, hour, minute = [int(each or 0) for each in whole]
    kind: Any = "proleptic_gregorian" if is_proleptic else calendar
    start = cftime.datetime(year, month, day, hour, minute, calendar=kind)
    zone = zone or str(variable.attrs.get("time_zone", "")).replace("none", "") or "UTC"
    if not (found := zone_of(zone)):
        raise ValueError(f"{variable.name} has the zone {zone!r}, which is not known. Write an offset, as +01:00.")
    offset = found.utcoffset(datetime(max(year, 1), month, min(day, 28)))
    first = float(cftime.date2num(start, _EPOCH, start.calendar)) + float(second or 0)
    return Times(
        _tidied(first - (offset.total_seconds() if offset else 0) + values.astype(float) * scale, error), calendar
    )


def _decoded_error(variable: Any) -> float:
    """Of dates that xarray has made from single precision."""
    if variable.encoding.get("dtype") != np.float32:
        return 0.0
    unit, _, origin = variable.encoding.get("units", "").partition(" since ")
    match = _ORIGIN.fullmatch(origin.strip())
    years = abs(int(str(np.ravel(variable.values)[-1])[:4]) - int(match[1])) + 1 if match else 0
    return 2.0**-23 * years * 366 * 86400


def _tidied(seconds: Array, error: float) -> Array:
    """Rounded to whole hours or minutes, if the precision of the file's numbers explains the difference."""
    for grain in _GRAINS:
        rounded = np.rint(seconds / grain) * grain
        if (np.abs(rounded - seconds) <= error + 1e-3).all() and (np.diff(rounded) != 0).all():
            return rounded
    return seconds
