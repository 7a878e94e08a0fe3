"""Save a run, and continue it on any layout of ranks. docs/checkpoints.md describes the format."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from ..checks import Array, whole_number
from ..parallel import gather, together
from ..report import Tally
from ..space.unknown import FunctionUnknown
from .base import Output, replace_file, unfinished
from .settings import check_same_run, settings
from .stored_fields import FieldReader, rehearse, save_field

FORMAT_VERSION = 2  # the latest; a file that has no samples is written as format 1
_GROUP = "sspfire"


class Checkpoint(Output):
    """Keeps the latest state in one file: at every `every`-th step, at the end of a run, and when it is stopped."""

    _goes_last = True  # other outputs are then complete up to the saved step

    def __init__(self, path: str | os.PathLike[str], every: int = 1) -> None:
        self._path, self._every = Path(path).absolute(), whole_number("every", every)
        self._saved_step: int | None = None

    def __call__(self, stepper: Any) -> None:
        if stepper.step % self._every == 0:
            self._finish(stepper)

    def _start(self, stepper: Any) -> None:
        """Find out now, not hours from now, whether the file can be written and read back whole."""
        self._saved_step = None
        team, unknown = stepper._team, stepper._engine.unknown
        with together(team.world):
            if team.world.rank == 0:
                if self._path.is_dir():
                    raise IsADirectoryError(f"The checkpoint {self._path} is a folder. Name a file in it.")
                unfinished(self._path).touch()
                unfinished(self._path).unlink()
        if isinstance(unknown, FunctionUnknown) and team.across.rank == 0:
            rehearse(unknown, unfinished(self._path))

    def _finish(self, stepper: Any) -> None:
        if self._saved_step != stepper.step:
            save(stepper, self._path)
            self._saved_step = stepper.step

    _interrupt = _finish


def save(stepper: Any, path: Path) -> None:
    team, members, engine = stepper._team, stepper._members, stepper._engine
    stepper._take_edit_everywhere()
    with together(team.world):
        if isinstance(engine.unknown, FunctionUnknown) and team.across.rank == 0:
            rehearse(engine.unknown, unfinished(path))
    header = {"t": stepper.t, "step": stepper.step, "origin": stepper._origin, "tally": asdict(stepper._tally)}
    header["settings"] = settings(stepper, stepper.step)
    header["mesh_name"] = engine.unknown.mesh.name if isinstance(engine.unknown, FunctionUnknown) else None
    records = np.hstack(team.across.allgather(members.records()))
    size = 8 * team.count * int(gather(team.space, engine.size).sum())
    with _writing(path, team, size) as partial, _opened(partial, "w", team, engine) as file:
        for index, (name, unknown) in enumerate(engine.exact_parts().items()):
            if not isinstance(unknown, FunctionUnknown):
                values = np.hstack(team.across.allgather(members.state))
                if file:
                    file.create_dataset(f"{_GROUP}/{name}", data=values)
                continue
            for number in range(team.count):
                dofs = members.fetch(number, unknown, lambda state, k, i=index: engine.read_exact(state, k)[i])
                if file:
                    save_field(file, unknown, dofs, name, number)
        if file:
            _write_header(file, header, records, 1 if engine.unknown.is_nodal else 2)


def restore(stepper: Any, path: str | os.PathLike[str], changed: Iterable[str]) -> None:
    team, members, engine = stepper._team, stepper._members, stepper._engine
    saved: Any = None
    with together(team.world):
        if team.world.rank == 0:
            saved = _read_header(path)
    header, records = team.world.bcast(saved)
    with together(team.world):
        check_same_run(header["settings"], stepper, header["step"], changed, os.fspath(path))
    with together(team.world):
        state = _read_state(path, header["mesh_name"], team, engine)
    members.restore(state, records[:, team.members.start : team.members.stop])
    same_clock = header["settings"]["dt"] == stepper.dt
    origin = tuple(header["origin"]) if same_clock else (header["t"], header["step"])
    stepper._resume(header["step"], origin, Tally(**header["tally"]))


def _write_header(file: Any, header: dict[str, Any], records: Array, version: int) -> None:
    group = (file.h5pyfile if isinstance(file, fd.CheckpointFile) else file).require_group(_GROUP)
    group.attrs["format_version"] = version
    group.attrs["t"], group.attrs["step"] = header["t"], header["step"]
    group["header"], group["records"] = np.frombuffer(json.dumps(header).encode(), np.uint8), records


@contextmanager
def _writing(path: Path, team: Any, size: int) -> Iterator[Path]:
    """Give a file to write, which takes the place of `path` only once it is whole."""
    partial, is_first = unfinished(path), team.world.rank == 0
    with together(team.world):
        if is_first:
            partial.unlink(missing_ok=True)
            # HDF5 cannot recover from a failed write in parallel, so do not start one that is sure to fail.
            needed, free = max(size, path.stat().st_size if path.exists() else 0), shutil.disk_usage(path.parent).free
            if free < 1.1 * needed:
                raise OSError(
                    f"The disk has {free / 1e6:.3g} MB free, and the checkpoint {path} needs {needed / 1e6:.3g} MB. "
                    "The previous checkpoint is unchanged. Make room, or save elsewhere."
                )
    try:
        with together(team.world):
            yield partial
        with together(team.world):
            if is_first:
                _read_header(partial)  # MPI-IO can lose a write without a word
                replace_file(partial, path)
    except Exception as error:
        if is_first:
            partial.unlink(missing_ok=True)
        raise OSError(
            f"The checkpoint {path} could not be written, and the previous one is unchanged. "
            f"Check the disk's free space and your quota. The cause: {error}"
        ) from error


@contextmanager
def _opened(path: Path, mode: str, team: Any, engine: Any) -> Iterator[Any]:
    """The file on the first group of ranks, and None on the others."""
    if team.across.rank:
        yield None
    elif isinstance(engine.unknown, FunctionUnknown):
        with fd.CheckpointFile(str(path), mode, comm=team.space) as file:
            yield file
    else:
        with h5py.File(path, mode) as file:
            yield file


def _read_header(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Array]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no checkpoint {os.fspath(path)}. Check the path, or start from t = 0.")
    try:
        with h5py.File(path, "r") as file:
            group = file[_GROUP]
            if (version := int(group.attrs["format_version"])) <= FORMAT_VERSION:
                return json.loads(group["header"][()].tobytes()), group["records"][()]
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(
            f"{os.fspath(path)} is not a whole sspfire checkpoint ({error}). Use a file written by sspfire.Checkpoint."
        ) from None
    raise ValueError(
        f"The checkpoint {os.fspath(path)} has the format version {version}, and this sspfire reads up to "
        f"{FORMAT_VERSION}. Upgrade sspfire."
    )


def _read_state(path: str | os.PathLike[str], mesh_name: str | None, team: Any, engine: Any) -> Array:
    """Each group reads its own members, on its own copy of the saved mesh."""
    if mesh_name is None:
        with h5py.File(path, "r") as file:
            return file[f"{_GROUP}/member"][:, team.members.start : team.members.stop]
    state = engine.allocate(len(team.members))
    with fd.CheckpointFile(os.fspath(path), "r", comm=team.space) as file:
        reader = FieldReader(file, mesh_name, has_samples=int(file.get_attr(_GROUP, "format_version")) > 1)
        for index, number in enumerate(team.members):
            parts = [reader.read(unknown, name, number) for name, unknown in engine.exact_parts().items()]
            engine.write_exact(state, index, parts)
    return state
