"""The compiled stage of one equation on one mesh, and the method's program that runs it."""

from collections.abc import Iterable
from ctypes import CDLL, byref
from dataclasses import dataclass
from itertools import accumulate
from types import SimpleNamespace

import numpy as np
import ufl

from ..aliases import Array
from ..arrays import aligned_zeros
from ..bounds import STAGE_ROUNDING
from ..fields.terms.separated_flux import FaceTerm, SeparatedFlux
from ..fields.terms.source import SeparatedSource
from ..methods.program import Program
from ..parallel import together
from ..scheme.discretisation import Discretisation
from ..scheme.laws import BISECTIONS, SAMPLES
from .algebra import Algebra, EddyKernel
from .binding import address, bind, records, struct
from .printer import ShapePrinter, header
from .tables.common import FaceOrder
from .tables.mesh import PackedMesh
from .tables.tiles import listed_order

_MOST_TOGETHER = 8  # scalars. The scratch of more would not stay in the cache, so they go through the mesh one by one.


class CompiledProgram:
    """Its table has every instruction twice: as part of a whole step, and then to be run by itself, unlimited."""

    def __init__(self, program: Program) -> None:
        self.program = program
        code = program.instructions
        terms = [term for each in code for term in each.terms]
        columns = {
            "target": [each.target for each in code],
            "input": [each.input for each in code],
            "first_term": [0, *accumulate(len(each.terms) for each in code[:-1])],
            "terms": [len(each.terms) for each in code],
            "is_euler": [each.euler is not None for each in code],
            "drift": [each.euler.drift if each.euler else 0 for each in code],
            "noise": [each.euler.noise if each.euler else 0 for each in code],
        }
        columns["before"], columns["after"], columns["averaged"] = np.transpose([each.elapsed for each in code])
        whole = dict(columns, completes=[each.completes is not None for each in code], influence=program.influences())
        tables = [records("Instruction", each, "stages.h") for each in (whole, columns | {"influence": 1})]
        self._places = [*range(program.registers), *(term.register for term in terms)]
        self._addresses = np.zeros(len(self._places), dtype=np.uintp)
        weights, _, elapsed = np.array(terms, dtype=float).reshape(-1, 3).T.copy()
        table = struct("stages.h", "Program")().set(instruction=np.concatenate(tables), registers=self._addresses)
        table.set(term_weight=weights, term_elapsed=elapsed, term_state=self._addresses[program.registers :])
        self.reference = byref(table)

    def use(self, registers: Iterable[Array], terms: Iterable[Array] = ()) -> None:
        """Averages read `terms` in place of the registers, if those are given."""
        addresses = [*map(address, registers)]
        self._addresses[:] = [*addresses, *map(address, terms)] if terms else [addresses[k] for k in self._places]


@dataclass
class _Field:
    """Face fluxes that multiply one phi: a single term's, or for each member a sum over modes or its own drift."""

    shape: int
    is_noise: bool
    terms: list[FaceTerm | SimpleNamespace]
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


