"""The compiled stage of one equation on one mesh, and the data that it needs in a step."""

from collections.abc import Sequence
from ctypes import byref
from dataclasses import dataclass

import numpy as np

from ..aliases import Array
from ..fields.separated_flux import FaceTerm, SeparatedFlux
from ..parallel import together
from ..scheme.limiters.limiter import Limiter
from ..scheme.riemann import BISECTIONS, SAMPLES
from ..scheme.stencil import Stencil
from ..scheme.storage import aligned_zeros, padded
from . import printer
from .algebra import Algebra
from .binding import address, bind, c_terms, struct
from .tiles import Tables


@dataclass
class _Field:
    """Face fluxes that multiply one phi: a single term's, or for each member a sum over modes or its own flow."""

    shape: int
    is_noise: bool
    terms: list[FaceTerm]
    packed: Array  # [face / width, term, face % width]
    seen: list[Array | None]
    by_member: Array  # [block, face, lane]

    @property
    def is_shared(self) -> bool:
        return len(self.terms) == 1

    def update(self) -> bool:
        """Returns whether any term has new values."""
        stale = [index for index, term in enumerate(self.terms) if term.values is not self.seen[index]]
        width = self.packed.shape[2]
        for index in stale:
            self.seen[index] = self.terms[index].values
            self.packed[:, index] = padded(self.terms[index].values, width).reshape(-1, width)
        return bool(stale)


class Kernel:
    def __init__(
        self, algebra: Algebra, stencil: Stencil, flux: SeparatedFlux, limiter: Limiter, riemann: str, has_flow: bool
    ) -> None:
        """If it `has_flow`, each member's drift is to be written to `own_flows` before a stage."""
        self.algebra, storage, width, pack = algebra, algebra.storage, algebra.width, algebra.pack
        self.faces = -(-flux.faces.count // width) * width
        self.fields = self._make_fields(flux.terms, has_flow)
        self.work = self.faces * (sum(not field.is_shared for field in self.fields) + 3 * has_flow)
        self.shapes = printer.ShapePrinter(flux.separation)
        tables = Tables(flux.faces, stencil, storage, limiter, pack)
        self.mesh = struct("stage.h", "Mesh")().set(
            tiles=len(tables.arrays["tile"]),
            slot_packs=storage.slots // pack,
            face_packs=self.faces // pack,
            valence=tables.valence,
            scratch=aligned_zeros(tables.scratch_arrays, tables.scratch_packs, width),
            **tables.arrays,
        )
        headers = {"equation.h": self._header(flux, riemann, tables), "limiter.h": limiter.c_code}
        with together(stencil.cells.comm):
            self.c = bind("dg1.c" if storage.degree else "fv2.c", width, storage.lanes, headers)

    @property
    def own_flows(self) -> Array:
        return self.fields[0].by_member

    def _make_fields(self, terms: list[FaceTerm], has_flow: bool) -> list[_Field]:
        groups: dict[tuple[int, bool], list[FaceTerm]] = {(0, False): []} if has_flow or not terms else {}
        for term in terms:
            groups.setdefault((term.shape, term.mode > 0), []).append(term)
        width = self.algebra.width
        return [
            _Field(*key, group, aligned_zeros(self.faces // width, len(group), width), [None] * len(group), np.empty(0))
            for key, group in groups.items()
        ]

    def _header(self, flux: SeparatedFlux, riemann: str, tables: Tables) -> str:
        separation, storage, cells = flux.separation, self.algebra.storage, flux.faces.cells
        defines = {
            "FACES": cells.corners,
            "ENDS": cells.dimension,
            "COMPONENTS": storage.components,
            "FIELDS": len(self.fields),
            "SHAPES": len(separation.shapes),
            "IS_LINEAR": separation.is_linear,
            "IS_POLYNOMIAL": separation.degree < np.inf,
            "IS_QUADRATIC": separation.degree <= 2,
            "IS_GODUNOV": riemann == "godunov" and not separation.is_linear,
            "SAMPLES": SAMPLES,
            "BISECTIONS": BISECTIONS,
            **tables.defines,
        }
        traits = "shape", "is_noise", "is_shared"
        arrays = {f"field_{name}": np.array([getattr(field, name) for field in self.fields]) for name in traits}
        if storage.degree:
            arrays |= {name: getattr(cells.reference, name) for name in ("basis", "face_basis", "transport")}
        return printer.header(defines, arrays, self.shapes.code)


class StepData:
    """One at a time for each kernel, whose sums over modes it uses."""

    def __init__(self, kernel: Kernel, dS: Array) -> None:
        storage, fields = kernel.algebra.storage, kernel.fields
        self._kernel, self._members, self._is_new = kernel, len(dS), True
        blocks = storage.blocks(len(dS))
        self._increments = np.zeros((dS.shape[1] + 1, blocks * storage.lanes))  # [mode, member], the drift first
        self._increments[0], self._increments[1:, : len(dS)] = 1, dS.T
        self._bounds = np.zeros((4, blocks * storage.lanes))
        self._bounds[2] = np.inf
        self._slots = np.zeros(blocks * storage.lanes, dtype=np.int64)
        for field in fields:
            if not field.is_shared and len(field.by_member) < blocks:
                field.by_member = aligned_zeros(blocks, kernel.faces, storage.lanes)
        self._step = struct("stage.h", "Step")().set(
            blocks=blocks,
            field=np.array([address(f.packed if f.is_shared else f.by_member) for f in fields], dtype=np.uintp),
            amount=self._increments[[field.terms[0].mode if field.is_shared else 0 for field in fields]],
            excess_slot=self._slots,
            **dict(zip(("low", "high", "tolerance", "excess"), self._bounds, strict=True)),
        )
        self._structs = byref(kernel.mesh), byref(self._step)

    def load(self, reachable: Array, tolerance: Array, is_divergent: bool, checks_locally: bool) -> None:
        """Hand the kernel whatever has changed. The modes are summed once a step, unless they depend on time."""
        kernel = self._kernel
        for field in kernel.fields:
            if (field.update() or self._is_new) and len(field.terms) > 1:
                dS = self._increments[[term.mode for term in field.terms]]
                kernel.algebra.sum_modes(field.packed, dS, field.by_member)
        self._is_new = False
        self._bounds[:2, : self._members], self._bounds[2, : self._members] = reachable, tolerance
        parameters = np.array(kernel.shapes.values())
        self._step.set(is_divergent=int(is_divergent), checks_locally=int(checks_locally), parameter=parameters)

    def euler(
        self, out: Array, source: Array, terms: Sequence[tuple[float, Array]], dt: float, noise: float
    ) -> tuple[Array, Array] | None:
        """Returns each member's worst breach of the local maximum principle so far, and its slot, if there is any."""
        self._kernel.c.euler(*self._structs, address(out), address(source), c_terms(terms), dt, noise)
        return (self._bounds[3, : self._members], self._slots[: self._members]) if self._step.breaches else None

    def limit(self, state: Array) -> None:
        self._kernel.c.limit(*self._structs, address(state))
