"""Weights, kept as logarithms with the member as their last axis."""

import numpy as np
from scipy.optimize import brentq

from ..aliases import Array

_BISECTIONS = 16


def relative(log_weights: Array) -> Array:
    """Return weights scaled so that the largest is 1. If no member is possible, all weights are equal."""
    best = log_weights.max(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return np.exp(np.where(np.isinf(best), 0, log_weights - best))


def effective_size(weights: Array) -> Array:
    return weights.sum(axis=-1) ** 2 / (weights**2).sum(axis=-1)


def log_mean(log_weights: Array) -> float:
    return float(log_weights.max() + np.log(relative(log_weights).mean()))


def largest_power(log_likelihood: Array, share: float, most: float) -> float:
    """Return the power of the likelihood, up to `most`, that leaves a share of the possible members effective."""
    possible = log_likelihood[np.isfinite(log_likelihood)]
    possible = possible - possible.max()

    def surplus(log_power: float) -> float:
        return float(effective_size(np.exp(np.exp(log_power) * possible))) - share * len(possible)

    if surplus(np.log(most)) >= 0:
        return most
    harmless = np.log(share) / possible.min() / 4  # no weight falls below share^(1/4)
    return float(np.exp(brentq(surplus, np.log(harmless), np.log(most), xtol=1e-12)))


def flattened(log_weights: Array, share: float) -> Array:
    """Return relative weights [site, member], each site's raised to its `largest_power` up to 1."""
    weights = relative(log_weights)
    is_possible = np.isfinite(log_weights)
    wanted = share * is_possible.sum(axis=1)
    rows = np.flatnonzero(effective_size(weights) < wanted)
    logs = log_weights[rows] - log_weights[rows].max(axis=1, keepdims=True)
    high = np.zeros((len(rows), 1))  # logarithms of powers
    low = np.log(np.log(share) / 4 / logs.min(axis=1, keepdims=True, where=is_possible[rows], initial=-1e-300))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_enough = (effective_size(np.exp(np.exp(middle) * logs)) >= wanted[rows])[:, None]
        low, high = np.where(is_enough, middle, low), np.where(is_enough, high, middle)
    weights[rows] = np.exp(np.exp(low) * logs)
    return weights


def systematic_parents(weights: Array, offset: float) -> Array:
    """Return each member's parent by systematic resampling, given a uniform random `offset`.

    Survivors keep their places, so that few must travel.
    """
    count = len(weights)
    cumulative = np.cumsum(weights)
    copies = np.diff(np.minimum(np.floor(cumulative / cumulative[-1] * count + offset), count), prepend=0).astype(int)
    parents = np.arange(count)
    parents[copies == 0] = np.repeat(np.arange(count), np.maximum(copies - 1, 0))
    return parents
