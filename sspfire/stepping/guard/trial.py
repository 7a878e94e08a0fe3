"""Try a step for some members, and measure how far it leaves their bounds."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ...aliases import Array, Numbers
from ...bounds import RANGE_ROUNDING, STAGE_ROUNDING, Interval, Keeps, by_variable, joined_ranges
from ...engines.engine import Engine
from ...engines.passage import Passage, SparePassage, StagePassage
from ...engines.step import Batch, Register, Step
from ...methods.program import Program
from ...parallel import extent, gather, refuse
from ...scheme.budget import Budget

_AFTER_AN_EXACT_SHARE = 4  # times as many substeps


@dataclass
class Trial:
    """Some members after a step. All but the two states have the member as their last axis."""

    state: Array
    origin: Array  # the state from which they set out, with what was released then
    ranges: Array  # as a Batch has them
    measures: Array  # as a Store gives them
    allowed: Array  # as StepBounds has this and the next three
    proved: Array
    breach: Array
    breach_dof: Array
    cfl: Array  # as a Step has it
    budget: Array  # as a Register has it, over all ranks, with a further row for what has crossed each section
    excess: Array  # how far each left its bounds: 0 if it did not, inf if it is not finite
    limited: Array  # how many fluxes were limited, over all stages and ranks
    substeps: Array  # the mean over cells
    is_local: Array  # whether they went cell by cell
    is_retried: Array
    passage: Array  # of objects: the Passage that holds each member's substeps, or None if it took the step whole
    place: Array  # of the member in that Passage

    def went_through(self, passage: Passage, places: Array) -> None:
        """Note that one Passage holds all members' substeps, at those places."""
        self.passage[:], self.place[:] = passage, places

    def add_to(self, passage: Passage, parameters: Array, start: float, end: float) -> None:
        """Extend the same members' passage with this step, which ran between those times."""
        if not passage.exposed:
            return
        for source in dict.fromkeys(self.passage.tolist()):
            takes_part = self.passage == source
            if source is None:
                passage.extend(self.origin, self.state, parameters, start, (end - start) * takes_part)
            else:
                passage.append(source, np.where(takes_part, self.place, -1))

    def next_batch(self, batch: Batch) -> Batch:
        return replace(batch, state=self.state, ranges=self.ranges, cfl=self.cfl)

    def followed_by(self, later: "Trial", positions: Array) -> "Trial":
        """Return the trial of two substeps in a row.

        The `later` one is that of the members at `positions` in this one.
        """
        has_failed = self.excess[positions] > 0
        cfl = self.cfl[:, positions]
        return replace(
            later,
            proved=joined_ranges(self.proved[..., positions], later.proved),
            excess=np.maximum(self.excess[positions], later.excess),
            breach=np.where(has_failed, self.breach[positions], later.breach),
            breach_dof=np.where(has_failed, self.breach_dof[positions], later.breach_dof),
            cfl=np.where(cfl[0] > 0, np.maximum(cfl, later.cfl), later.cfl),
            budget=self.budget[..., positions] + later.budget,
            limited=self.limited[positions] + later.limited,
        )


