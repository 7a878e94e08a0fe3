"""The stepper that users hold, and its loop over steps."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Array, Constant, Ensemble, Member
from ..checks import one_of, whole_number
from ..dates import Date, Time, as_date, date_after, written
from ..engines.engine import StepperOptions
from ..equations.equation import Equation, engine_maker, own_parameters
from ..host import check_memory
from ..increments.base import Increments, sampler_of
from ..labels.caption import Caption, quantile_name
from ..methods.method import Method, tableaux_of
from ..parallel import Communicators, together
from .ensemble import point_values, probability, quantile
from .monitors import Monitors
from .report import POLICIES, Report, make_report
from .run import Run
from .setup import CALCULUS, Setup, checked_bounds, checked_dt, checked_parameters

Bounds = tuple[float | None, float | None]

_FITTING = {
    "stratonovich": "SSP22(), SSP33(), SSP104(), SSP2m2(m), SequentialSplitting(m, n) or AdditiveSplitting(m, n)",
    "ito": "EulerMaruyama()",
}


class StochasticStepper:
    """Advances an ensemble of solutions, all starting from the equation's q at t = 0.

    q holds member 0, or in an Ensemble each group's first, and an edit of q between steps replaces that member.
    Steppers may share one q, which then holds the one that stepped last. An edit goes to the next stepper that is made
    or used, and to no other. To hand one's result to another, call `second.set_member(0, q)`.

    Members and statistics are Functions, or arrays for an SDE. For other elements than Lagrange, quantiles and
    probabilities are in a DG space. Under MPI every call is collective, except `values`, `report` and the attributes.

    Example:
        stepper = sspfire.StochasticStepper(
            equation, sspfire.SSP104(), dt=600, increments=sspfire.Normal(seed=0), members=16, substeps="auto"
        )
        stepper.run(until=86_400)  # seconds, like dt

    Args:
        equation: any of the equations, such as a Transport, a SALTEuler or an SDE.
        method: a time integrator, such as SSP33().
        dt: the length of a step, or "safe" for the longest that is proved and stable at the start.
        increments: the source of the noise, such as TwoPoint(seed=0). An equation without noise needs none.
        members: the number of members in the ensemble.
        ensemble: a firedrake.Ensemble, whose groups of ranks share out the members.
        bounds: (low, high) that every member must keep, beside its own range. Either may be None. For a mixed
            space, a list with such a pair or None for each part.
        on_violation: what to do with a member's step that leaves its bounds: redo it ("substep"), "raise" a
            BoundsError, or "record" it.
        parameters: a dict that gives Constants of the equation one value for each member.
        substeps: "auto" divides each member's step as finely as the proof needs, so that any dt is guaranteed. "local"
            does so cell by cell.
        start: the date of t = 0, such as "2024-10-28 06:00", in UTC unless it names a zone. Times are then seconds.
            The default is the first date that all the equation's Series cover.
    """

    def __init__(
        self,
        equation: Equation,
        method: Method,
        dt: float | str,
        increments: Increments | None = None,
        members: int = 1,
        ensemble: Ensemble | None = None,
        bounds: Bounds | list[Bounds | None] | None = None,
        on_violation: str = "substep",
        *,
        parameters: Mapping[Constant, ArrayLike] | None = None,
        substeps: str | None = None,
        start: Date | None = None,
    ) -> None:
        _check_kinds(equation, method, increments)
        self._equation = equation
        length = checked_dt(dt)
        limits = checked_bounds(bounds)
        comm, make_engine = engine_maker(equation)
        self._policy = one_of("on_violation", on_violation, POLICIES)
        one_of("substeps", substeps, (None, "auto", "local"))
        date = None if start is None else as_date("start", start)
        team = Communicators(comm, ensemble, whole_number("members", members))
        table = checked_parameters(parameters, team.count)
        constants, own = list(parameters or ()), own_parameters(equation, team.count)
        table = np.vstack([table, *own.values()])
        with together(team.world):
            tableaux = tableaux_of(method)
            request = StepperOptions(
                members=len(team.members),
                constants=[*constants, *own],
                parameters=table,
                bounds=limits,
                tableaux=tableaux,
                substeps=substeps,
                chooses_steps=bool(substeps) or length is None,
                start=date,
                first_member=team.members.start,
                is_stratonovich=method.calculus == "stratonovich",
            )
            engine = make_engine(request)
        tableaux = engine.tableaux or tableaux
        engine.store.unknown.prepare_exit(team.world)
        noise = sampler_of(increments) if increments and engine.modes else None
        setup = Setup(engine, team, method, tableaux, noise, substeps, length is None, constants)
        _check_noise(setup, equation.calculus, length)
        _check_substeps(setup)
        states = tableaux.program.registers * (2 if substeps else 1) + 1
        values = engine.store.size * states + engine.work + 4 * engine.modes + 32
        check_memory(team.world, 8 * values * len(team.members), team.count)

        obstacle = setup.why_substeps_cannot_help if on_violation == "substep" else None
        self._run = Run(setup, length, limits, "notice" if obstacle else on_violation, table)
        self._as_q = engine.store.as_q
        _check_noise(setup, equation.calculus, self.dt)
        if bounds is not None and not engine.store.unknown.is_nodal and team.speaks:
            warnings.warn("bounds apply to q's degrees of freedom, which here need not be its values.", stacklevel=2)
        if obstacle and (any(engine.keeps) or bounds is not None) and team.speaks:
            warnings.warn(f"Violations of the bounds will be recorded, not repaired: {obstacle}.", stacklevel=2)

    @property
    def t(self) -> float:
        """The present time, in the units of dt."""
        return self._run.clock.t

    @property
    def start(self) -> np.datetime64 | None:
        """The date of t = 0 in UTC, or None if it is not known."""
        return self._run.engine.calendar.start

    @property
    def date(self) -> np.datetime64 | None:
        """The present date in UTC, or None if it is not known."""
        return self._run.engine.calendar.date(self.t)

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._run.clock.step

    @property
    def dt(self) -> float:
        """The length of a step."""
        return self._run.clock.dt

    @property
    def members(self) -> int:
        """The number of members, on all ranks together."""
        return self._run.team.count

    @property
    def parameters(self) -> dict[Constant, Array]:
        """A copy of all members' values, for each Constant that varies."""
        return dict(zip(self._run.setup.constants, self._run.parameters.copy(), strict=False))

    def advance(self) -> None:
        """Take one step."""
        self._run.advance(self.dt)

    def run(self, until: Time, outputs: Iterable[Callable[["StochasticStepper"], object]] = ()) -> None:
        """Step to a time, shortening the last step if need be.

        Args:
            until: that time, or its date.
            outputs: functions of the stepper, such as ParaView(...), each called at step 0 and after every step.
        """
        run = self._run
        until = run.engine.calendar.seconds("until", until)
        monitors = Monitors(self, run, outputs, self.step == 0)
        if (steps := run.clock.steps_to(until)) is None:
            date = "" if self.date is None else f" ({written(self.date)})"
            raise ValueError(f"until={until:g} lies before the stepper's time, {self.t:g}{date}. Give a later time.")
        if run.setup.noise:
            run.setup.noise.check(self.dt, self.members, run.engine.modes, self.step + steps.count)
        run.get_ready(until)
        with monitors.attending(steps.count, "step") as bar:
            monitors.start()
            left = steps.count
            while left:
                if not (taken := run.stride(min(left - 1, monitors.steps_to_next_output()))):
                    run.advance(*((steps.dt, None) if left > 1 else (steps.last_dt, steps.until)))
                left -= taken or 1
                monitors.advance(bar, taken or 1)
                monitors.after_step()
            monitors.finish()

    def member(self, k: int) -> Member:
        """Return a copy of one member.

        Args:
            k: its number, from 0.
        """
        return self._run.member(self._run.team.checked_member(k))

    def set_member(self, k: int, f: Member) -> None:
        """Replace one member. Its bounds and its mass are counted from the new values from now on.

        Args:
            k: its number, from 0.
            f: a Function in q's space, or an array for an SDE.
        """
        self._run.set_member(self._run.team.checked_member(k), f)

    def values(self) -> Array:
        """Return a new array of this rank's degrees of freedom by this rank's members."""
        return self._run.members.values()

    def mean(self) -> Member:
        """Return the mean over all members."""
        mean = self._run.unknown.wrap(self._run.edited_members().mean(self._as_q))
        return self._run.for_maps(mean, caption=Caption("mean of {}" if self.members > 1 else "{}"))

    def variance(self) -> Member:
        """Return the mean square departure from the mean, at each degree of freedom."""
        members = self._run.edited_members()
        variance = self._run.unknown.wrap(members.variance(self._as_q, members.mean(self._as_q)))
        return self._run.for_maps(variance, water=self._run.greatest, caption=Caption("variance of {}", power=2))

    def quantile(self, p: float) -> Member:
        """Return a quantile over the members at each degree of freedom, as numpy.quantile gives it.

        Args:
            p: the share of the members that lie below the result, from 0 to 1.
        """
        members = self._run.edited_members()
        values = quantile(members, point_values(members), members.state, p)
        return self._run.for_maps(values, caption=Caption(f"{quantile_name(p)} of {{}}"))

    def probability(self, above: float | None = None, below: float | None = None) -> Member:
        """Return the share of members that pass a threshold, or lie between two, at each degree of freedom.

        Args:
            above: count those that are greater than this.
            below: count those that are less than this.
        """
        shares = probability(self._run.edited_members(), above, below)
        limits = " and ".join(f"{side} {x:g}" for side, x in (("above", above), ("below", below)) if x is not None)
        caption = Caption(f"chance of {{}} {limits}{{units}} at this time", power=0)
        return self._run.for_maps(shares, water=self._run.greatest, caption=caption)

    def deposited(self) -> Member:
        """Return the mean over the members of the mass that has stranded, settled or infiltrated, per unit of area.

        What has stranded is shown in the cell whose coast it has reached.
        """
        run, store = self._run, self._run.engine.store
        on_bed = store.on_bed(run.edited_members().mean(store.as_deposited))
        caption = Caption(f"{'mean of ' * (self.members > 1)}{{}} {store.deposit_name}", is_per_area=True)
        return run.unknown.labelled(run.unknown.dated(on_bed, partial(date_after, self.start, self.t)), caption)

    def at(self, points: ArrayLike, *, depth: ArrayLike | None = None) -> Array:
        """Return all members' values at some points, as [point, member] on every rank.

        The components of a vector come between those two axes.

        A point on an edge is read in the same cell on any ranks. One may lie outside by 1e-4 of a cell's width, and off
        a surface by 0.3 of it. Any other is refused, on a periodic mesh too, with a place to move it to.

        Args:
            points: coordinates [point, axis], the same on every rank, or for an SDE indices into y.
            depth: in layers, the distance under the surface, for all points or for each. They are then horizontal.
        """
        self._run.edited_members()
        if depth is not None:
            points = self._run.gauges.with_heights(points, depth, self.t)
        return self._run.gauges.read(self._run.gauges.at(points))

    def restore(self, path: str | os.PathLike[str], *, changed: Iterable[str] = ()) -> None:
        """Continue from a checkpoint.

        Args:
            path: the file that a Checkpoint wrote.
            changed: the settings that are meant to differ, of "dt", "method", "increments", "equation" and "mesh". The
                last moves the members to this stepper's mesh by `remap`, and allows the equation to differ too.
        """
        from .checkpoint.file import load  # imported late, since it needs Firedrake

        self._run.resume(*load(self._run, path, changed))

    def report(self) -> Report:
        """Return the range, the mass and the guarantee so far."""
        if self._run.team.world.size == 1:  # with more ranks this could hang a script that reports from one of them
            self._run.take_changes()
        return make_report(self._run, self._policy)


