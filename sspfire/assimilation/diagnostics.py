"""How well a filter's forecasts met the observations, as arrays, a table and a picture."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..aliases import Array, Json
from ..files import write_csv
from ..stepping.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("t", "ess", "runs", "rmse", "spread", "crps", "log_evidence")
_MOST_BARS = 65


def _column(name: str, doc: str, kind: type = float) -> property:
    return property(lambda self: np.array([each[name] for each in self._run.analyses], dtype=kind), doc=doc)


class Diagnostics:
    """A filter's scores, the same on every rank. They follow the run, which keeps them, and so do checkpoints."""

    t = _column("t", "The time of each analysis.")
    ess = _column("ess", "The forecast's effective sample size under the whole likelihood, or its mean over cells.")
    runs = _column("runs", "How often the window was run.", int)
    rmse = _column("rmse", "The root mean square difference between the forecast's mean and the observed values.")
    spread = _column("spread", "The root of the forecast's mean variance at those values.")
    crps = _column("crps", "The forecast's mean continuous ranked probability score.")

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def ranks(self) -> Array:
        """The rank histogram: entry k counts the values, at all times, that had k members below them."""
        return sum((np.array(each["ranks"]) for each in self._run.analyses), np.zeros(self._run.team.count + 1, int))

    @property
    def log_evidence(self) -> float | None:
        """The logarithm of the density of all observations so far under the model, or None after a LocalFilter."""
        total = float(np.sum([each["log_evidence"] for each in self._run.analyses]))
        return None if np.isnan(total) else total

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with a row for each time. The first rank writes.

        Args:
            path: the file.
        """
        if self._run.team.speaks:
            write_csv(Path(path), {name: [each[name] for each in self._run.analyses] for name in _COLUMNS})

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure | None":
        """Draw error, spread, effective sample size and the ranks. The first rank saves and returns the figure.

        Args:
            path: a file to save it in.
        """
        if not self._run.team.speaks:
            return None
        from matplotlib.figure import Figure

        from ..output.plots import saved

        figure = Figure(figsize=(11, 3.2), layout="constrained")
        count = self._run.team.count
        errors, sizes, ranks = figure.subplots(1, 3)
        errors.plot(self.t, self.rmse, ".-", label="error of the mean")
        errors.plot(self.t, self.spread, ".-", label="spread")
        errors.set(xlabel="t", title="forecast at the observations", ylim=(0, None))
        errors.legend()
        sizes.plot(self.t, self.ess, ".-")
        sizes.set(xlabel="t", title="effective sample size", ylim=(0, 1.03 * count))
        starts = np.arange(0, count + 1, -(-(count + 1) // _MOST_BARS))
        edges = np.append(starts, count + 1)
        ranks.stairs(np.add.reduceat(self.ranks, starts) / np.diff(edges), edges - 0.5, fill=True)
        ranks.axhline(self.ranks.mean(), color="black", linewidth=0.8)
        ranks.set(xlabel="members below the observation", title="rank histogram")
        return saved(figure, path)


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
