"""An ensemble on its way: its members, its clock, and what is known of its bounds."""

import math
import warnings
from dataclasses import replace

import numpy as np

from ..aliases import Array, Member
from ..parallel import gather, together
from .guarantee import assess
from .guard import MOST_SUBSTEPS, Guard
from .members import Members
from .setup import Setup
from .snapshot import Clock, Snapshot, Tally

_STIFF = 4.0  # times the proved limit. Beyond about this, explicit methods are unstable.


class Run:
    def __init__(
        self, setup: Setup, dt: float, bounds: list[tuple[float, float]], policy: str, parameters: Array
    ) -> None:
        self.setup, self.engine, self.team = setup, setup.engine, setup.team
        self.clock, self.tally, self.was_resumed = Clock(dt), Tally(), False
        self._has_warned = False
        self.parameters, self._policy = parameters, policy  # [constant, member], for the members of all groups
        self.members = members = Members(self.engine.store, self.team)
        self._guard = Guard(members, self.engine, setup.recipe, bounds, policy)
        with together(self.team.world):
            members.set(np.arange(members.count), members.shown, self._guard.check_data)
            self._assess()
            self.first_samples = self.engine.fingerprint().samples
        members.store.unknown.show(members.shown)  # so data set for this run are no edit to an earlier one
        self._share()

    def advance(self, dt: float, landing: float | None = None) -> None:
        """One step of length `dt`, which is below the clock's if it is to end at `landing`."""
        team, clock, noise, modes = self.team, self.clock, self.setup.noise, self.engine.modes
        dS = np.empty((len(team.members), 0))
        if noise:
            noise.check(clock.dt, team.count, modes, clock.step + 1)
            dS = noise.draw(clock.step, clock.t, dt, clock.dt, team.members, modes)
        with together(team.world):
            self._prepare()
            self._check_stiffness()
        try:
            with together(team.world):
                trial = self._guard.step(dS, self._my_parameters, clock.t, dt)
            self._guard.commit(trial)
            self.clock = clock.ticked(landing)
        finally:  # stages use the user's q and time
            self.members.show()
            self.engine.set_time(self.clock.t)
        self._share(trial.retries, int(np.count_nonzero(trial.excess)), steps=1)

    def snapshot(self, copy: bool = True) -> Snapshot:
        """Without `copy`, it holds until the members next change."""
        self.take_edit()
        members = self.members
        state = members.store.take(members.state, np.arange(members.count)) if copy else members.state
        return Snapshot(self.clock, self.tally, state, members.records(), self.parameters)

    def resume(self, snapshot: Snapshot) -> None:
        self.members.restore(snapshot.state, snapshot.records, keeps_range=self.engine.keeps == "range")
        self.clock, self.tally, self.was_resumed = snapshot.clock.with_dt(self.clock.dt), snapshot.tally, True
        with together(self.team.world):
            self.engine.refresh(self.clock.t)
            if not np.array_equal(snapshot.parameters, self.parameters):
                self.parameters = snapshot.parameters
                self.engine.set_parameters(self.parameters)
            self._assess()
        self._share()

    def get_ready(self) -> None:
        """Take up the user's changes, and show the first member as the next step will take it."""
        with together(self.team.world):
            self._prepare()
        self.members.show()  # another run may have used q
        self._share()

    def take_changes(self) -> None:
        self._take_changes()
        self._share()

    def take_edit(self) -> None:
        with together(self.team.world):
            self._take_edit()

    def set_member(self, number: int, value: Member) -> None:
        team = self.team
        with together(team.world):
            dofs = self.members.store.unknown.unwrap(value)
            if number in team.members:
                self._set(number - team.members.start, dofs)
        self._share()

    @property
    def _my_parameters(self) -> Array:
        return self.parameters[:, self.team.members.start : self.team.members.stop]

    def _check_stiffness(self) -> None:
        """Not when the run is made, since any dt will do for reading safe_dt."""
        excess, term = self._stiffness.worst(self.clock.dt / (self.setup.recipe.radii[0] or 1), 0)
        if not _STIFF < excess < 1e200:  # an infinite slope, as of a root at zero, leaves it to the guard
            return
        needed = self.clock.dt / excess
        message = f"dt = {self.clock.dt:g} is too long for {term}, which is stiff: it needs dt <= {needed:.3g}. "
        if excess > (MOST_SUBSTEPS if self._policy == "substep" else _STIFF) and self._policy != "record":
            raise ValueError(message + "Shorten dt, or use a method of larger radius, such as SSP104().")
        if not self._has_warned and self.team.speaks:
            warnings.warn(message + "Shorten dt for an accurate result.", stacklevel=4)
        self._has_warned = True

    def _prepare(self) -> None:
        self._take_changes()
        self.members.admit(self.engine, self._my_parameters, self.clock.t)

    def _take_changes(self) -> None:
        self._take_edit()
        if self.engine.refresh(self.clock.t) or not self._is_assessed:
            self._assess()

    def _take_edit(self) -> None:
        if (dofs := self.members.take_edit()) is not None:
            self._set(0, dofs)

    def _set(self, index: int, dofs: Array) -> None:
        members = self.members
        members.set(np.array([index]), dofs, self._guard.check_data)
        self._is_assessed = False
        if index == 0:
            members.shown = dofs.copy()
            members.store.unknown.show(members.shown)

    def _assess(self) -> None:
        stage = self.engine.condition(self.members.state, self.members.ranges)
        self.guarantee = self._local_guarantee = assess(stage, self.setup.recipe.radii, self.setup.noise, self.clock.dt)
        self._stiffness, self._is_assessed = stage.stiffness, True

    def _share(self, retries: int = 0, violations: int = 0, steps: int = 0) -> None:
        """Bring the tally and the guarantee up to date with every group's members."""
        members, tally, mine = self.members, self.tally, self._local_guarantee
        low, high = members.measures[0].min(), members.measures[1].max()
        if not np.isfinite(members.measures).all():
            low, high = -math.inf, math.inf
        with np.errstate(invalid="ignore"):
            changes = members.mass_drift(), members.mass_error() if self.engine.has_budget else 0.0
        drift, error = (change if math.isfinite(change) else math.inf for change in changes)
        row = [-low, high, drift, -mine.safe_dt, not mine.holds, error]
        groups = gather(self.team.across, [*row, retries, violations, *members.budget.sum(axis=1)])
        worst, total = groups.max(axis=0).tolist(), groups[:, len(row) :].sum(axis=0).tolist()
        self.budget = total[2] / self.team.count, total[3] / self.team.count  # the mean over members
        self.present = -worst[0], worst[1], worst[2]  # the minimum, the maximum and the drift of mass
        self.guarantee = replace(mine, safe_dt=-worst[3], holds=not worst[4]) if len(groups) > 1 else mine
        self.tally = Tally(
            minimum=min(tally.minimum, -worst[0]),
            maximum=max(tally.maximum, worst[1]),
            mass_drift=max(tally.mass_drift, worst[2]),
            retries=tally.retries + int(total[0]),
            violations=tally.violations + int(total[1]),
            unproved_steps=tally.unproved_steps + steps * (not self.guarantee.holds),
            mass_error=max(tally.mass_error, worst[5]),
        )
