"""Write system.h, a system's physics in C, by tracing its Python methods.

The symbols that go in are calls of the hand-written C that reads a cell or a face. A symbol that a method does not use
costs nothing.
"""

import copy
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..aliases import Array, Expr
from ..codegen.c_function import CFunctions
from ..codegen.tracing import Trace, Value
from ..parallel import ONE_RANK
from ..scheme import fluxes
from ..scheme.discretisation import Discretisation
from ..scheme.stages import hyperbolic
from ..systems.balance import (
    NO_MASS,
    BalanceSystem,
    CellShape,
    CellStage,
    FaceStage,
    Neighbourhood,
    Place,
    Side,
    Slopes,
    Values,
)
from ..systems.hyperbolic import FaceData, Hyperbolic
from ..systems.system import ConservationSystem, Face

_IN_CELL, _AT_FACE = "const Work *w, int i", "const Work *w, int j"


class SystemCode(NamedTuple):
    """A system's header, with the macros, tables and run-time constants that go with it."""

    header: str
    defines: dict[str, float] = {}  # noqa: RUF012 - a NamedTuple's default
    tables: dict[str, Array] = {}  # noqa: RUF012
    constants: list[float] = []  # noqa: RUF012
    scratch_rows: int = 0  # the rows of scratch, if it needs more than one for each variable
    numbers: Sequence[Expr] = ()  # what it reads from the first of each member's parameters
    flux_modes: Sequence[int] = ()  # the noise modes whose increments it reads


def system_code(scheme: Discretisation, face_data: int) -> SystemCode:
    system = scheme.system
    if system.is_scalar:
        return SystemCode(Path(fluxes.__file__).with_name("scalar.h").read_text())
    if isinstance(system, ConservationSystem):
        return _conservation_code(system, face_data)
    if isinstance(system, Hyperbolic):
        return _hyperbolic_code(system, carries=bool(scheme.eddies or (scheme.flux and scheme.flux.terms)))
    assert isinstance(system, BalanceSystem)
    return _BalanceCode(system, scheme.cells.dimension, scheme.cells.faces_per_cell).code()


def _conservation_code(system: ConservationSystem, face_data: int) -> SystemCode:
    """Return the functions that fv2.h, dg1.h and cfl.c call. Those give traces as offsets from a cell's mean."""
    trace, functions, count = Trace(), CFunctions(), len(system.variables)
    data = [trace.record(f"face_data(face, {k})") for k in range(face_data)]
    face = Face(lambda u, derivative: trace.record(f"H(face, {{}}, {derivative})", u), data, ONE_RANK)
    q = [trace.record(f"q[{v}]") for v in range(count)]
    left, right = ([q[v] + trace.record(f"{side}[{v}]") for v in range(count)] for side in ("inner", "outer"))
    at_mean = system.face_flux(face, q)
    functions.add("face_flux", "const Face *face, const vec *q", at_mean)
    changes = (moved - still for moved, still in zip(system.face_flux(face, left), at_mean, strict=True))
    functions.add("flux_change", "const Face *face, const vec *q, const vec *inner", changes)
    fastest = [system.fastest_wave(face, left, right)] * count
    functions.add("fastest_wave", "const Face *face, const vec *q, const vec *inner, const vec *outer", fastest)
    of_flow = trace.record("of_flow.least"), trace.record("of_flow.greatest")
    functions.add("wave_speeds", "const Face *face, Span of_flow", system.wave_speeds(data, of_flow))
    return SystemCode('#include "face_flux.h"\n' + functions.code)


def _hyperbolic_code(system: Hyperbolic, carries: bool) -> SystemCode:
    """Return the functions that hyperbolic.h and convex.h call. `carries` says whether there is transport noise."""
    trace, functions, formulas = Trace(), CFunctions(), system.formulas

    def row(array: str, count: int) -> list[Value]:
        return [trace.record(f"{array}[{k}]") for k in range(count)]

    _, *flux_modes = system.declared.fluxes
    q, normal = row("q", len(system.variables)), row("face->normal", system.dimension)
    amounts = [trace.record("w->dt"), *row("w->increment", len(flux_modes))]
    data = FaceData(amounts, row("w->parameter", len(formulas.numbers)), row("face->field", len(formulas.fields)))
    at_state, at_face = "const Work *w, const vec *q", "const Work *w, const Facet *face, const vec *q"
    functions.add("constraints", at_state, system.constraints(q, data.numbers))
    functions.add("rounding_scales", at_state, system.rounding_scales(q, data.numbers))
    functions.add("mirrored", f"{at_state}, const vec *n", system.mirrored(q, row("n", system.dimension)))
    functions.add("system_flux", at_face, system.flux(q, normal, data))
    functions.add("moments", at_face, moments := system.moments(q, data))
    speeds = system.wave_speeds(q, row("moment", len(moments)), normal, trace.record("face->size"), data)
    functions.add("wave_speeds", f"{at_face}, const vec *moment", speeds)
    defines = hyperbolic.CONSTANTS | {
        "CONSTRAINTS": len(system.constraint_names),
        "MOMENTS": len(moments),
        "FACE_FIELDS": len(formulas.fields),
        "CARRIES": carries,
    }
    rows = max(len(q) + 1, len(moments))
    return SystemCode(functions.code, defines, scratch_rows=rows, numbers=formulas.numbers, flux_modes=flux_modes)


