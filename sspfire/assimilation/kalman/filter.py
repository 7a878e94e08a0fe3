"""The local ensemble Kalman filter, whose updated members are moved back within their bounds."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ...aliases import Array, Constant, Json, Sparse
from ...checks import finite_number, positive_number
from ...parallel import gather
from ...stepping.stepper import StochasticStepper
from ..comparison import Comparison
from ..filter import Filter, Forecast
from ..learning import Learning
from ..local.view import SiteView
from ..weights import effective_size, relative
from .parameters import analysed
from .tapers import Tapers
from .transform import Readings, Regression, Transform, mean_and_deviations, relaxed, within

_BATCH = 2**17  # numbers in the sites' matrices that are worked on together


class KalmanFilter(Filter):
    """The local ensemble transform Kalman filter (LETKF), whose members stay in their bounds.

    Start with this filter. The method is that of Hunt, Kostelich and Szunyogh (2007), doi:10.1016/j.physd.2006.11.008.

    Example:
        sspfire.KalmanFilter(stepper, radius=5000).run(observations)  # in the units of the mesh

    Args:
        stepper: a StochasticStepper, which holds the prior and then the posterior.
        radius: the localisation radius, in the mesh's units. An observation at the distance d, by water, has the weight
            exp(-2 d^2 / radius^2), and none beyond 1.5 radius.
            For an SDE, d is between indices. With None, every value counts in full everywhere.
        relax: the share of the way, from 0 to 1, by which an analysis's spread goes back to the forecast's.
        keep_mass: whether each member keeps its mass through an analysis.
        learn: those Constants among the stepper's parameters that are to be estimated.
        reject: set aside a reading that is more than this many deviations from the forecast.
    """

    def __init__(
        self,
        stepper: StochasticStepper,
        radius: float | None,
        *,
        relax: float = 0.5,
        keep_mass: bool = False,
        learn: Iterable[Constant] = (),
        reject: float | None = None,
    ) -> None:
        super().__init__(stepper, reject)
        self._relax = finite_number("relax", relax)
        if not 0 <= self._relax <= 1:
            raise ValueError(f"relax must be a share from 0 to 1, such as 0.5, not {relax!r}.")
        length = None if radius is None else positive_number("radius", radius)
        self._learning = Learning(self._run, learn)
        self._view = SiteView(self._run, bool(keep_mass))
        self._tapers = Tapers(self._view, length) if length else None

    def _check(self, comparison: Comparison) -> None:
        if any(each.log_likelihood for each in comparison.observations):
            raise ValueError(
                f"KalmanFilter takes Gaussian errors alone, but the observation at t = {comparison.t:g} has a "
                "log_likelihood. Give it a sigma instead, or use LocalFilter or TemperedFilter."
            )
        if self._tapers:
            comparison.places(self._view.axes)

    def _analyse(self, forecast: Forecast) -> Json:
        run, view, comparison = self._run, self._view, forecast.comparison
        entry = {"ess": float(run.team.count), "runs": 1, "log_evidence": math.nan, "changes_mass": not view.keeps_mass}
        entry |= self._learning.notes()
        if not len(comparison.values):
            return entry
        readings, signal = Readings.of(forecast.predicted, comparison.values, comparison.sigma)
        factors = self._tapers.at(comparison.places(view.axes)) if self._tapers else None
        before, prior = view.read(), self._learning.values()
        learnt = analysed(prior, readings, signal) if len(prior) else prior
        after, moved_back = self._updated(before, readings, factors, Regression(prior), Regression(learnt))
        moved_back += view.write(before, after, self._learning.parameters(learnt))
        log_likelihoods = forecast.log_likelihoods - forecast.log_likelihoods.max(axis=1, keepdims=True)
        if factors is None:
            entry["ess"] = float(effective_size(relative(log_likelihoods.sum(axis=0))))
        else:
            sizes = effective_size(relative((factors @ log_likelihoods)[np.diff(factors.indptr) > 0]))
            entry["ess"] = view.mean_size(sizes, self._warn)
        return entry | {"moved_back": int(gather(run.team.world, moved_back).sum())}

    def _updated(
        self, before: Array, readings: Readings, factors: Sparse | None, by_prior: Regression, by_learnt: Regression
    ) -> tuple[Array, int]:
        """Return the sites' values, and how many had to be moved back within their bounds."""
        after = before.copy()
        low, high = self._view.intervals()
        moved_back = 0
        for sites, transform in _transforms(before, readings, factors):
            mean, deviations = mean_and_deviations(before[sites])
            shift, narrowed = transform(deviations)
            # What learnt parameters explain is not relaxed: later gauges would then pull them too hard.
            old, new = by_prior(deviations), by_learnt(narrowed)
            values = mean + shift + (new + relaxed(narrowed - new, deviations - old, self._relax))
            is_outside = (values[:, 0] < low[sites, None]) | (values[:, 0] > high[sites, None])
            if len(rows := np.flatnonzero(is_outside.any(axis=1))):
                values[rows, 0] = within(values[rows, 0], low[sites[rows]], high[sites[rows]])
                moved_back += int(np.count_nonzero(is_outside))
            after[sites] = values
        return after, moved_back


def _transforms(values: Array, readings: Readings, factors: Sparse | None) -> Iterator[tuple[Array, Transform]]:
    """Yield batches of sites that see equally many gauges, each with its ensemble transform.

    Sites that see no gauge, or whose members all agree, are left out.
    """
    members = values.shape[2]
    differs = (values != values[..., :1]).any(axis=(1, 2))
    if factors is None:
        transform, sites = Transform(readings), np.flatnonzero(differs)
        yield from ((batch, transform) for batch in np.array_split(sites, len(sites) * members // _BATCH + 1))
        return
    counts = np.diff(factors.indptr) * differs
    for count in np.unique(counts[counts > 0]).tolist():
        sites = np.flatnonzero(counts == count)
        for batch in np.array_split(sites, min(len(sites) * count * members // _BATCH + 1, len(sites))):
            entries = factors.indptr[batch, None] + np.arange(count)
            yield batch, Transform(readings.tapered(factors.indices[entries], factors.data[entries]))
