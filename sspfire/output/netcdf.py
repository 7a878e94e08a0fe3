"""An ensemble as one file that follows CF and UGRID."""

import os
from collections.abc import Iterable
from functools import partial

import numpy as np

from ..aliases import Array, Function
from ..mesh.functions import FunctionUnknown
from ..parallel import together
from ..stepping.run import Run
from .classic import GrowingFile
from .ugrid import Field, Ugrid
from .writer import Frames


class NetCDF(Frames):
    """An output that writes ParaView's fields to one file, with dates, longitudes and latitudes if they are known.

    Example:
        stepper.run(until=3600, outputs=[sspfire.NetCDF("oil.nc", every=10)])

    Args:
        path: the file, such as "oil.nc".
        every: the steps between frames. The start and the end of a run get one too.
        members: a list of the indices of further members to write.
        fields: further Functions to write.
    """

    _kind = "NetCDF"

    def __init__(
        self,
        path: str | os.PathLike[str],
        every: int = 1,
        *,
        members: Iterable[int] = (),
        fields: Iterable[Function] = (),
    ) -> None:
        super().__init__(path, every, members, fields)

    def _open(self, run: Run, keep_until: float | None) -> list[float]:
        assert isinstance(run.unknown, FunctionUnknown)
        self._ugrid = Ugrid(run.unknown.mesh)
        fields = self._ugrid.fields(self._fields.collect(run))
        with together(run.team.world):
            if run.team.world.rank:
                return []
            if self._path.is_dir():
                raise IsADirectoryError(f"{self._path} is a folder. Name a file in it.")
            known = self._fields.conventions(run)
            define = partial(self._ugrid.define, fields=fields, start=run.engine.calendar.start, known=known)
            self._file = GrowingFile(self._path, define, _frame(run, fields), keep_until)
        return self._file.times

    def _add(self, run: Run, fields: dict[str, Function]) -> None:
        frame = _frame(run, self._ugrid.fields(fields))
        with together(run.team.world):
            if run.team.world.rank == 0:
                self._file.append(frame)


def _frame(run: Run, fields: dict[str, Field]) -> list[Array]:
    return [np.array(run.clock.t), *(each.values for each in fields.values())]
