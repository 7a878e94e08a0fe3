"""Empirical orthogonal functions (EOFs) of some snapshots, and how long each one's amplitude stays correlated."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..aliases import Array

FEWEST_SNAPSHOTS = 10
_SNAPSHOTS_FOR_A_MODE = 2  # N snapshots always fit N - 1 modes exactly, so those near that limit mean nothing.


class EOFs(NamedTuple):
    """The leading EOFs. Each is scaled by the standard deviation of its amplitude."""

    weights: Array  # [mode, snapshot], with which the snapshots' departures from their mean add up to each
    shares: Array  # of the variance
    times: Array  # of correlation


def leading_eofs(products: Array, times: Array, variance: float) -> EOFs:
    """Return the fewest EOFs that explain a share of the variance, from the products of the snapshots' departures.

    This is Sirovich's method of snapshots, whose cost does not depend on the mesh.
    """
    values, vectors = np.linalg.eigh(products)
    shares, vectors = np.maximum(values[::-1], 0) / np.maximum(values, 0).sum(), vectors[:, ::-1]
    count = int(np.searchsorted(np.cumsum(shares), variance - 1e-12)) + 1
    if len(times) < (needed := _SNAPSHOTS_FOR_A_MODE * count + 1):
        raise too_few_snapshots(len(times), variance, needed, f", since it takes {count} modes even of these")
    amplitudes = vectors[:, :count].T
    amplitudes = amplitudes * np.sign(amplitudes @ np.sin(1 + np.arange(len(times)) ** 2))[:, None]  # on any ranks
    return EOFs(amplitudes / np.sqrt(len(times) - 1), shares[:count], _correlation_times(amplitudes, times))


def too_few_snapshots(count: int, variance: float, needed: int, why: str = "") -> ValueError:
    return ValueError(
        f"There are {count} snapshots, and variance={variance:g} needs at least {needed}{why}. Run the fine model for "
        "longer, or ask for less variance."
    )


def spacing_of(times: Array) -> float:
    return float(np.median(np.diff(times)))


def _correlation_times(amplitudes: Array, times: Array) -> Array:
    """Return the lag at which each autocorrelation falls to 1/e, which for an Ornstein-Uhlenbeck process is its time.

    The snapshots need not be evenly spaced: each counts at the nearest multiple of their usual spacing.
    """
    spacing = spacing_of(times)
    # A long gap needs no more room than any lag that matters.
    slots = np.concatenate([[0], np.rint(np.cumsum(np.minimum(np.diff(times) / spacing, len(times))))]).astype(int)
    series = np.zeros((len(amplitudes) + 1, slots[-1] + 1))
    series[0, slots], series[1:, slots] = 1, amplitudes
    size = 2 * series.shape[1]
    pairs, *sums = scipy.fft.irfft(np.abs(scipy.fft.rfft(series, size)) ** 2, size)[:, : size // 2]
    lags = np.flatnonzero(pairs > 0.5)
    found = []
    for covariance in np.array(sums)[:, lags] / pairs[lags]:
        # The floor makes the time half the spacing for snapshots that are not correlated at all, as if each lasted.
        decay = -np.log(np.maximum(covariance / covariance[0], np.exp(-2)))
        after = int(np.argmax(decay >= 1)) or len(lags) - 1
        found.append(np.interp(1, decay[after - 1 : after + 1], lags[after - 1 : after + 1]))
    return spacing * np.array(found)
