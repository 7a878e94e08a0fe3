"""The particle filter of Cotter, Crisan, Holm, Pan and Shevchenko, with its moves on the normals behind the noise."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..aliases import Array, Constant, Json, Numbers
from ..checks import finite_number, whole_number
from ..host import Interrupted
from ..parallel import anywhere
from ..stepping.ensemble import copied
from ..stepping.snapshot import Snapshot
from ..stepping.stepper import StochasticStepper
from .filter import Filter, Forecast
from .jitter import Jitter, masses
from .learning import Learning
from .weights import effective_size, largest_power, log_mean, relative, systematic_parents

_MOST_STAGES = 60
_ACCEPTED = 0.3  # the share of moves that their size is adapted to
_FEW_VALUES = 5  # So few values of a parameter, counted as the effective sample size is, have collapsed.
_FIRST_SIZE, _LEAST_SIZE = 0.3, 1e-6
_BLIND_JITTER = 0.3  # as a fraction of a parameter's spread, where no move judges it


@dataclass
class _Paths:
    """Every member's way through the window, and how well it ends."""

    start: Snapshot
    steps: list[tuple[float, float | None]]
    normals: Array  # [step, member, mode]
    log_likelihood: Array
    family: Array  # the same number for copies of one path
    jitter: Jitter | None  # if parameters are learnt


