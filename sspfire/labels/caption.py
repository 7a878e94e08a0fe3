"""The statistic and the units that a result carries with it."""

from typing import NamedTuple

from ..aliases import Function
from .units import product, typeset

_UNITS = "_sspfire_units"  # the attribute of a part of q
_LABEL = "_sspfire_label"  # the attribute of a result


class Units(NamedTuple):
    """The units of a part of q, and those of its mass over a unit area. Either may be unknown."""

    values: str | None = None
    per_area: str | None = None


class Label(NamedTuple):
    """What a map says of one field."""

    title: str
    units: str | None = None
    since: tuple[float, str] | None = None  # for a field of times in seconds: the time that is 0 hours, and its name
    is_duration: bool = False  # whether it is a length of time in seconds


class Caption(NamedTuple):
    """How a result follows from q. In its `title`, {} stands for a part's name, and {units} for the part's units."""

    title: str
    power: int = 1  # of q's units
    seconds: int = 0  # the power of time in its units
    is_per_area: bool = False

    def label(self, name: str, units: Units) -> Label:
        title = self.title.format(name, units=f" {typeset(units.values)}" if units.values else "")
        return Label(title, product(units.per_area if self.is_per_area else units.values, self.power, s=self.seconds))


def quantile_name(p: float) -> str:
    return {0: "least", 0.5: "median", 1: "greatest"}.get(p, f"{100 * p:g}% quantile")


def units_of(part: Function) -> Units:
    return getattr(part, _UNITS, Units())


def set_units(part: Function, units: Units) -> None:
    setattr(part, _UNITS, units)


def label_of(function: Function) -> Label:
    """Return a result's label, or for any other Function its name and whatever units it was given."""
    return getattr(function, _LABEL, None) or Label(function.name(), units_of(function).values)


def set_label(function: Function, label: Label) -> None:
    setattr(function, _LABEL, label)
