"""Files of arrays by cell, which open on any number of ranks."""

import os
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from ..aliases import Array
from ..files import replace_file, unfinished
from ..mesh.cells import Cells
from ..mesh.transfer import MeshKeys
from ..parallel import rank_in_job, together

_VERSION = 1


def save_table(
    path: str | os.PathLike[str], kind: str, cells: Cells, by_cell: dict[str, Array], **others: Array
) -> None:
    """Write arrays [..., owned cell] and some others in NumPy's npz format, with the cells sorted by their keys."""
    keys = MeshKeys(cells.mesh)
    header = {"kind": np.array(kind), "version": np.array(_VERSION), "mesh": np.array(keys.describe())}
    gathered = {
        name: cells.comm.gather(each) for name, each in {"keys": cells.from_cells(keys.cells), **by_cell}.items()
    }
    with together(cells.comm):
        if cells.comm.rank == 0:
            order = np.argsort(np.concatenate(gathered["keys"]))
            whole = {name: np.concatenate(parts, axis=-1)[..., order] for name, parts in gathered.items()}
            with open(partial := unfinished(Path(path), rank_in_job()), "wb") as file:
                np.savez(file, **header, **whole, **others)  # type: ignore[arg-type]
            replace_file(partial, Path(path))


def load_table(path: str | os.PathLike[str], kind: str, cells: Cells, by_cell: list[str]) -> dict[str, Array]:
    """Return what `save_table` has written, with this rank's cells alone in the arrays that are `by_cell`."""
    keys, name = MeshKeys(cells.mesh), os.fspath(path)
    mesh = keys.describe()
    with together(cells.comm):
        if not Path(path).is_file():
            raise FileNotFoundError(f"There is no file {name}. Check the path.")
        try:
            with np.load(path, allow_pickle=False) as file:
                table = dict(file)
            saved_kind, version = str(table["kind"]), int(table["version"])
        except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile):
            raise ValueError(f"{name} is not a whole file of {kind}. Use one that `save` has written.") from None
        if saved_kind != kind:
            raise ValueError(
                f"{name} holds {saved_kind}, not {kind}. Use read_noise for noise, and restore for snapshots."
            )
        if version > _VERSION:
            raise ValueError(
                f"{name} has the format version {version}, and this sspfire reads up to {_VERSION}. Upgrade it."
            )
        if str(table["mesh"]) != mesh:
            raise ValueError(f"{name} is for a mesh of {table['mesh']}, but this one has {mesh}. Use the same mesh.")
    mine = np.searchsorted(table["keys"], cells.from_cells(keys.cells))
    return table | {each: table[each][..., mine] for each in by_cell}
