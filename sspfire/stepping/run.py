"""An ensemble on its way: its members, its clock, and what is known of its bounds."""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from ..aliases import Array, Json, Member
from ..bounds import EVERYTHING, STAGE_ROUNDING, Interval, StageCondition, hull, passed_ends
from ..checks import warn_user
from ..dates import date_after
from ..engines.passage import Passage, Threshold
from ..engines.store import MemberView
from ..host import Interrupted
from ..increments.base import Drawn
from ..labels.caption import Caption
from ..parallel import anywhere, gather, meet, overall, together
from ..scheme.budget import Budget
from .advice import AccuracyWarnings
from .ensemble import ObservationOperators
from .guarantee import Guarantee, assess, safe_step
from .guard.guard import Guard
from .guard.trial import Trial
from .members import Members
from .setup import Setup
from .snapshot import Clock, Counts, Extremes, Logs, RunStatistics, Snapshot

_NO_STEP = Counts()
_STRIDE_WORK = 2**24  # values times stages, which take some 30 ms, so that a signal is soon heard
_LONGEST_STRIDE = 256
_LARGEST_IN_STRIDES = 2**20  # values. Beyond that, Python's share is nothing, and a further state costs much memory.


class _GroupSummary(NamedTuple):
    """What a group of ranks tells the others."""

    tally: RunStatistics
    present: tuple[Extremes, ...]
    budget: Array  # [row of a Budget, variable], summed over its members
    masses: Array  # [at the start or now or on the bed, variable], likewise
    guarantee: Guarantee


