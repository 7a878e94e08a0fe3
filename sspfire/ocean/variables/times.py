"""The times of a variable's records: which variable holds them, and what its units and its calendar make of it."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import cftime
import numpy as np

from ...aliases import Array
from ...zones import zone_of
from ..notes import Notes
from .units import factor

_ORIGIN = re.compile(
    r"(?:(\d{1,4})[-/](\d\d?)[-/](\d\d?)[ T_]*)+"  # 3Di writes the date twice
    r"(?:(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?\s*([^!#(]*)([!#(].*)?"  # the time, a zone and a comment
)
_MODEL_CALENDARS = "noleap", "365_day", "all_leap", "366_day", "360_day"
_GRAINS = 86400, 3600, 1800, 900, 600, 300, 60, 10, 1  # seconds
_EPOCH = "seconds since 1970-01-01"
_FURTHEST = 1e12  # seconds. A time beyond that is a fill value, in a record that a model has yet to write.
_NOT_VALID_TIMES = "forecast_reference_time", "forecast_period"


class Times(NamedTuple):
    """Seconds after 1970 in a calendar, or without one after some unknown start. An unwritten record has NaN."""

    seconds: Array
    calendar: str | None

    @property
    def is_modelled(self) -> bool:
        return self.calendar in _MODEL_CALENDARS

    def as_series_takes(self, first: float) -> Array:
        """Return dates, or seconds after the `first` of all variables. A model's calendar dates that one alone."""
        if not self.calendar:
            return self.seconds - first
        start: Any = np.datetime64(round(first * 1e3), "ms")
        if self.is_modelled:
            day = cftime.num2date(first, _EPOCH, self.calendar)
            within = (day.day - 1) * 86400 + day.hour * 3600 + day.minute * 60 + day.second
            start = np.datetime64(f"{day.year:04}-{day.month:02}") + np.timedelta64(within, "s")
        return (start + np.rint((self.seconds - first) * 1e3).astype("timedelta64[ms]")).astype("datetime64[us]")


def clock_of(dataset: Any, axes: Sequence[str]) -> str | None:
    """Return the name of the variable with the valid times along one of those axes, or else with a file's one time."""

    def has_dates(name: str) -> bool:
        each = dataset.variables[name]
        return " since " in str(each.attrs.get("units")) or each.dtype.kind == "M"

    def is_clock(name: str) -> bool:
        each = dataset.variables[name]
        if each.ndim > 1 or not {*each.dims} <= {*axes} or each.dtype.kind in "SU":
            return False
        is_declared = each.attrs.get("standard_name") == "time" or each.attrs.get("axis") == "T"
        is_named = re.fullmatch(r"(\w+_)?time\d*|time_counter", name.lower()) and "ref" not in name
        return bool(is_declared or is_named or (each.dims and has_dates(name)))

    def rank(name: str) -> tuple[bool, ...]:
        each = dataset.variables[name]
        standard = each.attrs.get("standard_name")
        is_valid = standard not in _NOT_VALID_TIMES
        return bool(each.dims), has_dates(name), is_valid, each.dims == (name,), standard == "time", name == "time"

    return max(filter(is_clock, map(str, dataset.variables)), key=rank, default=None)


def times_in(dataset: Any, clock: str, notes: Notes) -> Times:
    """Return the times in a clock. If it says when each forecast was made, its forecast_period is added."""
    times = _decoded(dataset[clock], notes)
    if dataset[clock].attrs.get("standard_name") == "forecast_reference_time":
        for name, each in dataset.variables.items():
            if each.attrs.get("standard_name") == "forecast_period" and {*each.dims} <= {*dataset[clock].dims}:
                return times._replace(seconds=times.seconds + _decoded(dataset[name], notes).seconds)
    return times


