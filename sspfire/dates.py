"""Dates, and the seconds after a run's start that they stand for."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from .checks import finite_number, positive_number

Date = str | date | np.datetime64
Time = float | Date
_SECOND = np.timedelta64(1, "s")
_FURTHEST = 9e12  # seconds, beyond which microseconds overflow


def is_date(value: object) -> bool:
    return isinstance(_unwrapped(value), str | date | np.datetime64)


def in_seconds(value: Any) -> Any:
    """Return a duration of any unit as its seconds, and anything else as it is."""
    value = _unwrapped(value)
    if isinstance(value, timedelta):
        return value.total_seconds()
    has_fixed_unit = isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] not in ("Y", "M")
    return float(value / _SECOND) if has_fixed_unit else value


def _unwrapped(value: Any) -> Any:
    """Return the date or the duration in an array without axes, such as an entry of xarray's times."""
    is_timed = getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M")
    return np.asarray(value)[()] if is_timed and not np.ndim(value) else value


def as_date(name: str, value: Any) -> np.datetime64:
    """Convert the user's date to UTC, to the microsecond."""
    value = _unwrapped(value)
    try:
        moment = datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
        if isinstance(moment, datetime) and moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
        if is_date(value) and not np.isnat(found := np.datetime64(moment, "us")):
            return found
    except (ValueError, TypeError):
        pass
    raise ValueError(f'{name} must be a date, such as "2024-10-28 06:00", not {value!r}.')


def as_time(name: str, value: Any) -> float | np.datetime64:
    """Return a date as such, and a number or a duration as seconds."""
    if not is_date(value):
        return finite_number(name, in_seconds(value))
    try:
        return as_date(name, value)
    except ValueError:
        raise ValueError(
            f'{name} must be a finite number or a date such as "2024-10-28 06:00", not {value!r}.'
        ) from None


def duration(name: str, value: Any) -> float:
    """Return a positive number or duration as seconds."""
    return positive_number(name, in_seconds(value))


def seconds_between(first: np.datetime64, later: Any) -> Any:
    return (later - first) / _SECOND


def written(time: float | np.datetime64) -> str:
    """Return a time or a date as text for a message."""
    if not isinstance(time, np.datetime64):
        return f"t = {time:g}"
    text = str((time + np.timedelta64(500, "ms")).astype("datetime64[s]"))
    return text.replace("T", " ").removesuffix(":00")


def date_after(start: np.datetime64 | None, t: float) -> np.datetime64 | None:
    """Return the date t seconds after `start`, or None if that is not known or cannot be written."""
    if start is None or not abs(t) < _FURTHEST:
        return None
    return start + np.timedelta64(round(t * 1e6), "us")


class Calendar:
    """Converts between a run's time and dates. `start` is the date of t = 0, if that is known."""

    def __init__(self, start: np.datetime64 | None) -> None:
        self.start = start

    def seconds(self, name: str, value: Any) -> float:
        time = as_time(name, value)
        if not isinstance(time, np.datetime64):
            return time
        if self.start is None:
            raise ValueError(
                f"{name} is the date {written(time)}, but the date of t = 0 is not known. "
                "Give the stepper start=, or give the time in seconds."
            )
        return float(self.seconds_of(time))

    def seconds_of(self, dates: Any) -> Any:
        assert self.start is not None
        return seconds_between(self.start, dates)

    def date(self, t: float) -> np.datetime64 | None:
        return date_after(self.start, t)

    def named(self, t: float) -> str:
        """Return a time as messages give it."""
        when = self.date(t)
        return written(t) + ("" if when is None else f" ({written(when)})")
