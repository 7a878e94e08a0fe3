"""The compiled stage of one equation on one mesh."""

from ctypes import CDLL
from dataclasses import dataclass

import numpy as np

from ..aliases import Array
from ..bounds import STAGE_ROUNDING
from ..fields.terms.separated_flux import FaceTerm, SeparatedFlux
from ..fields.terms.source import SeparatedSource
from ..methods.program import Program
from ..parallel import together
from ..scheme.diffusion import Diffusion
from ..scheme.limiters.limiter import Limiter
from ..scheme.riemann import BISECTIONS, SAMPLES
from ..scheme.stencil import Stencil
from ..scheme.storage import aligned_zeros
from .algebra import Algebra
from .binding import bind, struct
from .printer import ShapePrinter, header
from .program import CompiledProgram
from .tables.common import FaceOrder
from .tables.rows import RowTables
from .tables.terms import PackedRows, diffusion_parts, source_parts
from .tables.tiles import TileTables, listed_order


@dataclass
class _Field:
    """Face fluxes that multiply one phi: a single term's, or for each member a sum over modes or its own flow."""

    shape: int
    is_noise: bool
    terms: list[FaceTerm]
    packed: Array  # [face / width, term, face % width]
    seen: list[Array | None]

    @property
    def is_shared(self) -> bool:
        return len(self.terms) == 1

    def update(self, order: FaceOrder) -> bool:
        """Returns whether any term has new values."""
        stale = [index for index, term in enumerate(self.terms) if term.values is not self.seen[index]]
        for index in stale:
            self.seen[index] = values = self.terms[index].values
            self.packed[:, index] = (values[order.face] * order.sign).reshape(-1, self.packed.shape[2])
        return bool(stale)


@dataclass(frozen=True)
class Physics:
    flux: SeparatedFlux
    source: SeparatedSource | None
    diffusion: Diffusion | None
    limiter: Limiter
    riemann: str
    has_flow: bool  # the first field is then each member's own drift, to be written before a stage
    ignores_divergence: bool


class Tiling:
    """The mesh as a kernel sees it."""

    def __init__(
        self, algebra: Algebra, stencil: Stencil, physics: Physics, faces: FaceOrder | None, tile_size: int
    ) -> None:
        """Without `faces` it is a grid's rows, which order those themselves."""
        self._physics, storage, pack, cells, limiter = (
            physics,
            algebra.storage,
            algebra.pack,
            stencil.cells,
            physics.limiter,
        )
        corrects = bool(physics.diffusion and physics.diffusion.is_corrected)
        has_shares = storage.degree and (physics.source or physics.ignores_divergence)
        geometry = {"MASS_SHARES": cells.mass_shares} if has_shares else {}
        self.tables = tables = (
            TileTables(faces, stencil, storage, limiter, pack, corrects, geometry, tile_size)
            if faces
            else RowTables(physics.flux.faces, stencil, storage, limiter, pack, geometry)
        )
        self._source_rows = PackedRows(source_parts(physics.source), tables.owned, pack)
        self._diffusion_rows = PackedRows(list(diffusion_parts(physics.diffusion).values()), tables.slot, pack)
        starts = self._diffusion_rows.starts
        self.defines = {"DIFFUSION": starts[-1], **dict(zip(diffusion_parts(physics.diffusion), starts, strict=False))}
        self.defines |= tables.defines
        self.scratch_shape = tables.scratch_arrays, tables.scratch_packs, algebra.width
        self.mesh = struct("stage.h", "Mesh")().set(
            slot_packs=storage.slots // pack,
            face_packs=len(tables.faces.face) // pack,
            source=self._source_rows.array,
            diffusion=self._diffusion_rows.array,
            **tables.arrays,
        )

    def update_rows(self) -> None:
        self._source_rows.update(source_parts(self._physics.source))
        self._diffusion_rows.update(list(diffusion_parts(self._physics.diffusion).values()))


