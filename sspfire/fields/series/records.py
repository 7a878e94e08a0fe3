"""The records of a Series: their checks, the few that are held, and the terminal that shows their present value."""

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ...aliases import Array, Expr
from ...checks import RECORDS, finite_array, require_plain, warn_user
from ...dates import as_date, duration, in_seconds, is_date, seconds_between, written
from ...mesh import internals
from ...mesh.functions import FunctionUnknown
from ...parallel import ONE_RANK, anywhere, gather, is_first_rank, refuse, together

_HELD = 3  # Three records are held, since a retry may step back over one.
_SAME = 1e-6  # as a fraction of the largest value


def between(first: Any, second: Any, share: float) -> Any:
    """Interpolate linearly. In this form, what is equal at both ends stays so to the bit."""
    return first + share * (second - first)


class Records:
    """The records of one Series. `terminal` is the Function or Constant that stands for them in UFL."""

    name = "a Series"  # for messages
    is_held = False  # whether each record lasts until the next

    def __init__(self, times: Any, records: Any, period: Any, may_be_mixed: bool = False) -> None:
        self.times = _checked_times(times)
        self.has_dates = self.times.dtype.kind == "M"
        self.period = None if period is None else duration("period", period)
        self.is_listed = not callable(records) or hasattr(records, "ufl_shape")
        listed = _checked_list(records, len(self.times)) if self.is_listed else []
        self._can_be_edited = not all(isinstance(each, float | int) for each in listed)
        self._record: Any = listed.__getitem__ if listed else records
        first = self._record(0)
        is_field = isinstance(first, fd.Function)
        if is_field and not may_be_mixed and internals.is_mixed(first.function_space()):
            raise ValueError("The records of a Series cannot be mixed Functions. Make a Series of each part.")
        self._comm = first.function_space().comm if is_field else ONE_RANK
        self.terminal: Expr = fd.Function(first.function_space(), name=first.name()) if is_field else None
        self.terminal = self.terminal if is_field else fd.Constant(np.zeros(_numbers(first, 0).shape))
        setattr(self.terminal, RECORDS, self)
        for index, record in enumerate(listed):
            self._require_like_first(record, index)
        self._unread = [first]
        self._held: dict[int, Array] = {}  # by index, the latest last
        self.count = self._count_in_period()
        self.files: list[str] = []  # from which they are read as the run goes on
        self._shown: tuple[int, float] | None = None
        self.show(0, 0.0)

    def values(self, index: int) -> Array:
        held = self._held.pop(index, None)
        self._held[index] = values = self._read(index) if held is None else held
        if len(self._held) > _HELD:
            del self._held[next(iter(self._held))]
        return values

    def take_edits(self) -> int | None:
        """Forget the records that are held if the user has changed any, and return the index of the first such."""
        if not self._can_be_edited:
            return None
        differs = [
            not np.array_equal(held.ravel(), _values_of(self._record(index), index).ravel())
            for index, held in self._held.items()
        ]
        edited = [index for index, flags in zip(self._held, gather(self._comm, differs).T, strict=True) if flags.any()]
        if edited:
            self._held, self._shown = {}, None
        return min(edited, default=None)

    def notice_edits(self) -> None:
        """Take up edits during a run, with a warning, since the run also holds what it has derived from the records."""
        if (index := self.take_edits()) is not None and is_first_rank(self._comm):
            warn_user(
                f"Record {index} of a Series has been changed after the run had read it, so the run may go on using "
                "its old values. Fill the records before you make the stepper, or give a function of the index."
            )

    def at(self, index: int, share: float) -> Array:
        """Return the values at that share of the way from one record to the next."""
        first = self.values(index % self.count)
        return between(first, self.values((index + 1) % self.count), share) if share else first

    def show(self, index: int, share: float) -> None:
        if (index, share) != self._shown:
            fill(self.terminal, self.at(index, share))
            self._shown = index, share

    def _read(self, index: int) -> Array:
        """Return a checked copy of a record, since a reader may fill one Function again and again."""
        with together(self._comm):
            record = self._unread.pop() if self._unread and not index else self._record(index)
        self._require_like_first(record, index)
        values = np.array(_values_of(record, index))
        bad = np.flatnonzero(~np.isfinite(values))
        if anywhere(self._comm, len(bad)):
            is_field = isinstance(record, fd.Function)
            place = f" at {FunctionUnknown(self.terminal).place(bad[0] if len(bad) else 0)}" if is_field else ""
            what = f"Record {index} of the Series, for {written(self.times[index])}, is NaN or infinite{place}."
            refuse(self._comm, f"{what} Fill that gap, with 0 for a current on land." if len(bad) else None)
        return values

    def _require_like_first(self, record: Any, index: int) -> None:
        if isinstance(self.terminal, fd.Function):
            is_alike = isinstance(record, fd.Function) and record.function_space() == self.terminal.function_space()
        else:
            is_alike = not isinstance(record, fd.Function) and _numbers(record, index).shape == self.terminal.ufl_shape
        if not is_alike:
            raise ValueError(
                f"Record {index} of the Series is not in the space of record 0. Make all of them numbers of one shape, "
                "or interpolate all into one function space."
            )

    def _count_in_period(self) -> int:
        """Return the number of distinct records.

        A last record that comes a whole period after the first is the first again.
        """
        count = len(self.times)
        if self.period is None:
            if count < 2:
                raise ValueError("A Series needs two records or more. For steady data, use the record itself.")
            return count
        span = seconds_between(self.times[0], self.times[-1]) if self.has_dates else self.times[-1] - self.times[0]
        if not math.isclose(span, self.period, rel_tol=1e-12):
            if span > self.period:
                raise ValueError(
                    f"The times span {span:g}, which is more than period={self.period:g}. Give one period."
                )
            return count
        first, last = self.values(0), self.values(count - 1)
        size = gather(self._comm, [np.abs(each).max(initial=0) for each in (first, last, self.values(1))]).max()
        if anywhere(self._comm, (np.abs(last - first) > _SAME * size).any()):
            raise ValueError("The last record comes a period after the first, but differs from it. Leave it out.")
        return count - 1


