"""An ensemble as a time series that ParaView opens."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import firedrake as fd
import numpy as np

from ..checks import whole_number
from ..parallel import together
from ..space import internals
from ..space.elements import has_point_nodes, highest_degree, lagrange_space, scalar_element
from ..space.unknown import FunctionUnknown
from .base import Output, replace_file, unfinished

_HEADER = '<?xml version="1.0" ?>\n<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n<Collection>\n'
_FOOTER = "</Collection>\n</VTKFile>\n"
_ENTRY = re.compile(r'^<DataSet timestep="([^"]+)" file="[^"]+" />\n', re.MULTILINE)


class ParaView(Output):
    """Writes a frame at the start, at every `every`-th step, and at the end of a run.

    A frame holds the first member under q's name, the ensemble's statistics, the chosen `members`, and any other
    Functions given as `fields`.
    """

    def __init__(
        self, path: str | os.PathLike[str], every: int = 1, *, members: Iterable[int] = (), fields: Iterable[Any] = ()
    ) -> None:
        self._path, self._every = Path(path).absolute(), whole_number("every", every)
        if self._path.suffix != ".pvd":
            raise ValueError(f"A ParaView file's name must end in .pvd, but it is {os.fspath(path)!r}.")
        if not isinstance(members, Iterable):
            raise TypeError(f"members must list the members to write, such as range(4), not {members!r}.")
        self._chosen = list(dict.fromkeys(members))
        self._fields = [fields] if isinstance(fields, fd.Function) else list(fields)
        if not all(isinstance(field, fd.Function) for field in self._fields):
            raise TypeError("fields must be a list of Functions. Interpolate an expression into one.")
        self._writer: Any = None
        self._last_time = -math.inf

    def __call__(self, stepper: Any) -> None:
        if self._writer is None:
            self._start(stepper)
        elif stepper.step % self._every == 0:
            self._write(stepper)

    def _start(self, stepper: Any) -> None:
        if not isinstance(stepper._engine.unknown, FunctionUnknown):
            raise TypeError("ParaView needs an equation on a mesh. For an SDE, use History or a function of your own.")
        for number in self._chosen:
            stepper._checked_member(number)
        team, kept = stepper._team, []
        with together(team.world):
            if team.world.rank == 0:
                kept = self._open_series(stepper.t if stepper._restored or str(self._path) in stepper._series else None)
        self._last_time = team.world.bcast(kept[-1] if kept else -math.inf)
        stepper._series.add(str(self._path))
        self._writer = internals.vtk_writer(self._path, team.space) if team.across.rank == 0 else False
        if stepper.step % self._every == 0 or self._last_time == -math.inf:
            self._write(stepper)

    def _finish(self, stepper: Any) -> None:
        self._write(stepper)

    def _open_series(self, keep_until: float | None) -> list[float]:
        """Start the .pvd afresh, or drop the frames that a restored run is about to make again."""
        entries = []
        if keep_until is not None and self._path.exists():
            text = self._path.read_text("ascii", "replace")
            entries = [entry for entry in _ENTRY.finditer(text) if float(entry[1]) <= keep_until * (1 + 1e-13)]
        self._path.with_suffix("").mkdir(parents=True, exist_ok=True)
        partial = unfinished(self._path)
        partial.write_text(_HEADER + "".join(entry[0] for entry in entries) + _FOOTER, "ascii")
        replace_file(partial, self._path)
        return [float(entry[1]) for entry in entries]

    def _write(self, stepper: Any) -> None:
        if stepper.t <= self._last_time * (1 + 1e-13):
            return
        team, fields = stepper._team, self._collect(stepper)
        with together(team.world):  # so the series never lists a frame that some rank could not write
            if self._writer:
                frame = internals.write_vtk_frame(self._writer, stepper.step, fields)
        self._last_time = stepper.t
        if team.world.rank == 0:
            name = _as_xml(frame.relative_to(self._path.parent).as_posix())
            with open(self._path, "r+b") as series:
                series.seek(-len(_FOOTER), os.SEEK_END)
                series.write(f'<DataSet timestep="{stepper.t!r}" file="{name}" />\n{_FOOTER}'.encode())

    def _collect(self, stepper: Any) -> list[Any]:
        stepper._take_edit_everywhere()
        members, (unknown, read) = stepper._members, stepper._engine.drawable()
        arrays = {"": members.fetch(0, unknown, read)}
        if stepper.members > 1:
            mean = members.mean(unknown, read)
            arrays |= {"_mean": mean, "_std": np.sqrt(members.variance(unknown, read, mean))}
            arrays |= {
                "_min": members.reduce(np.minimum, unknown, read),
                "_max": members.reduce(np.maximum, unknown, read),
            }
        arrays |= {f"_member_{number}": members.fetch(number, unknown, read) for number in self._chosen}
        names = _part_names(stepper._equation.q)
        fields = {
            name + suffix: part
            for suffix, dofs in arrays.items()
            for name, part in zip(names, unknown.wrap(dofs).subfunctions, strict=True)
        }
        if derived := stepper._equation._derived:
            for suffix, number in {"": 0, **{f"_member_{number}": number for number in self._chosen}}.items():
                fields |= {name + suffix: field for name, field in derived(stepper.member(number)).items()}
        for field in self._fields:
            for name, part in zip(_part_names(field), field.subfunctions, strict=True):
                if name in fields:
                    raise ValueError(f"Two fields for ParaView have the name {name!r}. Rename one of them.")
                fields[name] = part
        fields = dict(piece for name, field in fields.items() for piece in _writable(name, field))
        return [fd.Function(part.function_space(), val=part.dat, name=_as_xml(name)) for name, part in fields.items()]


def _writable(name: str, field: Any) -> Iterator[tuple[str, Any]]:
    """VTK takes vectors and matrices up to three wide, stored in full. Larger ones go component by component."""
    space, shape = field.function_space(), field.ufl_shape
    is_small = len(shape) <= 2 and max(shape, default=0) <= 3
    if is_small and has_point_nodes(space) and space.block_size == math.prod(shape):
        yield name, field
        return
    points = lagrange_space(space, max(highest_degree(space), 1), "equispaced")
    values = fd.Function(points).interpolate(field)
    if is_small:
        yield name, values
        return
    for index in np.ndindex(shape):
        component = fd.Function(fd.FunctionSpace(space.mesh(), scalar_element(points)))
        internals.set_data(component, internals.data(values)[:, *index])
        yield "_".join(map(str, [name, *index])), component


def _part_names(function: Any) -> list[str]:
    parts = function.subfunctions
    if len(parts) == 1:
        return [function.name()]
    # Firedrake calls the parts q[0], q[1], ... unless the user has renamed them.
    return [part.name().replace(f"[{index}]", f"_{index}") for index, part in enumerate(parts)]


def _as_xml(text: str) -> str:
    """As the value of an attribute, in ASCII. Firedrake writes names as they are."""
    printable = "".join(character if character >= " " else " " for character in text)
    return escape(printable, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
