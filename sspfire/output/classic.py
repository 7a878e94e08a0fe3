"""A NetCDF file that grows frame by frame, and is whole at every moment.

In the classic format, frames lie one after another at the end, and four bytes in the header count them. So a frame is
written first, and counted once it is on the disk.
"""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import netCDF4
import numpy as np

from ..aliases import Array
from ..files import replace_file, unfinished

_COUNT = slice(4, 8)


class GrowingFile:
    """A classic NetCDF file to which frames are appended, and which stays readable if the run is killed.

    Each frame is the time and then some arrays of doubles, in the order in which their variables were defined.
    """

    def __init__(
        self, path: Path, define: Callable[[netCDF4.Dataset], None], first: Sequence[Array], keep_until: float | None
    ) -> None:
        """Start a file afresh, or keep its frames up to a time. `first` shows the size of a frame."""
        self._path = path
        self._size = sum(8 * np.size(each) for each in first)
        self._header = header = _header(define, self._size)
        self.times: list[float] = []
        if keep_until is None or not path.exists():
            (partial := unfinished(path)).write_bytes(header)
            replace_file(partial, path)
            return
        with open(path, "rb") as file:
            found = file.read(len(header))
        if found[: _COUNT.start] + found[_COUNT.stop :] != header[: _COUNT.start] + header[_COUNT.stop :]:
            self._renew_header()
        with open(path, "r+b") as file:
            found = file.read(len(header))
            whole = (os.fstat(file.fileno()).st_size - len(header)) // self._size
            for frame in range(min(int.from_bytes(found[_COUNT]), whole)):
                file.seek(len(header) + frame * self._size)
                if (t := float(np.frombuffer(file.read(8), ">f8")[0])) <= keep_until:
                    self.times.append(t)
        self._count()

    def append(self, frame: Sequence[Array]) -> None:
        data = b"".join(np.asarray(each, dtype=">f8").tobytes() for each in frame)
        assert len(data) == self._size
        try:
            with open(self._path, "r+b") as file:
                file.seek(len(self._header) + len(self.times) * self._size)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            self._count()
            raise OSError(
                f"A frame could not be added to {self._path}, which keeps its {len(self.times)} earlier ones. "
                f"Check the disk's free space and your quota. The cause: {error}"
            ) from error
        self.times.append(float(frame[0]))
        self._count()

    def _renew_header(self) -> None:
        """Give a file that an earlier release has begun this release's attributes, if it holds the same things."""
        (partial := unfinished(self._path)).write_bytes(self._header)
        try:
            with netCDF4.Dataset(self._path) as old:
                with netCDF4.Dataset(partial) as new:
                    if not _hold_the_same(old, new):
                        raise ValueError(
                            f"{self._path} has another mesh, start or list of fields, so this run cannot continue it. "
                            "Give NetCDF the same arguments as before, or another path. A Function needs a name= for "
                            "that, since Firedrake's automatic names change with the script."
                        )
                old.set_auto_mask(False)
                timed = [each for each in old.variables.values() if "time" in each.dimensions]
                with open(partial, "r+b") as file:
                    file.seek(_COUNT.start)
                    file.write(len(old["time"]).to_bytes(4))
                    file.seek(len(self._header))
                    for frame in range(len(old["time"])):
                        file.writelines(np.asarray(each[frame], dtype=">f8").tobytes() for each in timed)
            replace_file(partial, self._path)
        finally:
            partial.unlink(missing_ok=True)

    def _count(self) -> None:
        with open(self._path, "r+b", buffering=0) as file:
            file.seek(_COUNT.start)
            file.write(len(self.times).to_bytes(4))
            file.truncate(len(self._header) + len(self.times) * self._size)


def _hold_the_same(old: netCDF4.Dataset, new: netCDF4.Dataset) -> bool:
    """Return whether two files have one mesh, one start and the same fields, whatever else their attributes say."""

    def described(dataset: netCDF4.Dataset) -> list[object]:
        rows: list[object] = []
        for each in dataset.variables.values():
            title = re.sub(r", ([xy])-component$", r"_\1", getattr(each, "long_name", each.name))
            rows.append((title, each.dimensions, None if "time" in each.dimensions else np.array(each[...]).tobytes()))
        time = dataset["time"]
        start = None if hasattr(time, "has_date") else getattr(time, "units", None)
        return [*rows, start, getattr(dataset.variables.get("crs"), "crs_wkt", None)]

    return getattr(old, "source", None) == new.source and described(old) == described(new)


def _header(define: Callable[[netCDF4.Dataset], None], frame_size: int) -> bytes:
    """Return the bytes before the frames. The library lays them out in memory, with a frame that marks their end."""
    dataset = netCDF4.Dataset("header", "w", format="NETCDF3_64BIT_OFFSET", memory=1)
    define(dataset)
    mark = np.float64(-1.2345678987654321e300)
    dataset["time"][0] = mark
    whole = bytes(dataset.close())
    start = whole.rindex(np.array(mark, ">f8").tobytes())
    assert start + frame_size <= len(whole)
    return whole[: _COUNT.start] + bytes(4) + whole[_COUNT.stop : start]
