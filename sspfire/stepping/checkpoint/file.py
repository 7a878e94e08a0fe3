"""A snapshot in a file, to be resumed on any layout of ranks. docs/output_files.md has the format."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np

from ...aliases import Array, Json
from ...engines.passage import Threshold
from ...engines.store import Store
from ...files import replace_file, unfinished
from ...mesh.functions import FunctionUnknown
from ...mesh.geography import as_crs, crs_of
from ...mesh.stored import FieldReader, opened, rehearse, save_field
from ...parallel import Communicators, anywhere, gather, together
from ...scheme.budget import Budget
from ...unknown import Unknown
from ..run import Run
from ..snapshot import Clock, Counts, Extremes, Logs, MemberRecords, RunStatistics, Snapshot
from .dating import at_its_own_date
from .moving import read_from_other_mesh
from .settings import check_same_run, saved_rows, settings

FORMAT_VERSION = 3
_GROUP = "sspfire"
_WINDOW = "window_"
_ROWS_OF_A_VARIABLE = 7  # in the records
# The rows of a Budget that the records hold. The others are parts of those, and earlier releases lack them.
_WHOLE_ROWS = 2
_ROUNDING = 1e-13
_BY_PARAMETER = {"parameters", "prior", "is_learnt"}  # the entries of an analysis that are lists by parameter


def check_writable(run: Run, path: Path) -> None:
    """Find out now, not hours from now, whether the file can be written and read back whole."""
    with together(run.team.world):
        partial = unfinished(path, run.team.leader)
        if run.team.world.rank == 0:
            if path.is_dir():
                raise IsADirectoryError(f"The checkpoint {path} is a folder. Name a file in it.")
            partial.touch()
            partial.unlink()
    with together(run.team.world):
        if isinstance(run.unknown, FunctionUnknown) and run.team.across.rank == 0:
            rehearse(run.unknown, partial)


def save(run: Run, path: Path) -> None:
    check_writable(run, path)
    snapshot = run.snapshot(copy=False)
    snapshots = {"": snapshot}
    header = _described(snapshot)
    if not anywhere(run.team.across, snapshot.window_start is None) and snapshot.window_start:
        snapshots[_WINDOW] = snapshot.window_start
        header["window"] = _described(snapshot.window_start)
    header["analyses"], header["settings"] = snapshot.analyses, settings(run, snapshot.clock.step)
    header["roles"] = run.roles
    header["logs"] = [*(logs := run.team.world.bcast({name: rows for name, rows in run.logs.items() if rows}))]
    if isinstance(run.unknown, FunctionUnknown) and (crs := crs_of(run.unknown.mesh)):
        header["crs"] = as_crs(crs).to_wkt()
    header["mesh_name"] = run.unknown.mesh.name if isinstance(run.unknown, FunctionUnknown) else None
    records = {f"{prefix}records": run.team.joined(_rows(each.records)) for prefix, each in snapshots.items()}
    records |= {f"log{k}": np.array(rows) for k, rows in enumerate(logs.values())}
    for prefix, each in snapshots.items():
        records[f"{prefix}budget_parts"] = run.team.joined(each.records.budget[_WHOLE_ROWS : len(Budget)])
        if each.sections:
            records[f"{prefix}crossed"] = run.team.joined(each.records.budget[len(Budget) :])
        if each.noise_memory is not None:
            records[f"{prefix}noise_memory"] = run.team.joined(each.noise_memory.T)
    size = (
        8
        * run.team.count
        * sum(1 + len(each.companions) for each in snapshots.values())
        * int(gather(run.team.space, run.engine.store.size).sum())
    )
    with _writing(path, run.team, size) as partial, _opened(partial, run.team, run.unknown) as file:
        for prefix, each in snapshots.items():
            _write_state(file, run, each.state, prefix)
            for k, state in enumerate(each.companions.values()):
                _write_state(file, run, state, f"{prefix}companion{k}_")
        if file:
            _write_header(file, header, records)


def load(run: Run, path: str | os.PathLike[str], changed: Iterable[str]) -> tuple[Snapshot, Logs]:
    """Read a checkpoint for a run, which must be the saved one apart from what has `changed`."""
    team = run.team
    with together(team.world):
        saved = _read_header(path) if team.world.rank == 0 else None
    header, records = team.world.bcast(saved)
    with together(team.world):
        differs = check_same_run(header["settings"], run, header["step"], changed, os.fspath(path))

    is_moved = header["settings"]["mesh"] != getattr(run.unknown, "mesh_description", "none")
    has_parameters = len(header.get("parameters", ())) == len(run.parameters) > 0  # otherwise the equation has changed
    rows = saved_rows(run, header) if has_parameters else None
    analyses = tuple(_in_order(each, rows) for each in header.get("analyses", ()))

    def snapshot(described: Json, prefix: str) -> Snapshot:
        with together(team.world):
            names = described.get("companions", ())
            prefixes = [prefix, *(f"{prefix}companion{k}_" for k in range(len(names)))]
            if is_moved:
                state, *others = read_from_other_mesh(Path(path), header, run, prefixes)
            else:
                state, *others = (_read_state(path, header["mesh_name"], team, run.engine.store, p) for p in prefixes)
            companions = dict(zip(names, others, strict=True))
        clock = Clock(header["settings"]["dt"], described["step"], tuple(described["origin"]))
        parameters = run.parameters
        if rows is not None:
            parameters = np.array(described["parameters"])[rows]
        mine = records[f"{prefix}records"][:, team.members.start : team.members.stop]
        measures = run.engine.store.measure(state, len(team.members), clock.t)
        known = _records(mine, measures)
        if (parts := records.get(f"{prefix}budget_parts")) is not None:
            known.budget[_WHOLE_ROWS:] = parts[..., team.members.start : team.members.stop]
        if (crossed := records.get(f"{prefix}crossed")) is not None:
            known = known._replace(budget=np.vstack([known.budget, crossed[..., team.members]]))
        known.is_new[:] |= is_moved
        tally = _tally(described, is_format_3="roles" in header)
        if len(tally.extremes) < len(run.engine.store.variables):
            tally = tally._replace(extremes=tally.extremes * len(run.engine.store.variables))
        if header["settings"]["equation"].get("constraints", []) != [*run.engine.store.constraints]:
            tally = tally._replace(least=())  # The equation has changed, so they count from the restart.
            companions = {name: each for name, each in companions.items() if Threshold.named(name).constraint is None}
        memory = _noise_memory(run, records.get(f"{prefix}noise_memory"))
        return Snapshot(
            clock,
            tally,
            state,
            known,
            parameters,
            analyses,
            None,
            companions,
            memory,
            tuple(described.get("sections", ())),
        )

    # Another run cannot repeat the steps that this one has taken.
    window_start = snapshot(header["window"], _WINDOW) if "window" in header and not differs else None
    latest = replace(snapshot(header, ""), window_start=window_start)
    logs = {name: [*records[f"log{k}"]] for k, name in enumerate(header.get("logs", ()))}
    dated = at_its_own_date(latest, header["settings"]["equation"].get("start"), run)
    for row in (row for rows in logs.values() for row in rows):
        row[0] += dated.clock.t - latest.clock.t
    return _with_closed_budget(dated, run) if differs and run.engine.is_law else dated, logs


def _with_closed_budget(snapshot: Snapshot, run: Run) -> Snapshot:
    """Return the snapshot with any mass that another mesh or another depth gives it entered in its budget."""
    records = snapshot.records.copy()
    with together(run.team.world):
        mass, magnitude = run.engine.store.measure(snapshot.state, len(run.team.members), snapshot.clock.t)[2:]
    gained = mass - records.first_mass - records.budget[:_WHOLE_ROWS].sum(axis=0)
    records.budget[[Budget.SOURCES, Budget.ANALYSED]] += np.where(np.abs(gained) > _ROUNDING * magnitude, gained, 0)
    return replace(snapshot, records=records)


def is_checkpoint(path: Path) -> bool:
    """Return whether a file is one that `save` has written."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _GROUP in file
    except OSError:
        return False


