"""An ensemble as a time series that ParaView opens."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from xml.sax.saxutils import escape

import firedrake as fd
import numpy as np

from ..aliases import Function
from ..files import replace_file, unfinished
from ..mesh import internals
from ..mesh.elements import equispaced_space, has_point_nodes, scalar_element
from ..parallel import together
from ..stepping.run import Run
from .writer import Frames

_HEADER = '<?xml version="1.0" ?>\n<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n<Collection>\n'
_FOOTER = "</Collection>\n</VTKFile>\n"
_ENTRY = re.compile(r'^<DataSet timestep="([^"]+)" file="[^"]+" />\n', re.MULTILINE)


class ParaView(Frames):
    """An output that writes frames for ParaView, each with member 0 under q's name and the ensemble's statistics.

    For a q named q, the statistics are `q_mean`, `q_std`, `q_min` and `q_max`, and a further member is `q_member_k`.
    For each member that is written, SALTEuler adds `streamfunction`, `velocity`, and the densities `energy` and
    `enstrophy`, and ShallowWater adds `level` and `velocity`. A vector or tensor that is more than three wide is
    written by components, as `q_0`, `q_1` and so on.

    Example:
        stepper.run(until=3600, outputs=[sspfire.ParaView("results/dye.pvd", every=10)])

    Args:
        path: the series, ending in .pvd. The frames go in a folder beside it.
        every: the steps between frames. The start and the end of a run get one too.
        members: a list of the indices of further members to write.
        fields: further Functions to write.
    """

    _kind = "ParaView"

    def __init__(
        self,
        path: str | os.PathLike[str],
        every: int = 1,
        *,
        members: Iterable[int] = (),
        fields: Iterable[Function] = (),
    ) -> None:
        super().__init__(path, every, members, fields)
        if self._path.suffix != ".pvd":
            raise ValueError(f"A ParaView file's name must end in .pvd, but it is {os.fspath(path)!r}.")
        self._writer: fd.VTKFile = None

    def _open(self, run: Run, keep_until: float | None) -> list[float]:
        with together(run.team.world):
            kept = self._open_series(keep_until) if run.team.world.rank == 0 else []
        self._writer = internals.vtk_writer(self._path, run.team.space) if run.team.across.rank == 0 else None
        return kept

    def _open_series(self, keep_until: float | None) -> list[float]:
        entries = []
        if keep_until is not None and self._path.exists():
            text = self._path.read_text("ascii", "replace")
            entries = [entry for entry in _ENTRY.finditer(text) if float(entry[1]) <= keep_until]
        self._path.with_suffix("").mkdir(parents=True, exist_ok=True)
        partial = unfinished(self._path)
        partial.write_text(_HEADER + "".join(entry[0] for entry in entries) + _FOOTER, "ascii")
        replace_file(partial, self._path)
        return [float(entry[1]) for entry in entries]

    def _add(self, run: Run, fields: dict[str, Function]) -> None:
        parts = dict(piece for name, field in fields.items() for piece in _writable(name, field))
        named = [fd.Function(part.function_space(), val=part.dat, name=_as_xml(name)) for name, part in parts.items()]
        with together(run.team.world):  # so the series never lists a frame that some rank could not write
            if self._writer:
                frame = internals.write_vtk_frame(self._writer, run.clock.step, named)
        if run.team.world.rank == 0:
            name = _as_xml(frame.relative_to(self._path.parent).as_posix())
            with open(self._path, "r+b") as series:
                series.seek(-len(_FOOTER), os.SEEK_END)
                series.write(f'<DataSet timestep="{run.clock.t!r}" file="{name}" />\n{_FOOTER}'.encode())


def _writable(name: str, field: Function) -> Iterator[tuple[str, Function]]:
    """Yield a field in forms that VTK takes. A vector or matrix more than three wide goes component by component."""
    space = field.function_space()
    shape = field.ufl_shape
    is_small = len(shape) <= 2 and max(shape, default=0) <= 3
    if is_small and has_point_nodes(space) and space.block_size == math.prod(shape):
        yield name, field
        return
    points = equispaced_space(space)
    values = fd.Function(points).interpolate(field)
    if is_small:
        yield name, values
        return
    for index in np.ndindex(shape):
        component = fd.Function(fd.FunctionSpace(space.mesh(), scalar_element(points)))
        internals.set_data(component, internals.data(values)[:, *index])
        yield "_".join(map(str, [name, *index])), component


def _as_xml(text: str) -> str:
    """Escape text as the value of an XML attribute, in ASCII. Firedrake writes names as they are."""
    printable = "".join(character if character >= " " else " " for character in text)
    return escape(printable, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