def _decoded(variable: Any, notes: Notes) -> Times:
    values = np.ravel(variable.values)
    if values.dtype.kind == "M":
        seconds = (values - np.datetime64("1970")) / np.timedelta64(1, "s")
        return Times(_tidied(seconds, _error_of_decoding(variable)), "standard")
    if values.dtype.kind == "m":
        return Times(values / np.timedelta64(1, "s"), None)
    if values.dtype.kind == "O":
        seconds = np.array([*map(_after_1970, values)])
        calendar = getattr(values[0], "calendar", "standard")
        return Times(seconds, calendar if calendar in _MODEL_CALENDARS else "standard")

    unit, _, origin = _units_of(variable, notes).partition(" since ")
    if not (scale := factor(unit, "s")):
        raise ValueError(f"{variable.name} counts in {unit!r}. Give it units such as 'hours since 2024-10-28'.")
    is_written = np.abs(values.astype(float)) * scale < _FURTHEST
    if values.dtype.kind == "i":
        is_written &= values != np.iinfo(values.dtype).min + 1  # NetCDF's default fill value
    error = float(np.spacing(np.abs(values[is_written]).max(initial=0))) * scale if values.dtype.kind == "f" else 0.0
    seconds = np.where(is_written, values.astype(float) * scale, np.nan)
    if not re.search(r"\d", origin):  # as in "hours since initialization"
        return Times(_tidied(seconds, error), None)
    first, calendar = _origin_of(variable, origin.strip())
    return Times(_tidied(first + seconds, error), calendar)


def _units_of(variable: Any, notes: Notes) -> str:
    if (units := str(variable.attrs.get("units", "")).strip()) not in ("", "unknown", "none"):
        return re.sub(r"\s+(since|after|from)\s+", " since ", units, flags=re.IGNORECASE)
    if variable.size > 1:
        cure = "Give it units such as 'hours since 2024-10-28'."
        notes.doubt(f"the times in {variable.name} have no units, and are taken as seconds", cure)
    return "s"


def _origin_of(variable: Any, origin: str) -> tuple[float, str]:
    """Return the seconds after 1970 of the date in a variable's units, and the calendar in which they count."""
    stated = str(variable.attrs.get("calendar", "standard")).lower()
    calendar: Any = stated if stated in (*_MODEL_CALENDARS, "julian") else "standard"
    calendar = "proleptic_gregorian" if "proleptic" in stated else calendar
    cure = "Write it as in 'hours since 2024-10-28 06:00:00'."
    if not (match := _ORIGIN.fullmatch(origin)):
        raise ValueError(f"{variable.name} counts since {origin!r}, and that origin is no date that is known. {cure}")
    *whole, second, zone, _ = match.groups()
    year, month, day, hour, minute = [int(each or 0) for each in whole]
    try:
        start = cftime.datetime(year, month, day, hour, minute, calendar=calendar)
    except ValueError:
        raise ValueError(f"{variable.name} counts since {origin!r}, which its calendar lacks. {cure}") from None
    zone = zone.strip() or str(variable.attrs.get("time_zone", "")).replace("none", "") or "UTC"
    if not (found := zone_of(zone)):
        raise ValueError(f"{variable.name} has the zone {zone!r}, which is not known. Write an offset, as +01:00.")
    offset = found.utcoffset(datetime(max(year, 1), month, min(day, 28)))
    seconds = _after_1970(start) + float(second or 0) - (offset.total_seconds() if offset else 0)
    return seconds, calendar if calendar in _MODEL_CALENDARS else "standard"


def _after_1970(date: Any) -> float:
    """Return a date's seconds after 1970. A Julian date is the same moment as a Gregorian one of another name."""
    if getattr(date, "calendar", None) == "julian":
        date = date.change_calendar("proleptic_gregorian")
    return float(cftime.date2num(date, _EPOCH, getattr(date, "calendar", "standard")))


def _error_of_decoding(variable: Any) -> float:
    """Return the rounding error, in seconds, of dates that xarray has made from single precision."""
    if variable.encoding.get("dtype") != np.float32:
        return 0.0
    match = _ORIGIN.fullmatch(variable.encoding.get("units", "").partition(" since ")[2].strip())
    years = abs(int(str(np.nanmax(variable.values))[:4]) - int(match[1])) + 1 if match else 0
    return 2.0**-23 * years * 366 * 86400


def _tidied(seconds: Array, error: float) -> Array:
    """Round times to whole hours or minutes, if the precision of the file's numbers explains the difference."""
    for grain in _GRAINS:
        rounded = np.rint(seconds / grain) * grain
        if not (np.abs(rounded - seconds) > error + 1e-3).any() and (np.diff(rounded) != 0).all():
            return rounded
    return seconds
