"""The exact solution of a shock tube of ideal gas, in NumPy. See chapter 4 of Toro (2009), doi:10.1007/b79761."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

GAMMA = 1.4
State = tuple[float, float, float]  # the density, the velocity and the pressure


def star_state(left: State, right: State) -> tuple[float, float]:
    """Return the pressure and the velocity between the two outer waves."""
    pressure = brentq(lambda p: _slowing(left, p) + _slowing(right, p) + right[1] - left[1], 1e-30, 1e8, xtol=1e-30)
    return pressure, left[1] - _slowing(left, pressure)


def exact_density(left: State, right: State, speed: Any) -> Any:
    """Return the density at x / t = speed."""
    pressure, velocity = star_state(left, right)
    mirrored = right[0], -right[1], right[2]
    return np.where(speed < velocity, _left_wave(left, pressure, speed), _left_wave(mirrored, pressure, -speed))


def _slowing(side: State, pressure: float) -> float:
    """Return the velocity that the gas loses in the wave that takes it to that pressure."""
    rho, _, p = side
    if pressure > p:
        return (pressure - p) * np.sqrt(2 / rho / ((GAMMA + 1) * pressure + (GAMMA - 1) * p))
    return 2 * np.sqrt(GAMMA * p / rho) / (GAMMA - 1) * ((pressure / p) ** ((GAMMA - 1) / (2 * GAMMA)) - 1)


def _left_wave(side: State, pressure: float, speed: Any) -> Any:
    rho, u, p = side
    sound, ratio = np.sqrt(GAMMA * p / rho), pressure / p
    if ratio > 1:
        shock = u - sound * np.sqrt(((GAMMA + 1) * ratio + GAMMA - 1) / (2 * GAMMA))
        compression = ((GAMMA + 1) * ratio + GAMMA - 1) / ((GAMMA - 1) * ratio + GAMMA + 1)
        return np.where(speed < shock, rho, rho * compression)
    in_fan = (2 + (GAMMA - 1) * (u - speed) / sound) / (GAMMA + 1)
    return rho * np.clip(in_fan, ratio ** ((GAMMA - 1) / (2 * GAMMA)), 1) ** (2 / (GAMMA - 1))