class Run:
    """Steppers and filters drive it, and outputs only look at it. Methods are collective."""

    was_resumed = False
    analyses: tuple[Json, ...] = ()
    noise_memory: Array | None = None  # as a Snapshot has it. It is replaced, and never changed in place.
    sections: tuple[str, ...] = ()  # as a Snapshot has them
    window_start: Snapshot | None = None  # an edit by the user drops it, in that group

    def __init__(self, setup: Setup, dt: float | None, bounds: list[Interval], policy: str, parameters: Array) -> None:
        """Set all members to the equation's q. A `dt` of None stands for the safe one."""
        self.setup = setup
        self.engine = setup.engine
        self.team = setup.team
        self.clock = Clock(dt or 1.0)
        self.tally = RunStatistics()
        self.parameters = parameters  # [constant, member], for the members of all groups
        self.logs: Logs = {}
        self.members = Members(self.engine, self.team)
        self.unknown = self.engine.store.unknown
        self.gauges = ObservationOperators(self.engine, self.members)
        self._advice = AccuracyWarnings(setup, policy)
        self._guard = Guard(self.members, setup, bounds, policy)
        self._bounds = self._guard.trials.bounds
        values = int(gather(self.team.world, (self.engine.store.size + self.engine.modes) * self.members.count).max())
        work = values * len(setup.tableaux.program.instructions)
        may_stride = values <= _LARGEST_IN_STRIDES and self.team.space.size == 1
        self._longest_stride = min(_STRIDE_WORK // work, _LONGEST_STRIDE) * may_stride
        # The intervals that this group has kept since the tally was last set.
        self._kept = [(math.inf, -math.inf)] * len(self._bounds)
        with together(self.team.world):
            self._set(np.arange(self.members.count), self.members.shown)
            self._assess()
            self.first_samples = self.engine.fingerprint().samples
        self._share()
        if dt is None:
            self.clock = Clock(safe_step(setup, self.guarantee, self.members, self._advice))
            self._assess()
            self._share()
        self._advice.pass_on()

    def advance(self, dt: float, landing: float | None = None, normals: Array | None = None) -> None:
        """Take one step of length `dt`, which is below the clock's if it is to end at `landing`.

        A filter that means to run the step again gives the normals behind this group's increments itself.
        """
        clock = self.clock
        later = clock.ticked(landing)
        if concern := self.setup.noise and self.setup.noise.concern(dt, clock.dt):
            self._advice.warn("increments", concern)
        dS, memory = self._draw(dt, normals)
        if normals is None:
            self.window_start = None
        with together(self.team.world):
            self.engine.require_data(clock.t, later.t)
            self._prepare_step()
        try:
            trial = None
            # An interruption is no failure that other groups must match.
            with together(self.team.world), suppress(Interrupted):
                trial = self._guard.step(dS, self.own_parameters, clock, dt, later.t, self._own_guarantee.stage)
            if anywhere(self.team.across, trial is None) or trial is None:
                raise Interrupted
            trial.add_to(self.members.passage, self.own_parameters, clock.t, later.t)
            self._guard.commit(trial)
            self.clock, self.noise_memory = later, memory
        finally:  # The stages have used the user's q and time.
            self.members.show()
            self.engine.set_time(self.clock.t)
        counts = Counts(
            retries=int(np.count_nonzero(trial.is_retried)),
            violations=int(np.count_nonzero(trial.excess)),
            further_substeps=float(trial.substeps.sum()) - len(dS),
            local_steps=int(np.count_nonzero(trial.is_local)),
            unproved_steps=int(not self._follow_proof(trial)),
            limited_fluxes=float(trial.limited.sum()),
        )
        self._share(counts)
        self._advice.after_step(self.clock, self.members.state, self.own_parameters)

    def stride(self, most: int) -> int:
        """Take up to so many plain steps, with nothing shown or edited between them, and return how many were taken."""
        clock = self.clock
        count = min(most, self._longest_stride, self._advice.steps_to_next_look(clock))
        if count < 2 or not self._least(self._guard.plain.is_worth_trying()):
            return 0
        with together(self.team.world):
            self._prepare_step()
        drawn = self._draw_steps(count)
        dS = np.array([each.dS for each in drawn])
        take = partial(self._guard.stride, parameters=self.own_parameters, clock=clock, stage=self._own_guarantee.stage)
        stride = take(dS) if self.engine.repeats_steps else None
        if not (count := self._least(len(stride.gains) if stride else 0)):
            return 0
        stride = stride if stride and len(stride.gains) == count else take(dS[:count])
        assert stride
        budgets = np.cumsum([self.members.records.budget, *stride.gains], axis=0)
        self.members.records = self.members.records._replace(budget=budgets[-2])
        if stride.passage:
            self.members.passage = stride.passage
        else:
            stride.last.add_to(self.members.passage, self.own_parameters, clock.t, clock.time_of(clock.step + 1))
        self._guard.commit(stride.last)
        self.clock, self.window_start = replace(clock, step=clock.step + count), None
        self.noise_memory = drawn[count - 1].memory
        self.members.show()
        self.engine.set_time(self.clock.t)
        counts = Counts(unproved_steps=count * (not self._follow_proof(stride.last)))
        self._share(counts, self.members.extremes(self._kept, stride.measures, budgets[1:]))
        self._advice.after_step(self.clock, self.members.state, self.own_parameters)
        return count

    def snapshot(self, copy: bool = True) -> Snapshot:
        """Return the run's present state. Without `copy`, that holds only until the members next change."""
        members = self.edited_members()
        state = members.store.take(members.state, np.arange(members.count)) if copy else members.state
        records = members.records.copy()
        companions = (members.passage.copy() if copy else members.passage).states()
        return Snapshot(
            self.clock,
            self.tally,
            state,
            records,
            self.parameters,
            self.analyses,
            self.window_start,
            companions,
            self.noise_memory,
            self.sections,
        )

    def resume(self, snapshot: Snapshot, logs: Logs | None = None) -> None:
        """Go on from a checkpoint, with every Exposure that it holds and every one that this run had."""
        thresholds = self.members.passage.thresholds
        self.logs = logs or {}
        self.was_resumed = True
        self._is_assessed = False
        self.go_to(snapshot)
        for each in thresholds:
            self.follow_exposure(each)

    def follow_sections(self, lines: Sequence[str]) -> list[int]:
        """Add up what crosses some lines from now on, unless that is being done. Returns their rows in the budget."""
        if new := [each for each in dict.fromkeys(lines) if each not in self.sections]:
            self._watch((*self.sections, *new))
            budget = np.pad(self.members.records.budget, ((0, len(new)), (0, 0), (0, 0)))
            self.members.records = self.members.records._replace(budget=budget)
            self.window_start = None  # That snapshot lacks the new rows.
        return [len(Budget) + self.sections.index(each) for each in lines]

    def _watch(self, sections: tuple[str, ...]) -> None:
        if sections != self.sections:
            import shapely

            self.engine.watch_sections([shapely.from_wkb(each) for each in sections])
            self.sections = sections

    def follow_exposure(self, threshold: Threshold) -> None:
        """Keep the members' peak, arrival and dose for a threshold from now on, unless that is being done already."""
        if threshold in self.members.passage.thresholds:
            return
        if self.was_resumed and self.clock.step and self.team.speaks:
            above = threshold.above
            warn_user(f"The checkpoint holds no Exposure above {above:g}, so this one counts from {self.when}.")
        self.members.passage.begin(threshold, self.members.state, self.own_parameters, self.clock.t)
        self.window_start = None  # That snapshot lacks the new threshold.

    def go_to(self, snapshot: Snapshot) -> None:
        """Put the run back into the state of a snapshot."""
        ranges = self.members.records.ranges
        self.members.restore(snapshot.state, snapshot.records, snapshot.clock.t)
        self.clock = snapshot.clock.with_dt(self.clock.dt)
        self.tally = snapshot.tally
        self.analyses = snapshot.analyses
        self.window_start = snapshot.window_start
        self.noise_memory = snapshot.noise_memory
        self._watch(snapshot.sections)
        self.members.passage = Passage.from_states(self.members.store, snapshot.companions)
        self._kept = [(math.inf, -math.inf)] * len(self._bounds)
        with together(self.team.world):
            is_edited = self.engine.refresh(self.clock.t)
            if has_other_parameters := not np.array_equal(snapshot.parameters, self.parameters):
                self.parameters = snapshot.parameters
                self.engine.set_parameters(self.parameters)
            if has_other_ranges := not np.array_equal(ranges, self.members.records.ranges):
                self.engine.cover(self.members.records.ranges)
            if is_edited or has_other_parameters or has_other_ranges or not self._is_assessed:
                self._assess()
        self.engine.set_time(self.clock.t)
        self._share()

    def admissible(self) -> Array:
        """Return what the stages keep of all members together, within the user's bounds, as [low or high, variable]."""
        ends = np.transpose(self._bounds)
        if not (self.engine.is_law and self.engine.is_limited):
            return ends
        ranges = self._shared(self.members.records.ranges)
        with together(self.team.world):
            step = self.engine.begin(
                self.members.at_rest(self.members.state, ranges, self.own_parameters, self.clock.t)
            )
        return np.clip(step.bounds.proved[..., 0], *ends)

    def take_analysis(self, state: Array, parameters: Array | None = None) -> None:
        """Replace the members by others that are `admissible`. The mass that each gains counts as from sources."""
        snapshot = self.snapshot(copy=False)
        ranges, budget = snapshot.records.ranges, snapshot.records.budget
        ranges[:] = self._shared(ranges)
        with together(self.team.world):
            batch = self.members.at_rest(state, ranges, self.own_parameters, self.clock.t)
            self.engine.begin(batch).admit(state)
        gained = self.members.store.measure(state, self.members.count, self.clock.t)[2] - self.members.measures[2]
        budget[[Budget.SOURCES, Budget.ANALYSED]] += gained
        self.go_to(replace(snapshot, state=state, parameters=self.parameters if parameters is None else parameters))

    def get_ready(self, until: float) -> None:
        """Take up the user's changes, and show the first member as the next step will take it."""
        with together(self.team.world):
            self.engine.require_data(self.clock.t, until)
            self._prepare()
        self.members.show()  # another run may have used q
        self._share()

    def take_changes(self) -> None:
        self._take_changes()
        self._share()

    def edited_members(self) -> Members:
        """Return the members, with whatever the user has put in q."""
        meet(self.team.world)
        with together(self.team.world):
            self._take_edit()
        return self.members

    def set_member(self, number: int, value: Member) -> None:
        with together(self.team.world):
            dofs = self.unknown.unwrap(value)
            if number in self.team.members:
                self._set(np.array([number - self.team.members.start]), dofs)
        self._share()

    def set_members(self, dofs: Array) -> None:
        """Give all members the same degrees of freedom."""
        with together(self.team.world):
            self._set(np.arange(self.members.count), dofs)
        self._share()

    def without_rounding(self, values: Array) -> Array:
        """Return a copy of some values, in which any that rounding has put beyond a bound lie on it."""
        for kept, bounds, seen in zip(self.guarantee.stage.kept, self._bounds, self.tally.extremes, strict=True):
            for interval in (kept.interval, bounds):
                nearest = np.clip(values, *interval)
                size = np.maximum(max(-seen.minimum, seen.maximum), np.abs(nearest))
                values = np.where(np.abs(values - nearest) <= STAGE_ROUNDING * size, nearest, values)
        return values

    def member(self, number: int) -> Member:
        """Return a copy of one member, on every group of ranks."""
        dofs = self.edited_members().fetch(number, self.engine.store.as_q)
        caption = Caption(f"{{}} in member {number}" if self.team.count > 1 else "{}")
        return self.for_maps(self.unknown.wrap(dofs), slice(number, number + 1), caption=caption)

    def for_maps(
        self, result: Member, of: slice = slice(None), water: Callable[[], Member] | None = None,
        caption: Caption | None = None,
    ) -> Member:  # fmt: skip
        """Return a result, marked with its date, its caption, and the ground that is dry in it or else in `water`."""
        if caption:
            self.unknown.labelled(result, caption)
        self.engine.mark_ground(result, self.clock.t, self.parameters[:, of], water or (lambda: result))
        return self.unknown.dated(result, partial(date_after, self.engine.calendar.start, self.clock.t))

    def greatest(self, state: Array | None = None) -> Member:
        """Return the greatest value over the members, as they are or in another state."""
        unknown, read = self.engine.store.as_means
        chosen = self.members.state if state is None else state
        return unknown.wrap(self.members.reduce(np.maximum, MemberView(unknown, lambda _, index: read(chosen, index))))

    @property
    def when(self) -> str:
        """The present time, for messages."""
        return self.engine.calendar.named(self.clock.t)

    @cached_property
    def roles(self) -> list[dict[str, list[float]]]:
        """The equation's samples for each of several parameters, when that one alone takes another value."""
        count = len(self.parameters)
        marked = (self.engine.fingerprint(index).samples for index in range(count * (count > 1)))
        return [{name: values.tolist() for name, values in samples.items()} for samples in marked]

    @property
    def warnings_given(self) -> set[str]:
        """The kinds of the warnings about accuracy so far."""
        return self._advice.given

    @property
    def why_not_local(self) -> str | None:
        return self._guard.substeps.why_not_local(self._own_guarantee.stage) if self._guard.substeps else None

    @property
    def own_parameters(self) -> Array:
        """The parameters [constant, member] of this group's members."""
        return self.parameters[:, self.team.members.start : self.team.members.stop]

    def _shared(self, ranges: Array) -> Array:
        """Return the ranges with each of this group's members given the range of all members."""
        return np.repeat(np.array(overall(np.moveaxis(self.team.joined(ranges), 2, 0)))[..., None], ranges.shape[2], 2)

    def _draw(self, dt: float, normals: Array | None) -> Drawn:
        clock = self.clock
        if not (noise := self.setup.noise):
            return Drawn(np.empty((self.members.count, 0)))
        if normals is not None:
            assert noise.from_normals
            return noise.from_normals(normals, self.noise_memory, dt, clock.dt)
        noise.check(clock.dt, self.team.count, self.engine.modes, clock.step + 1)
        return noise.draw(clock.step, clock.t, dt, clock.dt, self.team.members, self.engine.modes, self.noise_memory)

    def _draw_steps(self, count: int) -> list[Drawn]:
        """Return the increments of the next steps."""
        clock, memory, drawn = self.clock, self.noise_memory, []
        if not (noise := self.setup.noise):
            return [Drawn(np.empty((self.members.count, 0)))] * count
        whose = self.team.members, self.engine.modes
        for step in range(clock.step, clock.step + count):
            drawn.append(noise.draw(step, clock.time_of(step), clock.dt, clock.dt, *whose, memory))
            memory = drawn[-1].memory
        return drawn

    def _least_constraints(self) -> tuple[float, ...]:
        """Return the least present value of each constraint in this group's members. NaN counts as minus infinity."""
        if not self.engine.store.constraints:
            return ()
        least = self.engine.store.least_constraints(self.members.state, self.own_parameters).min(axis=1)
        return tuple(np.where(np.isnan(least), -np.inf, least).tolist())

    def _least(self, number: int) -> int:
        """Return the least number over the ranks."""
        return int(gather(self.team.world, number).min())

    def _follow_proof(self, trial: Trial) -> bool:
        """Return whether the step's stages met, with their own data, the conditions that were assessed before it.

        If they have found that the equation keeps less, and not just that a range has widened, it is assessed again.
        """
        stage = self._own_guarantee.stage
        is_proved = self._own_guarantee.holds and not np.count_nonzero(trial.cfl[0])
        has_excess = np.count_nonzero(trial.excess)
        is_stale = False
        for v, kept in enumerate(self._note_kept(trial.proved)):
            claim, bounds = stage.kept[v], self._bounds[v]
            is_still_range = claim.is_range and math.isfinite(kept[1] - kept[0])
            if has_excess and (np.isinf(trial.excess).any() or passed_ends(_spans(trial.measures)[v], kept)):
                is_proved = False
            # Without bounds, it is the range that the user has been promised.
            if passed_ends(kept, bounds) or (claim.is_range and bounds == EVERYTHING and not is_still_range):
                is_proved = False
            is_stale |= stage.keeps and not is_still_range and bool(passed_ends(kept, claim.interval))
        if is_stale:
            self.engine.refresh(self.clock.t)
            self._assess()
        return is_proved

    def _note_kept(self, intervals: Array) -> list[Interval]:
        """Add some intervals to those that this group has kept, and return their spans.

        `_share` brings in the other groups'.
        """
        spans = _spans(intervals)
        self._kept = [*map(hull, self._kept, spans)]
        return spans

    def _prepare_step(self) -> None:
        self._prepare()
        self.members.passage.drop_unknown()  # Only now have the outputs had their chance to claim a checkpoint's.
        self._advice.before_step(self._own_guarantee.stage, self.clock.dt)

    def _prepare(self) -> None:
        if self.unknown.has_mesh:
            _refuse_to_be_taped()
        self._take_changes()
        self.members.accept_new(self.own_parameters, self.clock.t)

    def _take_changes(self) -> None:
        self._take_edit()
        if is_edited := self.engine.refresh(self.clock.t):
            self.window_start = None
        if is_edited or not self._is_assessed:
            self._assess()

    def _take_edit(self) -> None:
        if (dofs := self.members.take_edit()) is not None:
            self._set(np.zeros(1, dtype=int), dofs)

    def _set(self, indices: Array, dofs: Array) -> None:
        self._guard.trials.check_data(dofs)
        self.engine.check_data(dofs, self.own_parameters[:, indices])
        self.members.set(indices, dofs, self._bounds, self.clock.t)
        self._note_kept(self.members.records.ranges[..., indices])
        self._is_assessed = False
        self.window_start = None
        if indices[0] == 0:  # data that were set for this run are then no edit to an earlier one
            self.members.shown = dofs.copy()
            self.unknown.show(self.members.shown)

    def _assess(self) -> None:
        stage = self.engine.condition(self.members.state, self.members.records.ranges)
        self.guarantee = self._own_guarantee = assess(stage, self.setup, self.clock.dt)
        self._is_assessed = True

    def _share(self, steps: Counts = _NO_STEP, passed: tuple[Extremes, ...] = ()) -> None:
        """Bring the tally and the guarantee up to date with every group's members, and its steps on the way there."""
        self.for_maps(getattr(self.unknown, "q", None), slice(first := self.team.members.start, first + 1))
        mine = self._own_guarantee
        present = self.members.extremes(self._kept, self.members.measures[None], self.members.records.budget[None])
        found = RunStatistics(passed or present, steps, self._least_constraints())
        records = self.members.records
        self.budget = records.budget.sum(axis=2)
        on_bed = self.engine.store.deposited_masses(self.members.state, self.members.count)
        self.masses = np.array([records.first_mass, self.members.measures[2], on_bed]).sum(axis=2)
        if self.team.across.size > 1:
            claims = mine._replace(stage=StageCondition(mine.stage.kept))  # its limits need not travel
            groups = self.team.across.allgather(_GroupSummary(found, present, self.budget, self.masses, claims))
            found = reduce(RunStatistics.joined, (each.tally for each in groups))
            unproved = max(each.tally.counts.unproved_steps for each in groups)
            found = found._replace(counts=found.counts._replace(unproved_steps=unproved))
            present = reduce(RunStatistics.joined, (RunStatistics(each.present) for each in groups)).extremes
            mine = reduce(Guarantee.joined, (each.guarantee for each in groups), mine)
            self.budget = np.sum([each.budget for each in groups], axis=0)
            self.masses = np.sum([each.masses for each in groups], axis=0)
        self.guarantee = mine
        self.present = present
        self.tally = self.tally.joined(found)


def _refuse_to_be_taped() -> None:
    """Refuse to step while pyadjoint records, since its gradient would be as if the steps had not happened."""
    pyadjoint = sys.modules.get("pyadjoint")
    if pyadjoint and pyadjoint.annotate_tape():
        raise RuntimeError(
            "pyadjoint is recording, but sspfire's steps are not on its tape, so an adjoint gradient through this run "
            "would be wrong. If no gradient is to pass through it, run it inside `with stop_annotating():`. To fit "
            "parameters, use a filter's learn=."
        )


def _spans(intervals: Array) -> list[Interval]:
    """Return each variable's span over the members, from intervals[low or high, variable, member]."""
    lows, highs = np.minimum.reduce(intervals[0], axis=1), np.maximum.reduce(intervals[1], axis=1)
    return [*zip(lows.tolist(), highs.tolist(), strict=True)]