class TemperedFilter(Filter):
    """A particle filter with tempering and Metropolis moves, which converges to the exact posterior.

    Every member stays a solution of the equation, at the cost of many runs between two observations. The method is that
    of Kantas, Beskos and Jasra (2014), doi:10.1137/130930364.

    Example:
        sspfire.TemperedFilter(stepper, seed=0, moves=3).run(observations)

    Args:
        stepper: a StochasticStepper, which holds the prior and then the posterior.
        seed: a whole number that picks the resampling and the moves.
        ess: the share of the members that each stage of tempering leaves effective, between 0 and 1.
        moves: how often each stage proposes other noise and runs the window again. With 0, it only resamples.
        learn: those Constants among the stepper's parameters that the moves are to change too.
        reject: set aside a reading that is more than this many deviations from the forecast.
    """

    def __init__(
        self,
        stepper: StochasticStepper,
        *,
        seed: int = 0,
        ess: float = 0.7,
        moves: int = 3,
        learn: Iterable[Constant] = (),
        reject: float | None = None,
    ) -> None:
        super().__init__(stepper, reject)
        self._learning = Learning(self._run, learn)
        self._seed = whole_number("seed", seed, 0)
        self._share = finite_number("ess", ess)
        self._noise = self._run.setup.noise
        if not 0 < self._share < 1:
            raise ValueError(f"ess must be a share between 0 and 1, such as 0.7, not {ess!r}.")
        self._moves = whole_number("moves", moves, 0) * bool(self._noise or self._learning.rows)
        if self._moves and self._noise and not self._noise.normals:
            raise ValueError(
                f"TemperedFilter moves the normals behind the increments, and {self._noise.name} has none. "
                "Use TwoPoint, ThreePoint, ClippedNormal, Normal or OrnsteinUhlenbeck, or pass moves=0."
            )

    def _step(self, dt: float, landing: float | None) -> None:
        run = self._run
        if not self._moves:
            return run.advance(dt, landing)
        run.get_ready(run.clock.t)
        if anywhere(run.team.across, run.window_start is None):  # steps before a user's edit cannot be run again
            run.window_start = None
            run.window_start = run.snapshot()
        run.advance(dt, landing, self._own(self._normals(run.clock.step, run.clock.t, dt)))

    def _analyse(self, forecast: Forecast) -> Json:
        run = self._run
        log_likelihood = forecast.log_likelihoods[forecast.is_usable].sum(axis=0)
        earlier = (each["move_size"] for each in reversed(run.analyses) if "move_size" in each)
        entry = {"ess": float(effective_size(relative(log_likelihood))), "runs": 1, "changes_mass": False}
        entry |= {"move_size": next(earlier, _FIRST_SIZE), "log_evidence": log_mean(log_likelihood)}
        entry |= self._learning.notes()
        values_before = [len(np.unique(row)) for row in run.parameters]
        if np.isinf(log_likelihood).all():
            cure = "so the forecast is kept. Give it tails that stay finite, or use LocalFilter."
            self._warn("impossible", f"At {run.when}, log_likelihood rules out every member, {cure}")
        elif (log_likelihood != log_likelihood[0]).any():
            random = np.random.default_rng([len(run.analyses), self._seed])
            if self._moves and run.window_start:
                self._temper(forecast, paths := self._paths(run.window_start, log_likelihood), random, entry)
                self._check_variety(np.unique(paths.family, return_counts=True)[1], forecast)
            else:
                parents = systematic_parents(relative(log_likelihood), random.random())
                resampled = copied(run.snapshot(copy=False), parents, run.members.store, run.team)
                run.go_to(self._jittered(resampled, self._jitter(resampled), _BLIND_JITTER, random))
                self._check_variety(np.bincount(parents), forecast)
        self._check_parameters(values_before)
        return entry if forecast.is_usable.all() else entry | {"log_evidence": -math.inf}

    def _temper(self, forecast: Forecast, paths: _Paths, random: np.random.Generator, entry: Json) -> None:
        """Raise the likelihood's power from 0 to 1, and leave the posterior in the run."""
        run = self._run
        power = 0.0
        seen = self._run.tally
        entry["log_evidence"] = 0.0
        for stage in range(1, _MOST_STAGES + 1):
            increase = largest_power(paths.log_likelihood, self._share, 1 - power)
            if stage == _MOST_STAGES and increase < 1 - power:
                self._warn(
                    "long",
                    f"At {run.when}, tempering would take too many runs: {entry['runs']} reached the power "
                    f"{power:.2g}. The rest is taken at once, so the ensemble may collapse. Use a larger sigma, fewer "
                    "observations, or LocalFilter.",
                )
                increase = 1 - power
            power = 1 if increase == 1 - power else power + increase
            entry["log_evidence"] += log_mean(increase * paths.log_likelihood)
            parents = systematic_parents(relative(increase * paths.log_likelihood), random.random())
            paths.start = copied(paths.start, parents, run.members.store, run.team)
            paths.normals, paths.log_likelihood = paths.normals[:, parents], paths.log_likelihood[parents]
            paths.family = paths.family[parents]
            if paths.jitter:
                paths.jitter.centres = paths.jitter.centres[:, parents]
            for _ in range(self._moves):
                share = self._move(forecast, paths, power, entry["move_size"], random)
                size = entry["move_size"] * math.exp(2 * (share - _ACCEPTED))
                entry["move_size"] = min(max(size, _LEAST_SIZE), 1)
                entry["runs"] += 1
            if power == 1:
                break
        # One more run leaves the accepted paths in the stepper, and has the report count those and no rejected one.
        self._run_window(paths.start, paths.steps, paths.normals)
        run.tally = run.tally.joined(seen, max)
        entry["runs"] += 1

    def _move(self, forecast: Forecast, paths: _Paths, power: float, size: float, random: np.random.Generator) -> float:
        """Make one Metropolis move of the members' noise, and return the share that is accepted.

        The proposal keeps the normals' law, so only the likelihoods decide.
        """
        if forecast.is_signalled():
            raise Interrupted
        proposal = math.sqrt(1 - size**2) * paths.normals + size * random.standard_normal(paths.normals.shape)
        # The readings may pin the noise far more than a parameter, so that takes moves of all sizes up to 1.
        sizes = size ** random.random(len(paths.family)) if paths.jitter else size
        start = self._jittered(paths.start, paths.jitter, sizes, random)
        self._run_window(start, paths.steps, proposal)
        proposed = forecast.comparison.log_likelihoods(forecast.comparison.predicted())[forecast.is_usable].sum(axis=0)
        accepts = accepted(power * proposed, power * paths.log_likelihood, random)
        paths.normals[:, accepts], paths.log_likelihood[accepts] = proposal[:, accepts], proposed[accepts]
        paths.start = replace(paths.start, parameters=np.where(accepts, start.parameters, paths.start.parameters))
        paths.family[accepts] = paths.family.max() + 1 + np.arange(accepts.sum())
        return float(accepts.mean())

    def _jitter(self, snapshot: Snapshot) -> Jitter | None:
        if not self._learning.rows:
            return None
        return Jitter(self._learning.values(snapshot.parameters), masses(self._run, snapshot.state, snapshot.clock.t))

    def _jittered(
        self, snapshot: Snapshot, jitter: Jitter | None, size: Numbers, random: np.random.Generator
    ) -> Snapshot:
        if not jitter:
            return snapshot
        values = jitter.moved(self._learning.values(snapshot.parameters), size, random)
        return replace(snapshot, parameters=self._learning.parameters(values, snapshot.parameters))

    def _run_window(self, start: Snapshot, steps: list[tuple[float, float | None]], normals: Array) -> None:
        self._run.go_to(start)
        for (dt, landing), step in zip(steps, normals, strict=True):
            self._run.advance(dt, landing, self._own(step))

    def _paths(self, start: Snapshot, log_likelihood: Array) -> _Paths:
        clock = start.clock
        normals = []
        steps = list(clock.steps_to(self._run.clock.t) or ())
        for dt, landing in steps:
            normals.append(self._normals(clock.step, clock.t, dt))
            clock = clock.ticked(landing)
        return _Paths(
            start, steps, np.array(normals), log_likelihood, np.arange(len(log_likelihood)), self._jitter(start)
        )

    def _normals(self, step: int, t: float, dt: float) -> Array:
        if not self._noise:
            return np.empty((self._run.team.count, 0))
        assert self._noise.normals
        return self._noise.normals(step, t, dt, range(self._run.team.count), self._run.engine.modes)

    def _own(self, normals: Array) -> Array:
        return normals[self._run.team.members.start : self._run.team.members.stop]

    def _check_variety(self, copies: Array, forecast: Forecast) -> None:
        if effective_size(copies) <= min(2, max(self._run.team.count / 4, 1)):
            cure = (
                "more moves"
                if self._noise or self._learning.rows
                else "noise in the equation, without which copies never part"
            )
            self._warn(
                "collapse",
                f"At {self._run.when}, the ensemble has collapsed to copies of "
                f"{np.count_nonzero(copies)} of its members. Use more members, a larger sigma, KalmanFilter, "
                f"LocalFilter, or {cure}.",
            )

    def _check_parameters(self, values_before: list[int]) -> None:
        for row, before in zip(self._run.parameters, values_before, strict=True):
            copies = np.unique(row, return_counts=True)[1]
            if len(copies) < before and effective_size(copies) <= _FEW_VALUES:
                self._warn(
                    "parameters",
                    f"At {self._run.when}, only {len(copies)} of a parameter's values are left, so its spread "
                    "is lost and says too little of its error. Resampling only chooses among the values that you "
                    "gave: name it in learn=, use more members, or start again with values drawn round those "
                    "that are left.",
                )


def accepted(proposed: Array, present: Array, random: np.random.Generator) -> Array:
    """Return which proposals Metropolis's rule accepts, given their log-likelihoods and the present ones."""
    return proposed - present > -random.exponential(size=len(present))
