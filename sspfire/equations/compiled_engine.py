"""A conservation law's stage as one compiled kernel, for all members at once."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Array
from ..kernels import binding, printer
from ..kernels.binding import address, c_terms
from ..kernels.build import vector_width
from ..kernels.tiles import Tables
from ..parallel import together
from ..protocol import Terms, Watch
from ..space import internals
from ..space.limiters import LIMITERS, ROUNDED_ZERO
from ..space.riemann import BISECTIONS, SAMPLES
from ..space.separated_flux import FaceTerm, SeparatedFlux
from ..space.storage import aligned_zeros, padded
from .mesh_engine import MeshEngine

if TYPE_CHECKING:
    from .conservation import ConservationLaw

_TILE_VALUES = 4096  # with its rings and scratch arrays, a tile then takes about 300 kB


@dataclass
class _Field:
    """Face fluxes that multiply one phi: a single term's, or for each member a sum over modes or its own flow."""

    shape: int
    is_noise: bool
    terms: list[FaceTerm]
    packed: Array  # [face / width, term, face % width]
    seen: list[Any]
    by_member: Array

    @property
    def is_shared(self) -> bool:
        return len(self.terms) == 1


def _lanes(mesh: Any, members: int, width: int) -> int:
    """The members in a vector. Vectors over cells waste no lane, but must be gathered unless cells lie in rows."""
    heights = internals.data(mesh.coordinates).reshape(-1, mesh.geometric_dimension)[:, -1]
    in_rows = mesh.ufl_cell().cellname == "quadrilateral" and 16 * len(np.unique(heights)) <= len(heights)
    cost_over_cells = 1.3 if all(mesh.comm.allgather(in_rows)) else 2
    return width if -(-members // width) * width < cost_over_cells * members else 1


class CompiledEngine(MeshEngine):
    flux: SeparatedFlux

    def __init__(self, law: "ConservationLaw", members: int) -> None:
        with together(law._comm):
            width = vector_width()
        self._width = width = min(law._comm.allgather(width))
        lanes = _lanes(law._mesh, members, width)
        # A vector that runs over cells must be gathered at the end of a row, so it wants long rows.
        super().__init__(law, (_TILE_VALUES // lanes, 1.4 if lanes > 1 else 12.0), lanes)
        self._pack = pack = width // lanes
        self.description = f"compiled, with vectors over {'members' if pack == 1 else 'cells'}"
        self._face_count = -(-self.faces.count // width) * width
        self._fields = self._make_fields()
        self.work = self._face_count * (sum(not field.is_shared for field in self._fields) + 3 * bool(self.flow))
        self._shapes = printer.ShapePrinter(self.flux.separation)
        tables = Tables(self.faces, self.stencil, self.storage, self.limiter, pack)
        self._area = padded(self.cells.area[: self.cells.owned], pack)
        self._mesh = binding.Mesh().set(
            tiles=len(tables.arrays["tile"]),
            slot_packs=self.storage.slots // pack,
            face_packs=self._face_count // pack,
            valence=tables.valence,
            scratch=aligned_zeros(3 * self.cells.corners + 3, tables.scratch_packs, width),
            **tables.arrays,
        )
        self._step = binding.Step()
        with together(law._comm):
            self.algebra = binding.bind("algebra.c", width, lanes)
            self._kernel = binding.bind("dg1.c" if self.storage.degree else "fv2.c", width, lanes, self._header(tables))

    def begin(self, dS: Array, watch: Watch) -> None:
        super().begin(dS, watch)
        self._blocks = blocks = self.storage.blocks(len(dS))
        self._increments = np.zeros((self.modes + 1, blocks * self.storage.lanes))  # [mode, member], the drift first
        self._increments[0], self._increments[1:, : len(dS)] = 1, dS.T
        modes = [field.terms[0].mode if field.is_shared else 0 for field in self._fields]
        self._bounds = np.zeros((4, self._increments.shape[1]))
        self._excess, self._excess_slot = self._bounds[3], np.zeros(self._bounds.shape[1], dtype=np.int64)
        for field in self._fields:
            if not field.is_shared and len(field.by_member) < blocks:
                field.by_member = aligned_zeros(blocks, self._face_count, self.storage.lanes)
        self._step.set(
            blocks=blocks,
            breaches=0,
            field=np.array([address(f.packed if f.is_shared else f.by_member) for f in self._fields], dtype=np.uintp),
            amount=self._increments[modes],
            low=self._bounds[0],
            high=self._bounds[1],
            tolerance=self._bounds[2],
            excess=self._excess,
            excess_slot=self._excess_slot,
        )
        self._bounds[2] = np.inf
        self._load_data(new_increments=True)

    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        if self._prepare_stage(source, t):
            self._load_data(new_increments=False)
        if self.flow and dt:
            self.flow.write_face_fluxes(self.algebra, source, len(self.dS), self._fields[0].by_member)
        self._kernel.euler(self._mesh, self._step, address(out), address(source), c_terms(terms), dt, noise)
        if self._step.breaches:
            self.watch.excess[:] = self._excess[: len(self.dS)]
            self.watch.dof[:] = self.storage.dofs[0, self._excess_slot[: len(self.dS)]]

    def combine(self, out: Array, source: Array, terms: Terms) -> None:
        self.algebra.combine(out.size // self._width, address(out), address(source), c_terms(terms))

    def limit(self, state: Array, t: float) -> None:
        if self.storage.degree and self.is_limited:
            self.storage.exchange(state, slice(0, 1))
            self._kernel.limit(self._mesh, self._step, address(state))

    def measure(self, state: Array, members: int) -> Array:
        return self._measure_at(state, members, np.ascontiguousarray(self.storage.to_nodes))

    def span(self, state: Array, members: int) -> Array | None:
        return self._measure_at(state, members, np.eye(self.cells.corners))[:2] if self.storage.degree else None

    def _measure_at(self, state: Array, members: int, nodes: Array) -> Array:
        storage, pack = self.storage, self._pack
        result = np.empty((3, len(state) * storage.lanes, pack))
        sizes = len(state), storage.components - 1, storage.slots // pack, len(self._area) // pack
        self.algebra.measure(*sizes, address(state), address(self._area), address(nodes), address(result))
        return np.array([result[0].min(axis=1), result[1].max(axis=1), result[2].sum(axis=1)])[:, :members]

    def _make_fields(self) -> list[_Field]:
        groups: dict[tuple[int, bool], list[FaceTerm]] = {}
        if self.flow or not self.flux.terms:
            groups[0, False] = []
        for term in self.flux.terms:
            groups.setdefault((term.shape, term.mode > 0), []).append(term)
        width, nothing = self._width, np.empty(0)
        return [
            _Field(
                *key, terms, aligned_zeros(self._face_count // width, len(terms), width), [None] * len(terms), nothing
            )
            for key, terms in groups.items()
        ]

    def _load_data(self, new_increments: bool) -> None:
        """Hand the kernel whatever has changed. The modes are summed once a step, unless they depend on time."""
        for field in self._fields:
            changed = new_increments
            for index, term in enumerate(field.terms):
                if term.values is not field.seen[index]:
                    field.packed[:, index] = padded(term.values, self._width).reshape(-1, self._width)
                    field.seen[index], changed = term.values, True
            if changed and len(field.terms) > 1:
                dS = self._increments[[term.mode for term in field.terms]]
                sizes = self._blocks, self._face_count, len(dS)
                self.algebra.sum_modes(*sizes, address(field.packed), address(dS), address(field.by_member))
        watch, members = self.watch, len(self.dS)
        self._bounds[:2, :members], self._bounds[2, :members] = watch.reachable, watch.stage_tolerance
        self._step.set(
            is_divergent=int(self.keeps != "range"),
            checks_locally=int(watch.locally),
            parameter=np.array(self._shapes.values()),
        )

    def _header(self, tables: Tables) -> str:
        separation, reference = self.flux.separation, self.cells.reference
        defines = {
            "FACES": self.cells.corners,
            "ENDS": self.cells.dimension,
            "COMPONENTS": self.storage.components,
            "FIELDS": len(self._fields),
            "SCRATCH_PACKS": tables.scratch_packs,
            "IS_GRID": tables.is_grid,
            "SHAPES": len(separation.shapes),
            "IS_LINEAR": separation.is_linear,
            "IS_POLYNOMIAL": separation.degree < np.inf,
            "IS_QUADRATIC": separation.degree <= 2,
            "IS_GODUNOV": self.law._riemann == "godunov" and not separation.is_linear,
            "LIMITER": LIMITERS.index(self.limiter),
            **{name.upper(): index for index, name in enumerate(LIMITERS) if name},
            "ROUNDED_ZERO": ROUNDED_ZERO,
            "SAMPLES": SAMPLES,
            "BISECTIONS": BISECTIONS,
            **tables.offsets,
        }
        arrays: dict[str, Any] = {
            f"field_{name}": [getattr(field, name) for field in self._fields]
            for name in ("shape", "is_noise", "is_shared")
        }
        if self.storage.degree:
            arrays |= {name: getattr(reference, name) for name in ("basis", "face_basis", "transport")}
        return printer.header(defines, arrays, self._shapes.code)
