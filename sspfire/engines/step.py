"""One step of a stochastic Runge-Kutta method.

A method of radius r is a convex combination of Euler-Maruyama stages EM(k, dt / r, dS / r), all with the same dS. So
whatever convex property one such stage keeps, the whole step keeps. For example, with E(k) = EM(k, dt, dS), SSP33 is

    k = 3/4 q + 1/4 E(E(q)),    q' = 1/3 q + 2/3 E(k).

Each instruction of its program is one E, or none, and the average that follows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..aliases import Array, Numbers
from ..bounds import RANGE_ROUNDING, STAGE_ROUNDING, Keeps, joined_ranges
from ..methods.program import Instruction, Program
from .passage import Passage, StagePassage, Threshold

if TYPE_CHECKING:
    from ..scheme.discretisation import StepData

OUTWARD = np.reshape([-1.0, 1.0], (2, 1, 1))


@dataclass(frozen=True)
class Batch:
    """Some members, and the step that they are to take. Without a dt, they are only to be limited."""

    state: Array
    ranges: Array  # [low or high, variable, member]: the data so far
    parameters: Array  # [constant, member]
    t: float
    dS: Array  # [member, mode]
    dt: float = 0.0
    ends: tuple[float, float] = 0.0, 0.0  # the exact times of the step that the engine enters
    part: tuple[float, float] = 0.0, 1.0  # the share of that step before this one, and in it
    span: float = 0.0  # what the stages' times cover: a little below dt if they must keep clear of a switch in the data
    fraction: Numbers = 1.0  # the share of dt and dS that each member's stages take
    checks_cfl: bool = False  # whether every stage's CFL number is checked
    cfl: Array | None = None  # the CFL numbers that earlier substeps found, as a Step has them
    released: Numbers = 0.0  # [variable, member]: the mass that entering has added to the state
    data: "StepData | None" = None  # what `Engine.enter` has found, if the data differ between the members
    indices: Array | None = None  # its members' positions in those data
    thresholds: tuple[Threshold, ...] = ()  # those for which its substeps are to keep a Passage
    in_rounds: bool = False  # whether each of its substeps is a round, in which the cells take substeps of their own
    is_rough: bool = False  # whether its state is as the user or a release has put it, which no step has smoothed yet

    def narrowed(self, state: Array, members: Array) -> "Batch":
        """Return the batch of some of its members, which `state` holds."""
        columns = {"ranges": self.ranges, "parameters": self.parameters, "cfl": self.cfl, "indices": self.indices}
        columns = {name: None if each is None else each[..., members] for name, each in columns.items()}
        return replace(self, state=state, dS=self.dS[members], **columns)  # type: ignore[arg-type]

    def piece(self, start: float, share: float, ends: tuple[float, float]) -> "Batch":
        """Return the batch for a share of the step, which begins once the share `start` has passed.

        The noise takes a straight path through the step.
        """
        t = self.t + start * self.span
        return replace(self, dS=share * self.dS, t=t, dt=share * self.dt, span=share * self.span, ends=ends)


@dataclass(slots=True)
class Register:
    """A stage value, and the mass that it has gained on this rank since the step began."""

    state: Array
    budget: Numbers = 0.0  # [row of a Budget, variable, member], unless mass is conserved
    crossed: Numbers = 0.0  # [section, variable, member], in the result of a substep


class StepBounds:
    """What the stages must keep, and what they find of it. Intervals are [low or high, variable, member]."""

    def __init__(self, ranges: Array, keeps: Sequence[Keeps], is_local: bool = False, slack: Numbers = np.inf) -> None:
        """Start from the members' ranges.

        `slack` is 0 for a variable that obeys a maximum principle, and otherwise infinite.
        """
        self.ranges = ranges.copy()  # the data so far, inflow included
        self.keeps = keeps
        self.is_local = is_local  # whether stages are to check their local maximum principle
        self.invariant = np.full(ranges.shape, np.inf * OUTWARD)  # the interval that sources keep
        self.has_source = np.zeros((ranges.shape[1], 1), dtype=bool)  # [variable, 1]
        self.breach = np.zeros(ranges.shape[2])  # the worst of the local maximum principle on this rank
        self.breach_dof = np.zeros(ranges.shape[2], dtype=int)
        self.unproved = np.zeros(ranges.shape[1:])  # on this rank, the largest change whose exact share was above 1
        self._growth = np.full(ranges.shape, slack)  # how far each end of the range can move outward in this step
        self._largest_change = slack

    def take_in(self, keeps: Sequence[Keeps], on_boundary: Array) -> None:
        """Take in what a stage's flow keeps, and the range of the values on its boundary."""
        self.keeps = [*map(min, self.keeps, keeps)]
        self.ranges = joined_ranges(self.ranges, on_boundary)

    def take_in_changes(self, by_divergence: Array, by_sources: Array) -> None:
        """Take in how far the divergence and the sources can move the ranges.

        Both arguments are [least or greatest, sample, variable, member], and hold what one plain step would add to
        uniform `samples`.
        """
        changes = by_divergence + by_sources
        relative = np.abs(changes).max(axis=(0, 1)) / np.maximum(self.scale, np.finfo(float).tiny)
        compounding = 2 * np.exp(np.minimum(relative, 100))
        self._growth = np.fmax(self._growth, compounding * [-changes[0, 0], changes[1, -1]])
        self._largest_change = np.fmax(self._largest_change, compounding * np.abs(by_divergence).max(axis=(0, 1)))

    def take_in_invariants(self, narrowest: Mapping[int, Callable[[Array], Array]]) -> None:
        """Take in the intervals that the sources keep, from functions that give the narrowest for a range.

        A stage must keep an interval that holds all that the earlier ones may have made.
        """
        # Each by itself, since an infinite end hides the scale by which rounding at the other is judged.
        earlier, self.invariant = self.invariant, self.invariant.copy()
        for v, interval in narrowest.items():
            found = interval(self.ranges[:, v])
            self.invariant[:, v] = joined_ranges(found, interval(earlier[:, v])) if self.has_source[v, 0] else found
            self.has_source[v] = True

    @property
    def keeps_ranges(self) -> bool:
        return min(self.keeps) == Keeps.RANGE

    @property
    def samples(self) -> Array:
        """The ends of each range and one value between them, as [sample, variable, member]."""
        low, high = self.ranges
        return np.array([low, low + 0.382 * (high - low), high])

    @property
    def scale(self) -> Array:
        return np.abs(self.ranges).max(axis=0)

    @property
    def stage_tolerance(self) -> Array:
        return STAGE_ROUNDING * self.scale + self._largest_change

    @property
    def reachable(self) -> Array:
        """The intervals in which the exact solution stays in this step.

        They tend to the ranges as the divergence vanishes.
        """
        return self.ranges if self.keeps_ranges else np.clip(self._widened(self._growth), *self.invariant)

    @property
    def allowed(self) -> Array:
        """The intervals that a step's result must keep.

        They are wider than `reachable`, since the divergence acts again on traces that are limited to that.
        """
        return self.unless_sourced(self._widened(2 * self._growth)) if self.is_local else self.proved

    @property
    def proved(self) -> Array:
        """The intervals that the stages so far keep if they are short enough."""
        return self.unless_sourced(self._widened(np.inf))

    @property
    def stays_non_negative(self) -> Array:
        """Whether each variable of each member is proved to, apart from rounding."""
        return self.proved[0] >= -RANGE_ROUNDING * self.scale

    @property
    def checked(self) -> Array:
        """The intervals within which the sources are read, and against which their exact shares are measured."""
        return self.proved if self.is_local else np.full(self.ranges.shape, np.inf * OUTWARD)

    def unless_sourced(self, intervals: Array) -> Array:
        """Return the intervals, with the invariant one in place of that of each variable that has a source."""
        return intervals if self.keeps_ranges else np.where(self.has_source, self.invariant, intervals)

    def _widened(self, growth: Numbers) -> Array:
        if self.keeps_ranges:
            return self.ranges
        keeps = np.reshape(self.keeps, (-1, 1))
        low, high = np.where(keeps == Keeps.RANGE, self.ranges, self.ranges + growth * OUTWARD)
        is_positive = (keeps == Keeps.POSITIVITY) & (self.ranges[0] >= -RANGE_ROUNDING * self.scale)
        return np.array([np.where(is_positive, np.maximum(low, 0), low), high])