class Kernel:
    """uniform.c, compiled for one discretisation and one method, with the tables that it reads."""

    def __init__(self, algebra: Algebra, scheme: Discretisation, program: Program, by_rows: bool) -> None:
        assert isinstance(scheme.flux, SeparatedFlux)
        self.algebra = algebra
        self.scheme = scheme
        self.flux = scheme.flux.separation
        self.sources = {v: each for v, each in scheme.sources.items() if isinstance(each, SeparatedSource)}
        self.source_terms = [each for source in self.sources.values() for each in source.terms]
        self.program = CompiledProgram(program)
        listed = None if by_rows else listed_order(scheme.faces, algebra.width)
        self.mesh = PackedMesh(scheme, algebra.width, listed, scheme.cells.tile_size)
        self.face_order = self.mesh.tables.faces
        self.faces = len(self.face_order.face)
        self.fields = self._make_fields(scheme.flux.terms)
        self.eddies = [EddyKernel(algebra, each, self.face_order) for each in scheme.eddies]
        self.work = self.faces * (sum(not field.is_shared for field in self.fields) + 3 * scheme.has_own_drift)
        # Joining the fields beforehand pays only where one call runs all of a step's stages.
        is_one_call = scheme.cells.comm.size == 1 and not (scheme.has_own_drift or scheme.flux.has_time)
        shapes = len(self.flux.shapes) + len(scheme.face_data)
        joins = by_rows and is_one_call and len(self.fields) > shapes
        self.mesh.struct.set(joined=aligned_zeros((shapes + scheme.centres_noise) * self.faces * joins))
        self.printer = ShapePrinter()
        self._code = self.printer.function("phi", [self.flux])
        self._code += self.printer.function("source_phi", (each.separation for each in self.sources.values()))
        self._code += self._reaction_code()
        in_hand = 1 if scheme.law.is_scalar and scheme.storage.variables > _MOST_TOGETHER else scheme.storage.variables
        self.c = self.compile("uniform.c", self.mesh.defines | {"JOINS_FIELDS": joins, "VARIABLES": in_hand})

    def compile(self, file: str, defines: dict[str, float], **arrays: Array) -> CDLL:
        parts = {f"{name}.h": getattr(self.scheme, name) for name in ("law", "numerical_flux", "limiter")}
        headers = {name: "#pragma once\n" + part.c_code for name, part in parts.items()}
        headers["equation.h"] = self._header(defines, arrays)
        with together(self.scheme.cells.comm):
            return bind(file, self.algebra.width, self.scheme.storage.lanes, headers)

    def _reaction_code(self) -> str:
        reactions, zero = self.scheme.reactions, ufl.as_ufl(0)
        symbols = (reactions.tracers, reactions.symbols) if reactions else ((), ())
        changes = reactions.changes if reactions else [zero] * self.scheme.storage.variables
        code = self.printer.formulas("reaction_changes", changes, *symbols)
        return code + self.printer.formulas(
            "reaction_stiffness", [reactions.stiffness if reactions else zero], *symbols
        )

    def _make_fields(self, terms: list[FaceTerm]) -> list[_Field]:
        """The first holds the members' own drifts, if they have any, and the last their eddies."""
        groups: dict[tuple[int, bool], list[FaceTerm | SimpleNamespace]] = {}
        if self.scheme.has_own_drift or not terms:
            groups[0, False] = []
        for term in terms:
            groups.setdefault((term.shape, term.mode > 0), []).append(term)
        for shape, values in enumerate(self.scheme.face_data, len(self.flux.shapes)):
            groups[shape, False] = [SimpleNamespace(mode=0, values=values)]
        width = self.algebra.width
        listed = [*groups.items(), *[((0, True), [])] * bool(self.scheme.eddies)]
        return [
            _Field(*key, group, aligned_zeros(self.faces // width, len(group), width), [None] * len(group))
            for key, group in listed
        ]

    def _header(self, more_defines: dict[str, float], arrays: dict[str, Array]) -> str:
        scheme = self.scheme
        sources, reactions, variables = self.sources.values(), scheme.reactions, np.arange(scheme.storage.variables + 1)
        defines = {
            "FACES": scheme.cells.corners,
            "ENDS": scheme.cells.dimension,
            "VARIABLES": scheme.storage.variables,
            "ALL_VARIABLES": scheme.storage.variables,
            "COMPONENTS": scheme.storage.components,
            "FIELDS": len(self.fields),
            "SHAPES": len(self.flux.shapes),
            "FACE_DATA": len(scheme.face_data),
            "PARAMETERS": len(self.printer.parameters),
            "IS_PLAIN": self.flux.is_plain,
            "IS_LINEAR": self.flux.degree <= 1,
            "IS_POLYNOMIAL": self.flux.degree < np.inf,
            "IS_QUADRATIC": self.flux.degree <= 2,
            "IS_UPWIND": scheme.numerical_flux.is_upwind,
            "HAS_MAXIMUM_PRINCIPLE": scheme.limiter.has_maximum_principle,
            "CENTRES_NOISE": scheme.centres_noise,
            "IGNORES_DIVERGENCE": scheme.ignores_divergence,
            "CHANGES_VOLUME": scheme.changes_volume,
            "SOURCE_TERMS": len(self.source_terms),
            "SOURCE_SHAPES": sum(len(each.separation.shapes) for each in sources),
            "REACTION_TERMS": len(reactions.modes) if reactions else 0,
            "RELEASE_TERMS": len(scheme.releases.tables) if scheme.releases else 0,
            "SOURCE_IS_POLYNOMIAL": all(each.separation.degree < np.inf for each in sources),
            "SOURCE_IS_QUADRATIC": all(each.is_quadratic for each in sources),
            "JOINS_FIELDS": False,
            "IS_LOCAL": False,
            "LIMITS_STAGES": scheme.limiter.acts_on_stages,
            "SAMPLES": SAMPLES,
            "BISECTIONS": BISECTIONS,
            "STAGE_ROUNDING": float(STAGE_ROUNDING),
            **more_defines,
        }
        for name in ("shape", "is_noise", "is_shared"):
            arrays[f"field_{name}"] = np.array([getattr(field, name) for field in self.fields])
        firsts = accumulate((len(each.separation.shapes) for each in sources), initial=0)
        lists = {
            "source_shape": [
                first + each.term.shape for source, first in zip(sources, firsts, strict=False) for each in source.terms
            ],
            "shape_variable": [v for v, source in self.sources.items() for _ in source.separation.shapes],
            "source_is_noise": [each.term.mode > 0 for each in self.source_terms],
            "reaction_mode": [-1 if mode is None else mode for mode in reactions.modes] if reactions else [],
        }
        arrays |= {name: np.array(values or [0]) for name, values in lists.items()}  # C has no empty arrays
        arrays["reacts"] = np.isin(variables, reactions.variables if reactions else [])
        arrays["first_source"] = np.searchsorted([v for v, each in self.sources.items() for _ in each.terms], variables)
        arrays["first_release"] = np.searchsorted(scheme.releases.variables if scheme.releases else [], variables)
        arrays["diffusion_start"] = self.mesh.diffusion_starts
        if scheme.storage.degree:
            arrays |= {name: getattr(scheme.cells.reference, name) for name in ("basis", "face_basis", "transport")}
        return header(defines, arrays, self._code)
