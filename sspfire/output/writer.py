"""What the outputs that write files share: one schedule, and one list of fields."""

import math
import os
from abc import abstractmethod
from collections.abc import Container, Iterable, Mapping
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from ..aliases import Function
from ..checks import whole_number
from ..engines.store import MemberView
from ..labels.caption import units_of
from ..mesh.functions import FunctionUnknown, own_parts, part_names
from ..stepping.monitors import Hooks, Output
from ..stepping.run import Run
from ..stepping.stepper import StochasticStepper, run_of
from .overwriting import claim

_SERIES: WeakKeyDictionary[Run, set[Path]] = WeakKeyDictionary()  # the files that each run continues
_SAME_TIME = 1 + 1e-13


class Scheduled(Output):
    """An output that writes every so many steps and at the end of a run, and never twice for one step."""

    _kind: str  # the name of sspfire's own class, whatever a user's subclass is called

    def __init__(self, path: str | os.PathLike[str], every: int = 1) -> None:
        self._path = Path(path).absolute()
        self._every = whole_number("every", every)
        self._written_step: int | None = None

    def __call__(self, stepper: StochasticStepper) -> None:
        if stepper.step % self._every == 0:
            self._write_once(stepper)

    def _hooks(self) -> Hooks:
        is_ours = type(self).__call__.__module__ == __name__  # a user's subclass may count on every step
        return Hooks(self._start, self, finish=self._write_once, every=self._every if is_ours else 1)

    def _start(self, stepper: StochasticStepper) -> None:
        """Claim the output's path before each run."""
        claim(run_of(stepper), self._path, self._kind)
        self._written_step = None

    def _write_once(self, stepper: StochasticStepper) -> None:
        if self._written_step != stepper.step:
            self._write(run_of(stepper))
            self._written_step = stepper.step

    @abstractmethod
    def _write(self, run: Run) -> None: ...


class Frames(Scheduled):
    """A series of frames. It continues its file through later runs and a restart, and never repeats a time."""

    def __init__(self, path: str | os.PathLike[str], every: int, members: Iterable[int], fields: Iterable[Function]):
        super().__init__(path, every)
        self._fields = FieldList(type(self).__name__, members, fields)
        self._last_time: float | None = None

    def __call__(self, stepper: StochasticStepper) -> None:
        if self._last_time is None:
            self._start(stepper)
        else:
            super().__call__(stepper)

    def _start(self, stepper: StochasticStepper) -> None:
        super()._start(stepper)
        run = run_of(stepper)
        self._fields.check(run)
        series = _SERIES.setdefault(run, set())
        kept = self._open(run, stepper.t * _SAME_TIME if run.was_resumed or self._path in series else None)
        self._last_time = run.team.world.bcast(kept[-1] if kept else -math.inf)
        series.add(self._path)
        if stepper.step % self._every == 0 or self._last_time == -math.inf:
            self._write_once(stepper)

    def _write(self, run: Run) -> None:
        if self._last_time is None or run.clock.t > self._last_time * _SAME_TIME:
            self._add(run, self._fields.collect(run))
            self._last_time = run.clock.t

    @abstractmethod
    def _open(self, run: Run, keep_until: float | None) -> list[float]:
        """Start afresh, or drop the frames that a restored run will make again. The first rank lists the rest."""

    @abstractmethod
    def _add(self, run: Run, fields: dict[str, Function]) -> None: ...


class FieldList:
    """The first member, the statistics, chosen members and the user's further fields, each part by its name."""

    def __init__(self, output: str, members: Iterable[int], fields: Iterable[Function]) -> None:
        if not isinstance(members, Iterable):
            raise TypeError(f"members must list the members to write, such as range(4), not {members!r}.")
        self._output = output
        self._chosen = {f"_member_{number}": number for number in members}
        self._fields = [fields] if isinstance(fields, fd.Function) else list(fields)
        if not all(isinstance(field, fd.Function) for field in self._fields):
            raise TypeError("fields must be a list of Functions. Interpolate an expression into one.")

    def check(self, run: Run) -> None:
        if not isinstance(run.unknown, FunctionUnknown):
            raise TypeError(f"{self._output} needs an equation on a mesh. For an SDE, use History or a function.")
        for number in self._chosen.values():
            run.team.checked_member(number)

    def conventions(self, run: Run) -> dict[str, Mapping[str, str]]:
        """Return CF's attributes for the scalars of member 0 and of the chosen members, by long name."""
        known = [(*title.partition(", "), each) for title, each in run.engine.conventions.items()]
        assert isinstance(run.unknown, FunctionUnknown)
        tracers = part_names(run.unknown.q)[1:]  # one of which may have taken the name of a derived field
        suffixes = "", *self._chosen
        parts = zip(part_names(run.unknown.q), map(units_of, own_parts(run.unknown.q)), strict=True)
        given: dict[str, Mapping[str, str]] = {
            name + suffix: {"units": units.values}
            for name, units in parts
            for suffix in (*suffixes, "_mean")
            if units.values
        }
        return given | {
            _free(name, suffix, [each + suffix for each in tracers], "water") + bar + axis: attributes
            for name, bar, axis, attributes in known
            for suffix in suffixes
        }

    def collect(self, run: Run) -> dict[str, Function]:
        assert isinstance(run.unknown, FunctionUnknown)
        store = run.edited_members().store
        fields: dict[str, Function] = {}
        for suffix, whole in self._statistics(
            run, store.as_drawn
        ).items():  # Member 0 comes first, and keeps its names.
            for name, part in zip(part_names(run.unknown.q), whole.subfunctions, strict=True):
                fields[_free(name, suffix, fields)] = part
        for k, name in enumerate(store.constraints):
            if name not in store.repeated_parts:
                for suffix, field in self._statistics(run, store.constraint_view(k, run.own_parameters)).items():
                    fields[_free(name, suffix, fields, "constraint")] = field
        for suffix, number in ({"": 0} | self._chosen).items():
            derived = run.engine.derived_fields(partial(run.member, number))
            for name, field in derived.items():
                fields[_free(name, suffix, fields, "water")] = field
        for field in self._fields:
            for name, part in zip(part_names(field), field.subfunctions, strict=True):
                if name in fields:
                    raise ValueError(f"Two fields for {self._output} have the name {name!r}. Rename one of them.")
                fields[name] = part
        return fields

    def _statistics(self, run: Run, view: MemberView) -> dict[str, Function]:
        """Return member 0, the ensemble's statistics and the chosen members, by the suffixes of their names."""
        members = run.members
        arrays = {"": members.fetch(0, view)}
        if run.team.count > 1:
            mean = members.mean(view)
            arrays |= {"_mean": mean, "_std": np.sqrt(members.variance(view, mean))}
            arrays |= {"_min": members.reduce(np.minimum, view), "_max": members.reduce(np.maximum, view)}
        arrays |= {suffix: members.fetch(number, view) for suffix, number in self._chosen.items()}
        return {suffix: view.unknown.wrap(dofs) for suffix, dofs in arrays.items()}


def _free(name: str, suffix: str, taken: Container[str], kind: str = "ensemble") -> str:
    """Return the title of a field that sspfire adds. If a tracer has the plain one, it says of what kind it is."""
    while name + suffix in taken:
        name = f"{name}_of_{kind}"
    return name + suffix