def _checked_times(times: Any) -> Array:
    if is_date(times) or not hasattr(times, "__iter__"):
        raise TypeError(f"times must be a list of numbers or of dates, not {times!r}.")
    given = list(times if isinstance(times, list | tuple) or not hasattr(times, "__array__") else np.asarray(times))
    given = [*map(in_seconds, given)]
    has_dates = any(map(is_date, given))
    array = np.array([as_date("Each of times", each) for each in given]) if has_dates else finite_array("times", given)
    if array.ndim != 1 or not len(array):
        raise ValueError("times must be a list with one number or date for each record.")
    for index in np.flatnonzero(array[1:] <= array[:-1])[:1] + 1:
        fault = "repeats" if array[index] == array[index - 1] else "is out of order: it lies before"
        raise ValueError(
            f"times[{index}], {written(array[index])}, {fault} times[{index - 1}]. "
            "Sort the records by time, and keep one for each time."
        )
    array.flags.writeable = False
    return array


def _checked_list(records: Any, count: int) -> list[Any]:
    if hasattr(records, "ufl_shape") or not hasattr(records, "__iter__"):
        raise TypeError("records must be a list of numbers or Functions, or a function of the record's index.")
    if isinstance(records, Mapping | set | frozenset) or hasattr(records, "columns"):
        raise TypeError(
            f"records must be a list in the order of the times, not a {type(records).__name__}. For a dict by time, "
            "write Series(list(table), list(table.values())), and of a table give one column."
        )
    if len(listed := list(records)) != count:
        raise ValueError(f"The Series has {count} times and {len(listed)} records. Give one record for each time.")
    return listed


def _values_of(record: Any, index: int) -> Array:
    if not isinstance(record, fd.Function):
        return _numbers(record, index)
    return FunctionUnknown(record).get() if internals.is_mixed(record.function_space()) else internals.data(record)


def fill(terminal: Expr, values: Array) -> None:
    """Give a Function or a Constant the values of a record."""
    if isinstance(terminal, fd.Function) and internals.is_mixed(terminal.function_space()):
        FunctionUnknown(terminal).set(values)
    else:
        internals.set_data(terminal, values)


def _numbers(record: Any, index: int) -> Array:
    require_plain(f"Record {index}", record)
    if isinstance(record, fd.Constant):
        return internals.data(record).reshape(record.ufl_shape)
    try:
        if not hasattr(record, "ufl_shape") and not isinstance(record, str) and record is not None:
            return np.ma.array(record, dtype=float).filled(np.nan)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"Record {index} must be a number or a Function, not {record!r}. Interpolate an expression first.")
