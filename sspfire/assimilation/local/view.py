"""The members place by place, as the filters that work locally see them."""

import numpy as np

from ...aliases import Array
from ...parallel import exact_sum, gather, together
from ...stepping.ensemble import Transposition
from ...stepping.run import Run
from ..schedule import Warn
from .transport import with_mass_kept


class SiteView:
    """This rank's share of the sites, with all members of each. Values are [site, component, member]."""

    def __init__(self, run: Run, keeps_mass: bool) -> None:
        self._run = run
        self.keeps_mass = keeps_mass
        with together(run.team.world):
            self.sites = sites = run.engine.sites()
        if keeps_mass and sites.with_mass is None:
            raise ValueError("keep_mass cannot keep the mass of both the water and its tracers. Leave it out.")
        self._transposition = Transposition(run.team, sites.unknown, sites.dofs)
        self.share_of = self._transposition.share_of
        self.places, self.fields, self._parts = map(self.share_of, (sites.places, sites.fields, sites.parts))
        self.axes = self.places.shape[1]
        count = int(gather(run.team.world, sites.fields.max(initial=0)).max()) + 1
        self.by_field = [np.flatnonzero(self.fields == field) for field in range(count)]

    def read(self) -> Array:
        return self._transposition.forth(self.sites.read(self._run.members.state, self._run.members.count))

    def intervals(self) -> Array:
        """The intervals that the members must stay within, as [low or high, site]."""
        intervals = self._run.admissible()
        return intervals[:, self._parts % intervals.shape[1]]

    def write(self, before: Array, after: Array, parameters: Array | None = None) -> int:
        """Put an analysis in the run, which may change `after`.

        Returns how many cells of this rank's members were pulled back towards their forecast by the constraints.
        """
        run, store = self._run, self._run.members.store
        forecast, state = run.members.state, run.snapshot().state
        own_parameters = (run.parameters if parameters is None else parameters)[:, run.team.members]
        self.sites.write(state, self._transposition.back(after))
        pulled = store.pull_back(state, forecast, own_parameters)
        if self.keeps_mass:
            if store.constraints:
                after = self._transposition.forth(self.sites.read(state, run.members.count))
            masses = self.share_of(self.sites.weights(run.clock.t))
            for chosen in [self.by_field[k] for k in self.sites.with_mass or ()] or self.by_field:
                after[chosen] = with_mass_kept(run.team.world, masses[chosen], before[chosen], after[chosen])
            self.sites.write(state, self._transposition.back(after))
            store.pull_back(state, forecast, own_parameters, as_a_whole=True)  # Both states have the same masses.
        run.take_analysis(state, parameters)
        return pulled

    def mean_size(self, sizes: Array, warn: Warn) -> float:
        """Return the mean effective sample size over the sites that observations reach."""
        total, sites = exact_sum(self._run.team.world, np.column_stack([sizes, np.ones(len(sizes))]))
        if not sites:
            cure = "Give a radius of several cells, in the units of the mesh."
            warn("unreached", f"At {self._run.when}, no cell is within reach of an observation. {cure}")
        return float(total / sites) if sites else float(self._run.team.count)
