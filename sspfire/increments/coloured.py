"""Increments of a noise that is correlated in time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Array
from ..dates import duration
from .base import Drawn, FromNormal, Sampler

_NORMALS = 3  # for each mode: the new speed, the path between the two speeds, and at the start the first speed
_SHORT = 0.02  # steps in correlation times, below which a series takes the place of a difference that cancels


class OrnsteinUhlenbeck(FromNormal):
    """Increments of coloured noise, whose speed z obeys dz = (dW - z dt) / time, and starts in its stationary law.

    An increment is the integral of z over the step, and is drawn exactly for a step of any length. Their sum has the
    variance t - time (1 - exp(-t / time)), so it tends to Brownian motion as `time` shrinks, and the same modes serve
    both. They have no bound: use substeps="auto" to prove the bounds for them.

    Example:
        increments = sspfire.OrnsteinUhlenbeck(seed=0, time=noise.times)

    Args:
        seed: a whole number that picks the paths.
        time: the correlation time, in the units of dt: one for all modes, or one for each.
    """

    def __init__(self, seed: int, time: ArrayLike) -> None:
        super().__init__(seed)
        self.time: float | Array
        if isinstance(time, list | tuple) or np.ndim(time):
            self.time = np.array([duration("Each correlation time", each) for each in time])  # type: ignore[union-attr]
            self.time.flags.writeable = False
        else:
            self.time = duration("time", time)
        self._latest: tuple[object, int, Array | None] = None, 0, None  # so that `draw` need not start again each time

    def __repr__(self) -> str:
        if np.size(self.time) > _NORMALS:
            span = f"{np.size(self.time)} values from {np.min(self.time):.3g} to {np.max(self.time):.3g}"
            return f"OrnsteinUhlenbeck(seed={self.seed}, time={span})"
        return f"OrnsteinUhlenbeck(seed={self.seed}, time={np.array(self.time).tolist()!r})"

    def _identity(self, steps: int) -> str:
        # Times that are calibrated again on other ranks differ by rounding.
        return f"OrnsteinUhlenbeck(seed={self.seed}, time={', '.join(f'{each:.8g}' for each in np.ravel(self.time))})"

    def _sampler(self) -> Sampler:
        return super()._sampler()._replace(correlation_time=float(np.min(self.time, initial=math.inf)))

    def _check(self, dt: float, members: int, modes: int, steps: int) -> None:
        if np.ndim(self.time) and np.size(self.time) != modes:
            raise ValueError(
                f"OrnsteinUhlenbeck has {np.size(self.time)} correlation times, but the equation has {modes} noise "
                "modes, with those of any source_noise and Eddies. Give one time for each mode, or one number for all."
            )

    def _bound(self, dt: float) -> float:
        return math.inf

    def _normals(self, step: int, t: float, dt: float, members: range, modes: int) -> Array:
        return super()._normals(step, t, dt, members, _NORMALS * modes)

    def _from_normals(self, normals: Array, memory: Array | None, dt: float, full_dt: float) -> Drawn:
        """Draw the speed and its integral together. The memory is the speed over its standard deviation."""
        for_speed, for_path, at_start = (normals[:, k::_NORMALS] for k in range(_NORMALS))
        before = at_start if memory is None else memory
        x = dt / np.asarray(self.time)
        after = np.exp(-x) * before + np.sqrt(-np.expm1(-2 * x)) * for_speed
        # Given the speeds at its two ends, the integral is normal, with a mean like that of the trapezoidal rule.
        short = np.minimum(x, _SHORT)
        series = short**3 / 6 - short**5 / 60 + 17 * short**7 / 10080
        variance = np.where(x < _SHORT, series, 2 * x - 4 * np.tanh(x / 2))
        integral = np.tanh(x / 2) * (before + after) + np.sqrt(variance) * for_path
        return Drawn(np.sqrt(np.asarray(self.time) / 2) * integral, after)

    def _memory_at(self, step: int, dt: float, members: int, modes: int) -> Array | None:
        key, known, memory = self._latest
        if key != (dt, members, modes) or known > step:
            known, memory = 0, None
        for earlier in range(known, step):
            memory = self._draw(earlier, earlier * dt, dt, dt, range(members), modes, memory).memory
        self._latest = (dt, members, modes), step, memory
        return memory
