"""The Kalman update of parameters, which have no place and so see every gauge.

Few members show chance correlations with each gauge, and a plain update would spend a parameter's spread on those. But
a rate or an amount scales the whole signal, so one weighted sum of the readings holds most of what they say of it. That
sum is taken first, and the rest counts only as far as it explains more than chance would.
"""

import numpy as np

from ...aliases import Array
from .transform import Readings, Transform, mean_and_deviations

_DOUBT_OF_SUM, _DOUBT_OF_REST = 0.1, 2.0  # times what chance explains on average; from twin experiments
_LONGEST_STEP = 0.9  # deviations, where the readings explain little. A plume's rare peaks would throw a logarithm far.


def analysed(values: Array, readings: Readings, signal: Array) -> Array:
    """Return the parameters values[parameter, member] after an analysis.

    `signal` is the forecast's mean divided by sigma, for each reading.
    """
    deviations, innovations = readings
    if not signal.any():  # as under a prior that is symmetric about zero. The furthest member then shows the pattern.
        signal = deviations[:, np.square(deviations).sum(axis=0).argmax()]
    weights = signal * deviations.any(axis=1) / (1 + np.square(deviations).sum(axis=1))
    weights /= np.abs(weights).max() or 1
    weights /= np.linalg.norm(weights) or 1
    total = Readings((weights @ deviations)[None], (weights @ innovations)[None])
    shift, rest = Transform(total)((deviations - weights[:, None] * total.deviations)[:, None])
    others = Readings(rest[:, 0], innovations - weights * total.innovations - shift[:, 0, 0])
    return _beyond_chance(_beyond_chance(values, total, _DOUBT_OF_SUM), others, _DOUBT_OF_REST)


def _beyond_chance(values: Array, readings: Readings, doubt: float) -> Array:
    """Return the update, shrunk as James and Stein shrink an estimate. With many members it is the plain one."""
    mean, before = mean_and_deviations(values[:, None])
    transform = Transform(readings)
    shift, after = transform(before)
    explained = 1 - _variance_ratio(after, before)
    by_chance = doubt * (transform.scales / (1 + transform.scales)).sum() / (values.shape[1] - 1)
    real = np.maximum(explained - min(by_chance, 0.9), 0)
    trust = real / np.maximum(explained, np.finfo(float).tiny)
    longest = _LONGEST_STEP * before.std(axis=2, keepdims=True)
    trust = np.divide(longest, step := np.abs(shift) * (1 - explained), out=trust, where=trust * step > longest)
    after = before + trust * (after - before)
    return (mean + trust * shift + after * np.sqrt((1 - trust * real) / _variance_ratio(after, before)))[:, 0]


def _variance_ratio(above: Array, below: Array) -> Array:
    size = np.abs(below).max(axis=2, keepdims=True) + np.finfo(float).tiny
    top, bottom = (np.square(each / size).sum(axis=2, keepdims=True) for each in (above, below))
    return np.divide(top, bottom, out=np.ones_like(size), where=top > 0)
