"""A checkpoint's path as MPI-IO, PETSc and HDF5 can take it."""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..aliases import Comm
from ..parallel import together

_LONGEST = 200  # bytes. Open MPI overflows a buffer at about 240.
_MISREAD = re.compile(r":|\$\{|^~")  # ROMIO's prefix for a file system, and what PETSc replaces


@contextmanager
def plain_path(path: Path, comm: Comm) -> Iterator[str]:
    """The same file by a name that they take as it is written: if need be, through a link of each rank's own."""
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
