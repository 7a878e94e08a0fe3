"""The samples of one level of a multilevel estimate: a quantity, less that of the level below on the same path."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..aliases import Array
from ..dates import Time
from ..increments.base import Increments
from ..increments.white import Normal
from ..parallel import together
from ..stepping.stepper import StochasticStepper, run_of

MakeStepper = Callable[[int, Increments, int], StochasticStepper]
Quantity = Callable[[StochasticStepper], Any]

_BATCH_VALUES = 2**22  # in a state, on all of one group's ranks
_MOST_MEMBERS = 4096  # in a batch, for each group
_MEMBER_WORK = 1000  # what a member costs beside its stages, in updates of one value
_FINEST_PATH = 64  # the most pieces into which a fine step is cut, so that a coarse step is a whole number of them


class Level(NamedTuple):
    """One level of a multilevel estimate. Above level 0, a sample is the difference from the level below."""

    samples: int
    mean: float
    variance: float
    cost: float  # of a sample, in updates of one value in one stage
    dt: float


class Job(NamedTuple):
    """What the user has asked for."""

    stepper: MakeStepper
    quantity: Quantity
    until: Time
    seed: int


class _Outcome(NamedTuple):
    """One stepper's run."""

    values: Array
    work: float  # for each member
    modes: int
    took_increments: bool
    smears: bool
    was_retried: bool


class Sampling:
    """Draws one level's samples, batch by batch. Each batch has a seed of its own."""

    def __init__(self, job: Job, level: int, first_count: int, coarse_dt: float | None) -> None:
        self._job, self._level = job, level
        self.differences = np.empty(0)
        self._work = 0.0
        self._batches = 0
        self._path_dt = None
        probe = self._stepper(level, Normal(self._next_seed()), first_count)
        run = run_of(probe)
        self.dt, self.team = probe.dt, run.team
        size = max(sum(run.team.space.allgather(run.engine.store.size + run.engine.modes)), 1)
        groups = run.team.across.size
        self.fewest, self.most = groups, groups * min(max(_BATCH_VALUES // size, 8), _MOST_MEMBERS)
        self.fewest, self.most = run.team.world.bcast((self.fewest, self.most))
        self._path_dt = _common_step(probe.dt, coarse_dt, level) if coarse_dt and run.setup.noise else None
        self._latest: list[_Outcome] = []
        self.values: set[float] = set()  # a few of the quantity's distinct values

    @property
    def summary(self) -> Level:
        samples = len(self.differences)
        variance = float(self.differences.var(ddof=1)) if np.ptp(self.differences) else 0.0
        return Level(samples, float(self.differences.mean()), variance, self._work / samples, self.dt)

    @property
    def has_noise(self) -> bool:
        return self._latest[0].modes > 0

    @property
    def took_increments(self) -> bool:
        return all(each.took_increments for each in self._latest)

    @property
    def why_uncoupled(self) -> str:
        """The likely reason why this level's two runs differ so much on one path, with its cure."""
        fine, coarse = self._latest[0], self._latest[-1]
        if not self.took_increments:
            return "the stepper does not use the increments that it is given. Pass them on to StochasticStepper."
        if fine.modes != coarse.modes:
            return f"the levels have {coarse.modes} and {fine.modes} noise modes. Give all levels the same modes."
        if fine.smears or coarse.smears:
            return 'upwinding the noise smears the members. Use limiter="range", or refine the mesh as fast as dt.'
        if fine.was_retried or coarse.was_retried:
            return 'steps were too long, and were redone. Use substeps="auto", or shorten dt.'
        if len(self.values) <= 2:
            return "the quantity jumps between two values. Use a smooth one, or plain Monte Carlo."
        return (
            "the levels' paths part, as in a chaotic flow over a long time, or the stepper draws random data that "
            "differ between the levels. Shorten the run, start from a finer level, or seed such data with "
            "increments.seed."
        )

    def draw(self, members: int) -> None:
        """Add one batch of samples."""
        increments = Normal(self._next_seed(), path_dt=self._path_dt)
        self._latest = [self._run(level, increments, members) for level in (self._level, self._level - 1) if level >= 0]
        fine, *coarse = (each.values for each in self._latest)
        self.differences = np.concatenate([self.differences, fine - sum(coarse)])
        self._work += members * sum(each.work for each in self._latest)
        self.values |= set(np.unique(fine)[:3].tolist())

    def _next_seed(self) -> int:
        self._batches += 1
        return int(np.random.SeedSequence([self._job.seed, self._level, self._batches]).generate_state(1, np.uint64)[0])

    def _stepper(self, level: int, increments: Increments, members: int) -> StochasticStepper:
        stepper = self._job.stepper(level, increments, members)
        if not isinstance(stepper, StochasticStepper):
            raise TypeError(f"stepper(level, increments, members) must return a StochasticStepper, not {stepper!r}.")
        if stepper.members != members or stepper.step:
            raise ValueError(
                f"stepper(level, increments, members) was asked for {members} members, and gave {stepper.members} at "
                f"step {stepper.step}. Make a new StochasticStepper in each call, and pass members on to it."
            )
        return stepper

    def _run(self, level: int, increments: Increments, members: int) -> _Outcome:
        stepper = self._stepper(level, increments, members)
        run = run_of(stepper)
        first = run.unknown.get().copy()
        try:
            stepper.run(self._job.until)
            values = _of_all_members(stepper, self._job.quantity, level)
            report = stepper.report()
        finally:  # The next call may start from this very q.
            run.unknown.set(first)
            run.unknown.free_garbage()
        stages = sum(bool(each.euler) for each in run.setup.tableaux.program.instructions)
        size = sum(run.team.space.allgather(len(first)))
        work = _MEMBER_WORK + size * stages * stepper.step * report.substeps
        took = not run.setup.noise or run.setup.noise.name == repr(increments)
        smears = any(run.team.world.allgather("smearing" in run.warnings_given))
        return _Outcome(values, work, run.engine.modes, took, smears, report.retries > 0)


def _of_all_members(stepper: StochasticStepper, quantity: Quantity, level: int) -> Array:
    """Return the quantity of every member on every rank. The user may give all, or those of this group alone."""
    team = run_of(stepper).team
    with together(team.world):
        values = np.atleast_1d(np.squeeze(np.asarray(quantity(stepper), dtype=float)))
        if values.shape not in ((team.count,), (len(team.members),)):
            raise ValueError(
                f"quantity(stepper) must give one number for each of the {team.count} members, but gave the shape "
                f"{values.shape}. For example, return [assemble(stepper.member(k) * dx) for k in "
                "range(stepper.members)]."
            )
    values = values if len(values) == team.count else team.joined(values)
    first, *others = team.world.allgather(values)
    if not np.isfinite([first, *others]).all():
        raise ValueError(f"quantity(stepper) gave NaN or infinity on level {level}. Check the run and the quantity.")
    if any(np.abs(each - first).max() > 1e-9 * np.abs(first).max() for each in others):
        raise ValueError("quantity(stepper) has other results on other ranks. Use assemble or stepper.at, which agree.")
    return first


def _common_step(fine: float, coarse: float, level: int) -> float:
    """Return the longest step of which both are whole multiples."""
    ratio = Fraction(coarse / fine).limit_denominator(_FINEST_PATH)
    if not math.isclose(ratio, coarse / fine, rel_tol=1e-10):
        raise ValueError(
            f"Levels {level - 1} and {level} have dt = {coarse:g} and {fine:g}, so their steps cannot follow one "
            "Brownian "
            'path. Give each level a whole fraction of the dt before, such as dt / 4**level, with substeps="auto".'
        )
    return fine / ratio.denominator