def run_of(stepper: StochasticStepper) -> Run:
    """Return a stepper's Run, for outputs, which look at it, and for filters, which change it."""
    return stepper._run  # noqa: SLF001


def equation_of(stepper: StochasticStepper) -> Equation:
    return stepper._equation  # noqa: SLF001


def _check_noise(setup: Setup, stated: str | None, dt: float | None) -> None:
    if setup.engine.modes and not setup.noise:
        raise ValueError("The equation has noise, so it needs increments, such as sspfire.TwoPoint(seed=0).")
    if setup.noise and dt:
        setup.noise.check(dt, setup.team.count, setup.engine.modes, 1)
    if setup.noise and setup.noise.correlation_time and setup.method.calculus != "stratonovich":
        raise ValueError(
            f"Coloured noise leads to the Stratonovich equation, but the calculus of {setup.method!r} is "
            f"{CALCULUS[setup.method.calculus]}. Use {_FITTING['stratonovich']}."
        )
    if setup.noise and stated and stated != setup.method.calculus:
        raise ValueError(
            f"The equation is written in the {CALCULUS[stated]} calculus, but that of {setup.method!r} is "
            f"{CALCULUS[setup.method.calculus]}. Use {_FITTING[stated]}."
        )


def _check_substeps(setup: Setup) -> None:
    obstacle = setup.why_substeps_cannot_help
    if not setup.engine.is_law:
        obstacle = "a WeakForm or an SDE has no CFL numbers, so give it bounds= for the guard"
    if setup.substeps and obstacle:
        raise ValueError(
            f"substeps={setup.substeps!r} cannot prove anything here: {obstacle}. Leave it out, or use a conservation "
            "law with a limiter, and a Stratonovich SSP method such as SSP104()."
        )


def _check_kinds(equation: object, method: object, increments: object) -> None:
    for name, value, kind, example in (
        ("equation", equation, Equation, "sspfire.Transport(q, velocity)"),
        ("method", method, Method, "sspfire.SSP33()"),
        ("increments", increments, Increments | None, "sspfire.TwoPoint(seed=0)"),
    ):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be an object such as {example}, with its brackets, not {value!r}.")
