"""Weigh the members in each cell by the observations near it, and move their values to match."""

import math

import numpy as np

from ...aliases import Array, Json
from ...checks import positive_number
from ...parallel import exact_sum, gather, together
from ...stepping.ensemble import Transposition
from ...stepping.stepper import StochasticStepper
from ..comparison import Comparison
from ..filter import Filter, Forecast
from ..weights import effective_size, relative
from .localisation import Localisation
from .transport import transported, widened, with_mass_kept

_BATCH = 2**15  # values that are worked on together, and stay in the cache
_TIE = 1e-12  # of a field's largest value


class LocalFilter(Filter):
    """The cheap particle filter, for many observations. Each new value lies among the members' old ones in its cell.

    Args:
        stepper: a StochasticStepper on a mesh, which holds the prior and then the posterior.
        radius: a value at the distance d counts exp(-2 d^2 / radius^2), and nothing beyond 1.5 radius.
        keep_mass: whether each member keeps its mass through an analysis.
    """

    def __init__(self, stepper: StochasticStepper, radius: float, *, keep_mass: bool = False) -> None:
        super().__init__(stepper)
        self._radius = positive_number("radius", radius)
        self._keeps_mass = bool(keep_mass)
        with together(self._run.team.world):
            self._sites = sites = self._run.engine.sites()
        self._transposition = Transposition(self._run.team, sites.unknown, sites.dofs)
        self._places, self._fields = map(self._transposition.share_of, (sites.places, sites.fields))
        self._field_count = int(gather(self._run.team.world, sites.fields.max(initial=0)).max()) + 1

    def _check(self, comparison: Comparison) -> None:
        comparison.places(self._places.shape[1])

    def _analyse(self, forecast: Forecast) -> Json:
        count = self._run.team.count
        entry = {"ess": float(count), "runs": 1, "log_evidence": math.nan, "changes_mass": not self._keeps_mass}
        if not forecast.is_usable.any():
            return entry
        points = forecast.comparison.places(self._places.shape[1])[forecast.is_usable]
        localisation = Localisation(points, self._radius, self._sites.periods, self._sites.sphere)
        log_likelihoods = forecast.log_likelihoods[forecast.is_usable]
        log_likelihoods = log_likelihoods - log_likelihoods.max(axis=1, keepdims=True)
        values = self._transposition.forth(self._sites.read(self._run.members.state, self._run.members.count)).copy()
        sizes = np.full(len(values), np.nan)  # the effective ones, where observations reach
        for field in range(self._field_count):
            chosen = np.flatnonzero(self._fields == field)
            values[chosen], sizes[chosen] = self._field(values[chosen], chosen, localisation, log_likelihoods)
        state = self._run.snapshot().state
        self._sites.write(state, self._transposition.back(values))
        self._run.take_analysis(state)
        return entry | {"ess": self._mean_size(sizes)}

    def _field(self, before: Array, chosen: Array, taper: Localisation, log_likelihoods: Array) -> tuple[Array, Array]:
        """One scalar field's analysis at the `chosen` sites, and their effective sample sizes."""
        world = self._run.team.world
        after = before.copy()
        sizes = np.full(len(before), np.nan)
        tie = _TIE * gather(world, np.abs(before[:, 0]).max(initial=0)).max()
        batch = -(-_BATCH // before.shape[2])
        for first in range(0, len(before), batch):
            factors = taper.at(self._places[chosen[first : first + batch]])
            reached = np.flatnonzero(np.diff(factors.indptr))
            weights = relative((factors @ log_likelihoods)[reached])
            sizes[first + reached] = effective_size(weights)
            is_uneven = weights.min(axis=1) < 1
            if len(moved := first + reached[is_uneven]):
                after[moved] = transported(before[moved], weights[is_uneven], tie)
                after[moved, 0] = widened(after[moved, 0], before[moved, 0], sizes[moved])
        if self._keeps_mass:
            masses = self._transposition.share_of(self._sites.weights(self._run.clock.t))
            after = with_mass_kept(world, masses[chosen], before, after)
        return after, sizes

    def _mean_size(self, sizes: Array) -> float:
        reached = sizes[~np.isnan(sizes)]
        total, sites = exact_sum(self._run.team.world, np.column_stack([reached, np.ones(len(reached))]))
        if not sites:
            cure = "Give a radius of several cells, in the units of the mesh."
            self._warn("unreached", f"At {self._run.when}, no cell is within reach of an observation. {cure}")
            return float(self._run.team.count)
        if total / sites < min(2, 1 + self._run.team.count / 8):
            self._warn(
                "collapse",
                f"At {self._run.when}, the ensemble has collapsed near the observations, to {total / sites:.2g} "
                "effective members. Use a smaller radius, a larger sigma, or more members.",
            )
        return float(total / sites)