def _noise_memory(run: Run, saved: Array | None) -> Array | None:
    """Return this group's part of saved[mode, member], or None if the run's noise is white or has other modes now."""
    noise, members = run.setup.noise, run.team.members
    if saved is None or not (noise and noise.correlation_time) or len(saved) != run.engine.modes:
        return None
    return saved[:, members.start : members.stop].T


def _in_order(analysis: Json, rows: Array | None) -> Json:
    """Return an analysis with its lists by parameter in this run's order, or without them if the parameters differ."""
    rest = {name: value for name, value in analysis.items() if name not in _BY_PARAMETER}
    if rows is None:
        return rest
    return rest | {name: [analysis[name][row] for row in rows] for name in _BY_PARAMETER & set(analysis)}


def _described(snapshot: Snapshot) -> Json:
    clock = snapshot.clock
    first, *others = (each._asdict() for each in snapshot.tally.extremes)
    described = {"t": clock.t, "step": clock.step, "origin": clock.origin, "parameters": snapshot.parameters.tolist()}
    described["tally"] = first | snapshot.tally.counts._asdict()
    described |= {"least_constraints": snapshot.tally.least} if snapshot.tally.least else {}
    described |= {"sections": snapshot.sections} if snapshot.sections else {}
    described |= {"companions": list(snapshot.companions)} if snapshot.companions else {}
    return described | ({"further_variables": others} if others else {})


def _tally(described: Json, is_format_3: bool) -> RunStatistics:
    saved = described["tally"]
    counts = Counts(**{name: saved[name] for name in Counts._fields if name in saved})
    if not is_format_3 and counts.violations:  # earlier formats may count those steps as proved
        counts = counts._replace(unproved_steps=max(counts.unproved_steps, 1))
    # Earlier formats lack these three.
    first = {"mass_error": 0.0, "kept_low": saved["minimum"], "kept_high": saved["maximum"]} | saved
    rows = [first, *described.get("further_variables", ())]
    extremes = tuple(Extremes(*(row[name] for name in Extremes._fields)) for row in rows)
    return RunStatistics(extremes, counts, tuple(described.get("least_constraints", ())))


