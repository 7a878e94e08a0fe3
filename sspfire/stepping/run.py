"""An ensemble on its way: its members, its clock, and what is known of its bounds."""

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..aliases import Array, Json, Member
from ..bounds import EVERYTHING, STAGE_ROUNDING, Interval, hull, passed_ends
from ..engines.watch import Watch
from ..parallel import meet, together
from .advice import Advice
from .ensemble.gauges import Gauges
from .guarantee import assess
from .guard.guard import Guard
from .guard.trial import Trial
from .members import Members, measure_everywhere
from .safe_step import safe_step
from .setup import Setup
from .snapshot import Clock, Snapshot, Tally

_NO_STEP = Tally()


class _Standing(NamedTuple):
    """What a group of ranks tells the others."""

    tally: Tally
    budget: Array
    safe_dt: float
    holds: bool
    interval: Interval


class Run:
    def __init__(
        self, setup: Setup, dt: float | None, bounds: list[tuple[float, float]], policy: str, parameters: Array
    ) -> None:
        """A `dt` of None stands for the safe one."""
        self.setup, self.engine, self.team = setup, setup.engine, setup.team
        self.clock, self.tally, self.was_resumed = Clock(dt or 1.0), Tally(), False
        self._advice = Advice(setup, policy)
        self._kept = math.inf, -math.inf  # by this group, since the tally was last brought up to date
        self.analyses: tuple[Json, ...] = ()
        self.window_start: Snapshot | None = None  # an edit by the user drops it, in that group
        self.parameters = parameters  # [constant, member], for the members of all groups
        self.members = members = Members(self.engine.store, self.team)
        self.gauges = Gauges(self.engine, members)
        self._guard = Guard(members, setup, bounds, policy)
        with together(self.team.world):
            members.set(np.arange(members.count), members.shown, self._guard.trials.check_data, self.bounds)
            self._note_kept(members.ranges)
            self._assess()
            self.first_samples = self.engine.fingerprint().samples
        members.store.unknown.show(members.shown)  # so data set for this run are no edit to an earlier one
        self._share()
        if dt is None:
            self.clock = Clock(safe_step(setup, self.guarantee, members, self._advice))
            self._assess()
            self._share()
        self._advice.warn(self.engine.concerns)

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
            self._advice.before_step(self._stage, clock.dt)
        try:
            with together(team.world):
                trial = self._guard.step(dS, self._my_parameters, clock, dt, self._stage)
            self._guard.commit(trial)
            self.clock = clock.ticked(landing)
        finally:  # stages use the user's q and time
            self.members.show()
            self.engine.set_time(self.clock.t)
        is_proved = self._local_guarantee.holds and self._is_proved(trial)
        self._take_up(trial)
        substeps, local = trial.substeps.sum(axis=1).tolist()
        counts = Tally(
            retries=int(np.count_nonzero(trial.is_retried)),
            violations=int(np.count_nonzero(trial.excess)),
            unproved_steps=int(not is_proved),
            further_substeps=substeps - len(dS),
            local_steps=int(local),
        )
        self._share(counts)
        self._advice.after_step(self.clock, self.members.state, self._my_parameters[:, 0])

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
        self._kept = math.inf, -math.inf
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
        meet(self.team.world)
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
    def bounds(self) -> Interval:
        return self._guard.trials.bounds

    def without_rounding(self, values: Array) -> Array:
        """A copy of some of the members' values, in which any that rounding has put beyond a bound lie on it."""
        intervals = [self.guarantee.stage.interval, self.bounds, *(bounds for _, bounds in self._guard.trials.by_part)]
        size = max(-self.tally.minimum, self.tally.maximum)
        for low, high in intervals:
            nearest = np.clip(values, low, high)
            values = np.where(
                np.abs(values - nearest) <= STAGE_ROUNDING * np.maximum(size, np.abs(nearest)), nearest, values
            )
        return values

    @property
    def _my_parameters(self) -> Array:
        return self.parameters[:, self.team.members.start : self.team.members.stop]

    @property
    def why_not_local(self) -> str | None:
        return self._guard.substeps.why_not_local(self._stage) if self._guard.substeps else None

    def _is_proved(self, trial: Trial) -> bool:
        """Whether its stages met, with their own data, the conditions that were assessed before it."""
        kept = _span(trial.proved)
        if trial.shares[0].any() or passed_ends(kept, self.bounds):
            return False
        if trial.excess.any() and (np.isinf(trial.excess).any() or passed_ends(_span(trial.measures), kept)):
            return False
        # Without bounds, it is the range that the user has been promised.
        return not self._stage.is_range or self.bounds != EVERYTHING or math.isfinite(kept[1] - kept[0])

    def _take_up(self, trial: Trial) -> None:
        """A step may have found that the equation keeps less than was assessed. A range may just have widened."""
        stage, kept = self._stage, self._note_kept(trial.proved)
        is_still_range = stage.is_range and math.isfinite(kept[1] - kept[0])
        if stage.keeps and not is_still_range and passed_ends(kept, stage.interval):
            self.engine.refresh(self.clock.t)
            self._assess()

    def _note_kept(self, intervals: Array) -> Interval:
        """From [low or high, member]. `_share` brings in the other groups'."""
        span = _span(intervals)
        self._kept = hull(self._kept, span)
        return span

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
        members.set(np.array([index]), dofs, self._guard.trials.check_data, self.bounds)
        self._note_kept(members.ranges[:, [index]])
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

    def _share(self, step: Tally = _NO_STEP) -> None:
        """Bring the tally and the guarantee up to date with every group's members, and with its counts of a step."""
        mine, members = self._local_guarantee, self.members
        found = replace(members.tally(self.engine.has_budget), kept_low=self._kept[0], kept_high=self._kept[1])
        standing = _Standing(
            found.plus(step), members.budget.sum(axis=1), mine.safe_dt, mine.holds, mine.stage.interval
        )
        groups = self.team.across.allgather(standing)
        news = reduce(Tally.plus, (each.tally for each in groups))
        if len(groups) > 1:
            news = replace(news, unproved_steps=min(news.unproved_steps, 1))
            stage = replace(mine.stage, interval=hull(*(each.interval for each in groups)))
            holds, safe_dt = all(each.holds for each in groups), min(each.safe_dt for each in groups)
            mine = replace(mine, stage=stage, safe_dt=safe_dt, holds=holds)
        self.guarantee, self.tally = mine, self.tally.plus(news)
        self.budget = (np.sum([each.budget for each in groups], axis=0) / self.team.count).tolist()  # a member's
        self.present = news.minimum, news.maximum, news.mass_drift


def _span(intervals: Array) -> Interval:
    return float(intervals[0].min()), float(intervals[1].max())
