"""Take one step of every member, and redo in substeps those that left their bounds."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...aliases import Array
from ...bounds import BoundsError, StageCondition
from ..members import Members
from ..setup import Setup
from ..snapshot import Clock
from .substeps import Substeps
from .trial import Batch, Trial, Trials, joined

MOST_SUBSTEPS = 4096
_GAP = 1e-13  # of a step: how far stages keep clear of a switch in the data
_CHECK_DATA = "Shorten dt, and check the equation's data."


class Guard:
    def __init__(self, members: Members, setup: Setup, bounds: list[tuple[float, float]], policy: str) -> None:
        """`policy` is an on_violation, or "notice": record, but stop at values that are not finite."""
        self.members, self.policy = members, policy
        self.trials = Trials(setup.engine, setup.recipe, bounds)
        self.substeps = Substeps(self.trials, setup.substeps) if setup.substeps else None
        self._spare = self.trials.registers(members.count)

    def step(self, dS: Array, parameters: Array, clock: Clock, dt: float, stage: StageCondition) -> Trial:
        """The members after the step. They stay as they are until `commit`."""
        t, gap, everyone = clock.t, _GAP * dt + 16 * math.ulp(clock.t + dt), np.arange(len(dS))
        batch = Batch(self.members.state, self.members.ranges, dS, parameters, t, dt, dt, np.zeros((2, len(dS))))
        if (cuts := self.trials.engine.cuts(t, dt, clock.dt, gap)) is None:
            return self._guarded(batch, stage)
        so_far = None
        for start, end in pairwise([0.0, *((cuts[1:-1] - t) / dt), 1.0]):
            piece = batch.piece(start, end)
            trial = self._guarded(replace(piece, t=piece.t + gap, span=piece.span - 2 * gap), stage)
            if so_far:
                trial.is_retried |= so_far.is_retried
                trial.substeps[0] += so_far.substeps[0]
            so_far = joined(so_far, trial, everyone) if so_far else trial
            batch = replace(batch, state=self.trials.store.take(trial.state, everyone), ranges=trial.ranges)
        assert so_far
        return so_far

    def _guarded(self, batch: Batch, stage: StageCondition) -> Trial:
        with np.errstate(all="ignore"):
            trial = (
                self.substeps.step(batch, self._spare, stage)
                if self.substeps
                else self.trials.whole(batch, self._spare)
            )
            failed = np.flatnonzero(trial.excess)
            if not len(failed) or self.policy == "record":
                return trial
            if self.policy == "substep":
                self._retry(
                    trial, failed, replace(batch, shares=trial.shares.copy(), checks_shares=bool(self.substeps))
                )
            elif self.policy == "raise":
                raise self._error(trial, failed[0], failed[0], batch, "Shorten dt, or use on_violation='substep'.")
            elif np.isinf(trial.excess).any():
                worst = int(trial.excess.argmax())
                raise self._error(trial, worst, worst, batch, _CHECK_DATA)
        return trial

    def commit(self, trial: Trial) -> None:
        members = self.members
        self._spare[self.trials.program.result - 1] = members.state
        members.state, members.ranges, members.measures = trial.state, trial.ranges, trial.measures
        members.budget = members.budget + trial.budget

    def _retry(self, trial: Trial, failed: Array, batch: Batch) -> None:
        """Redo the failed members in 2, 4, 8, ... times as many equal substeps, along the same increment."""
        unbounded = failed[np.isinf(trial.allowed[:, failed]).all(axis=0) & np.isinf(trial.excess[failed])]
        if len(unbounded) and not self.trials.by_part and not self.trials.engine.has_sources:
            raise self._error(trial, unbounded[0], unbounded[0], batch, _CHECK_DATA)
        trial.is_retried[failed], counts = True, np.ceil(trial.substeps[0]).astype(int)
        for pieces in np.unique(counts[failed]).tolist():
            group = failed[counts[failed] == pieces]
            while len(group):
                pieces *= 2
                group = np.setdiff1d(group, self._in_pieces(trial, group, batch, pieces))

    def _in_pieces(self, trial: Trial, going: Array, whole: Batch, pieces: int) -> Array:
        """Returns the members that came through, which are then in the trial."""
        trials, so_far, good = self.trials, None, np.arange(len(going))
        batch, spare = trials.part_of(whole, going), trials.registers(len(going))
        batch = replace(batch, dS=batch.dS / pieces, dt=whole.dt / pieces, span=whole.span / pieces)
        for piece in range(pieces):
            last = trials.whole(replace(batch, t=whole.t + piece * whole.span / pieces), spare)
            if pieces >= MOST_SUBSTEPS and last.excess.any():
                worst = int(last.excess.argmax())
                cure = "Shorten dt greatly, or check that the equation really keeps these bounds."
                raise self._error(last, worst, going[worst], whole, f"It did so even in {pieces} substeps. {cure}")
            so_far, good = joined(so_far, last, good) if so_far else last, np.flatnonzero(last.excess == 0)
            if not len(going := going[good]):
                return going
            batch = trials.part_of(batch.after(last), good)
            if len(good) < len(last.excess):
                spare = trials.registers(len(good))
        assert so_far
        so_far.substeps[0], so_far.is_retried[:] = pieces, True
        trials.absorb(trial, going, so_far, good)
        return going

    def _error(self, trial: Trial, position: int, index: int, batch: Batch, cure: str) -> BoundsError:
        """`position` is the member's place in the trial, and `index` its place in this group."""
        unknown, dofs = self.trials.store.unknown, self.trials.store.read(trial.state, position)
        low, high = np.outer(trial.allowed[:, position], np.ones(len(dofs)))
        for part, bounds in self.trials.by_part:
            low[part], high[part] = bounds
        outside = np.where(np.isfinite(dofs), np.maximum(low - dofs, dofs - high), np.inf)
        size, dof, what = 0.0, 0, ""
        if len(dofs):
            size, dof = float(outside.max()), int(outside.argmax())
            what = "became NaN or infinite" if np.isinf(size) else f"left [{low[dof]:g}, {high[dof]:g}] by {size:.3g}"
        if trial.breach[0, position] > max(size, 0):
            size, dof = trial.breach[0, position], int(trial.breach[1, position])
            what = f"left the range of its neighbours by {size:.3g}"
        _, what, place = max(unknown.comm.allgather((size, what, unknown.place(dof))))
        number, step = self.members.team.members[index], f"from t = {batch.t:g} to {batch.t + batch.dt:g}"
        return BoundsError(f"Member {number} {what} at {place}, in the step {step}. {cure}")
