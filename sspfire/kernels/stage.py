"""Compile the stage of one equation on one mesh, with the tables that it reads. calls.py runs it."""

from ctypes import CDLL, byref
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import ufl

from ..aliases import Array
from ..arrays import aligned_zeros
from ..bounds import STAGE_ROUNDING
from ..codegen.printer import ShapePrinter, header
from ..fields.terms.separated_flux import SeparatedFlux
from ..fields.terms.source import SeparatedSource
from ..methods.program import Program
from ..parallel import together
from ..scheme.discretisation import Discretisation, StageData
from ..systems.balance import BalanceSystem
from ..systems.hyperbolic import Hyperbolic
from ..systems.scalar import BISECTIONS, SAMPLES
from .algebra import EddyKernel, StateKernels
from .binding import bind, records, struct
from .system_code import system_code
from .tables.common import shared_rows
from .tables.mesh import PackedMesh, PackedRows
from .tables.tiles import listed_order

_MOST_TOGETHER = 8  # scalars. The scratch of more would not stay in the cache, so they go through the mesh one by one.


class CompiledProgram:
    """A method's program as stages.h reads it.

    Its table has every instruction twice: as part of a whole step, and then to be run by itself without the limiter.
    `addresses` are those of the registers and then of the averages' terms, and `places` has the register of each.
    """

    def __init__(self, program: Program) -> None:
        code = program.instructions
        self.length = len(code)
        terms = [term for each in code for term in each.terms]
        columns = {
            "number": [each.number for each in code],
            "target": [each.target for each in code],
            "input": [each.input for each in code],
            "first_term": [0, *accumulate(len(each.terms) for each in code[:-1])],
            "terms": [len(each.terms) for each in code],
            "is_euler": [each.euler is not None for each in code],
            "drift": [each.euler.drift if each.euler else 0 for each in code],
            "noise": [each.euler.noise if each.euler else 0 for each in code],
            "time": [each.euler.time if each.euler else 0 for each in code],
        }
        columns["before"], columns["after"], columns["averaged"] = np.transpose([each.elapsed for each in code])
        columns["influence"] = program.influences()
        whole = dict(columns, completes=[each.completes is not None for each in code], in_budget=program.influences())
        tables = [records("Instruction", each, "stages.h") for each in (whole, columns | {"in_budget": 1})]
        self.places = [*range(program.registers), *(term.register for term in terms)]
        self.addresses = np.zeros(len(self.places), dtype=np.uintp)
        weights, _, elapsed = np.array(terms, dtype=float).reshape(-1, 3).T.copy()
        table = struct("stages.h", "Program")().set(instruction=np.concatenate(tables), registers=self.addresses)
        table.set(term_weight=weights, term_elapsed=elapsed, term_state=self.addresses[program.registers :])
        self.reference = byref(table)


@dataclass
class FaceField:
    """The face fluxes that multiply one function of q in the kernel.

    It has one term, which all members share, or it is found for each member: as a sum over the modes of its terms, or
    without any as the member's own drift or its eddies.
    """

    shape: int
    is_noise: bool
    terms: list[int]  # among the flux's terms, which the system's face data and the translations follow
    modes: list[int]  # the mode of each of its terms
    packed: Array  # [face / width, term, face % width]
    seen: list[Array | None]  # the arrays that are packed at present
    is_shared: bool


