"""How well a filter's forecasts met the observations, as arrays, a table and a picture."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..aliases import Array, Constant
from ..files import write_csv
from ..stepping.run import Run
from .scoring import draw_ranks, draw_spread_and_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ("t", "ess", "runs", "rmse", "spread", "crps", "log_evidence")


def _column(name: str, doc: str, kind: type = float) -> property:
    return property(lambda self: np.array([each[name] for each in self._run.analyses], dtype=kind), doc=doc)


class Rejected(NamedTuple):
    """A reading that `reject` has set aside, and the members' mean for it."""

    t: float
    point: tuple[float, ...] | None
    value: float
    forecast: float


class Diagnostics:
    """A filter's scores, the same on every rank. Checkpoints keep them. A score is NaN where no value was seen."""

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
        """The rank histogram: entry k counts the values, at all times, that had k members below them.

        Gaussian errors are added to the members first.
        """
        return sum((np.array(each["ranks"]) for each in self._run.analyses), np.zeros(self._run.team.count + 1, int))

    @property
    def log_evidence(self) -> float | None:
        """The logarithm of the density of all observations so far under the model, or None unless all were tempered."""
        total = float(np.sum([each["log_evidence"] for each in self._run.analyses]))
        return None if np.isnan(total) else total

    @property
    def dry(self) -> Array:
        """The number of values that were skipped at each time because their gauges were dry."""
        return np.array([each.get("dry", 0) for each in self._run.analyses], dtype=int)

    @property
    def rejected(self) -> list[Rejected]:
        """The readings that `reject` has set aside, each with `t`, `point`, `value` and `forecast`."""
        rows = ((each["t"], *row) for each in self._run.analyses for row in each.get("rejected", ()))
        return [Rejected(t, point and tuple(point), value, forecast) for t, point, value, forecast in rows]

    @property
    def parameters(self) -> dict[Constant, Array]:
        """The values [time, member] of each of the stepper's parameters after each analysis."""
        return dict(zip(self._run.setup.constants, self._history, strict=False))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with a row for each time. The first rank writes.

        Args:
            path: the file.
        """
        if self._run.team.speaks:
            columns = {name: [each[name] for each in self._run.analyses] for name in _COLUMNS}
            for row, history in zip(self._learnt, self._history[self._learnt], strict=True):
                columns |= {f"parameter_{row}_{f.__name__}": f(history, axis=1).tolist() for f in (np.mean, np.std)}
            write_csv(Path(path), columns)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure | None":
        """Draw error, spread, effective sample size, ranks and what is learnt. The first rank saves and returns it.

        Args:
            path: a file to save it in.
        """
        if not self._run.team.speaks:
            return None
        from matplotlib.figure import Figure

        from ..output.plots import saved

        rows = 1 + -(-len(self._learnt) // 3)
        figure = Figure(figsize=(11, 3.2 * rows), layout="constrained")
        count = self._run.team.count
        errors, sizes, ranks, *learnt = (figure.add_subplot(rows, 3, 1 + k) for k in range(3 + len(self._learnt)))
        for axes, row in zip(learnt, self._learnt, strict=True):
            self._draw_parameter(axes, row)
        draw_spread_and_error(errors, self.t, self.rmse, self.spread, "forecast at the observations")
        sizes.plot(self.t, self.ess, ".-")
        sizes.set(xlabel="t", title="effective sample size", ylim=(0, 1.03 * count))
        draw_ranks(ranks, self.ranks, "observation")
        for axes in (errors, sizes, *learnt):
            axes.locator_params("x", nbins=5)
        return saved(figure, path)

    def _draw_parameter(self, axes: "Axes", row: int) -> None:
        history = self._history[row]
        low, middle, high = np.quantile(history, [0.05, 0.5, 0.95], axis=1)
        is_wide = 0 < 30 * np.nanmin(low) < np.nanmax(high)
        axes.fill_between(self.t, low, high, alpha=0.3, label="90% of the members")
        axes.plot(self.t, middle, ".-", label="median")
        axes.set(xlabel="t", title=f"parameter {row}", yscale="log" if is_wide else "linear")
        axes.legend()

    @property
    def _history(self) -> Array:
        """The parameters after each analysis, as [parameter, time, member], or NaN where none were noted."""
        unknown = np.full(self._run.parameters.shape, np.nan)
        rows = [each.get("parameters", unknown) for each in self._run.analyses]
        return np.reshape(rows, (len(rows), *unknown.shape)).swapaxes(0, 1)

    @property
    def _learnt(self) -> list[int]:
        return sorted(
            {row for each in self._run.analyses for row, is_so in enumerate(each.get("is_learnt", ())) if is_so}
        )


def deviations_away(predicted: Array, values: Array, sigma: Array) -> float:
    """Return the root mean square of the Gaussian values' misfits."""
    is_gaussian = ~np.isnan(sigma)
    return math.hypot(*misfits(predicted, values, sigma)[is_gaussian]) / math.sqrt(max(is_gaussian.sum(), 1))


@np.errstate(over="ignore")
def misfits(predicted: Array, values: Array, sigma: Array) -> Array:
    """Return each value's misfit from the members' mean, in units of their spread and sigma combined."""
    return (predicted.mean(axis=1) - values) / np.hypot(predicted.std(axis=1), sigma)
