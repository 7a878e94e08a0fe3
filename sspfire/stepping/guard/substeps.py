"""Divide each member's step as finely as the proof needs, for the increments that it drew."""

from dataclasses import replace

import numpy as np

from ...aliases import Array
from ...bounds import MOST_PROVED_SUBSTEPS, StageCondition, TooManySubsteps
from ..stages import run_stages
from .trial import Batch, Trial, Trials, joined

_MOST_GROWTH = 4  # of a count that failed, on the word of stages that came after the failure


class Substeps:
    def __init__(self, trials: Trials, choice: str) -> None:
        self._trials, self._choice = trials, choice
        stages = [each.euler for each in trials.program.instructions if each.euler]
        self._sizes = sorted({(each.drift, each.noise) for each in stages}, reverse=True)

    def why_not_local(self, stage: StageCondition) -> str | None:
        return self._trials.engine.why_not_local or ("the speeds change with q" if stage.evolves else None)

    def step(self, batch: Batch, spare: list[Array], stage: StageCondition) -> Trial:
        trials, count = self._trials, len(batch.dS)
        batch, step, counts = replace(batch, checks_shares=stage.evolves), None, np.ones(count, dtype=int)
        if stage.evolves or not self._is_surely_short(batch, stage):
            step = trials.begin(batch)
            shares = [step.shares(batch.state, drift * batch.dt, noise, batch.t) for drift, noise in self._sizes]
            counts = np.fmax(np.ceil(np.max(shares, axis=0)), 1).astype(int)
        if counts.max() == 1:
            trial = trials.whole(batch, spare, step)
        else:
            trial = trials.blank(spare[trials.program.result - 1], count)
            is_local = (counts > 1) & (self._choice == "local" and not self.why_not_local(stage))
            self._cell_by_cell(trial, batch, np.flatnonzero(is_local))
            self._evenly(trial, batch, np.flatnonzero(~is_local), counts)
        while len(failed := np.flatnonzero(trial.shares[0])):  # the flow has sped up within the step
            if counts[failed].max() >= MOST_PROVED_SUBSTEPS:
                raise TooManySubsteps(
                    f"At t = {batch.t:g}, {MOST_PROVED_SUBSTEPS} substeps of a step of {batch.dt:g} are not enough. "
                    "The flux or the source is stiff at some value of q: smooth it there, or shorten dt."
                )
            first, worst = trial.shares[:, failed]
            wanted = np.ceil(counts[failed] * np.maximum(first, np.minimum(worst, _MOST_GROWTH)))
            counts[failed] = np.minimum(np.maximum(wanted, counts[failed] + 1), MOST_PROVED_SUBSTEPS)
            self._evenly(trial, batch, failed, counts)
        return trial

    def _is_surely_short(self, batch: Batch, stage: StageCondition) -> bool:
        largest = float(np.abs(batch.dS).max(initial=0))
        shares = (stage.accurate_limits.largest(drift * batch.dt, noise * largest) for drift, noise in self._sizes)
        return stage.keeps and all(share <= 1 for share in shares)

    def _cell_by_cell(self, trial: Trial, batch: Batch, members: Array) -> None:
        trials = self._trials
        if len(members):
            part = batch if len(members) == len(batch.dS) else trials.part_of(batch, members)
            step, out = trials.begin(part), trial.state if part is batch else trials.store.allocate(len(members))
            means = step.cell_by_cell(out, part.state, part.t)
            found = replace(trials.judge(step, out), substeps=np.array([means, np.ones(len(means))]))
            trials.absorb(trial, members, found, np.arange(len(members)))

    def _evenly(self, trial: Trial, batch: Batch, members: Array, counts: Array) -> None:
        """Those that need most come first, so that like shares a vector with like, and the last vectors end first."""
        members = members[np.argsort(-counts[members], kind="stable")]
        # Members with other counts have their stages at other times.
        breaks = np.flatnonzero(np.diff(counts[members])) + 1 if self._trials.engine.has_time else 1
        for group in np.split(members, breaks) if len(members) else ():
            self._together(trial, self._trials.part_of(batch, group), group, counts[group])

    def _together(self, trial: Trial, batch: Batch, members: Array, counts: Array) -> None:
        trials, store, engine = self._trials, self._trials.store, self._trials.engine
        registers, last = [batch.state, *trials.registers(len(members))], trials.program.result
        is_steady = engine.keeps == "range" and not engine.has_time  # so one watch serves many substeps
        done, so_far, length = 0, None, batch.span / counts[0]
        while len(counts):
            end, everyone = counts[-1] if is_steady else done + 1, np.arange(len(counts))
            step = trials.begin(batch, 1 / counts)
            for piece in range(done, end):
                run_stages(trials.program, step, registers, batch.t + piece * length, batch.dt, length)
                registers[0], registers[last] = registers[last], registers[0]
            found, going = trials.judge(step, registers[0]), int((counts > end).sum())
            going *= not (found.shares[1] >= _MOST_GROWTH).all()  # all start again, with counts that are now known
            if is_steady:  # a member's range is judged at its own end, and not whenever another one ends
                found.excess[:going] = np.max(store.unknown.comm.allgather(found.breach[0, :going]), axis=0)
            so_far = joined(so_far, found, everyone) if so_far else found
            so_far.substeps[0] = counts
            if going < len(counts):
                trials.absorb(trial, members[going : len(counts)], so_far, everyone[going:])
            registers, counts, done = [store.first(each, going) for each in registers], counts[:going], end
            batch = batch.after(so_far).narrowed(registers[0], everyone[:going])