class Kernel:
    """uniform.c, compiled for one discretisation and one method, with the tables that it reads."""

    def __init__(self, algebra: StateKernels, scheme: Discretisation, data: StageData, program: Program, by_rows: bool):
        assert isinstance(scheme.flux, SeparatedFlux | None)
        self.algebra = algebra
        self.scheme = scheme
        self.flux = scheme.flux.separation if scheme.flux else None
        self._face_data = len(data.flow.face_data)
        self.sources = {v: each for v, each in scheme.sources.items() if isinstance(each, SeparatedSource)}
        self.source_modes = [each.term.mode for source in self.sources.values() for each in source.terms]
        self.program = CompiledProgram(program)
        self._system = system_code(scheme, self._face_data)
        self.flux_modes = self._system.flux_modes  # the noise modes whose increments the system's own flux reads
        listed = None if by_rows else listed_order(scheme.faces, algebra.width)
        self.constants = np.array(self._system.constants)
        self.scratch_rows = rows = max(scheme.storage.variables, self._system.scratch_rows)
        self.mesh = PackedMesh(scheme, data, algebra.width, listed, scheme.cells.tile_size, (1, rows))
        self.face_order = self.mesh.tables.faces
        self.faces = len(self.face_order.face)
        self.fields: list[FaceField] = []  # The first layer's come first.
        self.layer_fields: list[list[int]] = [[] for _ in range(scheme.system.layers)]  # each layer's, among those
        self.translating: list[tuple[int, int]] = []  # the fields that follow the noise's mean, each with its direction
        if scheme.flux:
            self._make_face_fields(scheme.flux, len(data.flow.translations))
        self.eddies = [EddyKernel(algebra, each, self.face_order) for each in scheme.eddies if scheme.flux]
        self.release_terms = len(data.release_tables)
        self.has_own_releases = bool(self.release_terms and scheme.releases and scheme.releases.placed_by_member)
        for_solves = 3 * scheme.has_own_drift * scheme.system.layers
        self.work = self.faces * (sum(not field.is_shared for field in self.fields) + for_solves)
        self.work += (bool(scheme.system.induced) + self.has_own_releases) * int(
            np.prod(scheme.storage.block_shape[:-1])
        )

        # Joining the fields beforehand pays only where one call runs all of a step's stages.
        has_pauses = scheme.has_own_drift or (scheme.flux and scheme.flux.has_time) or scheme.cells.comm.size > 1
        shapes = len(self.flux.shapes if self.flux else ()) + self._face_data
        joins = by_rows and not has_pauses and len(self.fields) > shapes
        joined = aligned_zeros((shapes + scheme.centres_noise) * self.faces * joins)
        self.mesh.struct.set(joined=joined, constant=self.constants)
        self.printer = ShapePrinter(self._system.numbers)
        self._code = self.printer.function("phi", [self.flux] if self.flux else [])
        self._code += self.printer.function("source_phi", (each.separation for each in self.sources.values()))
        self._code += self._reaction_code()
        are_apart = scheme.system.is_scalar and not scheme.system.couplings
        goes_one_by_one = are_apart and (scheme.storage.variables > _MOST_TOGETHER or scheme.system.layers > 1)
        in_hand = 1 if goes_one_by_one else scheme.storage.variables
        self.c = self.compile("uniform.c", self.mesh.defines | {"JOINS_FIELDS": joins, "VARIABLES": in_hand})

    def compile(self, file: str, defines: dict[str, float], **tables: Array) -> CDLL:
        """Compile a C file with this equation's headers, and with further macros and tables."""
        scheme = self.scheme
        parts = {
            "system.h": self._system.header,
            "numerical_flux.h": scheme.numerical_flux.c_code,
            "limiter.h": scheme.limiter.c_code,
        }
        headers = {name: "#pragma once\n" + code for name, code in parts.items()}
        headers["equation.h"] = header(self._defines() | defines, self._tables() | tables, self._code)
        with together(scheme.cells.comm):
            return bind(file, self.algebra.width, scheme.storage.lanes, headers)

    def _reaction_code(self) -> str:
        reactions, zero = self.scheme.reactions, ufl.as_ufl(0)
        symbols = (reactions.tracers, reactions.symbols) if reactions else ((), ())
        changes = reactions.changes if reactions else [zero] * self.scheme.storage.variables
        stiffness = [reactions.stiffness if reactions else zero]
        code = self.printer.formulas("reaction_changes", changes, *symbols)
        return code + self.printer.formulas("reaction_stiffness", stiffness, *symbols)

    def _make_face_fields(self, flux: SeparatedFlux, directions: int) -> None:
        """Group the flux's terms into the kernel's fields. Layers share those fields that are alike in all of them.

        A layer's first field holds the members' own drifts, if they have any, and its last their eddies.
        """
        groups: dict[tuple[int, bool], list[int]] = {}
        if self.scheme.has_own_drift or not flux.terms:
            groups[0, False] = []
        for k, term in enumerate(flux.terms):
            groups.setdefault((term.shape, term.mode > 0), []).append(k)
        for row in range(self._face_data):
            groups[len(flux.separation.shapes) + row, False] = [len(flux.terms) + row]
        listed = [*groups.items()]
        for row, coupling in enumerate(self.scheme.system.couplings):
            for direction in range(directions * coupling.carries_difference):
                self.translating.append((len(listed), direction))
                listed.append(
                    ((len(flux.separation.shapes) + row, True), [len(flux.terms) + self._face_data + direction])
                )
        listed += [((0, True), [])] if self.scheme.eddies else []
        modes = [term.mode for term in flux.terms] + [0] * (self._face_data + directions)
        layers = [term.layer for term in flux.terms] + [None] * (self._face_data + directions)
        width = self.algebra.width
        for layer, chosen in enumerate(self.layer_fields):
            for place, ((shape, is_noise), terms) in enumerate(listed):
                is_by_layer = (self.scheme.has_own_drift and not place) or any(layers[k] is not None for k in terms)
                if layer and not is_by_layer:
                    chosen.append(place)
                    continue
                terms = [k for k in terms if layers[k] in (None, layer)]
                packed = aligned_zeros(self.faces // width, len(terms), width)
                is_shared = len(terms) == 1 and not is_by_layer and not (flux.has_factors and not place)
                chosen.append(len(self.fields))
                self.fields.append(
                    FaceField(shape, is_noise, terms, [modes[k] for k in terms], packed, [None] * len(terms), is_shared)
                )

    def _defines(self) -> dict[str, float]:
        scheme, sources, reactions = self.scheme, self.sources.values(), self.scheme.reactions
        degree = self.flux.degree if self.flux else 1
        return {
            "DIMENSION": scheme.cells.dimension,
            "FACES": scheme.cells.faces_per_cell,
            "CORNERS": scheme.cells.corners,
            "FACE_CORNERS": len(scheme.cells.reference.face_corners),
            "HAS_MIXED_FACES": scheme.cells.reference.has_mixed_faces,
            "IS_SIMPLEX": scheme.cells.reference.is_simplex,
            "VARIABLES": scheme.storage.variables,
            "ALL_VARIABLES": scheme.storage.variables,
            "COMPONENTS": scheme.storage.components,
            "IS_BALANCE": isinstance(scheme.system, BalanceSystem),
            "IS_HYPERBOLIC": isinstance(scheme.system, Hyperbolic),
            "MEASURES_CFL": scheme.system.measures_cfl,
            "NOISE_FLUXES": len(self.flux_modes),
            "FIELDS": len(self.layer_fields[0]),
            "LAYERS": scheme.system.layers,
            "COUPLINGS": len(scheme.system.couplings),
            "HAS_INDUCED": bool(scheme.system.induced),
            "SHAPES": len(self.flux.shapes) if self.flux else 0,
            "FACE_DATA": self._face_data,
            "PARAMETERS": len(self.printer.parameters),
            "IS_PLAIN": bool(self.flux and self.flux.is_plain),
            "IS_LINEAR": degree <= 1,
            "IS_POLYNOMIAL": degree < np.inf,
            "IS_QUADRATIC": degree <= 2,
            "IS_UPWIND": scheme.numerical_flux.is_upwind,
            "HAS_MAXIMUM_PRINCIPLE": scheme.limiter.has_maximum_principle,
            "CENTRES_NOISE": scheme.centres_noise,
            "IGNORES_DIVERGENCE": scheme.ignores_divergence,
            "CHANGES_VOLUME": scheme.changes_volume,
            "SOURCE_TERMS": len(self.source_modes),
            "SOURCE_SHAPES": sum(len(each.separation.shapes) for each in sources),
            "REACTION_TERMS": len(reactions.modes) if reactions else 0,
            "RELEASE_TERMS": self.release_terms,
            "HAS_OWN_RELEASES": self.has_own_releases,
            "SOURCE_IS_POLYNOMIAL": all(each.separation.degree < np.inf for each in sources),
            "SOURCE_IS_QUADRATIC": all(each.is_quadratic for each in sources),
            "JOINS_FIELDS": False,
            "IS_LOCAL": False,
            "LIMITS_STAGES": scheme.limits_stages,
            "SAMPLES": SAMPLES,
            "BISECTIONS": BISECTIONS,
            "STAGE_ROUNDING": float(STAGE_ROUNDING),
            **self._system.defines,
        }

    def _tables(self) -> dict[str, Array]:
        scheme, sources, reactions = self.scheme, self.sources.values(), self.scheme.reactions
        variables = np.arange(scheme.storage.variables + 1)
        released = scheme.releases.variables if scheme.releases else []
        first_shapes = accumulate((len(each.separation.shapes) for each in sources), initial=0)
        with_shapes = zip(sources, first_shapes, strict=False)
        lists = {
            "field_shape": [field.shape for field in self.fields],
            "field_is_noise": [field.is_noise for field in self.fields],
            "field_is_shared": [field.is_shared for field in self.fields],
            "coupling_target": [each.target for each in scheme.system.couplings],
            "coupling_origin": [each.origin for each in scheme.system.couplings],
            "carries_difference": [each.carries_difference for each in scheme.system.couplings],
            "source_shape": [first + each.term.shape for source, first in with_shapes for each in source.terms],
            "shape_variable": [v for v, source in self.sources.items() for _ in source.separation.shapes],
            "source_is_noise": [mode > 0 for mode in self.source_modes],
            "reaction_mode": [-1 if mode is None else mode for mode in reactions.modes] if reactions else [],
        }
        tables = {name: np.array(values or [0]) for name, values in lists.items()}  # C has no empty arrays.
        tables["reacts"] = np.isin(variables, reactions.variables if reactions else [])
        tables["is_coupled"] = np.isin(variables, [each.target for each in scheme.system.couplings])
        tables["is_induced"] = np.isin(variables, scheme.system.induced)
        tables["is_released"] = np.isin(variables, released)
        tables["first_source"] = np.searchsorted([v for v, each in self.sources.items() for _ in each.terms], variables)
        tables["first_release"] = np.searchsorted(released, variables)
        tables["diffusion_start"] = self.mesh.diffusion_starts
        if scheme.storage.degree:
            names = "basis", "gradients", "face_fields", "transport", "face_corners", "face_shares", "face_mass"
            tables["facing_face"], tables["facing_corners"] = scheme.cells.reference.facing
            tables["face_basis"] = np.moveaxis(scheme.cells.reference.face_basis, 2, 0)
            tables |= {name: getattr(scheme.cells.reference, name) for name in names}
        return tables | self._system.tables


class CflKernel:
    """cfl.c, which predicts the CFL numbers of a conservation system's stage, with the tables that it reads."""

    def __init__(self, kernel: Kernel, data: StageData) -> None:
        scheme = kernel.scheme
        counts, room = scheme.limiter.conditions(scheme.stencil)
        order = kernel.mesh.tables.owned, kernel.algebra.pack
        rooms, kind = shared_rows(PackedRows([1 / (room * scheme.cells.volume[: scheme.cells.owned])], *order).array)
        # A variable that does not diffuse has a gain of 0, so the rates of any other will do for it.
        first = next(iter(scheme.diffusions), None)
        variables = range(scheme.storage.variables if scheme.diffusions else 0)
        self.rates_of = [v if v in scheme.diffusions or first is None else first for v in variables]
        self.rates = PackedRows([data.diffusion_rates[v] for v in self.rates_of], *order)
        self.place_of_cell = np.argsort(kernel.mesh.tables.owned, kind="stable")[: scheme.cells.owned]
        self.c = kernel.compile("cfl.c", kernel.mesh.defines | {"CONDITIONS": len(counts)}, counted_faces=counts)
        self.limits = struct("cfl.c", "Limits")().set(inverse_room=rooms, kind=kind, diffusion=self.rates.array)
