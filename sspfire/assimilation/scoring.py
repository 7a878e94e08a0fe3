"""Scores of an ensemble against true values, and their pictures. The filters and `Scores` share them."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..aliases import Array, Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 65


class ByValue(NamedTuple):
    """An ensemble's scores at each value."""

    error: Array  # of the members' mean
    variance: Array
    crps: Array
    rank: Array  # the number of members below the value. Ties are broken at random.


def by_value(predicted: Array, values: Array, sigma: Array | None, random: np.random.Generator) -> ByValue:
    """Return the scores of predicted[value, member]. `sigma` has the values' own errors, or NaN where not Gaussian."""
    count = predicted.shape[1]
    noisy = errors = np.sort(predicted, axis=1) - values[:, None]
    half_distance = (errors * (2 * np.arange(count) + 1 - count)).sum(axis=1) / count**2
    if sigma is not None:  # An observation is like a member plus an error, so only then is a good histogram flat.
        noisy = errors + np.nan_to_num(sigma)[:, None] * random.standard_normal(errors.shape)
    ranks = random.integers((noisy < 0).sum(axis=1), (noisy <= 0).sum(axis=1), endpoint=True)
    return ByValue(errors.mean(axis=1), predicted.var(axis=1), np.abs(errors).mean(axis=1) - half_distance, ranks)


def scores(predicted: Array, values: Array, sigma: Array, random: np.random.Generator) -> Json:
    """Return a forecast's error, spread, CRPS and rank histogram, with all values counting alike."""
    count = predicted.shape[1]
    if not len(values):
        return {"rmse": math.nan, "spread": math.nan, "crps": math.nan, "ranks": [0] * (count + 1)}
    found = by_value(predicted, values, sigma, random)
    return {
        "rmse": math.hypot(*found.error) / math.sqrt(len(values)),
        "spread": math.sqrt(found.variance.mean()),
        "crps": float(found.crps.mean()),
        "ranks": np.bincount(found.rank, minlength=count + 1).tolist(),
    }


def draw_spread_and_error(axes: "Axes", t: Array, error: Array, spread: Array, title: str) -> None:
    axes.plot(t, error, ".-", label="error of the mean")
    axes.plot(t, spread, ".-", label="spread")
    axes.set(xlabel="t", title=title, ylim=(0, None))
    axes.legend()


def draw_ranks(axes: "Axes", ranks: Array, of: str) -> None:
    """Draw a rank histogram, with a line at the height that a reliable ensemble would have."""
    starts = np.arange(0, len(ranks), -(-len(ranks) // _MOST_BARS))
    edges = np.append(starts, len(ranks))
    axes.stairs(np.add.reduceat(ranks, starts) / np.diff(edges), edges - 0.5, fill=True)
    axes.axhline(ranks.mean(), color="black", linewidth=0.8)
    axes.set(xlabel=f"members below the {of}", title="rank histogram")
