"""Will it ever reach here, when, and how badly."""

import numpy as np

from ..aliases import Array, Function
from ..checks import finite_number, part_index, warn_user
from ..engines.store import Reading
from ..mesh.functions import FunctionUnknown, part_names
from ..stepping.ensemble import quantile
from ..stepping.monitors import Output
from ..stepping.run import Run
from ..stepping.stepper import StochasticStepper, run_of

_NEVER = -1.0  # as an arrival, so that a checkpoint holds finite numbers alone


class Exposure(Output):
    """Remembers each member's peak in each cell, its first time above a threshold, and its integral over time.

    From the first run that is given it, it follows every step of that stepper, through filters and restarts.

    Args:
        above: the threshold.
        part: for a mixed space, the name or the index of the part.
    """

    def __init__(self, above: float, *, part: str | int | None = None) -> None:
        self._above = finite_number("above", above)
        self._part = part
        self._names = [f"{kind} above {self._above!r}" for kind in ("peak", "arrival", "dose")]
        self._run: Run | None = None

    def __call__(self, stepper: StochasticStepper) -> None:
        run = run_of(stepper)
        self._index = self._checked_part(run)
        self._run = run
        if self._names in run.followers.values():
            return
        if not all(name in run.companions for name in self._names):
            if run.was_resumed and run.clock.step and run.team.speaks:
                warn_user(
                    f"The checkpoint holds no Exposure above {self._above:g}, so this one counts from {run.when}."
                )
            store = run.members.store
            peak, arrival, dose = states = [store.allocate(run.members.count) for _ in self._names]
            store.means_in(peak)[:] = values = store.means_in(run.members.state)
            store.means_in(arrival)[:] = np.where(values > self._above, run.clock.t, _NEVER)
            run.companions |= dict(zip(self._names, states, strict=True))
            run.window_start = None  # which lacks them
        run.followers[lambda before, start: self._follow(run, before, start)] = self._names

    def probability(self) -> Function:
        """The share of the members that have ever been above the threshold."""
        run, state = self._memory(1)
        unknown, read = run.members.store.as_means
        shares = run.members.mean(Reading(unknown, lambda _, index: 1.0 * (read(state, index) != _NEVER)))
        return self._named(run, unknown.wrap(shares), "chance of {} above " + f"{self._above:g}")

    def peak(self, p: float = 0.5) -> Function:
        """A quantile over the members of the greatest value so far.

        Args:
            p: the share of the members that lie below it.
        """
        run, state = self._memory(0)
        return self._named(run, quantile(run.members, run.members.store.as_means, state, p), f"peak of {{}}, p = {p:g}")

    def arrival(self, p: float = 0.5) -> Function:
        """The time by which a share of the members has been above the threshold, or infinity for never.

        Args:
            p: that share.
        """
        run, state = self._memory(1)
        times = quantile(
            run.members, run.members.store.as_means, np.where(state == _NEVER, np.inf, state), p, "inverted_cdf"
        )
        return self._named(run, times, f"arrival of {{}} above {self._above:g}, p = {p:g}")

    def dose(self, p: float = 0.5) -> Function:
        """A quantile over the members of the integral over time.

        Args:
            p: the share of the members that lie below it.
        """
        run, state = self._memory(2)
        return self._named(run, quantile(run.members, run.members.store.as_means, state, p), f"dose of {{}}, p = {p:g}")

    def _follow(self, run: Run, before: Array, start: float) -> None:
        """Values count as linear in time through a step."""
        states = before, run.members.state, *(run.companions[name] for name in self._names)
        old, new, peak, arrival, dose = map(run.members.store.means_in, states)
        dt = run.clock.t - start
        greater = np.maximum(old, new)
        np.maximum(peak, greater, out=peak)
        dose += dt / 2 * (old + new)
        arrives = np.nonzero((greater > self._above) & (arrival == _NEVER))
        lacking = np.maximum(self._above - old[arrives], 0)
        arrival[arrives] = start + dt * lacking / np.where(lacking > 0, new[arrives] - old[arrives], 1)

    def _memory(self, kind: int) -> tuple[Run, Array]:
        if not self._run or self._names[kind] not in self._run.companions:
            raise ValueError("This Exposure has seen no run. Give it to one, as in stepper.run(until, outputs=[it]).")
        return self._run, self._run.companions[self._names[kind]]

    def _named(self, run: Run, function: Function, name: str) -> Function:
        assert isinstance(run.unknown, FunctionUnknown)
        part = function.subfunctions[self._index]
        part = part.copy(deepcopy=True) if len(function.subfunctions) > 1 else function
        part.rename(name.format(part_names(run.unknown.q)[self._index]))
        return run.for_maps(part, water=lambda: run.greatest(self._memory(0)[1]))

    def _checked_part(self, run: Run) -> int:
        if not isinstance(run.unknown, FunctionUnknown) or not run.unknown.is_nodal:
            raise TypeError(
                "Exposure needs a q on a mesh, in Lagrange elements. For others, use History or a function."
            )
        names = part_names(run.unknown.q)
        return 0 if self._part is None and len(names) == 1 else part_index(names, self._part)
