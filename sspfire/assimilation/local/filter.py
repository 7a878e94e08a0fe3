"""Weigh the members in each cell by the observations near it, and move their values to match."""

import math

import numpy as np

from ...aliases import Array, Json
from ...checks import finite_number, positive_number
from ...parallel import gather
from ...stepping.stepper import StochasticStepper, run_of
from ..comparison import Comparison
from ..filter import Filter, Forecast
from ..weights import effective_size, flattened, relative
from .localisation import Localisation
from .transport import transported, widened
from .view import SiteView

_BATCH = 2**15  # values that are worked on together, and stay in the cache
_TIE = 1e-12  # as a fraction of a field's largest value


class LocalFilter(Filter):
    """A local particle filter, which is cheap and suits many observations.

    Each new value lies among the members' old ones in its cell. The method is the ensemble transform of Reich (2013),
    doi:10.1137/130907367, cell by cell.

    Example:
        sspfire.LocalFilter(stepper, radius=5000).run(observations)  # in the units of the mesh

    Args:
        stepper: a StochasticStepper on a mesh, which holds the prior and then the posterior.
        radius: the localisation radius, in the mesh's units. An observation at the distance d has the weight
            exp(-2 d^2 / radius^2), and none beyond 1.5 radius.
        keep_mass: whether each member keeps its mass through an analysis.
        ess: the least share of the members that stays effective in each cell. Give 0.3 if the gauges are few and sharp.
        reject: set aside a reading that is more than this many deviations from the forecast.
    """

    def __init__(
        self,
        stepper: StochasticStepper,
        radius: float,
        *,
        keep_mass: bool = False,
        ess: float | None = None,
        reject: float | None = None,
    ) -> None:
        super().__init__(stepper, reject)
        self._radius = positive_number("radius", radius)
        self._share = None if ess is None else finite_number("ess", ess)
        if self._share is not None and not 0 < self._share < 1:
            raise ValueError(f"ess must be a share between 0 and 1, such as 0.3, not {ess!r}.")
        if not run_of(stepper).unknown.has_mesh:
            raise ValueError("LocalFilter needs an equation on a mesh. For an SDE, use KalmanFilter or TemperedFilter.")
        self._view = SiteView(self._run, bool(keep_mass))

    def _check(self, comparison: Comparison) -> None:
        comparison.places(self._view.axes)

    def _analyse(self, forecast: Forecast) -> Json:
        view, count = self._view, self._run.team.count
        entry = {"ess": float(count), "runs": 1, "log_evidence": math.nan, "changes_mass": not view.keeps_mass}
        if not forecast.is_usable.any():
            return entry
        localisation = Localisation(forecast.comparison.places(view.axes)[forecast.is_usable], self._radius, view.sites)
        log_likelihoods = forecast.log_likelihoods[forecast.is_usable]
        log_likelihoods = log_likelihoods - log_likelihoods.max(axis=1, keepdims=True)
        before = view.read()
        after, sizes = before.copy(), np.full(len(before), np.nan)  # the effective ones, where observations reach
        for chosen in view.by_field:
            after[chosen], sizes[chosen] = self._field(before[chosen], chosen, localisation, log_likelihoods)
        if pulled := int(gather(self._run.team.world, view.write(before, after)).sum()):
            entry["moved_back"] = pulled
        if (size := view.mean_size(sizes[~np.isnan(sizes)], self._warn)) < min(2, 1 + count / 8):
            self._warn(
                "collapse",
                f"At {self._run.when}, the ensemble has collapsed near the observations, to {size:.2g} effective "
                "members. Pass ess=0.3, or use KalmanFilter, a smaller radius, a larger sigma, or more members.",
            )
        return entry | {"ess": size}

    def _field(self, before: Array, chosen: Array, taper: Localisation, log_likelihoods: Array) -> tuple[Array, Array]:
        """Return one scalar field's analysis at the `chosen` sites, and their effective sample sizes."""
        after = before.copy()
        sizes = np.full(len(before), np.nan)
        tie = _TIE * gather(self._run.team.world, np.abs(before[:, 0]).max(initial=0)).max()
        batch = -(-_BATCH // before.shape[2])
        for first in range(0, len(before), batch):
            factors = taper.at(self._view.places[chosen[first : first + batch]])
            reached = np.flatnonzero(np.diff(factors.indptr))
            log_weights = (factors @ log_likelihoods)[reached]
            weights = flattened(log_weights, self._share) if self._share else relative(log_weights)
            sizes[first + reached] = effective_size(weights)
            is_uneven = weights.min(axis=1) < 1
            if len(moved := first + reached[is_uneven]):
                after[moved] = transported(before[moved], weights[is_uneven], tie)
                after[moved, 0] = widened(after[moved, 0], before[moved, 0], sizes[moved])
        return after, sizes