class Kernel:
    def __init__(self, algebra: Algebra, stencil: Stencil, physics: Physics, streams: bool) -> None:
        self.algebra, self.stencil, self.physics, flux = algebra, stencil, physics, physics.flux
        listed = None if streams else listed_order(flux.faces, algebra.width)
        self.tiling = Tiling(algebra, stencil, physics, listed, stencil.cells.tile_size)
        self.face_order = self.tiling.tables.faces
        self.faces = len(self.face_order.face)
        self.fields = self._make_fields(flux.terms, physics.has_flow)
        self.work = self.faces * (sum(not field.is_shared for field in self.fields) + 3 * physics.has_flow)
        # Joining the fields beforehand pays only where one call runs all of a step's stages.
        is_one_call = stencil.cells.comm.size == 1 and not (physics.has_flow or flux.has_time)
        joins = streams and is_one_call and len(self.fields) > len(flux.separation.shapes)
        joined = aligned_zeros(len(flux.separation.shapes) * self.faces * joins)
        self.tiling.mesh.set(scratch=aligned_zeros(*self.tiling.scratch_shape), joined=joined)
        self._program: CompiledProgram | None = None
        self.printer = ShapePrinter()
        self._code = self.printer.function("phi", flux.separation)
        self._code += self.printer.function("source_phi", physics.source.separation if physics.source else None)
        self.c = self.compile("uniform.c", self.tiling.defines | {"JOINS_FIELDS": joins})

    def program(self, program: Program) -> CompiledProgram:
        if not self._program or self._program.program is not program:
            self._program = CompiledProgram(program, self.stencil)
        return self._program

    def compile(self, source: str, defines: dict[str, float], **arrays: Array) -> CDLL:
        headers = {"equation.h": self._header(defines, arrays), "limiter.h": self.physics.limiter.c_code}
        with together(self.stencil.cells.comm):
            return bind(source, self.algebra.width, self.algebra.storage.lanes, headers)

    def _make_fields(self, terms: list[FaceTerm], has_flow: bool) -> list[_Field]:
        groups: dict[tuple[int, bool], list[FaceTerm]] = {(0, False): []} if has_flow or not terms else {}
        for term in terms:
            groups.setdefault((term.shape, term.mode > 0), []).append(term)
        width = self.algebra.width
        return [
            _Field(*key, group, aligned_zeros(self.faces // width, len(group), width), [None] * len(group))
            for key, group in groups.items()
        ]

    def _header(self, more_defines: dict[str, float], arrays: dict[str, Array]) -> str:
        physics, storage, source = self.physics, self.algebra.storage, self.physics.source
        separation, cells, source_terms = physics.flux.separation, storage.cells, source.terms if source else []
        defines = {
            "FACES": cells.corners,
            "ENDS": cells.dimension,
            "COMPONENTS": storage.components,
            "FIELDS": len(self.fields),
            "SHAPES": len(separation.shapes),
            "PARAMETERS": len(self.printer.parameters),
            "IS_PLAIN": separation.is_plain,
            "IS_LINEAR": separation.degree <= 1,
            "IS_POLYNOMIAL": separation.degree < np.inf,
            "IS_QUADRATIC": separation.degree <= 2,
            "IS_GODUNOV": physics.riemann == "godunov" and separation.degree > 1,
            "IGNORES_DIVERGENCE": physics.ignores_divergence,
            "SOURCE_TERMS": len(source_terms),
            "SOURCE_IS_POLYNOMIAL": not source or source.separation.degree < np.inf,
            "SOURCE_IS_QUADRATIC": not source or source.is_quadratic,
            "JOINS_FIELDS": False,
            "LIMITS_STAGES": physics.limiter.acts_on_stages,
            "SAMPLES": SAMPLES,
            "BISECTIONS": BISECTIONS,
            "STAGE_ROUNDING": float(STAGE_ROUNDING),
            **more_defines,
        }
        traits = "shape", "is_noise", "is_shared"
        arrays |= {f"field_{name}": np.array([getattr(field, name) for field in self.fields]) for name in traits}
        # C has no empty arrays.
        arrays["source_shape"] = np.array([each.term.shape for each in source_terms] or [0])
        arrays["source_is_noise"] = np.array([each.term.mode > 0 for each in source_terms] or [False])
        if storage.degree:
            arrays |= {name: getattr(cells.reference, name) for name in ("basis", "face_basis", "transport")}
        return header(defines, arrays, self._code)
