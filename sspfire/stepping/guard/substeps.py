"""Divide each member's step as finely as the CFL condition needs, for the increments that it drew."""

from dataclasses import replace

import numpy as np

from ...aliases import Array
from ...bounds import MANY_SUBSTEPS, MOST_PROVED_SUBSTEPS, StageCondition, TooManySubsteps
from ...engines.step import Batch, Register, Step
from ...host import heed_signals
from .trial import Trial, Trials

_MOST_GROWTH = 4  # A count that has failed grows by at most this factor, since stages after a failure are unreliable.


class Substeps:
    """Divides steps. With substeps="auto" each member has one count, and with "local" each cell has its own."""

    def __init__(self, trials: Trials, choice: str) -> None:
        self._trials = trials
        self._engine = trials.engine
        self._choice = choice

    def why_not_local(self, stage: StageCondition) -> str | None:
        is_unforeseen = stage.evolves_in_step and not self._engine.measures_cfl
        return self._engine.why_not_local or ("the speeds change with q" if is_unforeseen else None)

    def step(self, batch: Batch, spare: list[Array], stage: StageCondition) -> Trial:
        """Take a step in as many substeps as each member needs, and take it again if the flow has sped up."""
        batch = replace(batch, checks_cfl=stage.evolves_in_step)
        is_local = self._choice == "local" and not self.why_not_local(stage)
        if is_local and self._engine.measures_cfl:
            batch = replace(batch, in_rounds=True, is_rough=False)
        step = self._engine.begin(batch)
        counts = np.ones(len(batch.dS), dtype=int)
        if not self.is_surely_short(batch.dt, batch.dS, stage):
            counts = np.fmax(np.ceil(step.first_cfl()), 1).astype(int)
        if counts.max() == 1 and not batch.in_rounds:
            trial = self._trials.attempt(step, spare)
        else:
            trial = self._trials.blank(spare[step.program.result - 1], batch)
            at_once = (counts > 1) & (is_local and not batch.in_rounds)
            self._cell_by_cell(trial, step, np.flatnonzero(at_once))
            self._evenly(trial, batch, np.flatnonzero(~at_once), counts)
        while len(failed := np.flatnonzero(trial.cfl[0])):  # the flow has sped up within the step
            if counts[failed].max() >= MOST_PROVED_SUBSTEPS:
                raise TooManySubsteps(
                    f"At {self._engine.calendar.named(batch.t)}, {MOST_PROVED_SUBSTEPS} substeps of a step of "
                    f"{batch.dt:g} are not enough. The flux or the source is stiff at some value of q: smooth it "
                    "there, or shorten dt."
                )
            first, worst = trial.cfl[:, failed]
            wanted = np.ceil(counts[failed] * np.maximum(first, np.minimum(worst, _MOST_GROWTH)))
            counts[failed] = np.minimum(np.maximum(wanted, counts[failed] + 1), MOST_PROVED_SUBSTEPS)
            self._evenly(trial, batch, failed, counts)
        return trial

    def is_surely_short(self, dt: float, dS: Array, stage: StageCondition) -> bool:
        """Return whether one substep will do, without a look at the cells."""
        if stage.evolves or stage.follows_state or not stage.keeps:
            return False
        largest = float(np.abs(dS).max(initial=0))
        return all(stage.accurate_limits.largest(a * dt, b * largest) <= 1 for a, b in self._trials.program.sizes)

    def _cell_by_cell(self, trial: Trial, whole: Step, members: Array) -> None:
        if len(members):
            is_whole = len(members) == len(whole.batch.dS)
            step = whole if is_whole else self._engine.begin(self._trials.part_of(whole.batch, members))
            out = Register(trial.state if is_whole else self._trials.store.allocate(len(members)))
            passage = self._trials.empty_passage(step.batch)
            means = step.cell_by_cell(out, passage)
            found = replace(self._trials.judge(step, out), substeps=means, is_local=means > 0)
            found.went_through(passage, np.arange(len(members)))
            self._trials.absorb(trial, members, found, np.arange(len(members)))

    def _evenly(self, trial: Trial, batch: Batch, members: Array, counts: Array) -> None:
        """Take some members' step in equal substeps.

        Those that need most come first, so that members with like counts share a vector, and the last vectors end
        first.
        """
        members = members[np.argsort(-counts[members], kind="stable")]
        # Members with other counts have their stages at other times.
        breaks = np.flatnonzero(np.diff(counts[members])) + 1 if self._engine.has_time else 1
        for group in np.split(members, breaks) if len(members) else ():
            self._together(trial, self._trials.part_of(batch, group), group, counts[group])

    def _together(self, trial: Trial, batch: Batch, members: Array, counts: Array) -> None:
        """Take a step for members whose counts of substeps descend, and drop each from the batch when it has ended."""
        trials = self._trials
        states = [batch.state, *trials.spare_states(len(members))]
        last = trials.program.result
        is_steady = self._engine.serves_substeps
        length = batch.span / counts[0]
        passage = trials.empty_passage(batch)
        done = 0
        so_far, in_cells = None, np.zeros(len(counts))
        while len(counts):
            end = counts[-1] if is_steady else done + 1
            step = self._engine.begin(replace(batch, fraction=1 / counts))
            registers = [*map(Register, states)]
            for piece in range(done, end):
                heed_signals(trials.store.unknown.comm)
                trials.run_substep(step, registers, passage, piece, length)
                registers[0], registers[last] = registers[last], registers[0]
            had_failed = step.cfl[0] > 0
            found = trials.judge(step, registers[0])
            step.explain(
                np.flatnonzero((found.cfl[0] > 0) & ~had_failed & (counts >= MANY_SUBSTEPS)), batch.t + done * length
            )
            going = int((counts > end).sum())
            going *= not (found.cfl[1] >= _MOST_GROWTH).all()  # all start again, with counts that are now known
            if is_steady:  # a member's range is judged at its own end, and not whenever another one ends
                found.excess[:going] = np.max(trials.store.unknown.comm.allgather(found.breach[:going]), axis=0)
            everyone = np.arange(len(counts))
            so_far = so_far.followed_by(found, everyone) if so_far else found
            in_cells = in_cells[: len(counts)] + step.cell_substeps
            so_far.substeps[:], so_far.is_local[:] = in_cells if batch.in_rounds else counts, batch.in_rounds
            so_far.went_through(passage, everyone)
            if going < len(counts):
                trials.absorb(trial, members[going : len(counts)], so_far, everyone[going:])
            states = [trials.store.first(each.state, going) for each in registers]
            batch = so_far.next_batch(batch).narrowed(states[0], everyone[:going])
            counts = counts[:going]
            done = end
