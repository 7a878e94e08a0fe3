"""Take one step of every member, and redo in substeps those that left their bounds."""

import math
from bisect import bisect_left
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ...aliases import Array, Index
from ...bounds import MANY_SUBSTEPS, BoundsError, Interval, StageCondition
from ...engines.passage import Passage
from ...engines.step import Batch, Register
from ...host import heed_signals
from ...parallel import anywhere
from ...scheme.budget import Budget
from ..members import Members
from ..setup import Setup
from ..snapshot import Clock
from .plain import PlainSteps, Stride
from .substeps import Substeps
from .trial import Trial, Trials

MOST_SUBSTEPS = 4096
_PIECES_FOR_A_KNOWN_CAUSE = 16
_GAP = 1e-13  # as a fraction of a step: how far stages keep clear of a switch in the data
_EVEN_IN = "It did so even in {} substeps. Shorten dt greatly, or check that the equation really keeps these bounds."
_KNOWN_CAUSE = (
    "It did so even in {} substeps, and more cannot help, since {}. Change the equation or the bounds, or use "
    "on_violation='record'."
)
_TOO_MUCH = "A release has put it there. Give that a larger radius, or leave out the upper end of bounds."
_CHECK_DATA = "Shorten dt, and check the equation's data."


class Guard:
    """Takes steps, and redoes or reports those that leave their bounds.

    `policy` is an on_violation, or "notice", which records a violation but stops at values that are not finite.
    """

    def __init__(self, members: Members, setup: Setup, bounds: list[Interval], policy: str) -> None:
        self._members = members
        self._engine = setup.engine
        self._policy = policy
        # Splitting a step would turn an Ito method into a Stratonovich one.
        self._may_cut_often = not setup.noise or setup.method.calculus == "stratonovich"
        self.trials = Trials(setup.engine, setup.tableaux.program, bounds)
        self.substeps = Substeps(self.trials, setup.substeps) if setup.substeps else None
        self._spare = self.trials.spare_states(members.count)
        self.plain = PlainSteps(members, self.trials, self._spare)

    def step(self, dS: Array, parameters: Array, clock: Clock, dt: float, end: float, stage: StageCondition) -> Trial:
        """Return the members after one step, which is cut where its data switch.

        They stay as they are until `commit`.
        """
        may_be_plain = dt == clock.dt and self._engine.repeats_steps and self.plain.is_worth_trying()
        if may_be_plain and (stride := self.stride(dS[None], parameters, clock, stage)):
            return stride.last
        members = self._members
        thresholds = tuple(members.passage.exposed)
        start = members.state, members.records.ranges, parameters, clock.t
        batch = Batch(*start, dS, dt, (clock.t, end), span=dt, thresholds=thresholds, is_rough=not clock.step)
        gap = _GAP * dt + 16 * math.ulp(batch.t + dt)
        if (cuts := self._cuts(batch, clock.dt, gap)) is None:
            return self._entered(batch, stage)
        so_far = None
        everyone = np.arange(len(dS))
        passage = Passage.empty(members.store, members.count, thresholds)
        shares = pairwise([0.0, *((cuts - batch.t) / dt), 1.0])
        for (before, after), ends in zip(shares, pairwise([batch.t, *cuts.tolist(), end]), strict=True):
            heed_signals(members.team.space)
            piece = batch.piece(before, after - before, ends)
            clear = min(gap, piece.span / 4)
            trial = self._entered(replace(piece, t=piece.t + clear, span=piece.span - 2 * clear), stage)
            trial.add_to(passage, parameters, *ends)
            if so_far:
                trial.is_retried |= so_far.is_retried
                trial.substeps += so_far.substeps
            so_far = so_far.followed_by(trial, everyone) if so_far else trial
            batch = replace(batch, state=self.trials.store.take(trial.state, everyone), ranges=trial.ranges)
            batch = replace(batch, is_rough=False)
        assert so_far
        so_far.went_through(passage, everyone)
        return so_far

    def stride(self, dS: Array, parameters: Array, clock: Clock, stage: StageCondition) -> Stride | None:
        """Take as many of the steps of dS[step, member, mode] as are plain."""
        dt = clock.dt
        if self._members.passage.exposed and not clock.step:  # the initial data may be rough
            return None
        if self.substeps and not self.substeps.is_surely_short(dt, dS, stage):
            is_short = partial(self.substeps.is_surely_short, dt, stage=stage)
            dS = dS[: bisect_left(range(1, len(dS)), True, key=lambda count: not is_short(dS[:count]))]
        if not len(dS):
            self.plain.pause()
            return None
        return self.plain.stride(dS, parameters, clock)

    def commit(self, trial: Trial) -> None:
        """Make a trial's result the members' state."""
        members = self._members
        self._spare[self.trials.program.result - 1] = members.state
        members.state = trial.state
        members.measures = trial.measures
        members.records = members.records._replace(ranges=trial.ranges, budget=members.records.budget + trial.budget)

    def _cuts(self, batch: Batch, full_dt: float, gap: float) -> Array | None:
        """Return the times within the step at which to cut it.

        The array is empty if the data switch at one of its ends alone.
        """
        start, end = batch.ends
        pulses = self._engine.cuts(start, batch.dt, full_dt, gap)
        events = self._engine.events(start, end, full_dt * self._may_cut_often)
        if not (inside := [t for t in events if start + 4 * gap < t < end - 4 * gap]):
            return None if pulses is None else pulses[1:-1]
        cuts = np.sort([*inside, *([] if pulses is None else pulses[1:-1])])
        return cuts[np.diff(cuts, prepend=start) > 4 * gap]

    def _entered(self, batch: Batch, stage: StageCondition) -> Trial:
        """Take a step or a piece of one, with whatever is released at its start."""
        entered = self._engine.enter(batch)
        if entered.state is batch.state:
            return self._guarded(entered, stage)
        if self._policy in ("substep", "raise"):
            self._check_release(entered)
        trial = self._guarded(replace(entered, is_rough=True), stage)
        trial.budget[[Budget.SOURCES, Budget.RELEASED]] += entered.released
        return trial

    def _check_release(self, batch: Batch) -> None:
        """Raise if a release has put a member beyond its bounds, which no substep can undo."""
        step = self._engine.begin(batch)
        if (trial := self.trials.judge(step, Register(batch.state))).excess.any():
            raise self._error(trial, trial.excess.argmax(), batch, _TOO_MUCH)

    @np.errstate(all="ignore")
    def _guarded(self, batch: Batch, stage: StageCondition) -> Trial:
        """Take a step, and deal with the members that leave their bounds as the policy says."""
        # The last step, or piece of one, has been added to the members' passage.
        self.trials.spare_passage.is_lent = False
        if self.substeps:
            trial = self.substeps.step(batch, self._spare, stage)
        else:
            trial = self.trials.attempt(self._engine.begin(batch), self._spare)
        failed = np.flatnonzero(trial.excess)
        if not len(failed) or self._policy == "record":
            return trial
        if len(lost := np.flatnonzero(np.isinf(trial.excess))) and self._engine.has_sources:
            self._engine.begin(batch).explain_overflow(lost)
        if self._policy == "substep":
            self._retry(trial, failed, replace(batch, cfl=trial.cfl.copy(), checks_cfl=bool(self.substeps)), stage)
        elif self._policy == "raise":
            self._engine.begin(batch).explain(failed, batch.t)
            raise self._error(trial, failed[0], batch, "Shorten dt, or use on_violation='substep'.")
        elif np.isinf(trial.excess).any():
            raise self._error(trial, trial.excess.argmax(), batch, _CHECK_DATA)
        return trial

    def _retry(self, trial: Trial, failed: Array, batch: Batch, stage: StageCondition) -> None:
        """Redo the failed members in 2, 4, 8, ... times as many equal substeps, along the same increment."""
        unbounded = failed[np.isinf(trial.allowed[..., failed]).all(axis=(0, 1)) & np.isinf(trial.excess[failed])]
        if len(unbounded) and not (self._engine.has_sources or self._engine.measures_cfl):
            raise self._error(trial, unbounded[0], batch, _CHECK_DATA)
        trial.is_retried[failed] = True
        counts = np.ceil(trial.substeps).astype(int)
        for pieces in np.unique(counts[failed]).tolist():
            group = failed[counts[failed] == pieces]
            while len(group):
                pieces *= 2
                group = np.setdiff1d(group, self._in_pieces(trial, group, batch, pieces, stage))

    def _in_pieces(self, trial: Trial, going: Array, whole: Batch, pieces: int, stage: StageCondition) -> Array:
        """Redo some members' step in so many pieces. Return those that came through, which are then in the trial."""
        trials = self.trials
        batch = trials.part_of(whole, going)
        batch = replace(batch, dS=batch.dS / pieces, dt=whole.dt / pieces, span=whole.span / pieces)
        spare = trials.spare_states(len(going))
        good = places = np.arange(len(going))
        passage = Passage.empty(trials.store, len(going), batch.thresholds)
        count = len(going)
        so_far = None
        for piece in range(pieces):
            heed_signals(self._members.team.space)
            batch = replace(batch, t=whole.t + piece * whole.span / pieces, part=(piece / pieces, 1 / pieces))
            last = trials.attempt(step := self._engine.begin(batch), spare)
            if pieces >= MANY_SUBSTEPS:
                step.explain(np.flatnonzero(last.excess), batch.t)
            if last.excess.any() and (cure := self._why_to_give_up(last, pieces, batch, stage)):
                raise self._error(last, last.excess.argmax(), whole, cure, going)
            self._extend(passage, count, places, last, batch)
            so_far = so_far.followed_by(last, good) if so_far else last
            good = np.flatnonzero(last.excess == 0)
            if not len(going := going[good]):
                return going
            places = places[good]
            batch = replace(trials.part_of(last.next_batch(batch), good), is_rough=False)
            if len(good) < len(last.excess):
                spare = trials.spare_states(len(good))
        assert so_far
        so_far.substeps[:] = pieces
        so_far.is_retried[:] = True
        so_far.passage[good], so_far.place[good] = passage, places
        trials.absorb(trial, going, so_far, good)
        return going

    def _extend(self, passage: Passage, count: int, places: Array, last: Trial, batch: Batch) -> None:
        """Add a piece to the passage of `count` members, of which those at `places` have taken it.

        Each piece is appended by itself, so that a member's dose is rounded alike whichever others have dropped out.
        """
        if passage.exposed:
            piece = Passage.empty(self.trials.store, len(places), batch.thresholds)
            last.add_to(piece, batch.parameters, batch.t, batch.t + batch.dt)
            in_piece = np.full(count, -1)
            in_piece[places] = np.arange(len(places))
            passage.append(piece, in_piece)

    def _why_to_give_up(self, failed: Trial, pieces: int, batch: Batch, stage: StageCondition) -> str | None:
        """Return the advice for a step that has failed in so many pieces like `batch`, if more cannot help."""
        if pieces >= MOST_SUBSTEPS:
            return _EVEN_IN.format(pieces)
        causes = [each.why_bounds_fail for each in stage.kept if each.why_bounds_fail]
        if causes and pieces >= _PIECES_FOR_A_KNOWN_CAUSE and self._is_short_enough(failed, batch, stage):
            return _KNOWN_CAUSE.format(pieces, "; ".join(causes))
        return None

    def _is_short_enough(self, failed: Trial, batch: Batch, stage: StageCondition) -> bool:
        """Return whether a piece that has left its bounds shows no sign of being too long."""
        amounts = batch.dt, float(np.abs(batch.dS).max(initial=0))
        if np.isinf(failed.excess).any() or failed.cfl[0].any() or stage.stiffness.largest(*amounts) > 1:
            return False
        if self._engine.is_range_only:  # its stages check no maximum principle, so the CFL limit must be known
            return bool(self.substeps) or (stage.keeps and stage.limits.largest(*amounts) <= 1)
        return not anywhere(self._members.team.space, failed.breach.any())

    def _error(self, trial: Trial, position: Index, batch: Batch, cure: str, of: Index = slice(None)) -> BoundsError:
        """Return the error for a member that has left its bounds.

        `position` is its place in the trial, which is `of` some of this group's members.
        """
        store = self.trials.store
        dofs = store.read(trial.state, position)
        low, high = np.empty((2, len(dofs)))
        for part, bounds in zip(store.dofs_of, trial.allowed[..., position].T, strict=True):
            low[part], high[part] = bounds
        outside = np.where(np.isfinite(dofs), np.maximum(low - dofs, dofs - high), np.inf)
        size = float(outside.max(initial=0))
        dof = int(outside.argmax()) if len(dofs) else 0
        what = f"left [{low[dof]:g}, {high[dof]:g}] by {size:.3g}" if 0 < size < np.inf else "became NaN or infinite"
        if trial.breach[position] > size:
            size, dof = float(trial.breach[position]), int(trial.breach_dof[position])
            what = self._engine.breach.format(size)
        variable = next((v for v, part in enumerate(store.dofs_of) if dof in range(len(dofs))[part]), 0)
        whose = f"'s {store.variables[variable]}" if len(store.variables) > 1 else ""
        _, what, place = max(store.unknown.comm.allgather((size, f"{whose} {what}", store.unknown.place(dof))))
        if np.isinf(trial.excess[position]) and self._engine.has_sources:
            cure += " Check too that no source divides by zero, or takes the root of a negative number."
        start, end = batch.ends
        where = f"{place}, in the step from {self._engine.calendar.named(start)} to {end:g}. {cure}"
        return BoundsError(f"Member {np.array(self._members.team.members)[of][position]}{what} at {where}")
