"""A snapshot in a file, to be resumed on any layout of ranks. docs/checkpoints.md describes the format."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np

from ...aliases import Array, Json
from ...engines.store import Store
from ...files import replace_file, unfinished
from ...mesh.functions import FunctionUnknown
from ...mesh.stored import FieldReader, opened, rehearse, save_field
from ...parallel import Team, anywhere, gather, together
from ...unknown import Unknown
from ..snapshot import Clock, Snapshot, Tally
from ..view import View
from .parameters import saved_rows
from .settings import check_same_run, settings

FORMAT_VERSION = 3
_GROUP = "sspfire"
_WINDOW = "window_"


def check_writable(view: View, path: Path) -> None:
    """Find out now, not hours from now, whether the file can be written and read back whole."""
    with together(view.team.world):
        partial = unfinished(path, view.team.leader)
        if view.team.world.rank == 0:
            if path.is_dir():
                raise IsADirectoryError(f"The checkpoint {path} is a folder. Name a file in it.")
            partial.touch()
            partial.unlink()
    with together(view.team.world):
        if isinstance(view.unknown, FunctionUnknown) and view.team.across.rank == 0:
            rehearse(view.unknown, partial)


def save(view: View, path: Path) -> None:
    check_writable(view, path)
    team, store, snapshot = view.team, view.setup.engine.store, view.snapshot()
    snapshots, header = {"": snapshot}, _described(snapshot)
    if not anywhere(team.across, snapshot.window_start is None) and snapshot.window_start:
        snapshots[_WINDOW], header["window"] = snapshot.window_start, _described(snapshot.window_start)
    header["analyses"], header["settings"] = snapshot.analyses, settings(view, snapshot.clock.step)
    header["roles"] = view.roles
    header["mesh_name"] = view.unknown.mesh.name if isinstance(view.unknown, FunctionUnknown) else None
    records = {f"{prefix}records": team.joined(each.records) for prefix, each in snapshots.items()}
    size = 8 * team.count * len(snapshots) * int(gather(team.space, store.size).sum())
    with _writing(path, team, size) as partial, _opened(partial, team, view.unknown) as file:
        for prefix, each in snapshots.items():
            _write_state(file, view, each.state, prefix)
        if file:
            _write_header(file, header, records)


def load(view: View, path: str | os.PathLike[str], changed: Iterable[str]) -> Snapshot:
    """For the run that `view` shows, which must be the saved one but for what has `changed`."""
    team, saved = view.team, None
    with together(team.world):
        if team.world.rank == 0:
            saved = _read_header(path)
    header, records = team.world.bcast(saved)
    with together(team.world):
        differs = check_same_run(header["settings"], view, header["step"], changed, os.fspath(path))

    def snapshot(described: Json, prefix: str) -> Snapshot:
        with together(team.world):
            state = _read_state(path, header["mesh_name"], team, view.setup.engine.store, prefix)
        clock = Clock(header["settings"]["dt"], described["step"], tuple(described["origin"]))
        parameters = view.parameters
        if len(described.get("parameters", ())) == len(parameters) > 0:  # otherwise the equation has changed
            parameters = np.array(described["parameters"])[saved_rows(view, header)]
        mine = records[f"{prefix}records"][:, team.members.start : team.members.stop]
        tally = described["tally"]
        tally = Tally(**{"kept_low": tally["minimum"], "kept_high": tally["maximum"]} | tally)  # which format 3 added
        if "roles" not in header and tally.violations:  # earlier formats may count those steps as proved
            tally = replace(tally, unproved_steps=max(tally.unproved_steps, 1))
        return Snapshot(clock, tally, state, mine, parameters, tuple(header.get("analyses", ())))

    # Another run cannot repeat the steps that this one has taken.
    window_start = snapshot(header["window"], _WINDOW) if "window" in header and not differs else None
    return replace(snapshot(header, ""), window_start=window_start)


def _described(snapshot: Snapshot) -> Json:
    clock = snapshot.clock
    described = {"t": clock.t, "step": clock.step, "origin": clock.origin, "tally": asdict(snapshot.tally)}
    return described | {"parameters": snapshot.parameters.tolist()}


def _write_state(file: fd.CheckpointFile | h5py.File | None, view: View, state: Array, prefix: str) -> None:
    for name, reading in view.setup.engine.store.as_saved.items():
        if not isinstance(reading.unknown, FunctionUnknown):
            parts = view.team.across.allgather(state)
            if file:
                file.create_dataset(f"{_GROUP}/{prefix}{name}", data=np.hstack(parts))
            continue
        for number in range(view.team.count):
            dofs = view.fetch(number, reading, state)
            if file:
                save_field(file, reading.unknown, dofs, prefix + name, number)


def _write_header(file: fd.CheckpointFile | h5py.File, header: Json, records: dict[str, Array]) -> None:
    group = (file.h5pyfile if isinstance(file, fd.CheckpointFile) else file).require_group(_GROUP)
    group.attrs["format_version"] = FORMAT_VERSION
    group.attrs["t"], group.attrs["step"] = header["t"], header["step"]
    for name, values in {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **records}.items():
        group[name] = values


@contextmanager
def _writing(path: Path, team: Team, size: int) -> Iterator[Path]:
    """Give a file to write, which takes the place of `path` only once it is whole."""
    partial, is_first = unfinished(path, team.leader), team.world.rank == 0
    with together(team.world):
        if is_first:
            partial.unlink(missing_ok=True)
            # HDF5 cannot recover from a failed write in parallel, so do not start one that is sure to fail.
            needed, free = (
                max(size, path.stat().st_size if path.exists() else 0),
                shutil.disk_usage(partial.parent).free,
            )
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
def _opened(path: Path, team: Team, unknown: Unknown) -> Iterator[fd.CheckpointFile | h5py.File | None]:
    """The new file on the first group of ranks, and None on the others."""
    if team.across.rank:
        yield None
    elif isinstance(unknown, FunctionUnknown):
        with opened(path, "w", team.space) as file:
            yield file
    else:
        with h5py.File(path, "w", locking=False) as file:
            yield file


def _read_header(path: str | os.PathLike[str]) -> tuple[Json, dict[str, Array]]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no checkpoint {os.fspath(path)}. Check the path, or start from t = 0.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            group = file[_GROUP]
            if (version := int(group.attrs["format_version"])) <= FORMAT_VERSION:
                header = json.loads(group["header"][()].tobytes())
                names = ["records", *[f"{_WINDOW}records"] * ("window" in header)]
                return header, {name: group[name][()] for name in names}
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(
            f"{os.fspath(path)} is not a whole sspfire checkpoint ({error}). Use a file written by sspfire.Checkpoint."
        ) from None
    raise ValueError(
        f"The checkpoint {os.fspath(path)} has the format version {version}, and this sspfire reads up to "
        f"{FORMAT_VERSION}. Upgrade sspfire."
    )


def _read_state(path: str | os.PathLike[str], mesh_name: str | None, team: Team, store: Store, prefix: str) -> Array:
    """Each group reads its own members, on its own copy of the saved mesh."""
    if mesh_name is None:
        with h5py.File(path, "r", locking=False) as file:
            return file[f"{_GROUP}/{prefix}member"][:, team.members.start : team.members.stop]
    state = store.allocate(len(team.members))
    parts = {name: each.unknown for name, each in store.as_saved.items() if isinstance(each.unknown, FunctionUnknown)}
    with opened(Path(path), "r", team.space) as file:
        reader = FieldReader(file, mesh_name, has_samples=int(file.get_attr(_GROUP, "format_version")) > 1)
        for index, number in enumerate(team.members):
            store.write_saved(state, index, [reader.read(part, prefix + name, number) for name, part in parts.items()])
    return state
