"""An ensemble on its way: its members, its clock, and what is known of its bounds."""

import warnings
from dataclasses import replace

import numpy as np

from ..aliases import Array, Json, Member, Numbers
from ..engines.watch import Watch
from ..parallel import gather, together
from .ensemble.gauges import Gauges
from .guarantee import assess, safe_step
from .guard.guard import MOST_SUBSTEPS, Guard
from .guard.trial import Trial
from .members import Members, measure_everywhere
from .setup import Setup
from .snapshot import Clock, Snapshot, Tally

_STIFF = 4.0  # times the proved limit. Beyond about this, explicit methods are unstable.


class Run:
    def __init__(
        self, setup: Setup, dt: float | None, bounds: list[tuple[float, float]], policy: str, parameters: Array
    ) -> None:
        """A `dt` of None stands for the safe one."""
        self.setup, self.engine, self.team = setup, setup.engine, setup.team
        self.clock, self.tally, self.was_resumed = Clock(dt or 1.0), Tally(), False
        self._has_warned = False
        self.analyses: tuple[Json, ...] = ()
        self.window_start: Snapshot | None = None  # an edit by the user drops it, in that group
        self.parameters, self._policy = parameters, policy  # [constant, member], for the members of all groups
        self.members = members = Members(self.engine.store, self.team)
        self.gauges = Gauges(self.engine, members)
        self._guard = Guard(members, setup, bounds, policy)
        with together(self.team.world):
            members.set(np.arange(members.count), members.shown, self._guard.trials.check_data)
            self._assess()
            self.first_samples = self.engine.fingerprint().samples
        members.store.unknown.show(members.shown)  # so data set for this run are no edit to an earlier one
        self._share()
        if dt is None:
            self.clock = Clock(safe_step(self.guarantee, setup.noise))
            self._assess()
            self._share()

    def advance(self, dt: float, landing: float | None = None, dS: Array | None = None) -> None:
        """One step of length `dt`, which is below the clock's if it is to end at `landing`.

        A filter that means to run the step again gives this group's increments itself.
        """
        team, clock, noise, modes = self.team, self.clock, self.setup.noise, self.engine.modes
        if dS is None:
            dS, self.window_start = np.empty((len(team.members), 0)), None
            if noise:
                noise.check(clock.dt, team.count, modes, clock.step + 1)
                dS = noise.draw(clock.step, clock.t, dt, clock.dt, team.members, modes)
        with together(team.world):
            self._prepare()
            if not self.setup.substeps:
                self._check_stiffness()
        try:
            with together(team.world):
                trial = self._guard.step(dS, self._my_parameters, clock.t, dt, self._stage)
            self._guard.commit(trial)
            self.clock = clock.ticked(landing)
        finally:  # stages use the user's q and time
            self.members.show()
            self.engine.set_time(self.clock.t)
        is_proved = not self.setup.substeps or self._is_proved(trial)
        substeps, local = trial.substeps.sum(axis=1).tolist()
        counts = np.count_nonzero(trial.is_retried), np.count_nonzero(trial.excess), substeps - len(dS), local
        self._share(counts, unproved=not is_proved)

    def snapshot(self, copy: bool = True) -> Snapshot:
        """Without `copy`, it holds until the members next change."""
        self.take_edit()
        members = self.members
        state = members.store.take(members.state, np.arange(members.count)) if copy else members.state
        return Snapshot(
            self.clock, self.tally, state, members.records(), self.parameters, self.analyses, self.window_start
        )

    def resume(self, snapshot: Snapshot) -> None:
        """From a checkpoint."""
        self.was_resumed, self._is_assessed = True, False
        self.go_to(snapshot)

    def go_to(self, snapshot: Snapshot) -> None:
        members, ranges = self.members, self.members.ranges
        members.restore(snapshot.state, snapshot.records, keeps_range=self.engine.keeps == "range")
        self.clock, self.tally = snapshot.clock.with_dt(self.clock.dt), snapshot.tally
        self.analyses, self.window_start = snapshot.analyses, snapshot.window_start
        with together(self.team.world):
            is_edited = self.engine.refresh(self.clock.t)
            if has_other_parameters := not np.array_equal(snapshot.parameters, self.parameters):
                self.parameters = snapshot.parameters
                self.engine.set_parameters(self.parameters)
            if has_other_ranges := not np.array_equal(ranges, members.ranges):
                self.engine.cover(members.ranges)
            if is_edited or has_other_parameters or has_other_ranges or not self._is_assessed:
                self._assess()
        self.engine.set_time(self.clock.t)
        self._share()

    def take_mixed(self, state: Array) -> None:
        """In place of the members, averages of them. The mass that each gains counts as from sources."""
        members, snapshot = self.members, self.snapshot(copy=False)
        ranges, mass = self.team.joined(members.ranges), members.measures[2]
        records = snapshot.records
        records[0], records[1] = ranges[0].min(), ranges[1].max()
        with together(self.team.world):
            watch = Watch(records[:2], self.engine.keeps, False, self._my_parameters)
            self.engine.begin(np.zeros((members.count, self.engine.modes)), watch).limit(state, self.clock.t)
        records[-1] += measure_everywhere(members.store, state, members.count)[2] - mass
        self.go_to(replace(snapshot, state=state))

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

    @property
    def why_not_local(self) -> str | None:
        return self._guard.substeps.why_not_local(self._stage) if self._guard.substeps else None

    def _is_proved(self, trial: Trial) -> bool:
        """Data that change may stop keeping what the report says, or keep a wider interval."""
        (low, high), stated, bounds = trial.proved, self._stage.interval, self._guard.trials.bounds
        is_proved = not trial.shares[0].any() and np.isfinite(trial.proved)[np.isfinite(stated)].all()
        if self.engine.has_sources and self._stage.keeps and (low.min() < stated[0] or high.max() > stated[1]):
            is_proved = is_proved and low.min() >= bounds[0] and high.max() <= bounds[1]
            self.engine.refresh(self.clock.t)
            self._assess()
        return bool(is_proved)

    def _check_stiffness(self) -> None:
        """Not when the run is made, since any dt will do for reading safe_dt."""
        excess, term = self._stage.stiffness.worst(self.clock.dt / (self.setup.recipe.radii[0] or 1), 0)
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
        is_edited = self.engine.refresh(self.clock.t)
        if is_edited:
            self.window_start = None
        if is_edited or not self._is_assessed:
            self._assess()

    def _take_edit(self) -> None:
        if (dofs := self.members.take_edit()) is not None:
            self._set(0, dofs)

    def _set(self, index: int, dofs: Array) -> None:
        members = self.members
        members.set(np.array([index]), dofs, self._guard.trials.check_data)
        self._is_assessed, self.window_start = False, None
        if index == 0:
            members.shown = dofs.copy()
            members.store.unknown.show(members.shown)

    def _assess(self) -> None:
        setup, self._stage = self.setup, self.engine.condition(self.members.state, self.members.ranges)
        self._local_guarantee = assess(
            self._stage, setup.recipe.radii, setup.noise, self.clock.dt, bool(setup.substeps)
        )
        self.guarantee, self._is_assessed = self._local_guarantee, True

    def _share(self, counts: tuple[Numbers, ...] | None = None, unproved: bool = False) -> None:
        """Bring the tally and the guarantee up to date with every group's members.

        After a step, `counts` has its retries, violations, further substeps and members that went cell by cell.
        """
        tally, mine, across = self.tally, self._local_guarantee, self.team.across
        low, high, drift, error, *budget = self.members.summary()
        worst = [low, high, drift, -mine.safe_dt, not mine.holds, error if self.engine.has_budget else 0.0, unproved]
        total = [*budget, *(counts or (0, 0, 0, 0))]
        if across.size > 1:
            groups = gather(across, worst + total)
            worst, total = groups[:, : len(worst)].max(axis=0).tolist(), groups[:, len(worst) :].sum(axis=0).tolist()
        self.budget = total[0] / self.team.count, total[1] / self.team.count  # the mean over members
        self.present = -worst[0], worst[1], worst[2]  # the minimum, the maximum and the drift of mass
        self.guarantee = replace(mine, safe_dt=-worst[3], holds=not worst[4]) if across.size > 1 else mine
        self.tally = Tally(
            minimum=min(tally.minimum, -worst[0]),
            maximum=max(tally.maximum, worst[1]),
            mass_drift=max(tally.mass_drift, worst[2]),
            retries=tally.retries + int(total[2]),
            violations=tally.violations + int(total[3]),
            unproved_steps=tally.unproved_steps + bool(counts and (worst[4] or worst[6])),
            mass_error=max(tally.mass_error, worst[5]),
            further_substeps=tally.further_substeps + total[4],
            local_steps=tally.local_steps + int(total[5]),
        )