class Step:
    """Runs a method's stages on a batch. An engine in NumPy need only give `euler`."""

    watcher: StagePassage | None = None  # If there is one, it is shown the input of each stage.

    def __init__(self, program: Program, batch: Batch, bounds: StepBounds) -> None:
        self.program = program
        self.batch = batch
        self.bounds = bounds
        # Over the stages that have been checked: the first CFL number above 1, and the greatest.
        self.cfl = np.zeros((2, len(batch.dS))) if batch.cfl is None else batch.cfl.copy()
        self.limited = np.zeros(len(batch.dS))  # how many fluxes its stages have limited on this rank
        self.cell_substeps = np.zeros(len(batch.dS))  # the mean over the cells, in all its rounds

    def run(self, registers: list[Register], t: float, length: float, substep: int = 0) -> None:
        """Take one substep from q in the first register, which stays as it is.

        `length` is the time that passes in it.
        """
        for stage in self.program.instructions:
            if self.watcher and stage.euler:
                weight = self.program.influences()[stage.number] * stage.euler.drift
                self.watcher.take_stage(registers[stage.input].state, stage.euler.time, weight)
            gained = self.run_stage(stage, registers, t + (stage.euler.time if stage.euler else 0) * length)
            budget = registers[stage.input].budget + gained
            registers[stage.target].budget = budget + sum(w * (registers[k].budget - budget) for w, k, _ in stage.terms)
            if stage.completes is not None:
                self.limit(registers[stage.target].state, t + stage.completes * length)

    def repeat(self, states: list[Array], dS: Array) -> Numbers:
        """Take a whole step again with other increments and in other states, and return its budget."""
        raise NotImplementedError

    def run_stage(self, stage: Instruction, registers: list[Register], t: float) -> Numbers:
        """Fill the stage's target, which may be one of its terms. Returns what the EM stage adds to the budget."""
        x = registers[stage.input].state
        if stage.euler:
            x = self.euler(x, stage.euler.drift * self.batch.dt, stage.euler.noise, t)
        registers[stage.target].state[...] = x + sum(w * (registers[k].state - x) for w, k, _ in stage.terms)
        return 0.0

    def euler(self, state: Array, dt: float, noise: float, t: float) -> Array:
        """Return the Euler-Maruyama stage EM(state, dt, noise * dS), with the data at the time t."""
        raise NotImplementedError

    def limit(self, state: Array, t: float) -> None:
        """Finish a stage value, in place."""

    def admit(self, state: Array) -> None:
        """Finish members that the user or a filter has set, in place."""
        self.limit(state, self.batch.t)

    def explain(self, members: Array, t: float, pieces: Numbers = 1) -> None:
        """Raise an error if the equation is why some members fail this step, or would fail it in so many pieces."""

    def explain_overflow(self, members: Array) -> None:
        """Raise if those members have stopped being finite because the equation has no value where they start."""

    def first_cfl(self) -> Array:
        """Return for each member the greatest CFL number of the method's stages, in the flow at the step's start."""
        raise NotImplementedError

    def cell_by_cell(self, out: Register, passage: Passage) -> Array:
        """Take the whole step in SSP22 substeps as short as each cell needs, and extend `passage` with them.

        Returns each member's mean number of substeps.
        """
        raise NotImplementedError
