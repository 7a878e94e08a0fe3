"""The output that scores an ensemble against a true solution."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import firedrake as fd
import numpy as np

from ..aliases import Array, Function, Member
from ..assimilation.scoring import by_value, draw_ranks, draw_spread_and_error
from ..checks import finite_number, part_index, whole_number
from ..engines.engine import flow_field
from ..fields.series.series import Series, records_of
from ..files import write_csv
from ..mesh.functions import FunctionUnknown, part_names
from ..parallel import ONE_RANK, gather
from ..remapping.remap import remap
from ..stepping.ensemble import Transposition
from ..stepping.monitors import Hooks, Output
from ..stepping.run import Run
from ..stepping.stepper import StochasticStepper, run_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Row(NamedTuple):
    """The scores at one time."""

    t: float
    crps: float
    spread: float
    error: float
    outside: float
    ranks: Array


def _column(name: str, doc: str) -> property:
    return property(lambda self: np.array([getattr(row, name) for row in self._rows]), doc=doc)


class Scores(Output):
    """An output that compares the members with a true solution. A reliable ensemble's spread equals its error.

    Means are over the domain, weighted by area, and over the components. The scores are the same on every rank.

    Example:
        scores = sspfire.Scores(unresolved.truth, every=8, of="velocity")

    Args:
        truth: a Series of members, or for a mixed space a list with a Series for each part. Members on another mesh are
            remapped. It may also hold the very field or numbers that `of` names.
        every: the steps between scores. The end of a run is scored too.
        of: None for q, the name or the index of a part of it, the name of a field that is derived from it such as
            "velocity", or a function from a member to a Function, a number or an array.
        offset: the time in `truth` at which the stepper's t is 0, if its times are numbers.
    """

    t = _column("t", "The stepper's time at each score.")
    crps = _column(
        "crps", "The mean continuous ranked probability score. For one member it is the mean absolute error."
    )
    spread = _column("spread", "The root of the members' mean variance.")
    error = _column("error", "The root mean square difference between the members' mean and the truth.")
    outside = _column("outside", "The share of the true values beyond all members, which ideally is 2 / (members + 1).")

    def __init__(
        self,
        truth: Series | list[Series],
        every: int = 1,
        *,
        of: str | int | Callable[[Member], Any] | None = None,
        offset: float = 0.0,
    ) -> None:
        self._truth = list(truth) if isinstance(truth, list | tuple) else [truth]
        if not self._truth or not all(isinstance(each, Series) for each in self._truth):
            raise TypeError("truth must be a Series, such as Series(times, functions) or an Unresolved's truth.")
        self._every = whole_number("every", every)
        self._of = of
        self._offset = finite_number("offset", offset)
        self._rows: list[_Row] = []
        self._speaks = True
        self._weights: tuple[object, Array] = None, np.empty(0)  # with the space that they are for

    @property
    def ranks(self) -> Array:
        """The rank histogram: entry k counts the true values, at all times, that had k members below them."""
        return np.sum([row.ranks for row in self._rows], axis=0, dtype=int).reshape(-1)

    def __call__(self, stepper: StochasticStepper) -> None:
        if stepper.step % self._every == 0:
            self._score(stepper)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with a row for each time. The first rank writes.

        Args:
            path: the file.
        """
        if self._speaks:
            write_csv(Path(path), {name: getattr(self, name).tolist() for name in _Row._fields[:-1]})

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure | None":
        """Draw the spread against the error, the CRPS and the rank histogram. The first rank saves and returns it.

        Args:
            path: a file to save it in.
        """
        if not self._rows:
            raise ValueError("There are no scores yet. Pass this object among the outputs of stepper.run first.")
        if not self._speaks:
            return None
        from matplotlib.figure import Figure

        from ..output.plots import saved

        figure = Figure(figsize=(11, 3.2), layout="constrained")
        errors, crps, ranks = figure.subplots(1, 3)
        draw_spread_and_error(errors, self.t, self.error, self.spread, "spread against error")
        crps.plot(self.t, self.crps, ".-")
        crps.set(xlabel="t", title="CRPS", ylim=(0, None))
        draw_ranks(ranks, self.ranks, "truth")
        return saved(figure, path)

    def _hooks(self) -> Hooks:
        return Hooks(self, self, finish=self._finish, every=self._every)

    def _finish(self, stepper: StochasticStepper) -> None:
        if stepper.step % self._every:
            self._score(stepper)

    def _score(self, stepper: StochasticStepper) -> None:
        run = run_of(stepper)
        members = run.edited_members()
        store, team = members.store, run.team
        fields = (self._field(run, run.unknown.wrap(store.read(members.state, k))) for k in range(members.count))
        first = next(fields)
        truth = self._true_field(stepper, first)
        if isinstance(first, fd.Function):
            unknown, comm = FunctionUnknown(first), team.world
            sites = Transposition(team, unknown, np.arange(unknown.shape[0]))
            predicted = sites.forth(np.column_stack([unknown.get(), *map(unknown.flatten, fields)]))
            values, weights = sites.share_of(unknown.flatten(truth)), sites.share_of(self._weights_of(first))
        else:
            predicted, comm = team.joined(np.column_stack([np.ravel(each) for each in (first, *fields)])), ONE_RANK
            values, weights = np.ravel(truth), np.ones(len(predicted))
        found = by_value(predicted, values, None, np.random.default_rng([stepper.step, comm.rank]))
        sums = gather(comm, [np.ones(len(values)), found.crps, found.variance, found.error**2] @ weights).sum(axis=0)
        crps, variance, square = sums[1:] / sums[0]
        ranks = gather(comm, np.bincount(found.rank, minlength=team.count + 1)).sum(axis=0)
        row = _Row(stepper.t, crps, variance**0.5, square**0.5, (ranks[0] + ranks[-1]) / ranks.sum(), ranks)
        self._rows = [each for each in self._rows if each.t < stepper.t] + [row]  # A restored run starts earlier.
        self._speaks = team.speaks

    def _field(self, run: Run, member: Member) -> Any:
        """Return what is scored of a member: a Function, or else numbers."""
        of = self._of
        if of is None:
            return member
        if callable(of):
            found = of(member)
            return found if isinstance(found, fd.Function) else np.asarray(found, dtype=float)
        if not isinstance(member, fd.Function):
            raise ValueError(f"of={of!r} needs an equation on a mesh. For an SDE, give of= a function of a member.")
        if of not in (names := part_names(member)) and flow_field(of):
            if (derived := run.engine.derived_field(member, str(of))) is None:
                raise ValueError(f"This equation has no field {of!r}. Give of= a part, or a function of a member.")
            return derived
        return member.subfunctions[part_index(names, of, 'of, unless it is "velocity", the like, or a function,')]

    def _true_field(self, stepper: StochasticStepper, like: Any) -> Any:
        """Return the truth now, in the form of `like`, which is what is scored of a member."""
        run = run_of(stepper)
        parts = [self._present(each, stepper) for each in self._truth]
        truth = parts[0]
        if len(parts) > 1 and all(isinstance(each, fd.Function) for each in parts):
            truth = fd.Function(fd.MixedFunctionSpace([each.function_space() for each in parts]))
            for part, each in zip(truth.subfunctions, parts, strict=True):
                part.assign(each)
        q = getattr(run.unknown, "q", None)
        if isinstance(truth, fd.Function) and q is not None and truth.ufl_shape == q.ufl_shape:
            is_member = truth.function_space() == q.function_space()
            if is_member or not (isinstance(like, fd.Function) and truth.function_space() == like.function_space()):
                member = truth if is_member else remap(truth, q.function_space())
                return self._field(run, run.unknown.wrap(run.unknown.unwrap(member)))
        if isinstance(truth, fd.Function) and isinstance(like, fd.Function) and truth.ufl_shape == like.ufl_shape:
            return truth if truth.function_space() == like.function_space() else remap(truth, like.function_space())
        if not isinstance(truth, fd.Function) and not isinstance(like, fd.Function):
            if q is None and np.size(truth) == np.prod(run.unknown.shape):
                return self._field(run, np.reshape(truth, run.unknown.shape))
            if np.size(truth) == np.size(like):
                return truth
        raise ValueError("The records of truth are neither members nor what of= gives. Make them one of the two.")

    def _present(self, series: Series, stepper: StochasticStepper) -> Any:
        if not records_of(series).has_dates:
            return series.at(stepper.t + self._offset)
        if stepper.date is None:
            raise ValueError("The times of truth are dates, but the stepper has none. Give it start=.")
        return series.at(stepper.date)

    def _weights_of(self, field: Function) -> Array:
        """Return the area that belongs to each degree of freedom."""
        space = field.function_space()
        if self._weights[0] != space:
            tests = fd.TestFunction(space)
            lumped = fd.assemble(sum(tests[index] for index in np.ndindex(tests.ufl_shape)) * fd.dx)
            self._weights = space, np.abs(FunctionUnknown(field).flatten(lumped))
        return self._weights[1]
