"""What was seen at one time."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Array, Member
from ..checks import ByAxis, checked_depths, finite_points, require_plain
from ..dates import Time, as_time, written

LogLikelihood = Callable[[Array, Array], ArrayLike]


class Observation:
    """Values that were measured at one time, with independent errors. It keeps its arguments as attributes.

    Example:
        seen = sspfire.Observation(t=3600, points=[(1200, 800)], values=[0.4], sigma=0.05)

    Args:
        t: the time, or its date.
        points: coordinates [point, axis], or for an SDE indices into y. With a function as `of`, they only tell
            a filter with a radius where the values belong, and may otherwise be None.
        values: one for each point, or [point, component] for a vector. NaN is a missing value.
        sigma: the errors' standard deviation, in the values' units: a number, or one for each point or value.
        of: None for q, the name or the index of a part of it, "level" or "velocity" for ShallowWater, "velocity" or
            "streamfunction" for SALTEuler and the flows with active tracers ("velocity_1" is the second layer's), or a
            function from a member to an array like `values`.
        log_likelihood: a function of (predicted, values), in place of the Gaussian. It gets two arrays of one shape,
            and gives the logarithm of each value's likelihood. `sigma` may then be None.
        depth: in layers, the distance under the surface at that time, for all points or for each. They are then
            horizontal.
    """

    def __init__(
        self,
        t: Time,
        points: ArrayLike | None,
        values: ArrayLike,
        sigma: ArrayLike | None,
        *,
        of: str | int | Callable[[Member], ArrayLike] | None = None,
        log_likelihood: LogLikelihood | None = None,
        depth: ArrayLike | None = None,
    ) -> None:
        self.t: Any = as_time("t", t)
        self.values = np.atleast_1d(_numbers("values", values))
        if np.isinf(self.values).any():
            raise ValueError(f"The values at {written(self.t)} hold infinity. Use NaN for a missing value.")
        if not (of is None or callable(of) or isinstance(of, str | Integral)):
            raise ValueError(
                f'of must be None, a part, "level", "velocity", "streamfunction" or a function, not {of!r}.'
            )
        if not (log_likelihood is None or callable(log_likelihood)):
            raise TypeError(f"log_likelihood must be a function of (predicted, values), not {log_likelihood!r}.")
        self.of = of
        self.log_likelihood = log_likelihood
        self.points = None if points is None and callable(of) else self._checked_points(points)
        self.sigma = None if sigma is None and log_likelihood else self._checked_sigma(sigma)
        if depth is not None and self.points is None:
            raise ValueError("A depth needs the points that it lies under. Give them, or leave it out.")
        self.depth = None if depth is None else checked_depths(depth, len(self.values))

    def __repr__(self) -> str:
        when = repr(written(self.t)) if isinstance(self.t, np.datetime64) else f"{self.t:g}"
        return f"Observation(t={when}, {self.values.size} values, {np.isnan(self.values).sum()} missing)"

    def _checked_points(self, points: ArrayLike | None) -> Array:
        if points is None:
            raise ValueError("points may be None only if of= is a function. Give the place of each value.")
        array = np.atleast_1d((finite_points if isinstance(points, ByAxis) else _numbers)("points", points))
        if array.ndim == 1 and len(self.values) == 1 < len(array):
            array = array[None]
        if len(array) == 1 < len(self.values) and self.values.ndim == 1 and array.size > 1:  # a vector at one point
            self.values = self.values[None]
        if array.ndim > 2 or len(array) != len(self.values):
            raise ValueError(
                f"At {written(self.t)}, points has the shape {array.shape} and values {self.values.shape}. "
                "Give a list of points, and a value or a vector for each."
            )
        has_value = ~np.isnan(self.values).all(axis=tuple(range(1, self.values.ndim)))
        if not np.isfinite(array[has_value]).all():
            raise ValueError(f"A point at {written(self.t)} is NaN or infinite. Give its place, or make its value NaN.")
        return array

    def _checked_sigma(self, sigma: ArrayLike | None) -> Array:
        array = _numbers("sigma", sigma)
        if array.shape == self.values.shape[:1]:
            array = array.reshape(-1, *[1] * (self.values.ndim - 1))
        try:
            array = np.broadcast_to(array, self.values.shape).copy()
        except ValueError:
            raise ValueError(
                f"sigma has the shape {array.shape}, and values {self.values.shape}. Give one number, or one for each."
            ) from None
        if not (np.isfinite(array) & (array > 0))[~np.isnan(self.values)].all():
            raise ValueError(f"sigma must be a positive number for every value, but at {written(self.t)} it is not.")
        return array


def _numbers(name: str, value: ArrayLike | None) -> Array:
    require_plain(name, value)
    try:
        return np.ma.array(value, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({error}).") from None
