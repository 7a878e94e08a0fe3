"""The output that says whether the members ever pass a threshold in each cell, when, and by how much."""

import sys

import numpy as np

from ..aliases import Function
from ..checks import finite_number, one_of, part_index
from ..engines.passage import Threshold
from ..engines.store import MemberView
from ..mesh.functions import FunctionUnknown, part_names
from ..mesh.layers.terrain import PLACES, follows_terrain, on_flat_mesh
from ..scheme.passage import Exposed
from ..stepping.ensemble import quantile
from ..stepping.monitors import Hooks, Output
from ..stepping.run import Run
from ..stepping.stepper import StochasticStepper, run_of

_WHERE = {None: "", "surface": " at the surface", "bottom": " at the bottom", "mean": " over the depth"}


class Exposure(Output):
    """An output that keeps each member's peak, its first time above a threshold, and its dose, in each cell.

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
    """

    def __init__(self, above: float, *, part: str | int | None = None, layer: str | None = None) -> None:
        self._above = finite_number("above", above)
        self._part = part
        self._layer = one_of("layer", layer, (None, *PLACES))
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
        return self._named(run, exposed, unknown.wrap(shares), "chance of {} above " + f"{self._above:g}")

    def peak(self, p: float = 0.5) -> Function:
        """Return a quantile over the members of the greatest value so far.

        Args:
            p: the share of the members that lie below it.
        """
        run, exposed = self._so_far()
        peaks = quantile(run.members, self._view, exposed.peak, p)
        return self._named(run, exposed, peaks, f"peak of {{}}, p = {p:g}")

    def arrival(self, p: float = 0.5) -> Function:
        """Return the time by which a share of the members has been above the threshold, or infinity for never.

        Args:
            p: that share.
        """
        run, exposed = self._so_far()
        arrivals = np.where(exposed.peak > self._above, exposed.arrival, np.inf)
        times = quantile(run.members, self._view, arrivals, p, "inverted_cdf")
        return self._named(run, exposed, times, f"arrival of {{}} above {self._above:g}, p = {p:g}")

    def dose(self, p: float = 0.5) -> Function:
        """Return a quantile over the members of the integral over time.

        Args:
            p: the share of the members that lie below it.
        """
        run, exposed = self._so_far()
        doses = quantile(run.members, self._view, exposed.dose, p)
        return self._named(run, exposed, doses, f"dose of {{}}, p = {p:g}")

    def _so_far(self) -> tuple[Run, Exposed]:
        """Return the run, and what its members have passed through up to and including their present state."""
        if not (run := self._run):
            raise ValueError("This Exposure has seen no run. Give it to one, as in stepper.run(until, outputs=[it]).")
        members = run.members
        return run, members.passage.with_present(self._threshold, members.state, run.own_parameters, run.clock.t)

    def _named(self, run: Run, exposed: Exposed, function: Function, name: str) -> Function:
        part = function.subfunctions[self._index]
        part = part.copy(deepcopy=True) if len(function.subfunctions) > 1 else function
        if self._layer:  # Every layer holds the results of a column's mean.
            part = on_flat_mesh(part, "bottom" if self._layer == "bottom" else "surface")
        part.rename(name.format(self._name + _WHERE[self._layer]))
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
        chosen = 0 if self._part is None and len(names) == 1 else part_index([*names, *store.constraints], self._part)
        self._name = [*names, *store.constraints][chosen]
        if chosen < len(names):
            threshold = Threshold(self._above, is_depth_mean=self._layer == "mean")
            self._threshold, self._view, self._index = threshold, store.as_means, chosen
        else:
            self._threshold, self._view, self._index = Threshold(self._above, chosen - len(names)), store.first_means, 0
