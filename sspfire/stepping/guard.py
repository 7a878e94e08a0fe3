"""Take one step of every member, check it, and redo in substeps those that left their bounds."""

from dataclasses import dataclass

import numpy as np

from ..aliases import Array
from ..bounds import RANGE_ROUNDING
from ..engines.engine import Engine
from ..engines.watch import Watch
from ..methods.method import Recipe
from ..parallel import gather
from .members import Members, measure_everywhere, reached
from .stages import run_stages

MOST_SUBSTEPS = 4096


class BoundsError(RuntimeError):
    """A member left its bounds or stopped being finite. The stepper keeps the state before that step."""


@dataclass
class Trial:
    """Some members after a step. `excess` is how far each left its bounds: 0 if it did not, inf if not finite."""

    state: Array
    ranges: Array
    measures: Array
    allowed: Array
    excess: Array
    watch: Watch
    budget: Array  # [through the boundary or from sources, member]: the mass gained
    retries: int = 0


class Guard:
    def __init__(
        self, members: Members, engine: Engine, recipe: Recipe, bounds: list[tuple[float, float]], policy: str
    ) -> None:
        """`policy` is an on_violation, or "notice": record, but stop at values that are not finite."""
        self.members, self.store, self.engine, self.program = members, members.store, engine, recipe.program
        self.bounds, self.policy = bounds[0] if len(bounds) == 1 else (-np.inf, np.inf), policy
        parts = self.store.unknown.parts
        if len(bounds) not in (1, len(parts)):
            raise ValueError(f"bounds has {len(bounds)} entries, but q has {len(parts)} parts. Give one for each part.")
        self._by_part = list(zip(parts, bounds, strict=True)) if len(bounds) > 1 else []
        self._locally = recipe.is_convex and self.engine.is_limited
        self._finite_bound = max((abs(bound) for bound in self.bounds if np.isfinite(bound)), default=0.0)
        self._spare = self._registers(members.count)

    def check_data(self, dofs: Array) -> None:
        for part, bounds in self._by_part or [(slice(None), self.bounds)]:
            low, high = self._extremes(dofs[part])
            if _outside(low, high, bounds) > 0:
                raise ValueError(
                    f"The initial data span [{low:.17g}, {high:.17g}], which is outside bounds={bounds}. "
                    "Change the data or the bounds."
                )

    def step(self, dS: Array, parameters: Array, t: float, dt: float) -> Trial:
        """The members after the step. They stay as they are until `commit`."""
        members = self.members
        with np.errstate(all="ignore"):
            trial = self._try(members.state, self._spare, members.ranges, dS, parameters, t, dt)
            failed = np.flatnonzero(trial.excess)
            if not len(failed) or self.policy == "record":
                return trial
            if self.policy == "substep":
                self._retry(trial, failed, dS, parameters, t, dt)
            elif self.policy == "raise":
                raise self._error(trial, failed[0], failed[0], t, dt, "Shorten dt, or use on_violation='substep'.")
            elif np.isinf(trial.excess).any():
                worst = int(trial.excess.argmax())
                raise self._error(trial, worst, worst, t, dt, "Shorten dt, and check the equation's data.")
        return trial

    def commit(self, trial: Trial) -> None:
        members = self.members
        self._spare[self.program.instructions[-1].target - 1] = members.state
        members.state, members.ranges, members.measures = trial.state, trial.ranges, trial.measures
        members.budget = members.budget + trial.budget

    def _registers(self, members: int) -> list[Array]:
        return [self.store.allocate(members) for _ in range(self.program.registers - 1)]

    def _try(
        self, state: Array, spare: list[Array], ranges: Array, dS: Array, parameters: Array, t: float, dt: float
    ) -> Trial:
        engine, store = self.engine, self.store
        watch = Watch(ranges, engine.keeps, self._locally, parameters, dt)
        step = engine.begin(dS, watch)
        state = run_stages(self.program, step, [state, *spare], t, dt)
        gained = step.budget(state)
        budget = np.zeros((2, len(dS))) if gained is None else gather(store.unknown.comm, gained).sum(axis=0)
        measures = measure_everywhere(store, state, len(dS))
        allowed = watch.allowed
        allowed = np.array([np.maximum(allowed[0], self.bounds[0]), np.minimum(allowed[1], self.bounds[1])])
        excess = np.maximum(allowed[0] - measures[0], measures[1] - allowed[1])
        scale = watch.scale if watch.kept is None else np.fmax(watch.scale, np.abs(measures[:2]).max(axis=0))
        excess[excess <= RANGE_ROUNDING * np.maximum(scale, self._finite_bound)] = 0
        for part, bounds in self._by_part:
            excess = np.maximum(excess, _outside(*self._extremes(state[part]), bounds))
        excess = np.maximum(excess, gather(store.unknown.comm, watch.excess).max(axis=0))
        excess[~np.isfinite(measures).all(axis=0)] = np.inf
        ranges = watch.ranges if watch.keeps == "range" else reached(store, state, watch.ranges, measures)
        return Trial(state, ranges, measures, allowed, excess, watch, budget)

    def _extremes(self, values: Array) -> tuple[Array, Array]:
        """Over the first axis, and over the ranks."""
        ranks = gather(
            self.store.unknown.comm, [values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)]
        )
        return ranks[:, 0].min(axis=0), ranks[:, 1].max(axis=0)

    def _retry(self, trial: Trial, failed: Array, dS: Array, parameters: Array, t: float, dt: float) -> None:
        """Redo the failed members as 2, 4, 8, ... equal substeps along the same increment."""
        store, pieces = self.store, 1
        unbounded = failed[np.isinf(trial.allowed[:, failed]).all(axis=0) & np.isinf(trial.excess[failed])]
        if len(unbounded) and not self._by_part and trial.watch.kept is None:
            raise self._error(trial, unbounded[0], unbounded[0], t, dt, "Shorten dt, and check the equation's data.")
        trial.retries = len(failed)
        while len(failed):
            pieces *= 2
            going = failed
            state, ranges = store.take(self.members.state, going), self.members.ranges[:, going]
            spare, budget = self._registers(len(going)), np.zeros_like(trial.budget)
            for piece in range(pieces):
                start, share = t + piece * dt / pieces, dS[going] / pieces
                last = self._try(state, spare, ranges, share, parameters[:, going], start, dt / pieces)
                budget[:, going] += last.budget
                if pieces == MOST_SUBSTEPS and last.excess.any():
                    worst = int(last.excess.argmax())
                    cure = (
                        f"It did so even in {pieces} substeps. Shorten dt greatly, "
                        "or check that the equation really keeps these bounds."
                    )
                    raise self._error(last, worst, going[worst], t, dt, cure)
                good = np.flatnonzero(last.excess == 0)
                going, state, ranges = going[good], store.take(last.state, good), last.ranges[:, good]
                if not len(going):
                    break
                if len(going) < len(last.excess):
                    spare = self._registers(len(going))
            else:
                store.put(trial.state, going, state)
                trial.ranges[:, going], trial.measures[:, going] = ranges, last.measures[:, good]
                trial.excess[going], trial.budget[:, going] = 0, budget[:, going]
                failed = np.setdiff1d(failed, going)

    def _error(self, trial: Trial, position: int, index: int, t: float, dt: float, cure: str) -> BoundsError:
        """`position` is the member's place in the trial, and `index` its place in this group."""
        unknown, dofs = self.store.unknown, self.store.read(trial.state, position)
        low, high = np.outer(trial.allowed[:, position], np.ones(len(dofs)))
        for part, bounds in self._by_part:
            low[part], high[part] = bounds
        outside = np.where(np.isfinite(dofs), np.maximum(low - dofs, dofs - high), np.inf)
        size, dof, what = 0.0, 0, ""
        if len(dofs):
            size, dof = float(outside.max()), int(outside.argmax())
            what = "became NaN or infinite" if np.isinf(size) else f"left [{low[dof]:g}, {high[dof]:g}] by {size:.3g}"
        if trial.watch.excess[position] > max(size, 0):
            size, dof = trial.watch.excess[position], trial.watch.dof[position]
            what = f"left the range of its neighbours by {size:.3g}"
        _, what, place = max(unknown.comm.allgather((size, what, unknown.place(dof))))
        number = self.members.team.members[index]
        return BoundsError(f"Member {number} {what} at {place}, in the step from t = {t:g} to {t + dt:g}. {cure}")


def _outside(low: Array, high: Array, bounds: tuple[float, float]) -> Array:
    """How far a span passes the bounds, or 0 if rounding explains it."""
    excess = np.maximum(bounds[0] - low, high - bounds[1])
    scale = np.maximum(
        np.maximum(np.abs(low), np.abs(high)), max((abs(b) for b in bounds if np.isfinite(b)), default=0)
    )
    return np.where(excess > RANGE_ROUNDING * scale, excess, 0)