class Trials:
    """Runs steps on trial, and judges them against the equation's admissible set and the user's bounds."""

    def __init__(self, engine: Engine, program: Program, bounds: list[Interval]) -> None:
        self.engine = engine
        self.store = store = engine.store
        self.program = program
        self.spare_passage = SparePassage(store)
        self._no_passage = Passage(store)
        self.bounds = by_variable(bounds, store.part_of)
        self._low, self._high = np.transpose(self.bounds)[..., None]
        self._size = _largest_finite(self._low, self._high)

    def check_data(self, dofs: Array) -> None:
        comm = self.store.unknown.comm
        finite = np.isfinite(dofs).all()
        refuse(comm, None if finite else "The initial data hold NaN or infinity. Give q finite values everywhere.")
        for part, bounds in zip(self.store.dofs_of, self.bounds, strict=True):
            low, high = extent(comm, dofs[part])
            if _outside(low, high, bounds) > 0:
                raise ValueError(
                    f"The initial data span [{low:.17g}, {high:.17g}], which is outside bounds={bounds}. "
                    "Change the data or the bounds."
                )

    def spare_states(self, members: int) -> list[Array]:
        return [self.store.allocate(members) for _ in range(self.program.registers - 1)]

    def part_of(self, batch: Batch, members: Array) -> Batch:
        return batch.narrowed(self.store.take(batch.state, members), members)

    def attempt(self, step: Step, spare: list[Array]) -> Trial:
        """Take the whole step at once."""
        batch = step.batch
        registers = [*map(Register, [batch.state, *spare])]
        if not (batch.thresholds and batch.is_rough):  # its two ends will do, and those are known afterwards
            step.run(registers, batch.t, batch.span)
            return self.judge(step, registers[self.program.result])
        passage = self.empty_passage(batch)
        self.run_substep(step, registers, passage, 0, batch.span)
        trial = self.judge(step, registers[self.program.result])
        trial.went_through(passage, np.arange(len(batch.dS)))
        return trial

    def empty_passage(self, batch: Batch) -> Passage:
        """Return a passage for the batch's substeps to extend."""
        return self.spare_passage.empty(len(batch.dS), batch.thresholds) if batch.thresholds else self._no_passage

    def run_substep(self, step: Step, registers: list[Register], passage: Passage, number: int, span: float) -> None:
        """Run the substep with that number, whose stages' times cover `span`, and extend the passage with it."""
        batch = step.batch
        if not batch.thresholds:
            step.run(registers, batch.t + number * span, span, number)
            return
        origin, result = registers[0].state, registers[self.program.result].state
        parameters, lengths = batch.parameters, batch.dt * batch.fraction
        if not (batch.is_rough and number == 0):
            step.run(registers, batch.t + number * span, span, number)
            passage.extend(origin, result, parameters, batch.t + number * lengths, lengths)
            return
        step.watcher = watcher = StagePassage(self.store, passage, origin, parameters, batch.t, lengths)
        step.run(registers, batch.t, span)
        step.watcher = None
        watcher.finish(result)

    def judge(self, step: Step, result: Register) -> Trial:
        """Measure how far a step's result leaves its bounds.

        The mass is right only at the end of the step that the engine has entered.
        """
        bounds = step.bounds
        comm = self.store.unknown.comm
        count = len(step.batch.dS)
        measures = self.store.measure(result.state, count, step.batch.ends[1])
        low, high = bounds.allowed
        allowed = np.array([np.maximum(low, self._low), np.minimum(high, self._high)])
        beyond = np.maximum(allowed[0] - measures[0], measures[1] - allowed[1])
        if np.count_nonzero(np.maximum(beyond, 0, out=beyond)):
            scale = np.fmax(bounds.scale, np.where(bounds.has_source, np.abs(measures[:2]).max(axis=0), 0))
            beyond[beyond <= RANGE_ROUNDING * np.maximum(scale, self._size)] = 0
        excess = np.maximum.reduce([*beyond, *gather(comm, bounds.breach)])
        if np.count_nonzero(is_lost := ~np.isfinite(measures)):
            excess[is_lost.any(axis=(0, 1))] = np.inf
        if self.engine.is_sampled:  # an exact share says that a stage was too long, but not by how much
            # Rounding is judged here, since a source may have raised the values from nothing within the step.
            grown = np.where(bounds.has_source & np.isfinite(measures[1]), np.abs(measures[:2]).max(axis=0), 0)
            is_long = (gather(comm, bounds.unproved).max(axis=0) > STAGE_ROUNDING * grown).any(axis=0)
            step.cfl[:, is_long & (step.cfl[0] == 0)] = _AFTER_AN_EXACT_SHARE
        ranges = bounds.ranges
        if not bounds.keeps_ranges:
            is_range = np.equal(bounds.keeps, Keeps.RANGE)[:, None]
            ranges = np.where(is_range, ranges, self.store.reached(result.state, ranges, measures))
        is_open = isinstance(result.budget, np.ndarray)
        budget = gather(comm, result.budget).sum(axis=0) if is_open else np.zeros((len(Budget), *ranges.shape[1:]))
        if sections := self.engine.sections:
            crossed = np.broadcast_to(result.crossed, (sections, *budget.shape[1:]))
            budget = np.concatenate([budget, gather(comm, crossed).sum(axis=0)])
        limited = gather(comm, step.limited).sum(axis=0) if self.store.constraints else step.limited
        found = bounds.proved.copy(), bounds.breach.copy(), bounds.breach_dof.copy(), step.cfl, budget, excess, limited
        return Trial(result.state, step.batch.state, ranges, measures, allowed, *found, *_undivided(count))

    def blank(self, state: Array, batch: Batch) -> Trial:
        """Return a trial of the batch's members, with its result in `state`, for `absorb` to fill."""
        count, variables = len(batch.dS), len(self.bounds)
        pair = 2, variables
        shapes = pair, (4, variables), pair, pair, (), (), (2,), (len(Budget) + self.engine.sections, variables), (), ()
        zeros = [np.zeros((*shape, count)) for shape in shapes]
        return Trial(state, batch.state, *[*zeros, *_undivided(count)])

    def absorb(self, trial: Trial, members: Array, other: Trial, positions: Array) -> None:
        """Replace some `members` of a trial by the ones at `positions` in another."""
        if other.state is not trial.state:
            self.store.put(trial.state, members, self.store.take(other.state, positions))
        for field in fields(Trial)[2:]:
            getattr(trial, field.name)[..., members] = getattr(other, field.name)[..., positions]


def _undivided(count: int) -> tuple[Array, Array, Array, Array, Array]:
    """Return a Trial's fields from `substeps` on, for members that took their step whole."""
    is_local, is_retried = np.zeros((2, count), bool)
    return np.ones(count), is_local, is_retried, np.empty(count, dtype=object), np.zeros(count, dtype=int)


def _largest_finite(low: Numbers, high: Numbers) -> Array:
    return np.nan_to_num(np.abs([low, high]), posinf=0).max(axis=0)


def _outside(low: Array, high: Array, bounds: Interval) -> Array:
    """Return how far a span passes the bounds, or 0 if rounding explains it."""
    excess = np.maximum(bounds[0] - low, high - bounds[1])
    scale = np.maximum(np.abs([low, high]).max(axis=0), _largest_finite(*bounds))
    return np.where(excess > RANGE_ROUNDING * scale, excess, 0)