class _TracedData:
    """A system's data as symbols. `links` has the C for this cell's or face's place in a datum of each kind."""

    def __init__(self, trace: Trace, system: BalanceSystem, faces: int, links: dict[Place, str]) -> None:
        self._trace = trace
        self._known = {each.name: (k, each.place) for k, each in enumerate(system.data)}
        self._faces = range(faces)
        self._links = links

    def __getitem__(self, name: str) -> Value:
        k, place = self._known[name]
        return self._trace.record(f"datum(w, {k}, {self._links[place]})")

    def at_faces(self, name: str) -> Values:
        k, place = self._known[name]
        if place == Place.FACE:
            return [self._trace.record(f"datum(w, {k}, face_of(w, i, {f}))") for f in self._faces]
        return [self._trace.record(f"datum_in_row(w, {k}, {f}, {self._links[Place.CELL]})") for f in self._faces]

    def has(self, name: str) -> Value:
        return self._trace.flag(f"is_given(w, {self._known[name][0]})")


class _BalanceCode:
    """Traces the function of each pass that scheme/stages/balance.h makes."""

    def __init__(self, system: BalanceSystem, dimension: int, faces: int) -> None:
        self._trace = trace = Trace()
        self._functions = CFunctions()
        self._system = copy.copy(system)
        for name in system.parameters:
            setattr(self._system, name, trace.parameter(name, getattr(system, name)))
        self._dimension, self._faces = dimension, faces
        self._q = self._row("q[{k}]", system.first_tracer)
        self._amounts = trace.record("w->dt"), trace.record("w->noise")
        self._data: Callable[[dict[Place, str]], _TracedData] = lambda links: _TracedData(trace, system, faces, links)
        self._in_rings = self._data({Place.CELL: "slot_of(w, i)"})

    def code(self) -> SystemCode:
        system, add = self._system, self._functions.add
        means = system.reconstruction_variables(self._q, self._in_rings)
        add("reconstruction_variables", f"{_IN_CELL}, const vec *q", means)
        cell_auxiliaries = self._add_survey(len(means))
        self._add_traces(len(means), cell_auxiliaries)
        face_auxiliaries = self._add_fluxes(len(means))
        self._add_update(len(means), cell_auxiliaries, face_auxiliaries)
        add("stage_value", "const Work *w, const vec *q", system.stage_value(self._q))
        constants = self._functions.constants
        defines = {
            "FIRST_TRACER": system.first_tracer,
            "RECONSTRUCTED": len(means),
            "CELL_AUXILIARIES": cell_auxiliaries,
            "FACE_AUXILIARIES": face_auxiliaries,
            "OWN_DATA": len(system.data),
            "HAS_RESERVOIR": system.has_reservoir,
            "EMPTY": len(constants),
            "NO_MASS": NO_MASS,
        }
        tables = {
            "datum_default": np.array([each.default for each in system.all_data], dtype=float),
            "adds_in_cells": np.array([each.adds_mass and each.place == Place.CELL for each in system.data]),
            "adds_on_boundary": np.array([each.adds_mass and each.place == Place.BOUNDARY for each in system.data]),
            "has_budget": np.array([not each.is_momentum for each in system.variables]),
        }
        rows = len(system.tracers) + max(len(means), cell_auxiliaries, system.first_tracer + face_auxiliaries)
        return SystemCode(self._functions.code, defines, tables, [*constants, system.empty], rows)

    def _row(self, pattern: str, count: int) -> Values:
        """Return a symbol for each k, from C with {k} in it."""
        return [self._trace.record(pattern.format(k=k)) for k in range(count)]

    def _by_face(self, pattern: str, count: int) -> list[Values]:
        """Return a symbol for each k and for each face of a cell, from C with {k} and {f} in it."""
        return [[self._trace.record(pattern.format(k=k, f=f)) for f in range(self._faces)] for k in range(count)]

    def _shape(self) -> CellShape:
        weights = [1 / self._faces] * self._faces
        if self._faces > self._dimension + 1:  # Only in a simplex are they all alike.
            weights = [*self._row("cell_shape(w, i, WEIGHTS + {k})", self._faces)]
        return CellShape(
            normals=self._by_face("cell_shape(w, i, NORMALS + {k} * FACES + {f})", self._dimension),
            weights=weights,
            is_interior=self._row("cell_shape(w, i, IS_INTERIOR + {k})", self._faces),
            touches_boundary=self._trace.record("cell_shape(w, i, TOUCHES_BOUNDARY)"),
        )

    def _add_survey(self, count: int) -> int:
        """Trace the survey, and return the number of its auxiliary values."""
        means, others = self._row("around[{k}].mean", count), self._by_face("around[{k}].other[{f}]", count)
        ranges = self._row("low[{k}]", count), self._row("high[{k}]", count)
        found = self._system.survey(Neighbourhood(means, others, *ranges, self._in_rings))
        results = chain(found.low, found.high, *found.neighbours, found.auxiliary)
        self._functions.add("survey", f"{_IN_CELL}, const Neighbours *around, const vec *low, const vec *high", results)
        return len(found.auxiliary)

    def _add_traces(self, count: int, auxiliaries: int) -> None:
        arrays = "MEANS", "LOWS", "HIGHS"
        means, low, high = (self._row(f"in_cell(w, row_of({{k}}), {each}, i)", count) for each in arrays)
        others = [self._by_face(f"in_neighbour(w, row_of({{k}}), {each}, i, {{f}})", count) for each in arrays]
        slopes = Slopes(
            near=Neighbourhood(means, others[0], low, high, self._in_rings),
            offsets=self._by_face("plane_offset(w, row_of({k}), i, {f})", count),
            neighbours_low=others[1],
            neighbours_high=others[2],
            auxiliary=self._row("in_cell(w, {k}, AUXILIARY, i)", auxiliaries),
            shape=self._shape(),
            limit=self._limited,
        )
        values, tracer_slope = self._system.traces(slopes)
        self._functions.add("traces", _IN_CELL, [*chain(*values), tracer_slope])

    def _limited(self, mean: Value, offsets: Values, low: Values, high: Values, factor: Value) -> list[Value]:
        for at_face in zip(offsets, low, high, strict=True):
            factor = self._trace.record("keep_within({}, {}, {}, {}, {})", factor, mean, *at_face)
        return [factor * each for each in offsets]

    def _add_fluxes(self, count: int) -> int:
        """Trace both fluxes, and return the number of auxiliary values on each side."""
        links = {Place.FACE: "listed_face", Place.BOUNDARY: "boundary_face"}
        data = self._data({place: f"w->mesh.{table}[listed(w, j)]" for place, table in links.items()})
        normal = self._row("face_shape(w, j, UNIT_NORMAL + {k})", self._dimension)
        face = FaceStage(normal, self._trace.record("face_shape(w, j, SIZE)"), *self._amounts, data)
        inner, outer = (
            Side(*(self._row(f"{read}(w, row_of({{k}}), j, {side})", count) for read in ("trace_at", "mean_beside")))
            for side in (0, 1)
        )
        found = {
            "interior_flux": self._system.interior_flux(face, inner, outer),
            "boundary_flux": self._system.boundary_flux(face, inner),
        }
        for name, flux in found.items():
            rows = *flux.from_inner, *flux.inner_auxiliary, *flux.from_outer, *flux.outer_auxiliary, flux.swept
            self._functions.add(name, _AT_FACE, rows)
        return len(flux.inner_auxiliary)

    def _add_update(self, count: int, cell_auxiliaries: int, face_auxiliaries: int) -> None:
        own = self._system.first_tracer
        leaving = self._by_face("leaving(w, row_of({k}), i, {f})", own + face_auxiliaries)
        cell = CellStage(
            self._q,
            self._row("in_cell(w, row_of({k}), MEANS, i)", count),
            self._by_face("in_cell(w, row_of({k}), OFFSETS + {f}, i)", count),
            [*map(sum, leaving[:own])],
            self._row("in_cell(w, {k}, AUXILIARY, i)", cell_auxiliaries),
            leaving[own:],
            self._shape(),
            self._trace.record("shared_pack(w->mesh.inverse_volume, owned(w, i))"),
            *self._amounts,
            self._data({Place.CELL: "owned_slot(w, i)"}),
            self._trace.record("stored"),
        )
        q, *amounts = self._system.update(cell)
        self._functions.add("update", f"{_IN_CELL}, const vec *q, vec stored", [*q, *amounts])
