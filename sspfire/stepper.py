"""The loop: draw increments, take a guarded step, and call the outputs."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from .checks import Array, finite_number, one_of, positive_number, whole_number
from .guarantee import assess
from .guard import Guard, checked_bounds
from .host import check_memory, deferred_signals, stop_for
from .increments import Increments
from .members import Members
from .methods.method import Method
from .output.base import Output, as_outputs
from .parallel import Team, gather, together
from .protocol import Equation
from .report import Report, Tally, make_report

_SAME_TIME = 1e-9  # of a step
_CALCULUS = {"stratonovich": "Stratonovich", "ito": "Itô", None: "neither Itô nor Stratonovich"}
_FITTING = {
    "stratonovich": "SSP22(), SSP33(), SSP104(), SSP2m2(m), SequentialSplitting(m, n) or AdditiveSplitting(m, n)",
    "ito": "EulerMaruyama()",
}
_POLICIES = {
    "substep": "a step that leaves its bounds is redone in substeps",
    "raise": "a violation stops the run",
    "record": "violations are only recorded",
}


class StochasticStepper:
    """Advances an ensemble of solutions of `equation`, all starting from its q at t = 0.

    Under MPI every call is collective, except `values`, `report` and the attributes.
    """

    def __init__(
        self,
        equation: Equation,
        method: Method,
        dt: float,
        increments: Increments | None = None,
        members: int = 1,
        ensemble: Any = None,
        bounds: tuple[float | None, float | None] | None = None,
        on_violation: str = "substep",
    ) -> None:
        _check_kinds(equation, method, increments)
        self._equation, self._method, self._dt = equation, method, positive_number("dt", dt)
        one_of("on_violation", on_violation, _POLICIES)
        limits = checked_bounds(bounds)
        self._team = team = Team(equation._comm, ensemble, whole_number("members", members))
        with together(team.world):
            self._engine = engine = equation._engine(len(team.members))
        self._increments = increments if engine.modes else None
        self._check_noise()
        values = engine.size * (method._program.registers + 1) + engine.work + 4 * engine.modes + 32
        check_memory(team.world, 8 * values * len(team.members), team.count)

        self._step = 0
        self._origin = (0.0, 0)  # a time and its step, from which later times are counted without adding up errors
        self._tally = Tally()
        self._series: set[str] = set()  # the output files that this run continues
        self._restored = self._is_assessed = False
        self._members = Members(engine, team)
        self._obstacle = self._why_substeps_cannot_help() if on_violation == "substep" else None
        policy = "notice" if self._obstacle else on_violation
        self._guard = Guard(self._members, method._program, limits, policy, min(method._radii) > 0)
        with together(team.world):
            self._members.set(np.arange(len(team.members)), self._members.shown, self._guard.check_range)
            self._assess()
            self._first_samples = engine.identity()[1]
        engine.unknown.show(self._members.shown)  # so data set for this stepper are no edit to an earlier one
        self._share()
        if bounds is not None and not engine.unknown.is_nodal and team.speaks:
            warnings.warn("bounds apply to q's degrees of freedom, which here need not be its values.", stacklevel=2)
        if self._obstacle and (engine.keeps or bounds is not None) and team.speaks:
            warnings.warn(f"Violations of the bounds will be recorded, not repaired: {self._obstacle}.", stacklevel=2)

    @property
    def t(self) -> float:
        return self._origin[0] + (self._step - self._origin[1]) * self._dt

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._step

    @property
    def dt(self) -> float:
        return self._dt

    @property
    def members(self) -> int:
        """The number of members, on all ranks together."""
        return self._team.count

    def advance(self) -> None:
        """Take one step."""
        self._advance(self._dt)

    def run(self, until: float, outputs: Iterable[Callable[["StochasticStepper"], Any]] = ()) -> None:
        """Step to exactly `until`, calling each output with the stepper at step 0 and after every step."""
        until, listed, world = finite_number("until", until), as_outputs(outputs), self._team.world
        slack = _SAME_TIME + 4 * math.ulp(until) / self._dt
        remaining = (until - self.t) / self._dt
        if remaining < -slack:
            raise ValueError(f"until={until:g} lies before the stepper's time, {self.t:g}. Give a later time.")
        steps = math.ceil(remaining - slack)
        last_dt = self._dt if steps - remaining <= slack else (remaining - steps + 1) * self._dt
        if self._increments:
            self._increments._check(self._dt, self.members, self._engine.modes, self._step + steps)
        with together(world):
            self._prepare()
        self._members.show()  # another stepper may have used q
        self._share()
        with deferred_signals() as signals, self._progress(steps) as progress:
            self._tell(listed, lambda output: output._start(self))
            for left in reversed(range(steps)):
                self._advance(self._dt if left else last_dt, None if left else until)
                self._tell(listed, lambda output: output(self))
                progress.update()
                if number := int(gather(world, max(signals, default=0)).max()):
                    self._tell(listed, lambda output: output._interrupt(self))
                    self._team.say(f"stopped by a signal at t = {self.t:g}, after step {self._step}.")
                    raise stop_for(number)
            self._tell(listed, lambda output: output._finish(self))

    def member(self, k: int) -> Any:
        """A copy of member k."""
        k, engine = self._checked_member(k), self._engine
        self._take_edit_everywhere()
        return engine.unknown.wrap(self._members.fetch(k, engine.unknown, engine.read))

    def set_member(self, k: int, f: Any) -> None:
        """Replace member k. Its bounds and its mass are counted from `f` from now on."""
        k, team = self._checked_member(k), self._team
        with together(team.world):
            dofs = self._engine.unknown.unwrap(f)
            if k in team.members:
                self._set(k - team.members.start, dofs)
        self._share()

    def values(self) -> Array:
        """A new array of this rank's degrees of freedom by this rank's members."""
        members, unknown = self._members, self._engine.unknown
        values = np.empty((len(members.shown), members.count))
        values[:, 0] = unknown.get() if unknown.is_edited() else members.shown
        for index in range(1, members.count):
            values[:, index] = self._engine.read(members.state, index)
        return values.reshape(*unknown.shape, members.count)

    def mean(self) -> Any:
        """The mean over all members."""
        self._take_edit_everywhere()
        return self._engine.unknown.wrap(self._members.mean(self._engine.unknown, self._engine.read))

    def variance(self) -> Any:
        """The mean square departure from the mean, at each degree of freedom."""
        self._take_edit_everywhere()
        members, unknown, read = self._members, self._engine.unknown, self._engine.read
        return unknown.wrap(members.variance(unknown, read, members.mean(unknown, read)))

    def restore(self, path: str | os.PathLike[str], *, changed: Iterable[str] = ()) -> None:
        """Continue from a checkpoint. `changed` names settings that are meant to differ, such as "dt"."""
        from .output.checkpoint import restore

        restore(self, path, changed)

    def report(self) -> Report:
        """The range, the mass and the guarantee so far."""
        if self._team.world.size == 1:  # with more ranks this could hang a script that reports from one of them
            self._take_changes()
            self._share()
        engine, count = self._engine, self.members
        noise = f"{self._increments!r}, {_CALCULUS[self._method.calculus]}" if self._increments else "no noise"
        heading = (
            f"{count} member{'s' * (count > 1)} at t = {self.t:g}, after {self._step} steps of dt = {self._dt:g} "
            f"({self._method!r}, {noise})"
        )
        policy = f"{_POLICIES['record']}: {self._obstacle}" if self._obstacle else _POLICIES[self._guard.policy]
        return make_report(
            [heading, engine.description], self._tally, self._guarantee, count * self._step, engine.is_open, policy,
            self._team.speaks,
        )  # fmt: skip

    def _advance(self, dt: float, landing: float | None = None) -> None:
        team, modes = self._team, self._engine.modes
        dS = np.empty((len(team.members), 0))
        if self._increments:
            self._increments._check(self._dt, team.count, modes, self._step + 1)
            dS = self._increments._draw(self._step, self.t, dt, self._dt, team.members, modes)
        with together(team.world):
            self._prepare()
        try:
            with together(team.world):
                trial = self._guard.step(dS, self.t, dt)
            self._guard.commit(trial)
            self._step += 1
            if landing is not None and landing != self.t:
                self._origin = landing, self._step
        finally:  # stages use the user's q and time
            self._members.show()
            self._engine.set_time(self.t)
        self._share(trial.retries, int(np.count_nonzero(trial.excess)))
        self._tally.unproved_steps += not self._guarantee.holds

    def _resume(self, step: int, origin: tuple[float, int], tally: Tally) -> None:
        """Take up the clock and the tally of a checkpoint whose members are in place."""
        self._step, self._origin, self._tally, self._restored = step, origin, tally, True
        with together(self._team.world):
            self._engine.refresh(self.t)
            self._assess()
        self._share()

    def _prepare(self) -> None:
        self._take_changes()
        self._members.admit(self.t)

    def _take_changes(self) -> None:
        self._take_edit()
        if self._engine.refresh(self.t) or not self._is_assessed:
            self._assess()

    def _take_edit(self) -> None:
        if (dofs := self._members.take_edit()) is not None:
            self._set(0, dofs)

    def _take_edit_everywhere(self) -> None:
        with together(self._team.world):
            self._take_edit()

    def _set(self, index: int, dofs: Array) -> None:
        self._members.set(np.array([index]), dofs, self._guard.check_range)
        self._is_assessed = False
        if index == 0:
            self._members.shown = dofs.copy()
            self._engine.unknown.show(self._members.shown)

    def _assess(self) -> None:
        stage = self._engine.condition(self._members.state, self._members.ranges)
        self._guarantee = self._local_guarantee = assess(stage, self._method, self._increments, self._dt)
        self._is_assessed = True

    def _share(self, retries: int = 0, violations: int = 0) -> None:
        """Bring the tally and the guarantee up to date with every group's members."""
        members, tally, mine = self._members, self._tally, self._local_guarantee
        low, high = members.measures[0].min(), members.measures[1].max()
        if not np.isfinite(members.measures).all():
            low, high = -math.inf, math.inf
        with np.errstate(invalid="ignore"):
            drift = members.mass_drift()
        row = [-low, high, drift if math.isfinite(drift) else math.inf, -mine.safe_dt, not mine.holds]
        groups = gather(self._team.across, [*row, retries, violations])
        worst, total = groups.max(axis=0).tolist(), groups[:, -2:].sum(axis=0).tolist()
        self._present = -worst[0], worst[1], worst[2]
        tally.minimum, tally.maximum = min(tally.minimum, -worst[0]), max(tally.maximum, worst[1])
        tally.mass_drift = max(tally.mass_drift, worst[2])
        tally.retries += int(total[0])
        tally.violations += int(total[1])
        self._guarantee = replace(mine, safe_dt=-worst[3], holds=not worst[4]) if len(groups) > 1 else mine

    def _tell(self, outputs: list[Output], call: Callable[[Output], None]) -> None:
        for output in outputs:
            with together(self._team.world):
                call(output)
        if outputs:
            self._engine.unknown.free_garbage()

    def _progress(self, steps: int) -> Any:
        interval = 0.2 if sys.stderr.isatty() else 30  # a log file needs few updates
        return tqdm(total=steps, unit="step", delay=2, mininterval=interval, leave=False, disable=not self._team.speaks)

    def _checked_member(self, k: int) -> int:
        if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 0 <= k < self.members:
            raise IndexError(f"There is no member {k!r}: members are numbered 0 to {self.members - 1}.")
        return int(k)

    def _check_noise(self) -> None:
        if not self._engine.modes:
            return
        if self._increments is None:
            raise ValueError("The equation has noise, so it needs increments, such as sspfire.TwoPoint(seed=0).")
        self._increments._check(self._dt, self.members, self._engine.modes, 1)
        stated, solved = self._equation.calculus, self._method.calculus
        if stated and stated != solved:
            raise ValueError(
                f"The equation is written in the {_CALCULUS[stated]} calculus, but that of {self._method!r} is "
                f"{_CALCULUS[solved]}. Use {_FITTING[stated]}."
            )

    def _why_substeps_cannot_help(self) -> str | None:
        if not self._engine.is_limited:
            return "without a limiter, no step is short enough"
        if min(self._method._radii) == 0:
            return "the method's radius is 0, so no step is proved short enough"
        if self._increments and self._method.calculus != "stratonovich":
            return f"substeps would turn this equation ({_CALCULUS[self._method.calculus]}) into a Stratonovich one"
        return None


def _check_kinds(equation: Any, method: Any, increments: Any) -> None:
    for name, value, kind, example in (
        ("equation", equation, Equation, "sspfire.Transport(q, velocity)"),
        ("method", method, Method, "sspfire.SSP33()"),
        ("increments", increments, Increments | None, "sspfire.TwoPoint(seed=0)"),
    ):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be an object such as {example}, with its brackets, not {value!r}.")
