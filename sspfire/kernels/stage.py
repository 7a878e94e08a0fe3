"""The compiled stage of one equation on one mesh."""

from dataclasses import dataclass

import numpy as np

from ..aliases import Array
from ..bounds import STAGE_ROUNDING
from ..fields.terms.separated_flux import FaceTerm, SeparatedFlux
from ..fields.terms.source import SeparatedSource
from ..parallel import together
from ..scheme.diffusion import Diffusion
from ..scheme.limiters.limiter import Limiter
from ..scheme.riemann import BISECTIONS, SAMPLES
from ..scheme.stencil import Stencil
from ..scheme.storage import aligned_zeros, padded
from .algebra import Algebra
from .binding import bind, struct
from .printer import ShapePrinter, header
from .term_tables import PackedRows, diffusion_parts, source_parts
from .tiles import Tables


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

    def update(self) -> bool:
        """Returns whether any term has new values."""
        stale = [index for index, term in enumerate(self.terms) if term.values is not self.seen[index]]
        width = self.packed.shape[2]
        for index in stale:
            self.seen[index] = self.terms[index].values
            self.packed[:, index] = padded(self.terms[index].values, width).reshape(-1, width)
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


class Kernel:
    def __init__(self, algebra: Algebra, stencil: Stencil, physics: Physics) -> None:
        self.algebra, self.physics, flux, cells = algebra, physics, physics.flux, stencil.cells
        storage, width, pack = algebra.storage, algebra.width, algebra.pack
        self.faces = -(-flux.faces.count // width) * width
        self.fields = self._make_fields(flux.terms, physics.has_flow)
        self.work = self.faces * (sum(not field.is_shared for field in self.fields) + 3 * physics.has_flow)
        corrects = bool(physics.diffusion and physics.diffusion.is_corrected)
        geometry = (
            {"MASS_SHARES": cells.mass_shares}
            if storage.degree and (physics.source or physics.ignores_divergence)
            else {}
        )
        tables = Tables(flux.faces, stencil, storage, physics.limiter, pack, corrects, geometry)
        self._source_rows = PackedRows(source_parts(physics.source), np.arange(cells.owned), pack)
        self._diffusion_rows = PackedRows(list(diffusion_parts(physics.diffusion).values()), tables.slot, pack)
        self.mesh = struct("stage.h", "Mesh")().set(
            tiles=len(tables.arrays["tile"]),
            slot_packs=storage.slots // pack,
            face_packs=self.faces // pack,
            valence=tables.valence,
            scratch=aligned_zeros(tables.scratch_arrays, tables.scratch_packs, width),
            source=self._source_rows.array,
            diffusion=self._diffusion_rows.array,
            **tables.arrays,
        )
        self.printer = ShapePrinter()
        headers = {"equation.h": self._header(tables), "limiter.h": physics.limiter.c_code}
        with together(cells.comm):
            self.c = bind("dg1.c" if storage.degree else "fv2.c", width, storage.lanes, headers)

    def update_rows(self) -> None:
        self._source_rows.update(source_parts(self.physics.source))
        self._diffusion_rows.update(list(diffusion_parts(self.physics.diffusion).values()))

    def _make_fields(self, terms: list[FaceTerm], has_flow: bool) -> list[_Field]:
        groups: dict[tuple[int, bool], list[FaceTerm]] = {(0, False): []} if has_flow or not terms else {}
        for term in terms:
            groups.setdefault((term.shape, term.mode > 0), []).append(term)
        width = self.algebra.width
        return [
            _Field(*key, group, aligned_zeros(self.faces // width, len(group), width), [None] * len(group))
            for key, group in groups.items()
        ]

    def _header(self, tables: Tables) -> str:
        physics, storage, source = self.physics, self.algebra.storage, self.physics.source
        separation, cells, source_terms = physics.flux.separation, storage.cells, source.terms if source else []
        code = self.printer.function("phi", separation)
        code += self.printer.function("source_phi", source.separation if source else None)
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
            "DIFFUSION": self._diffusion_rows.starts[-1],
            "SAMPLES": SAMPLES,
            "BISECTIONS": BISECTIONS,
            "STAGE_ROUNDING": float(STAGE_ROUNDING),
            **dict(zip(diffusion_parts(physics.diffusion), self._diffusion_rows.starts, strict=False)),
            **tables.defines,
        }
        traits = "shape", "is_noise", "is_shared"
        arrays = {f"field_{name}": np.array([getattr(field, name) for field in self.fields]) for name in traits}
        # C has no empty arrays.
        arrays["source_shape"] = np.array([each.term.shape for each in source_terms] or [0])
        arrays["source_is_noise"] = np.array([each.term.mode > 0 for each in source_terms] or [False])
        if storage.degree:
            arrays |= {name: getattr(cells.reference, name) for name in ("basis", "face_basis", "transport")}
        return header(defines, arrays, code)