def _rows(records: MemberRecords) -> Array:
    """Return the members' records as [row, member], with seven rows for each variable."""
    is_new = np.broadcast_to(records.is_new, records.first_mass.shape)
    rows = [*records.ranges, records.first_mass, records.first_magnitude, is_new, *records.budget[:_WHOLE_ROWS]]
    return np.concatenate(np.swapaxes(rows, 0, 1))


def _records(rows: Array, measures: Array) -> MemberRecords:
    """Read what `_rows` has written, for members with those measures now. The budget's parts are NaN, for unknown."""
    mass, present_magnitude = measures[2:]
    if len(rows) <= _ROWS_OF_A_VARIABLE and len(mass) > 1:
        # An earlier release saved a mixed weak form as one variable, so each part's mass counts from the restart.
        ranges = np.repeat(rows[:2, None], len(mass), axis=1)
        return MemberRecords(
            ranges, mass.copy(), present_magnitude.copy(), np.zeros((len(Budget), *mass.shape)), rows[4] != 0
        )
    low, high, first_mass, magnitude, is_new, *wholes = np.stack(np.split(rows, len(mass)), axis=1)
    budget = np.full((len(Budget), *mass.shape), np.nan)
    budget[:_WHOLE_ROWS] = wholes or [mass - first_mass, np.zeros(mass.shape)]  # format 1 has no budget, and no sources
    return MemberRecords(np.array([low, high]), first_mass, magnitude, budget, is_new[0] != 0)


def _write_state(file: fd.CheckpointFile | h5py.File | None, run: Run, state: Array, prefix: str) -> None:
    for name, reading in run.engine.store.as_saved.items():
        if not isinstance(reading.unknown, FunctionUnknown):
            parts = run.team.across.allgather(state)
            if file:
                file.create_dataset(f"{_GROUP}/{prefix}{name}", data=np.hstack(parts))
            continue
        for number in range(run.team.count):
            dofs = run.members.fetch(number, reading, state)
            if file:
                save_field(file, reading.unknown, dofs, prefix + name, number)


def _write_header(file: fd.CheckpointFile | h5py.File, header: Json, records: dict[str, Array]) -> None:
    group = (file.h5pyfile if isinstance(file, fd.CheckpointFile) else file).require_group(_GROUP)
    group.attrs["format_version"] = FORMAT_VERSION
    group.attrs["t"], group.attrs["step"] = header["t"], header["step"]
    for name, values in {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **records}.items():
        group[name] = values


@contextmanager
def _writing(path: Path, team: Communicators, size: int) -> Iterator[Path]:
    """Give a file to write, which takes the place of `path` only once it is whole."""
    partial = unfinished(path, team.leader)
    is_first = team.world.rank == 0
    with together(team.world):
        if is_first:
            partial.unlink(missing_ok=True)
            # HDF5 cannot recover from a failed write in parallel, so do not start one that is sure to fail.
            needed = max(size, path.stat().st_size if path.exists() else 0)
            free = shutil.disk_usage(partial.parent).free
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


def _opened(
    path: Path, team: Communicators, unknown: Unknown
) -> AbstractContextManager[fd.CheckpointFile | h5py.File | None]:
    """Yield the new file on the first group of ranks, and None on the others."""
    if team.across.rank:
        return nullcontext()
    on_mesh = isinstance(unknown, FunctionUnknown)
    return opened(path, "w", team.space) if on_mesh else h5py.File(path, "w", locking=False)


def _read_header(path: str | os.PathLike[str]) -> tuple[Json, dict[str, Array]]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no checkpoint {os.fspath(path)}. Check the path, or start from t = 0.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            group = file[_GROUP]
            if (version := int(group.attrs["format_version"])) <= FORMAT_VERSION:
                header = json.loads(group["header"][()].tobytes())
                prefixes = ["", _WINDOW] if "window" in header else [""]
                names = [f"{prefix}records" for prefix in prefixes]
                optional = (
                    prefix + name for prefix in prefixes for name in ("budget_parts", "noise_memory", "crossed")
                )
                names += [name for name in optional if name in group]
                names += [f"log{k}" for k in range(len(header.get("logs", ())))]
                return header, {name: group[name][()] for name in names}
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(
            f"{os.fspath(path)} is not a whole sspfire checkpoint ({error}). Use a file written by sspfire.Checkpoint."
        ) from None
    raise ValueError(
        f"The checkpoint {os.fspath(path)} has the format version {version}, and this sspfire reads up to "
        f"{FORMAT_VERSION}. Upgrade sspfire."
    )


def _read_state(
    path: str | os.PathLike[str], mesh_name: str | None, team: Communicators, store: Store, prefix: str
) -> Array:
    """Read this group's members. Each group does so on its own copy of the saved mesh."""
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
