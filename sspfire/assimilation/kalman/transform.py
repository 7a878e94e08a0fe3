"""Hunt, Kostelich and Szunyogh's ensemble transform, and the two steps that follow it.

Each site has matrices of its own, so its bits depend on no other site. Arrays are [site, component, member].
"""

from typing import NamedTuple

import numpy as np

from ...aliases import Array

_SHARPEST = 1e-6  # a reading's sigma, over the spread there. Beyond that, rounding would hide the other readings.
_FARTHEST = 1e50  # sigmas from the forecast
_ROUNDING = 1e-15  # as a fraction of the largest eigenvalue, for each row


class Readings(NamedTuple):
    """Observed values and the forecast for them, in units of sigma, and over the root of the members less one."""

    deviations: Array  # [..., value, member]
    innovations: Array  # [..., value]

    @classmethod
    def of(cls, predicted: Array, values: Array, sigma: Array) -> tuple["Readings", Array]:
        """Scale a forecast and its readings by their errors. Also returns the forecast's mean in those units."""
        mean, deviations = mean_and_deviations(predicted)
        misfit = values - mean[:, 0]
        least = _SHARPEST * np.abs(deviations).max(axis=1), np.abs(misfit) / _FARTHEST, np.abs(mean[:, 0]) / _FARTHEST
        scale = 1 / np.max([sigma, *least], axis=0).clip(1e-300) / np.sqrt(predicted.shape[1] - 1)
        return cls(deviations * scale[:, None], misfit * scale * deviations.any(axis=1)), mean[:, 0] * scale

    def tapered(self, chosen: Array, factors: Array) -> "Readings":
        """Return each site's `chosen` readings, with their precisions multiplied by `factors`. Both are [site, k]."""
        roots = np.sqrt(factors)
        return Readings(self.deviations[chosen] * roots[..., None], self.innovations[chosen] * roots)


class Transform:
    """The symmetric square-root ensemble transform of Hunt, Kostelich and Szunyogh (2007).

    It moves a mean by the Kalman gain, and multiplies deviations by (1 + S'S)^(-1/2), where S holds the readings'
    deviations.

    It works among the values or among the members, whichever are fewer.
    """

    def __init__(self, readings: Readings) -> None:
        S, innovations = readings[0], readings[1][..., None]
        is_by_values = S.shape[-2] < S.shape[-1]
        self.scales, axes = np.linalg.eigh(S @ S.mT if is_by_values else S.mT @ S)
        is_seen = self.scales > _ROUNDING * self.scales.shape[-1] * self.scales[..., -1:]
        self.scales = scales = np.where(is_seen, self.scales, 0)
        roots = np.sqrt(1 + scales)
        self._directions = axes.mT @ S if is_by_values else axes.mT  # [..., direction, member]
        self._pull = (axes.mT @ (innovations if is_by_values else S.mT @ innovations))[..., 0] * is_seen / (1 + scales)
        self._shrink = (is_seen if is_by_values else scales) / (roots * (1 + roots))

    def __call__(self, deviations: Array) -> tuple[Array, Array]:
        """Return the change of the means, and the new deviations."""
        along = deviations @ self._directions.mT
        return along @ self._pull[..., None], deviations - (along * self._shrink[..., None, :]) @ self._directions


def mean_and_deviations(values: Array) -> tuple[Array, Array]:
    """Return the mean over the last axis, and the deviations from it, which are exactly 0 for equal members."""
    offsets = values - values[..., :1]
    mean = offsets.mean(axis=-1, keepdims=True)
    return values[..., :1] + mean, offsets - mean


def relaxed(analysed: Array, forecast: Array, relax: float) -> Array:
    """Move the deviations' spread the share `relax` of the way back to the forecast's. Slopes follow the means.

    Slopes follow the means.
    """
    size = np.abs(forecast[:, :1]).max(axis=2, keepdims=True) + np.finfo(float).tiny  # a plume's tail would underflow
    before, after = (np.sqrt(np.square(each[:, :1] / size).sum(axis=2, keepdims=True)) for each in (forecast, analysed))
    return analysed * (1 + relax * (np.divide(before, after, out=np.ones_like(after), where=after > 0) - 1))


class Regression:
    """Gives the part of deviations that is linear in some values[parameter, member]."""

    def __init__(self, values: Array) -> None:
        deviations = mean_and_deviations(values)[1]
        scaled = deviations / (np.abs(deviations).max(axis=1, keepdims=True) + np.finfo(float).tiny)
        _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
        self._directions = directions[sizes > _SHARPEST]

    def __call__(self, deviations: Array) -> Array:
        return deviations @ self._directions.T @ self._directions


def within(values: Array, low: Array, high: Array) -> Array:
    """Return the nearest values[site, member] in [low, high] that keep each site's mean as nearly as possible.

    That is clip(values + shift) for one shift. Each round shifts the free members, and pins those beyond the end that
    is passed by more, which is Bitran and Hax's method.
    """
    low, high = low[:, None], high[:, None]
    mean = mean_and_deviations(values)[0]
    result = np.where(mean <= low, low, np.where(mean >= high, high, values))
    is_free = np.ones(values.shape, dtype=bool)
    going = np.arange(len(values))
    while len(going):
        rows, ends = result[going], (low[going], high[going])
        under, over = np.maximum(ends[0] - rows, 0), np.maximum(rows - ends[1], 0)
        lack, surplus = under.sum(axis=1, keepdims=True), over.sum(axis=1, keepdims=True)
        is_pinned = np.where(lack >= surplus, under, over) > 0
        is_free[going] = free = is_free[going] & ~is_pinned
        shift = np.where(lack >= surplus, -lack, surplus) / np.maximum(free.sum(axis=1, keepdims=True), 1)
        result[going] = np.where(is_pinned, np.clip(rows, *ends), rows + free * shift)
        going = going[is_pinned.any(axis=1)]
    return result
