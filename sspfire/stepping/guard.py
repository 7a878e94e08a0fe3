"""Take one step of every member, check it, and redo in substeps those that left their bounds."""

from dataclasses import dataclass

import numpy as np

from ..aliases import Array
from ..bounds import RANGE_ROUNDING
from ..checks import finite_number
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
    retries: int = 0


def checked_bounds(bounds: object) -> tuple[float, float]:
    if bounds is None:
        return -np.inf, np.inf
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), either of which may be None, not {bounds!r}.")
    low, high = (
        absent if value is None or (isinstance(value, float) and value == absent) else finite_number("A bound", value)
        for value, absent in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise ValueError(f"bounds must be (low, high) with low <= high, not {bounds!r}. Swap them.")
    return low, high


class Guard:
    def __init__(
        self, members: Members, engine: Engine, recipe: Recipe, bounds: tuple[float, float], policy: str
    ) -> None:
        """`policy` is an on_violation, or "notice": record, but stop at values that are not finite."""
        self.members, self.store, self.engine, self.program = members, members.store, engine, recipe.program
        self.bounds, self.policy = bounds, policy
        self._locally = recipe.is_convex and self.engine.is_limited
        self._finite_bound = max((abs(bound) for bound in bounds if np.isfinite(bound)), default=0.0)
        self._spare = self._registers(members.count)

    def check_range(self, low: float, high: float) -> None:
        slack = RANGE_ROUNDING * max(abs(low), abs(high), self._finite_bound)
        if low < self.bounds[0] - slack or high > self.bounds[1] + slack:
            raise ValueError(
                f"The initial data span [{low:.17g}, {high:.17g}], which is outside bounds={self.bounds}. "
                "Change the data or the bounds."
            )

    def step(self, dS: Array, t: float, dt: float) -> Trial:
        """The members after the step. They stay as they are until `commit`."""
        members = self.members
        with np.errstate(all="ignore"):
            trial = self._try(members.state, self._spare, members.ranges, dS, t, dt)
            failed = np.flatnonzero(trial.excess)
            if not len(failed) or self.policy == "record":
                return trial
            if self.policy == "substep":
                self._retry(trial, failed, dS, t, dt)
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

    def _registers(self, members: int) -> list[Array]:
        return [self.store.allocate(members) for _ in range(self.program.registers - 1)]

    def _try(self, state: Array, spare: list[Array], ranges: Array, dS: Array, t: float, dt: float) -> Trial:
        engine, store = self.engine, self.store
        watch = Watch(ranges, engine.keeps, self._locally, dt)
        state = run_stages(self.program, engine.begin(dS, watch), [state, *spare], t, dt)
        measures = measure_everywhere(store, state, len(dS))
        allowed = watch.allowed
        allowed = np.array([np.maximum(allowed[0], self.bounds[0]), np.minimum(allowed[1], self.bounds[1])])
        excess = np.maximum(allowed[0] - measures[0], measures[1] - allowed[1])
        excess[excess <= RANGE_ROUNDING * np.maximum(watch.scale, self._finite_bound)] = 0
        excess = np.maximum(excess, gather(store.unknown.comm, watch.excess).max(axis=0))
        excess[~np.isfinite(measures).all(axis=0)] = np.inf
        ranges = watch.ranges if watch.keeps == "range" else reached(store, state, watch.ranges, measures)
        return Trial(state, ranges, measures, allowed, excess, watch)

    def _retry(self, trial: Trial, failed: Array, dS: Array, t: float, dt: float) -> None:
        """Redo the failed members as 2, 4, 8, ... equal substeps along the same increment."""
        store, pieces = self.store, 1
        unbounded = failed[np.isinf(trial.allowed[:, failed]).all(axis=0)]
        if len(unbounded):
            raise self._error(trial, unbounded[0], unbounded[0], t, dt, "Shorten dt, and check the equation's data.")
        trial.retries = len(failed)
        while len(failed):
            pieces *= 2
            going = failed
            state, ranges = store.take(self.members.state, going), self.members.ranges[:, going]
            spare = self._registers(len(going))
            for piece in range(pieces):
                last = self._try(state, spare, ranges, dS[going] / pieces, t + piece * dt / pieces, dt / pieces)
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
                trial.excess[going] = 0
                failed = np.setdiff1d(failed, going)

    def _error(self, trial: Trial, position: int, index: int, t: float, dt: float, cure: str) -> BoundsError:
        """`position` is the member's place in the trial, and `index` its place in this group."""
        unknown, dofs = self.store.unknown, self.store.read(trial.state, position)
        low, high = trial.allowed[:, position]
        outside = np.where(np.isfinite(dofs), np.maximum(low - dofs, dofs - high), np.inf)
        size, dof = (float(outside.max()), int(outside.argmax())) if len(dofs) else (0.0, 0)
        what = "became NaN or infinite" if np.isinf(size) else f"left [{low:g}, {high:g}] by {size:.3g}"
        if trial.watch.excess[position] > max(size, 0):
            size, dof = trial.watch.excess[position], trial.watch.dof[position]
            what = f"left the range of its neighbours by {size:.3g}"
        _, what, place = max(unknown.comm.allgather((size, what, unknown.place(dof))))
        number = self.members.team.members[index]
        return BoundsError(f"Member {number} {what} at {place}, in the step from t = {t:g} to {t + dt:g}. {cure}")
