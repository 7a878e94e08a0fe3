"""Read one run at a Probes' places."""

import hashlib
import itertools
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from ...aliases import Array, Expr
from ...checks import part_index
from ...engines.finite_volume.deposits.store import DepositStore
from ...engines.finite_volume.store import FiniteVolumeStore
from ...labels.caption import Units, units_of
from ...labels.units import product
from ...mesh import internals
from ...mesh.cells import Cells
from ...mesh.elements import discontinuous_space
from ...mesh.functions import FunctionUnknown, own_parts
from ...mesh.geography import crs_of
from ...mesh.points import corner_weights, locate
from ...parallel import gather
from ...stepping.run import Run
from ..quantities import DERIVED_UNITS, described
from . import places

_KEYS: WeakKeyDictionary[Run, set[str]] = WeakKeyDictionary()  # among its logs


class Quantity(NamedTuple):
    """One of the variables of a Probes' Dataset. Each time gives it values [place, variable, member]."""

    dimension: str  # "point", "section" or "region"
    names: list[str]  # of its places
    variables: list[str]
    units: str | None


class Readings:
    """The `quantities` by name, and their present values. All of it is collective."""

    def __init__(self, run: Run, of: Expr | str | int | None, points: Any, sections: Any, regions: Any) -> None:
        if not isinstance(unknown := run.unknown, FunctionUnknown):
            raise TypeError("Probes need a q on a mesh. For an SDE, use a History.")
        self._run, self._store = run, run.engine.store
        self.quantities: dict[str, Quantity] = {}
        self.points = np.empty((0, unknown.mesh.geometric_dimension))
        self._lines: list[str] = []
        self._choose_variables(unknown, of)
        if points is not None:
            names, self.points = places.stations(points, unknown.mesh, run.team.speaks)
            self._watch_points(unknown, names, of)
        if sections is not None or regions is not None:
            self._watch_shapes(unknown, sections, regions)
        # The series go by their names, so that they go on after a restart on another mesh.
        name = "probes " + hashlib.sha256(repr([*self.quantities.items()]).encode()).hexdigest()[:16]
        taken = _KEYS.setdefault(run, set())
        self.key = next(key for k in itertools.count() if (key := f"{name} {k}") not in taken)
        taken.add(self.key)

    def follow(self) -> None:
        """Have the run add up what crosses the sections, which a checkpoint of another script may lack."""
        self._rows = self._run.follow_sections(self._lines)

    def read(self) -> Array:
        """Return all the quantities' values, one after another."""
        team, members = self._run.team, self._run.edited_members()
        found = [self._values()] if "value" in self.quantities else []
        if "crossed" in self.quantities:
            found.append(team.joined(members.records.budget[self._rows][:, self._amounts]))
        for matrix, masses in zip(self._regions, self._masses(), strict=False) if "inside" in self.quantities else ():
            mine = (matrix @ masses.reshape(len(masses), len(self._amounts) * members.count)).reshape(
                -1, *masses.shape[1:]
            )
            found.append(team.joined(gather(team.space, mine).sum(axis=0)))
        return np.concatenate([each.ravel() for each in found])

    def _choose_variables(self, unknown: FunctionUnknown, of: Expr | str | int | None) -> None:
        """Find the variables whose amounts are wanted. If `of` is no part of q, those are all that have a mass."""
        store, names = self._store, [*unknown.part_sizes]
        is_named = isinstance(of, str) and of not in names and (of in DERIVED_UNITS or self._run.gauges.is_of_flow(of))
        self._is_formula = hasattr(of, "ufl_shape") or (is_named and of in ("speed", "hazard"))
        self._part = None if of is None or is_named or self._is_formula else part_index(names, of, "of")
        self._amounts = [v for v in store.massive if self._part in (None, store.part_of[v])] or store.massive
        self._units = [*map(units_of, own_parts(unknown.q))]

    def _watch_points(self, unknown: FunctionUnknown, names: list[str], of: Expr | str | int | None) -> None:
        run = self._run
        if self._is_formula:
            self._formula = run.engine.cell_formula(of)
            assert isinstance(self._store, FiniteVolumeStore)
            self._located = locate(unknown.mesh, self.points)
            self._cells_of_points = corner_weights(self._store.storage.cells, self._located)[0]
        else:
            self._gauge = run.gauges.at(self.points, of if self._part is None else self._part)
        count = self._values().shape[1]
        parts = [each for k, each in enumerate(unknown.part_sizes.items()) if self._part in (None, k)]
        units = _common([each.values for k, each in enumerate(self._units) if self._part in (None, k)])
        if of is not None and self._part is None:
            name, own = described(of, run) if self._is_formula or of == "level" else (str(of), Units())
            parts, units = [(name, count)], own.values
        variables = [
            name + f"_{'xyz'[k] if size <= 3 else k}" * (size > 1) for name, size in parts for k in range(size)
        ]
        self.quantities["value"] = Quantity("point", names, variables, units)

    def _watch_shapes(self, unknown: FunctionUnknown, sections: Any, regions: Any) -> None:
        store = self._store
        self._cells = store.storage.cells if isinstance(store, FiniteVolumeStore) else Cells(unknown.mesh)
        variables = [store.variables[v] for v in self._amounts]
        is_in_metres = bool(crs_of(unknown.mesh)) or any(each.per_area for each in self._units)
        per_area = _common([self._units[store.part_of[v]].per_area for v in self._amounts])
        units = product(per_area, m=2) if is_in_metres else None
        if sections is not None:
            names, self._lines = places.sections(sections, self._cells)
            self.quantities["crossed"] = Quantity("section", names, variables, units)
        if regions is not None:
            names, *self._regions = places.regions(regions, self._cells, self._run.team.speaks)
            self.quantities["inside"] = self.quantities["deposited"] = Quantity("region", names, variables, units)
            self._used = np.union1d(*(each.indices for each in self._regions))
            self._regions = [each[:, self._used] for each in self._regions]

    def _values(self) -> Array:
        run = self._run
        if not self._is_formula:
            return run.gauges.read(self._gauge).reshape(len(self.points), -1, run.team.count)
        in_cells = self._formula(run.members.state, run.own_parameters)[:, self._cells_of_points]
        values = np.empty((len(self.points), 1, run.members.count))
        mine = np.concatenate(in_cells, axis=1)[:, : run.members.count]
        for indices, part in run.team.space.allgather((self._located.mine, mine)):
            values[indices, 0] = part
        return run.team.joined(values)

    def _masses(self) -> tuple[Array, Array]:
        """Return the masses in the water and deposited, each as [cell that is used, variable, member]."""
        store, members = self._store, self._run.members
        if not isinstance(store, FiniteVolumeStore):
            in_water = np.stack([self._assembled(k) for k in range(members.count)], axis=2)
            return in_water, np.zeros(in_water.shape)

        def by_cell(slots: Array) -> Array:
            return np.concatenate(members.state[:, :, 0, slots].swapaxes(1, 2), axis=2)[..., : members.count]

        in_water = (
            store.with_densities(by_cell(self._used)) * store.volumes_at(self._run.clock.t)[self._used, None, None]
        )
        deposited = np.zeros(in_water.shape)
        if isinstance(store, DepositStore) and store.bed_cells is not None:
            _, used, beds = np.intersect1d(self._used, store.bed_cells, return_indices=True)
            deposited[used] = by_cell(store.storage.beds.start + beds)
        return in_water[:, self._amounts], deposited[:, self._amounts]

    def _assembled(self, index: int) -> Array:
        """Return the integrals [cell that is used, variable] of one member of a WeakForm."""
        member = self._run.unknown.wrap(self._store.read(self._run.members.state, index))
        test = fd.TestFunction(space := discontinuous_space(self._cells.mesh, 0))
        parts = [member.subfunctions[self._store.part_of[v]] for v in self._amounts]
        if any(each.ufl_shape for each in parts):
            raise ValueError("A region adds up a scalar, but this part of q is a vector. Name a scalar one as of=.")
        nodes = self._cells.from_cells(internals.cell_nodes(space)[:, 0])[self._used]
        return np.column_stack([internals.data(fd.assemble(each * test * fd.dx))[nodes] for each in parts])


def _common(units: list[str | None]) -> str | None:
    return units[0] if len(set(units)) == 1 else None
