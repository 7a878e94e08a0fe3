"""Checks of plain arguments."""

import inspect
import math
import numbers
import os
import traceback
import warnings
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from .aliases import Array

RECORDS = "_sspfire_records"  # the attribute by which a Function or Constant stands for a Series


class ByAxis(tuple[Any, ...]):
    """The coordinates of some points as (x, y) or (x, y, z), where lists of points have them as [point, axis]."""


def warn_user(message: str) -> None:
    """Issue a warning that points at the line of the user's own code that has led here."""
    package = os.path.dirname(__file__) + os.sep
    frames = traceback.walk_stack(inspect.currentframe())
    ours = takewhile(lambda each: each[0].f_code.co_filename.startswith(package), frames)
    warnings.warn(message, stacklevel=1 + len(list(ours)))


class Warnings:
    """Gives each kind of warning once, on the rank that `speaks`."""

    def __init__(self, speaks: bool) -> None:
        self._speaks = speaks
        self.given: set[str] = set()

    def warn(self, kind: str, message: str) -> None:
        is_new = kind not in self.given
        self.given.add(kind)
        if is_new and self._speaks:
            warn_user(message)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    """Return anything that float() takes as a number, so a Firedrake Constant too, but no text, date or Series."""
    require_plain(name, value)
    try:
        number = math.nan if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return number


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def part_index(names: Sequence[str], part: Any, what: str = "part") -> int:
    """Return the index of the part that the user has named or numbered."""
    is_index = isinstance(part, numbers.Integral) and not isinstance(part, bool) and part in range(len(names))
    if not is_index and not (isinstance(part, str) and part in names):
        raise ValueError(f"{what} must be one of {', '.join(map(repr, names))} or its index, not {part!r}.")
    return int(part) if is_index else names.index(part)


def finite_points(name: str, value: Any) -> Array:
    """Return points as [point, axis], whether they are given so or as `Flow.xy` gives them."""
    array = finite_array(name, value)
    return array.reshape(len(array), -1).T if isinstance(value, ByAxis) and array.ndim > 1 else array


def require_plain(name: str, value: Any) -> None:
    """Refuse what NumPy would silently turn into other numbers than were meant, at any depth of lists."""
    if isinstance(value, float | int):
        return
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("m", "M"):  # whose count of nanoseconds would pass for a number
        what = "a duration (timedelta)" if kind == "m" else "a date"
        raise ValueError(f"{name} must be given as a number, but it is {what}. Convert it, to seconds if it is a time.")
    if hasattr(value, RECORDS):
        raise ValueError(f"{name} cannot move with time, but it holds a Series. Give it as a number.")
    is_listed = isinstance(value, list | tuple) or (kind == "O" and isinstance(value, np.ndarray) and value.ndim)
    for part in value if is_listed else getattr(value, "ufl_operands", ()):
        require_plain(name, part)


def finite_array(name: str, value: Any) -> Array:
    require_plain(name, value)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({error}).") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Replace those entries by finite numbers.")
    return array


def mode_list(noise: Any, what: str, name: str = "noise") -> list[Any]:
    # UFL vectors can be iterated too, and would pass for a list of scalar modes.
    if noise is None:
        return []
    if hasattr(noise, "ufl_shape") or not hasattr(noise, "__iter__") or isinstance(noise, str | Mapping):
        raise TypeError(f"{name} must be a list of {what}, one for each mode. For a single mode write {name}=[mode].")
    return list(noise)


def checked_depths(depth: Any, count: int) -> Array:
    """Return the distances under the surface of so many points, or one for all of them."""
    depths = np.atleast_1d(finite_array("depth", depth))
    if depths.shape not in ((1,), (count,)) or (depths < 0).any():
        raise ValueError(
            f"depth must be a distance under the surface, zero or more, or one for each point, not {depth!r}."
        )
    return depths
