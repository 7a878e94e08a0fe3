"""Try a step for some members, and measure how far it leaves their bounds."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ...aliases import Array, Numbers
from ...bounds import RANGE_ROUNDING
from ...engines.engine import Engine, Step
from ...engines.watch import Watch
from ...methods.method import Recipe
from ...parallel import gather
from ..members import measure_everywhere, reached
from ..stages import run_stages

_AFTER_AN_EXACT_SHARE = 4  # times as many substeps


@dataclass(frozen=True)
class Batch:
    """Some members, and the step that they are to take."""

    state: Array
    ranges: Array
    dS: Array
    parameters: Array
    t: float
    dt: float
    span: float  # of the stages' times. It is a little below dt where they must keep clear of a switch in the data.
    shares: Array  # those of earlier substeps, as a watch has them
    checks_shares: bool = False  # whether every stage is to check its Courant conditions

    def narrowed(self, state: Array, members: Array) -> "Batch":
        """For some of its members, which `state` holds."""
        columns = {name: getattr(self, name)[:, members] for name in ("ranges", "parameters", "shares")}
        return replace(self, state=state, dS=self.dS[members], **columns)

    def after(self, trial: "Trial") -> "Batch":
        return replace(self, state=trial.state, ranges=trial.ranges, shares=trial.shares)

    def piece(self, start: float, end: float) -> "Batch":
        """Between two shares of the step, along the straight path of the noise."""
        share = end - start
        return replace(
            self, dS=share * self.dS, t=self.t + start * self.span, dt=share * self.dt, span=share * self.span
        )


@dataclass
class Trial:
    """Some members after a step. All but the state have the member as their last axis."""

    state: Array
    ranges: Array
    measures: Array
    allowed: Array
    proved: Array  # the interval that short enough stages keep
    excess: Array  # how far each left its bounds: 0 if it did not, inf if it is not finite
    breach: Array  # of the local maximum principle on this rank, and the degree of freedom
    shares: Array  # as the watch has them
    budget: Array  # the mass gained through the boundary, and from sources
    substeps: Array  # the mean over cells, and 1 if they went cell by cell
    is_retried: Array


class Trials:
    def __init__(self, engine: Engine, recipe: Recipe, bounds: list[tuple[float, float]]) -> None:
        self.store, self.engine, self.program = engine.store, engine, recipe.program
        self.bounds, parts = bounds[0] if len(bounds) == 1 else (-np.inf, np.inf), self.store.unknown.parts
        if len(bounds) not in (1, len(parts)):
            raise ValueError(f"bounds has {len(bounds)} entries, but q has {len(parts)} parts. Give one for each part.")
        self.by_part = list(zip(parts, bounds, strict=True)) if len(bounds) > 1 else []
        self._locally = recipe.is_convex and engine.is_limited
        self._finite_bound = max((abs(bound) for bound in self.bounds if np.isfinite(bound)), default=0.0)

    def check_data(self, dofs: Array) -> None:
        for part, bounds in self.by_part or [(slice(None), self.bounds)]:
            low, high = self._extremes(dofs[part])
            if _outside(low, high, bounds) > 0:
                raise ValueError(
                    f"The initial data span [{low:.17g}, {high:.17g}], which is outside bounds={bounds}. "
                    "Change the data or the bounds."
                )

    def registers(self, members: int) -> list[Array]:
        return [self.store.allocate(members) for _ in range(self.program.registers - 1)]

    def part_of(self, batch: Batch, members: Array) -> Batch:
        return batch.narrowed(self.store.take(batch.state, members), members)

    def begin(self, batch: Batch, fraction: Numbers = 1.0) -> Step:
        watch = Watch(batch.ranges, self.engine.keeps, self._locally, batch.parameters, batch.dt)
        watch.fraction, watch.checks_shares, watch.shares = fraction, batch.checks_shares, batch.shares.copy()
        return self.engine.begin(batch.dS, watch)

    def whole(self, batch: Batch, spare: list[Array], step: Step | None = None) -> Trial:
        step = step or self.begin(batch)
        return self.judge(step, run_stages(self.program, step, [batch.state, *spare], batch.t, batch.dt, batch.span))

    def judge(self, step: Step, state: Array) -> Trial:
        store, watch, count = self.store, step.watch, len(step.dS)
        gained = step.budget(state)
        budget = np.zeros((2, count)) if gained is None else gather(store.unknown.comm, gained).sum(axis=0)
        measures, allowed = measure_everywhere(store, state, count), watch.allowed
        if self.bounds != (-np.inf, np.inf):
            allowed = np.array([np.maximum(allowed[0], self.bounds[0]), np.minimum(allowed[1], self.bounds[1])])
        excess = np.maximum(allowed[0] - measures[0], measures[1] - allowed[1])
        if np.count_nonzero(np.maximum(excess, 0, out=excess)):
            scale = watch.scale if watch.kept is None else np.fmax(watch.scale, np.abs(measures[:2]).max(axis=0))
            excess[excess <= RANGE_ROUNDING * np.maximum(scale, self._finite_bound)] = 0
        for part, bounds in self.by_part:
            excess = np.maximum(excess, _outside(*self._extremes(state[part]), bounds))
        for on_rank in gather(store.unknown.comm, watch.excess):
            np.maximum(excess, on_rank, out=excess)
        if np.count_nonzero(is_lost := ~np.isfinite(measures)):
            excess[is_lost.any(axis=0)] = np.inf
        if self.engine.is_sampled:  # an exact share says that a stage was too long, but not by how much
            is_long = gather(store.unknown.comm, watch.exact_share).max(axis=0) > 1
            watch.shares[:, is_long & (watch.shares[0] == 0)] = _AFTER_AN_EXACT_SHARE
        ranges = watch.ranges if watch.keeps == "range" else reached(store, state, watch.ranges, measures)
        found = excess, np.array([watch.excess, watch.dof]), watch.shares, budget
        substeps = np.zeros((2, count))
        substeps[0] = 1
        return Trial(
            state, ranges, measures, allowed.copy(), watch.proved.copy(), *found, substeps, np.zeros(count, dtype=bool)
        )

    def blank(self, state: Array, count: int) -> Trial:
        """To be filled by `absorb`."""
        pairs = {
            name: np.zeros((2, count))
            for name in ("ranges", "allowed", "proved", "breach", "shares", "budget", "substeps")
        }
        return Trial(
            state, measures=np.zeros((3, count)), excess=np.zeros(count), is_retried=np.zeros(count, bool), **pairs
        )

    def absorb(self, trial: Trial, members: Array, other: Trial, positions: Array) -> None:
        """Those `members` of a trial become the ones at `positions` in another."""
        if other.state is not trial.state:
            self.store.put(trial.state, members, self.store.take(other.state, positions))
        for field in fields(Trial)[1:]:
            getattr(trial, field.name)[..., members] = getattr(other, field.name)[..., positions]

    def _extremes(self, values: Array) -> tuple[Array, Array]:
        """Over the first axis, and over the ranks."""
        mine = [values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)]
        ranks = gather(self.store.unknown.comm, mine)
        return ranks[:, 0].min(axis=0), ranks[:, 1].max(axis=0)


def joined(earlier: Trial, later: Trial, positions: Array) -> Trial:
    """Two substeps in a row, the `later` for the members at `positions` in the earlier."""
    proved, has_failed = earlier.proved[:, positions], earlier.excess[positions] > 0
    return replace(
        later,
        proved=np.array([np.minimum(proved[0], later.proved[0]), np.maximum(proved[1], later.proved[1])]),
        excess=np.maximum(earlier.excess[positions], later.excess),
        breach=np.where(has_failed, earlier.breach[:, positions], later.breach),
        shares=np.where(
            earlier.shares[0, positions] > 0, np.maximum(earlier.shares[:, positions], later.shares), later.shares
        ),
        budget=earlier.budget[:, positions] + later.budget,
    )


def _outside(low: Array, high: Array, bounds: tuple[float, float]) -> Array:
    """How far a span passes the bounds, or 0 if rounding explains it."""
    excess = np.maximum(bounds[0] - low, high - bounds[1])
    scale = np.maximum(
        np.maximum(np.abs(low), np.abs(high)), max((abs(b) for b in bounds if np.isfinite(b)), default=0)
    )
    return np.where(excess > RANGE_ROUNDING * scale, excess, 0)
