"""Read a checkpoint's members on to another mesh than the one that they were saved on."""

from pathlib import Path

import numpy as np

from ...aliases import Array, Function, Json, Mesh
from ...arrays import nearest
from ...engines.finite_volume.deposits.store import DepositStore
from ...engines.finite_volume.store import FiniteVolumeStore
from ...mesh import internals
from ...mesh.cells import Cells
from ...mesh.functions import FunctionUnknown
from ...mesh.geography import as_crs, crs_of, transformed
from ...mesh.stored import opened
from ...remapping.remap import remap
from ...scheme.storage import dofs_of
from ..run import Run


def read_from_other_mesh(path: Path, header: Json, run: Run, prefixes: list[str]) -> list[Array]:
    """Return the members' state, and then their companions, from the fields with those prefixes.

    The members are remapped. A deposit goes to the nearest coast, and each cell takes the nearest cell's Exposure.
    """
    store, team = run.engine.store, run.team
    if not isinstance(store, FiniteVolumeStore) or store.unknown.mesh.extruded:
        raise ValueError(
            'changed=["mesh"] needs a conservation law or ShallowWater on a flat mesh. For another run, restore it on '
            "its own mesh, and hand its members to the new stepper with set_member."
        )
    states = [store.allocate(len(team.members)) for _ in prefixes]
    with opened(path, "r", team.space) as file:
        mesh = file.load_mesh(header["mesh_name"])
        _project(mesh, header.get("crs"), crs_of(store.unknown.mesh))
        means = "cell_means" if store.storage.degree else "member"
        old = _OldCells(mesh, store)
        for index, number in enumerate(team.members):
            q = file.load_function(mesh, means, idx=number)
            if store.storage.degree:
                q = _with_offsets(q, file.load_function(mesh, "corner_offsets", idx=number))
            store.write(states[0], index, store.unknown.flatten(remap(q, store.unknown.space)))
            if isinstance(store, DepositStore) and store.bed_cells is not None:
                masses = old.gathered(file.load_function(mesh, "deposited", idx=number))
                store.storage.member(states[0], index)[0, :, store.storage.beds] = old.on_coast(masses, store.bed_cells)
            for state, prefix in zip(states[1:], prefixes[1:], strict=True):
                values = old.gathered(file.load_function(mesh, prefix + means, idx=number))
                store.storage.owned(state, index)[0] = values[:, old.nearest]
    return states


class _OldCells:
    """The cells of the saved mesh on all ranks, and how they lie to this rank's new ones."""

    def __init__(self, mesh: Mesh, store: FiniteVolumeStore) -> None:
        self._cells, self._new = Cells(mesh), store.storage.cells
        self._centres = np.vstack(mesh.comm.allgather(_centres(self._cells)))
        self.nearest = nearest(self._centres, _centres(self._new))[1][:, 0]

    def gathered(self, function: Function) -> Array:
        """Return a DG0 Function's values as [variable, cell of any rank]."""
        mine = FunctionUnknown(function).get()[dofs_of(function.function_space(), self._cells)[0]]
        return np.hstack(self._cells.comm.allgather(mine))

    def on_coast(self, masses: Array, coastal: Array) -> Array:
        """Return masses[variable, old cell] as [variable, each of this rank's coastal cells]."""
        comm, holds = self._new.comm, masses.any(axis=0)
        by_rank = comm.allgather(_centres(self._new)[coastal])
        totals = np.zeros((sum(map(len, by_rank)), len(masses)))
        if holds.any():
            np.add.at(totals, nearest(np.vstack(by_rank), self._centres[holds])[1][:, 0], masses[:, holds].T)
        return totals[sum(map(len, by_rank[: comm.rank])) :][: len(coastal)].T


def _centres(cells: Cells) -> Array:
    return cells.points[..., : cells.owned].mean(axis=1).T


def _project(mesh: Mesh, saved: str | None, crs: object) -> None:
    """Move the saved mesh into this run's projection. A file's default one follows the middle of its region."""
    if saved and crs and not as_crs(saved).equals(crs):
        points = internals.data(mesh.coordinates)
        internals.set_data(mesh.coordinates, transformed(as_crs(saved), crs, *points.T).T)


def _with_offsets(means: Function, offsets: Function) -> Function:
    for mean, part in zip(means.subfunctions, offsets.subfunctions, strict=True):
        values = internals.data(part).copy()
        cells = internals.cell_nodes(mean.function_space())
        values[internals.cell_nodes(part.function_space())] += internals.data(mean)[cells]
        internals.set_data(part, values)
    return offsets
