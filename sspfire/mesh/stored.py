"""Functions in a checkpoint, stored so that they come back whole on any copy of the mesh."""

import errno
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakSet

import firedrake as fd
import numpy as np

from ..aliases import Array, Comm, Function, Space
from ..parallel import gather, together
from . import internals
from .elements import element_name, has_point_nodes, is_nodal
from .functions import FunctionUnknown
from .transfer import CommonOrder

_WHOLE = 1e-9  # as a fraction of the largest value
_REHEARSED: WeakSet[FunctionUnknown] = WeakSet()
_LONGEST = 200  # bytes. Open MPI overflows a buffer at about 240.
_MISREAD = re.compile(r":|\$\{|^~")  # ROMIO's prefix for a file system, and what PETSc replaces


@contextmanager
def opened(path: Path, mode: str, comm: Comm) -> Iterator[fd.CheckpointFile]:
    with plain_path(path.absolute(), comm) as name, fd.CheckpointFile(name, mode, comm=comm) as file:  # noqa: SIM117
        with internals.indices_written_once(file):
            yield file


def save_field(file: fd.CheckpointFile, unknown: FunctionUnknown, dofs: Array, name: str, number: int) -> None:
    """Save a field. Firedrake may project an element other than Lagrange, so its samples are saved beside it."""
    function = unknown.wrap(dofs)
    if not unknown.is_nodal:
        file.save_function(unknown.common.samples(function), idx=number, name=f"{name}_samples")
    file.save_function(function, idx=number, name=name)


class FieldReader:
    """Reads Functions from a checkpoint into another copy of its mesh."""

    def __init__(self, file: fd.CheckpointFile, mesh_name: str, has_samples: bool) -> None:
        self._file = file
        self._mesh = file.load_mesh(mesh_name)
        self._has_samples = has_samples
        self._orders: dict[str, CommonOrder] = {}

    def read(self, unknown: FunctionUnknown, name: str, number: int) -> Array:
        suffix = "_samples" * (self._has_samples and not unknown.is_nodal)
        function = self._file.load_function(self._mesh, name + suffix, idx=number)
        for part in function.subfunctions:
            if not is_nodal(part.function_space()):
                _undo_projection(part)
        if name.endswith("corner_offsets"):  # They belong to the corners, in whichever variant they were saved.
            function = _relabelled(function, unknown.space)
        if name not in self._orders:
            self._orders[name] = CommonOrder(function.function_space())
            theirs, ours = self._orders[name].keys.describe(), unknown.common.keys.describe()
            if theirs != ours:
                raise ValueError(f"The checkpoint's mesh has {theirs}, and this one {ours}. Use the mesh that it had.")
        return unknown.from_common(self._orders[name].pack(function))


def rehearse(unknown: FunctionUnknown, path: Path) -> None:
    """Refuse a space whose Functions would not come back from the scratch file `path`."""
    is_plain = has_point_nodes(unknown.space) and not unknown.mesh.extruded
    if is_plain or unknown in _REHEARSED:
        return
    dofs = np.concatenate([np.random.default_rng(0).random(each.stop - each.start) for each in unknown.parts])
    try:
        with opened(path, "w", unknown.comm) as file:
            save_field(file, unknown, dofs, "member", 0)
        with opened(path, "r", unknown.comm) as file:
            back = FieldReader(file, unknown.mesh.name, not unknown.is_nodal).read(unknown, "member", 0)
        error = gather(unknown.comm, np.abs(back - dofs).max(initial=0)).max()
        cause = None if error < _WHOLE else f"its values change by {error:.1g}"
    except Exception as failure:
        cause = repr(failure)
    if unknown.comm.rank == 0:
        path.unlink(missing_ok=True)
    if cause:
        raise ValueError(
            f"A checkpoint cannot hold a Function in {element_name(unknown.space)} on this mesh ({cause}). "
            "Use another space, or save stepper.values() yourself."
        )
    _REHEARSED.add(unknown)


def _relabelled(function: Function, like: Space) -> Function:
    """Return a Function with the same degrees of freedom, in the element of another space."""
    result = fd.Function(fd.FunctionSpace(function.subfunctions[0].function_space().mesh(), like.ufl_element()))
    for source, target in zip(function.subfunctions, result.subfunctions, strict=True):
        internals.set_data(target, internals.data(source))
    return result


def _undo_projection(function: Function) -> None:
    """Recover a Function from its projection, which is all that format 1 holds."""
    loaded = function.copy(deepcopy=True)
    space = function.function_space()
    size = fd.norm(loaded)
    last = np.inf
    while True:
        missing = fd.Function(space).assign(loaded - internals.saved_form(function))
        error = fd.norm(missing)
        if error <= 1e-15 * size or error > 0.95 * last:
            break
        function += missing
        last = error
    if (internals.is_macro(space) or error > _WHOLE * size) and space.mesh().comm.rank == 0:
        warnings.warn(f"This checkpoint holds only a projection of its {element_name(space)}.", stacklevel=2)


@contextmanager
def plain_path(path: Path, comm: Comm) -> Iterator[str]:
    """Yield a name for the file that PETSc and HDF5 take literally. If need be, each rank makes a link."""
    if _is_plain(path):
        yield str(path)
        return
    folder = Path(comm.bcast(tempfile.mkdtemp(prefix="sspfire") if comm.rank == 0 else None))
    try:
        with together(comm):
            folder.mkdir(mode=0o700, exist_ok=True)  # on the other machines
            try:
                (folder / "file.h5").symlink_to(path)
            except OSError as error:
                if error.errno != errno.EEXIST or os.readlink(folder / "file.h5") != str(path):
                    raise
            if not _is_plain(folder / "file.h5"):
                raise ValueError(
                    f"MPI cannot open {path}, nor a link to it in {folder.parent}: they are too long, or hold a colon "
                    "or a ${. Give the checkpoint a shorter and plainer path."
                )
        yield str(folder / "file.h5")
        comm.barrier()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _is_plain(path: Path) -> bool:
    return len(os.fsencode(path)) <= _LONGEST and not _MISREAD.search(str(path))
