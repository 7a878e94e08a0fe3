"""Take one step of every member, and redo in substeps those that left their bounds."""

import math
from bisect import bisect_left
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ...aliases import Array, Index
from ...bounds import MANY_SUBSTEPS, BoundsError, Interval, StageCondition
from ...engines.step import Batch, Register
from ..members import Members
from ..setup import Setup
from ..snapshot import Clock
from .plain import PlainSteps, Stride
from .substeps import Substeps
from .trial import Trial, Trials

MOST_SUBSTEPS = 4096
_GAP = 1e-13  # of a step: how far stages keep clear of a switch in the data
_EVEN_IN = "It did so even in {} substeps. Shorten dt greatly, or check that the equation really keeps these bounds."
_TOO_MUCH = "A release has put it there. Give that a larger radius, or leave out the upper end of bounds."
_CHECK_DATA = "Shorten dt, and check the equation's data."


class Guard:
    """`policy` is an on_violation, or "notice": record, but stop at values that are not finite."""

    def __init__(self, members: Members, setup: Setup, bounds: list[Interval], policy: str) -> None:
        self._members = members
        self._engine = setup.engine
        self._policy = policy
        self._may_cut_often = not setup.noise or setup.method.calculus == "stratonovich"  # or cuts would make it so
        self.trials = Trials(setup.engine, setup.recipe.program, bounds)
        self.substeps = Substeps(self.trials, setup.substeps) if setup.substeps else None
        self._spare = self.trials.spare_states(members.count)
        self.plain = PlainSteps(members, self.trials, self._spare)

    def step(self, dS: Array, parameters: Array, clock: Clock, dt: float, end: float, stage: StageCondition) -> Trial:
        """The members after the step, which is cut where its data switch. They stay as they are until `commit`."""
        if dt == clock.dt and self.plain.is_worth_trying() and (stride := self.stride(dS[None], parameters, dt, stage)):
            return stride.last
        members = self._members
        batch = Batch(members.state, members.records.ranges, parameters, clock.t, dS, dt, (clock.t, end), span=dt)
        gap = _GAP * dt + 16 * math.ulp(batch.t + dt)
        if (cuts := self._cuts(batch, clock.dt, gap)) is None:
            return self._entered(batch, stage)
        so_far = None
        everyone = np.arange(len(dS))
        shares = pairwise([0.0, *((cuts - batch.t) / dt), 1.0])
        for (before, after), ends in zip(shares, pairwise([batch.t, *cuts.tolist(), end]), strict=True):
            piece = batch.piece(before, after - before, ends)
            clear = min(gap, piece.span / 4)
            trial = self._entered(replace(piece, t=piece.t + clear, span=piece.span - 2 * clear), stage)
            if so_far:
                trial.is_retried |= so_far.is_retried
                trial.substeps += so_far.substeps
            so_far = so_far.followed_by(trial, everyone) if so_far else trial
            batch = replace(batch, state=self.trials.store.take(trial.state, everyone), ranges=trial.ranges)
        assert so_far
        return so_far

    def stride(self, dS: Array, parameters: Array, dt: float, stage: StageCondition) -> Stride | None:
        """As many of the steps of dS[step, member, mode] as are plain."""
        if self.substeps and not self.substeps.is_surely_short(dt, dS, stage):
            is_short = partial(self.substeps.is_surely_short, dt, stage=stage)
            dS = dS[: bisect_left(range(1, len(dS)), True, key=lambda count: not is_short(dS[:count]))]
        if not len(dS):
            self.plain.pause()
            return None
        return self.plain.stride(dS, parameters, dt)

    def commit(self, trial: Trial) -> None:
        members = self._members
        self._spare[self.trials.program.result - 1] = members.state
        members.state = trial.state
        members.measures = trial.measures
        members.records = members.records._replace(ranges=trial.ranges, budget=members.records.budget + trial.budget)

    def _cuts(self, batch: Batch, full_dt: float, gap: float) -> Array | None:
        """The times within the step. There may be none, and yet a switch at one of its ends."""
        start, end = batch.ends
        pulses = self._engine.cuts(start, batch.dt, full_dt, gap)
        events = self._engine.events(start, end, full_dt * self._may_cut_often)
        if not (inside := [t for t in events if start + 4 * gap < t < end - 4 * gap]):
            return None if pulses is None else pulses[1:-1]
        cuts = np.sort([*inside, *([] if pulses is None else pulses[1:-1])])
        return cuts[np.diff(cuts, prepend=start) > 4 * gap]

    def _entered(self, batch: Batch, stage: StageCondition) -> Trial:
        entered = self._engine.enter(batch)
        if entered.state is not batch.state and self._policy in ("substep", "raise"):
            self._check_release(entered)
        trial = self._guarded(entered, stage)
        if entered.state is not batch.state:
            trial.budget[1] += entered.released
        return trial

    def _check_release(self, batch: Batch) -> None:
        """No substep can undo it."""
        step = self._engine.begin(batch)
        if (trial := self.trials.judge(step, Register(batch.state))).excess.any():
            raise self._error(trial, trial.excess.argmax(), batch, _TOO_MUCH)

    @np.errstate(all="ignore")
    def _guarded(self, batch: Batch, stage: StageCondition) -> Trial:
        if self.substeps:
            trial = self.substeps.step(batch, self._spare, stage)
        else:
            trial = self.trials.attempt(self._engine.begin(batch), self._spare)
        failed = np.flatnonzero(trial.excess)
        if not len(failed) or self._policy == "record":
            return trial
        if self._policy == "substep":
            self._retry(trial, failed, replace(batch, cfl=trial.cfl.copy(), checks_cfl=bool(self.substeps)))
        elif self._policy == "raise":
            self._engine.begin(batch).explain(failed, batch.t)
            raise self._error(trial, failed[0], batch, "Shorten dt, or use on_violation='substep'.")
        elif np.isinf(trial.excess).any():
            raise self._error(trial, trial.excess.argmax(), batch, _CHECK_DATA)
        return trial

    def _retry(self, trial: Trial, failed: Array, batch: Batch) -> None:
        """Redo the failed members in 2, 4, 8, ... times as many equal substeps, along the same increment."""
        unbounded = failed[np.isinf(trial.allowed[..., failed]).all(axis=(0, 1)) & np.isinf(trial.excess[failed])]
        if len(unbounded) and not self.trials.by_part and not self._engine.has_sources:
            raise self._error(trial, unbounded[0], batch, _CHECK_DATA)
        trial.is_retried[failed] = True
        counts = np.ceil(trial.substeps).astype(int)
        for pieces in np.unique(counts[failed]).tolist():
            group = failed[counts[failed] == pieces]
            while len(group):
                pieces *= 2
                group = np.setdiff1d(group, self._in_pieces(trial, group, batch, pieces))

    def _in_pieces(self, trial: Trial, going: Array, whole: Batch, pieces: int) -> Array:
        """Returns the members that came through, which are then in the trial."""
        trials = self.trials
        batch = trials.part_of(whole, going)
        batch = replace(batch, dS=batch.dS / pieces, dt=whole.dt / pieces, span=whole.span / pieces)
        spare = trials.spare_states(len(going))
        good = np.arange(len(going))
        so_far = None
        for piece in range(pieces):
            batch = replace(batch, t=whole.t + piece * whole.span / pieces, part=(piece / pieces, 1 / pieces))
            last = trials.attempt(step := self._engine.begin(batch), spare)
            if pieces >= MANY_SUBSTEPS:
                step.explain(np.flatnonzero(last.excess), batch.t)
            if pieces >= MOST_SUBSTEPS and last.excess.any():
                raise self._error(last, last.excess.argmax(), whole, _EVEN_IN.format(pieces), going)
            so_far = so_far.followed_by(last, good) if so_far else last
            good = np.flatnonzero(last.excess == 0)
            if not len(going := going[good]):
                return going
            batch = trials.part_of(last.next_batch(batch), good)
            if len(good) < len(last.excess):
                spare = trials.spare_states(len(good))
        assert so_far
        so_far.substeps[:] = pieces
        so_far.is_retried[:] = True
        trials.absorb(trial, going, so_far, good)
        return going

    def _error(self, trial: Trial, position: Index, batch: Batch, cure: str, of: Index = slice(None)) -> BoundsError:
        """`position` is the member's place in the trial, which is `of` some of this group's members."""
        store = self.trials.store
        dofs = store.read(trial.state, position)
        low, high = np.empty((2, len(dofs)))
        for part, bounds in [*zip(store.dofs_of, trial.allowed[..., position].T, strict=True), *self.trials.by_part]:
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
        start, end = batch.ends
        where = f"{place}, in the step from {self._engine.calendar.named(start)} to {end:g}. {cure}"
        return BoundsError(f"Member {np.array(self._members.team.members)[of][position]}{what} at {where}")
