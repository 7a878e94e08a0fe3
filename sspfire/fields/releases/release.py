"""The Release that users give to an equation."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...aliases import Array, Constant, Expr
from ...checks import finite_array, finite_number
from ...dates import Time, as_time
from ...mesh.shapes.vectors import is_shape
from ..expressions import as_expression, can_evaluate, evaluate, involves, scalar_form, series_in


class ReleaseParameters(NamedTuple):
    """A Release, once it is checked."""

    point: Array
    radius: float
    value: Expr  # a mass, or a rate
    is_rate: bool
    start: float | np.datetime64
    end: float | np.datetime64 | None
    part: str | int  # in an equation, its index
    frozen: tuple[Expr, ...] = ()  # the UFL whose values were taken once, for the radius, a time or a depth
    depths: Array | None = None  # the least and the greatest
    coordinates: tuple[Expr, ...] = ()  # the point as UFL, if it holds a Constant or a Series
    shape: Any = None  # a geometry or a file's path, in place of the point
    may_be_negative: bool = False  # as the rate of a pump is


class Release:
    """A release of an exact amount, whatever the mesh and the step. Give either `mass` or `rate`.

    Example:
        leak = sspfire.Release(point=(1200, 800), rate=2.5, end=3600)  # m, kg/s and s

    Args:
        point: its coordinates on the mesh. For degrees, use the flow's `xy`. They may be Series, for a ship's track,
            or hold the stepper's parameters. It may also be a Shapely geometry or a vector file's path, and is then
            spread evenly over the part of that which lies in the water.
        mass: what is added at `start` to the integral of weight * q: a number, or UFL in Constants.
        rate: the mass in unit time from `start` to `end`. It may also hold a Series of numbers.
        start: a time or a date.
        end: a time or a date, or None for never.
        radius: the standard deviation of a Gaussian that spreads it over the water. With 0, one cell takes it all.
        part: for a mixed space, the name or the index of the tracer. In ShallowWater, "depth" makes it an inlet of
            that rate in m^3/s, or a pump where the rate is negative.
        depth: in layers, the distance under the surface, or a pair between which it is spread evenly. The point and
            the radius are then horizontal.
    """

    def __init__(
        self,
        point: Any,
        *,
        mass: Expr | None = None,
        rate: Expr | None = None,
        start: Time = 0,
        end: Time | None = None,
        radius: float = 0,
        part: str | int = 0,
        depth: float | tuple[float, float] | None = None,
    ) -> None:
        if (mass is None) == (rate is None):
            raise ValueError("A Release needs either mass=, for an amount at one time, or rate=, but not both.")
        if mass is not None and end is not None:
            raise ValueError("A mass is released at start, and has no end. To spread it over a time, give rate=.")
        shape, coordinates = (point, ()) if is_shape(point) else (None, _as_ufl(point))
        given = () if is_shape(point) else [*map(evaluate, coordinates)] or point
        if (place := np.atleast_1d(finite_array("point", given))).ndim > 1:
            raise ValueError(f"point must be one point, not of the shape {place.shape}. Make a Release for each.")
        if finite_number("radius", radius) < 0:
            raise ValueError(f"radius must be zero or more, not {radius!r}.")
        value = _checked_value("mass", mass) if rate is None else _checked_value("rate", rate)
        last = None if end is None or (isinstance(end, float) and end == math.inf) else as_time("end", end)
        frozen = tuple(each for each in (radius, start, end, *_listed(depth)) if hasattr(each, "ufl_shape"))
        self._amount = ReleaseParameters(
            place,
            float(radius),
            value,
            mass is None,
            as_time("start", start),
            last,
            part,
            frozen,
            _checked_depths(depth),
            coordinates,
            shape,
        )


def checked_releases(releases: Iterable[Release] | Release | None, time: Constant | None) -> list[ReleaseParameters]:
    listed = [] if releases is None else list(releases) if isinstance(releases, Iterable) else [releases]
    if not all(isinstance(each, Release) for each in listed):
        raise TypeError(f"releases must be a list such as [sspfire.Release(point, mass=1)], not {releases!r}.")
    amounts = [each._amount for each in listed]  # noqa: SLF001
    if any(involves(each.value, time) for each in amounts):
        raise ValueError("The amount of a Release cannot hold time. Give it start and end, or a Series as its rate.")
    if any(involves(given, time) for each in amounts for given in (*each.frozen, *each.coordinates)):
        raise ValueError("The point of a Release cannot move with time. For a track, give its coordinates as Series.")
    return amounts


def _listed(given: object) -> Iterable[object]:
    return given if isinstance(given, list | tuple) else [given]


def _as_ufl(point: Any) -> tuple[Expr, ...]:
    """Return a point's coordinates as scalar UFL, or nothing if they are plain numbers."""
    listed = [*point] if getattr(point, "ufl_shape", ()) else [*_listed(point)]
    if not any(hasattr(each, "ufl_shape") for each in listed):
        return ()
    given = [as_expression(each, "A coordinate of point") for each in listed]
    if any(each.ufl_shape or not can_evaluate(scalar_form(each)) for each in given):
        raise ValueError("Each coordinate of point must be a number, or UFL in Constants and Series of numbers.")
    return tuple(map(scalar_form, given))


def _checked_depths(depth: ArrayLike | None) -> Array | None:
    if depth is None:
        return None
    depths = np.atleast_1d(finite_array("depth", depth))
    if depths.shape not in ((1,), (2,)) or depths.min() < 0:
        raise ValueError(f"depth must be a distance under the surface, zero or more, or a pair of them, not {depth!r}.")
    return np.array([depths.min(), depths.max()])


def _checked_value(name: str, given: Expr) -> Expr:
    value = as_expression(given if hasattr(given, "ufl_shape") else finite_number(name, given), name)
    if value.ufl_shape or not can_evaluate(value := scalar_form(value)):
        raise ValueError(f"{name} must be one number, or UFL in Constants. For a field, use the equation's source=.")
    if name == "mass" and series_in(value):
        raise ValueError("mass cannot hold a Series. Give that as rate=.")
    return value
