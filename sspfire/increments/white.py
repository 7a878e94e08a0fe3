"""Increments that are independent from step to step, each a function of one standard normal."""

import math
from abc import abstractmethod
from statistics import NormalDist

import numpy as np

from ..aliases import Array
from ..checks import finite_number
from ..dates import duration
from .base import Drawn, FromNormal


class _White(FromNormal):
    """Increments without a memory."""

    @abstractmethod
    def _shape(self, normal: Array, dt: float) -> Array:
        """Return dS / sqrt(dt) as a function of a standard normal."""

    def _from_normals(self, normals: Array, memory: Array | None, dt: float, full_dt: float) -> Drawn:
        return Drawn(math.sqrt(dt) * self._shape(normals, full_dt))


class _Discrete(_White):
    """Increments that take a few values, and so converge in law but not along a path."""

    def _concern(self, dt: float, full_dt: float) -> str | None:
        if not self.path_dt or full_dt < 1.5 * self.path_dt:
            return None
        return (
            f"{type(self).__name__} increments only lean the way that the Brownian path goes in each step. So in spite "
            "of path_dt, runs with different dt follow different paths, and only their statistics agree. To compare "
            "members across dt, use Normal or ClippedNormal."
        )


class TwoPoint(_Discrete):
    """Increments of ±sqrt(dt), with equal probability. They give weak order 1.

    All increments keep their arguments as attributes, to be read only.

    Args:
        seed: a whole number that picks the paths.
        path_dt: a fine step that divides dt. Runs with different dt are then correlated, but follow different paths.
    """

    def _shape(self, normal: Array, dt: float) -> Array:
        return np.copysign(1.0, normal)

    def _bound(self, dt: float) -> float:
        return math.sqrt(dt)


class ThreePoint(_Discrete):
    """Increments of ±sqrt(3 dt) with probability 1/6 each, and otherwise 0. They give weak order 1.

    Args:
        seed: a whole number that picks the paths.
        path_dt: a fine step that divides dt. Runs with different dt are then correlated, but follow different paths.
    """

    _THRESHOLD = NormalDist().inv_cdf(5 / 6)

    def _shape(self, normal: Array, dt: float) -> Array:
        return np.where(np.abs(normal) > self._THRESHOLD, np.copysign(math.sqrt(3), normal), 0.0)

    def _bound(self, dt: float) -> float:
        return math.sqrt(3 * dt)


class ClippedNormal(_White):
    """Normal increments that are clipped at sqrt(2 k |ln(dt / time_scale)|) standard deviations.

    They give mean-square order 1/2: see Milstein, Repin and Tretyakov (2002), doi:10.1137/S0036142901395588.

    Args:
        seed: a whole number that picks the paths.
        k: at least 1. A larger one clips less.
        time_scale: the length of the run, in the units of dt.
        path_dt: a fine step that divides dt, so that runs with different dt follow one Brownian path.
    """

    _LARGEST_RATIO = 1 / math.e  # up to here the bound on dS grows with dt

    def __init__(self, seed: int, k: float = 1, time_scale: float = 1, *, path_dt: float | None = None) -> None:
        super().__init__(seed, path_dt=path_dt)
        self.k = finite_number("k", k)
        if self.k < 1:
            raise ValueError(f"k must be at least 1 for clipped increments to converge, not {k!r}.")
        self.time_scale = duration("time_scale", time_scale)

    def _options(self) -> dict[str, float | None]:
        return {"k": self.k, "time_scale": self.time_scale, **super()._options()}

    def _check(self, dt: float, members: int, modes: int, steps: int) -> None:
        super()._check(dt, members, modes, steps)
        if dt > self._LARGEST_RATIO * self.time_scale:
            raise ValueError(
                f"ClippedNormal needs dt well below time_scale (at most 0.36 of it), but dt = {dt:g} and "
                f"time_scale = {self.time_scale:g}. Pass the length of the run, in the units of dt, as time_scale."
            )

    def _clip(self, dt: float) -> float:
        return math.sqrt(-2 * self.k * math.log(min(dt / self.time_scale, self._LARGEST_RATIO)))

    def _shape(self, normal: Array, dt: float) -> Array:
        return np.clip(normal, -self._clip(dt), self._clip(dt))

    def _bound(self, dt: float) -> float:
        return math.sqrt(dt) * self._clip(dt)


class Normal(_White):
    """Brownian increments, which are unbounded. Use substeps="auto" to prove the bounds for them.

    Args:
        seed: a whole number that picks the paths.
        path_dt: a fine step that divides dt, so that runs with different dt follow one Brownian path.
    """

    def _shape(self, normal: Array, dt: float) -> Array:
        return normal

    def _bound(self, dt: float) -> float:
        return math.inf
