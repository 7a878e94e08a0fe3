"""How well a forecast met the observations."""

import math

import numpy as np

from ..aliases import Array, Json


def scores(predicted: Array, values: Array, sigma: Array, random: np.random.Generator) -> Json:
    """`predicted` is [value, member], and `sigma` is NaN where the errors are not Gaussian."""
    count = predicted.shape[1]
    if not len(values):
        return {"rmse": math.nan, "spread": math.nan, "crps": math.nan, "ranks": [0] * (count + 1)}
    misfits = np.sort(predicted, axis=1) - values[:, None]
    half_distance = (misfits * (2 * np.arange(count) + 1 - count)).sum(axis=1) / count**2
    # An observation is like a member plus an error, so only then is a good ensemble's histogram flat.
    noisy = misfits + np.nan_to_num(sigma)[:, None] * random.standard_normal(misfits.shape)
    ranks = random.integers((noisy < 0).sum(axis=1), (noisy <= 0).sum(axis=1), endpoint=True)
    return {
        "rmse": math.hypot(*misfits.mean(axis=1)) / math.sqrt(len(values)),
        "spread": math.sqrt(predicted.var(axis=1).mean()),
        "crps": float((np.abs(misfits).mean(axis=1) - half_distance).mean()),
        "ranks": np.bincount(ranks, minlength=count + 1).tolist(),
    }


def deviations_away(predicted: Array, values: Array, sigma: Array) -> float:
    """The root mean square of the Gaussian values' misfits, each over what the spread and sigma explain."""
    is_gaussian = ~np.isnan(sigma)
    with np.errstate(over="ignore"):
        ratios = (predicted.mean(axis=1) - values) / np.hypot(predicted.std(axis=1), sigma)
    return math.hypot(*ratios[is_gaussian]) / math.sqrt(max(is_gaussian.sum(), 1))
