"""The Series that users write into their UFL."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

import firedrake as fd
from ufl.classes import Variable

from ...aliases import Array, Function
from ...dates import Calendar, Time, as_date
from .records import Records, fill
from .timeline import RecordTimes


class Series(Variable):
    """A coefficient for any UFL in an equation, which is linear in time between its records unless it holds them.

    Example:
        tide = sspfire.Series(times=[0, 21_600, 43_200], records=[0.0, 1.2, 0.0], period=43_200)  # seconds

    Args:
        times: the records' times in order, as numbers or as dates.
        records: numbers, or Functions of one space: a list, or a function of the index that is called when needed.
        period: the seconds after which the records repeat. Without it, a run must stay within the times.
        hold: whether each record lasts until the next time, as the bars of a hyetograph do. Steps are then cut at
            every record.
    """

    _may_be_mixed = False

    def __init__(
        self,
        times: Sequence[Time] | Array,
        records: Sequence[Any] | Array | Callable[[int], Any],
        *,
        period: float | timedelta | None = None,
        hold: bool = False,
    ) -> None:
        self._records = Records(times, records, period, self._may_be_mixed)
        if not isinstance(hold, bool):
            raise TypeError(f"hold must be True or False, not {hold!r}.")
        self._records.is_held = hold
        super().__init__(self._records.terminal)

    @property
    def times(self) -> Array:
        """The times of the records, as floats or as numpy.datetime64 in UTC."""
        return self._records.times

    def at(self, time: Time) -> Function | float | Array:
        """Return the value at a time, as a new Function or as a number.

        Args:
            time: a number or a date, as its times are.
        """
        records = self._records
        calendar = Calendar(records.times[0] if records.has_dates else None)
        t = calendar.seconds("time", as_date("For this Series, time", time) if records.has_dates else time)
        track = RecordTimes(records, calendar)
        track.require(t, t, "time")
        values = records.at(*track.locate(t))
        if not isinstance(records.terminal, fd.Function):
            return values.copy() if values.ndim else float(values)
        function = fd.Function(records.terminal.function_space(), name=records.terminal.name())
        fill(function, values)
        return function


class States(Series):
    """A Series of whole members, which may be mixed Functions. It is for scores, and not for an equation."""

    _may_be_mixed = True


def records_of(series: Series) -> Records:
    return series._records  # noqa: SLF001
