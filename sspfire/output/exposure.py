"""The output that says whether the members ever pass a threshold in each cell, when, and by how much."""

import sys

import numpy as np

from ..aliases import Array, Expr, Function
from ..checks import finite_number, one_of, part_index
from ..engines.passage import UNKNOWN, Threshold
from ..engines.store import MemberView
from ..labels.caption import Caption, Units, label_of, quantile_name, set_label, units_of
from ..mesh.functions import FunctionUnknown, own_parts, part_names
from ..mesh.layers.terrain import PLACES, WHERE, follows_terrain, on_flat_mesh
from ..scheme.passage import Exposed
from ..stepping.ensemble import quantile
from ..stepping.monitors import Hooks, Output
from ..stepping.run import Run
from ..stepping.stepper import StochasticStepper, run_of
from .quantities import DERIVED_UNITS, described, is_in_seconds, registered


class Exposure(Output):
    """An output that keeps each member's peak, its dose, and when and how long it is above a threshold, by cell.

    From the first run that is given it, it follows every substep, release and analysis of that stepper, through filters
    and restarts.

    Example:
        reached = sspfire.Exposure(above=1e-4)
        stepper.run(until=3600, outputs=[reached])
        sspfire.plot_map(reached.probability(), "risk.png")

    Args:
        above: the threshold, in the units of q.
        part: for a mixed space, the name or the index of the part. For a HyperbolicSystem it may name a constraint.
        layer: in a Flow's layers, "surface", "bottom", or "mean" over the depth. The results are then on the flat
            mesh.
        of: what to watch in place of a part: a scalar UFL expression in q, which is found from each cell's mean. For
            ShallowWater it may be "level", "speed", or "hazard", which is the depth times the speed.
    """

    def __init__(
        self, above: float, *, part: str | int | None = None, layer: str | None = None, of: Expr | str | None = None
    ) -> None:
        self._above = finite_number("above", above)
        self._layer = one_of("layer", layer, (None, *PLACES))
        if part is not None and of is not None:
            raise ValueError("An Exposure watches either one part, or the quantity that of= gives. Leave out one.")
        self._part, self._of = (of, None) if isinstance(of, str) and of not in DERIVED_UNITS else (part, of)
        self._run: Run | None = None

    def __call__(self, stepper: StochasticStepper) -> None:
        run = run_of(stepper)
        self._choose_part(run)
        self._run = run
        run.follow_exposure(self._threshold)

    def _hooks(self) -> Hooks:
        """Return hooks that do not pause the run between steps, since the run itself follows the substeps."""
        return Hooks(self, self, every=sys.maxsize)

    def probability(self) -> Function:
        """Return the share of the members that have ever been above the threshold."""
        run, exposed = self._so_far()
        unknown, read = self._view
        shares = run.members.mean(MemberView(unknown, lambda _, index: 1.0 * (read(exposed.peak, index) > self._above)))
        name, caption = f"chance of {{}} above {self._above:g}", Caption(f"chance of {self._passing}", power=0)
        return self._named(run, exposed, unknown.wrap(shares), name, caption)

    def peak(self, p: float = 0.5) -> Function:
        """Return a quantile over the members of the greatest value so far.

        Args:
            p: the share of the members that lie below it.
        """
        run, exposed = self._so_far()
        peaks = quantile(run.members, self._view, exposed.peak, p)
        return self._named(run, exposed, peaks, f"peak of {{}}, p = {p:g}", self._caption(p, "peak of {}"))

    def arrival(self, p: float = 0.5) -> Function:
        """Return the time by which a share of the members has been above the threshold, or infinity for never.

        Args:
            p: that share.
        """
        run, exposed = self._so_far()
        arrivals = np.where(exposed.peak > self._above, exposed.arrival, np.inf)
        times = quantile(run.members, self._view, arrivals, p, "inverted_cdf")
        name, share = f"arrival of {{}} above {self._above:g}, p = {p:g}", f" in {100 * p:g}% of the members"
        caption = Caption(f"arrival of {self._passing}{share * (run.team.count > 1)}", power=0)
        return _as_time(run, self._named(run, exposed, times, name, caption))

    def duration(self, p: float = 0.5) -> Function:
        """Return a quantile over the members of the time that has been spent above the threshold.

        It is NaN where some of that time lies before a checkpoint that did not record it.

        Args:
            p: the share of the members that lie below it.
        """
        run, exposed = self._so_far()
        spent = quantile(run.members, self._view, _if_known(exposed.duration), p)
        name, caption = (
            f"duration of {{}} above {self._above:g}, p = {p:g}",
            self._caption(p, f"time with {self._passing}"),
        )
        return _as_time(run, self._named(run, exposed, spent, name, caption), is_duration=True)

    def time_of_peak(self, p: float = 0.5) -> Function:
        """Return the time by which a share of the members has had its peak so far, or infinity for never.

        A peak counts only if it is above the threshold.

        Args:
            p: that share.
        """
        run, exposed = self._so_far()
        peak_times = np.where(exposed.peak > self._above, _if_known(exposed.peak_time), np.inf)
        times = quantile(run.members, self._view, peak_times, p, "inverted_cdf")
        name, caption = f"time of the peak of {{}}, p = {p:g}", self._caption(p, "time of the peak of {}")
        return _as_time(run, self._named(run, exposed, times, name, caption))

    def dose(self, p: float = 0.5) -> Function:
        """Return a quantile over the members of the integral over time.

        Args:
            p: the share of the members that lie below it.
        """
        run, exposed = self._so_far()
        doses = quantile(run.members, self._view, exposed.dose, p)
        return self._named(
            run, exposed, doses, f"dose of {{}}, p = {p:g}", self._caption(p, "dose of {}")._replace(seconds=1)
        )

    @property
    def _passing(self) -> str:
        return f"{{}} above {self._above:g}{{units}}"

    def _caption(self, p: float, what: str) -> Caption:
        return Caption(f"{quantile_name(p)} {what}" if self._run and self._run.team.count > 1 else what)

    def _so_far(self) -> tuple[Run, Exposed]:
        """Return the run, and what its members have passed through up to and including their present state."""
        if not (run := self._run):
            raise ValueError("This Exposure has seen no run. Give it to one, as in stepper.run(until, outputs=[it]).")
        members = run.members
        return run, members.passage.with_present(self._threshold, members.state, run.own_parameters, run.clock.t)

    def _named(self, run: Run, exposed: Exposed, function: Function, name: str, caption: Caption) -> Function:
        part = function.subfunctions[self._index]
        part = part.copy(deepcopy=True) if len(function.subfunctions) > 1 else function
        if self._layer:  # Every layer holds the results of a column's mean.
            part = on_flat_mesh(part, "bottom" if self._layer == "bottom" else "surface")
        watched = f"{self._name} {WHERE[self._layer]}" if self._layer else self._name
        part.rename(name.format(watched))
        set_label(part, caption.label(watched, self._units))
        return run.for_maps(part, water=lambda: run.greatest(exposed.peak))

    def _choose_part(self, run: Run) -> None:
        """Find what is watched, and the view and the part of it that hold the results."""
        if not isinstance(run.unknown, FunctionUnknown) or not run.unknown.is_nodal:
            raise TypeError(
                "Exposure needs a q on a mesh, in Lagrange elements. For others, use History or a function."
            )
        if self._layer and not (follows_terrain(run.unknown.mesh) and run.engine.is_law and run.engine.why_not_local):
            raise ValueError("An Exposure's layer needs Transport in a Flow's layers. Use read_flow(..., layers=10).")
        store, names = run.members.store, part_names(run.unknown.q)
        if self._of is not None:
            self._name, self._units = described(self._of, run)
            threshold = Threshold(self._above, is_depth_mean=self._layer == "mean", formula=registered(self._of, run))
            self._threshold, self._view, self._index = threshold, store.last_means, 0
            return
        chosen = 0 if self._part is None and len(names) == 1 else part_index([*names, *store.constraints], self._part)
        self._name = [*names, *store.constraints][chosen]
        self._units = units_of(own_parts(run.unknown.q)[chosen]) if chosen < len(names) else Units()
        if chosen < len(names):
            threshold = Threshold(self._above, is_depth_mean=self._layer == "mean")
            self._threshold, self._view, self._index = threshold, store.as_means, chosen
        else:
            self._threshold, self._view, self._index = Threshold(self._above, chosen - len(names)), store.first_means, 0


def _if_known(times: Array) -> Array:
    return np.where(times < UNKNOWN / 2, np.nan, times)


def _as_time(run: Run, result: Function, is_duration: bool = False) -> Function:
    """Return a result, labelled so that maps show it in hours if the run's time is known to be in seconds."""
    label = label_of(result)._replace(units=None)
    if is_in_seconds(run):
        first = run.engine.first_release
        since = None if is_duration else (0.0, "the start") if first is None else (first, "the release")
        label = label._replace(units="s", since=since, is_duration=is_duration)
    set_label(result, label)
    return result
