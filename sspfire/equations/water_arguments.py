"""Checks of ShallowWater's arguments."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
from ufl import classes

from ..aliases import Constant, Expr, Function, Mesh, Shape
from ..checks import one_of, part_index
from ..fields.boundary import Tagged, checked_values
from ..fields.eddies.coast import with_filling
from ..fields.eddies.eddies import EddyParameters
from ..fields.expressions import scalar_form, symbol, varies_in_space
from ..fields.releases.release import Release, ReleaseParameters, checked_releases
from ..fields.terms.reactions import ReactionNetwork
from ..mesh import internals
from ..mesh.cells import check_mesh
from ..mesh.elements import element_name, parts_of, scalar_element
from ..mesh.functions import check_function, part_names
from ..mesh.geography import crs_of
from ..mesh.shapes.overlay import as_section
from ..mesh.shapes.vectors import is_shape, read_shape
from ..mesh.tags import boundary_tag
from ..parallel import together
from ..systems.shallow_water import FIRST_TRACER
from .arguments import checked_diffusivity, checked_scalar, checked_vector
from .tracers import MOST_TRACERS, by_part, holds, with_parts

PARTS = ("depth", "discharge")
_NORMAL = "normal"


def check_flat(mesh: Mesh) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"mesh must be a Firedrake mesh, not {type(mesh).__name__}.")
    if (mesh.topological_dimension, mesh.geometric_dimension) != (2, 2) or mesh.extruded:
        raise ValueError(
            "ShallowWater needs a flat mesh of triangles or quadrilaterals in the plane, and this one is "
            f"{mesh.topological_dimension}D in {mesh.geometric_dimension}D space{', and extruded' * mesh.extruded}. "
            "Project a surface onto a map and give its heights as the bed, or make a channel one cell wide."
        )
    check_mesh(mesh)


class WaterChecks:
    """Knows q, and checks what is written in terms of its mesh."""

    def __init__(self, q: Function) -> None:
        check_function(q)
        self._q = q
        parts = parts_of(q.function_space())
        self.mesh = parts[0].mesh()
        check_flat(self.mesh)
        shapes = [(), (2,), *[()] * (len(parts) - len(PARTS))]
        is_dg0 = all(internals.cell_nodes(each).shape[1] == 1 and scalar_element(each) not in fd.H1 for each in parts)
        if (
            [each.value_shape for each in parts] != shapes
            or not is_dg0
            or any(p.mesh() is not self.mesh for p in parts)
        ):
            raise ValueError(
                f"q is in {element_name(q.function_space())}, but ShallowWater needs DG0 x vector DG0, and DG0 for "
                "each tracer: it has no DG1 scheme. Make q with sspfire.still_water(mesh, bed)."
            )
        self._tracers = len(parts) - len(PARTS)
        if self._tracers > MOST_TRACERS:
            raise ValueError(f"q has {self._tracers} tracers, and the limit is {MOST_TRACERS}. Run them in groups.")
        for index, (part, name) in enumerate(zip(q.subfunctions, PARTS, strict=False)):
            if part.name().endswith(f"[{index}]"):  # as Firedrake has named it
                part.rename(name)
        self.stand_in = fd.Function(parts[0])

    def scalar(self, value: Expr, name: str) -> Expr:
        return self._without_q(checked_scalar(self.stand_in, value, name), name)

    def vector(self, value: Expr, name: str) -> Expr:
        return self._without_q(checked_vector(self.stand_in, value, name), name)

    def term(self, value: Expr | None, name: str) -> Expr | None:
        """Return a checked scalar, or None if it is zero."""
        checked = self.scalar(0 if value is None else value, name)
        return None if isinstance(checked, classes.Zero) else checked

    def open_boundaries(self, level: Any, discharge: Any) -> tuple[Tagged, Tagged, Tagged]:
        """Return the boundaries with a level, those with a discharge, and the outlets at normal depth."""
        levels, discharges = self._by_boundary(level, "level"), self._by_boundary(discharge, "discharge")
        for (key, tag, _), (other, other_tag, _) in combinations([*levels, *discharges], 2):
            if tag == other_tag:
                named = " and as ".join(map(repr, dict.fromkeys([key or "on_boundary", other or "on_boundary"])))
                raise ValueError(f"One boundary is named twice in level and discharge, as {named}. Leave one out.")
        if any(value is None or value is _NORMAL or varies_in_space(value) for _, _, value in discharges):
            raise ValueError(
                "A discharge is the whole volume that enters through its boundary in unit time: a number, or UFL in "
                "Constants and Series. It cannot be None, or vary in space."
            )
        outlets: Tagged = [(key, tag, None) for key, tag, value in levels if value is _NORMAL]
        return [each for each in levels if each[2] is not _NORMAL], discharges, outlets

    def levees(self, given: Any) -> list[tuple[Shape, Expr]]:
        listed = [] if given is None else [given] if isinstance(given, tuple) and is_shape(given[0]) else given
        if not isinstance(listed, list | tuple) or not all(isinstance(e, list | tuple) and len(e) == 2 for e in listed):
            raise TypeError(
                f'levees must be a list of pairs (line, height), such as [("dike.shp", 3.5)], not {given!r}.'
            )
        with together(self.mesh.comm):
            lines = [
                read_shape(line, crs_of(self.mesh), f"levees[{k}]", dimension=1) for k, (line, _) in enumerate(listed)
            ]
        return [
            (as_section(line), self.scalar(crest, "A levee's crest"))
            for line, (_, crest) in zip(lines, listed, strict=True)
        ]

    def inflows(self, given: Any) -> list[Tagged]:
        inflows = self._by_tracer(given, "inflow", lambda each: checked_values(self.stand_in, each, "inflow"))
        for _, _, value in (entry for each in inflows for entry in each):
            self.scalar(value, "An inflow value")
        return inflows

    def sources(self, given: Any) -> ReactionNetwork | None:
        symbols = [symbol(self.stand_in) for _ in range(FIRST_TRACER + self._tracers)]
        parts = [symbols[0], fd.as_vector(symbols[1:FIRST_TRACER]), *symbols[FIRST_TRACER:]]

        def checked(rate: Expr | None) -> Expr:
            scalar = checked_scalar(self.stand_in, 0 if rate is None else rate, "The source")
            return scalar_form(with_parts(scalar, self._q, parts)) if holds(scalar, self._q) else scalar

        rates = enumerate(self._by_tracer(given, "source", checked), FIRST_TRACER)
        present = {v: [rate] for v, rate in rates if not isinstance(rate, classes.Zero)}
        return ReactionNetwork(symbols, present) if present else None

    def eddies(self, given: EddyParameters) -> EddyParameters:
        if given.is_filled and not self._tracers:
            raise ValueError(
                "Eddies(fill=True) adds diffusion to tracers, and q has none. The water itself has no viscosity, so "
                'leave fill out, or make q with still_water(..., tracers=["salt"]).'
            )
        return given._replace(diffusivity=self.scalar(given.diffusivity, "The diffusivity of Eddies"))

    def diffusions(self, given: Any, eddies: list[EddyParameters]) -> dict[int, Expr]:
        """Return the diffusivities by variable, with that which fills the Eddies."""
        kappas = enumerate(
            self._by_tracer(given, "diffusion", partial(checked_diffusivity, self.stand_in)), FIRST_TRACER
        )
        own = {v: self._without_q(kappa, "The diffusivity") for v, kappa in kappas if kappa is not None}
        return with_filling(self.mesh, own, range(FIRST_TRACER, FIRST_TRACER + self._tracers), eddies)

    def releases(self, given: Iterable[Release] | None, time: Constant | None) -> list[ReleaseParameters]:
        """Return the checked releases, with their variables as parts. The default part, 0, stands for a lone tracer."""
        amounts = []
        for each in checked_releases(given, time):
            part = part_index(part_names(self._q), each.part, "A Release's part") or len(PARTS) * (self._tracers == 1)
            if each.part == part_names(self._q)[0] and each.is_rate:
                amounts.append(each._replace(part=0, may_be_negative=True))
            elif part < len(PARTS) or each.part == part_names(self._q)[0]:
                raise ValueError(
                    "A Release adds to a tracer: give q one, and name it as part. To add or pump water, give it "
                    'part="depth" and a rate.'
                )
            else:
                amounts.append(each._replace(part=part - len(PARTS) + FIRST_TRACER))
        return amounts

    def _without_q(self, expression: Expr, name: str) -> Expr:
        if holds(expression, self._q):
            raise ValueError(f"{name} must not depend on q. For a field that q holds now, give a copy of it.")
        return expression

    def _by_boundary(self, given: Any, option: str) -> Tagged:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"{option} must be a dict by boundary tag or name, such as {{1: 0.5}}, not {given!r}.")
        tagged: Tagged = []
        for keys, value in (given or {}).items():
            if isinstance(value, str):
                one_of(f"{option}[{keys!r}], unless it is a number, UFL or None,", value, [_NORMAL])
                checked: Any = _NORMAL
            else:
                checked = None if value is None else self.scalar(value, f"{option}[{keys!r}]")
            for key in keys if isinstance(keys, tuple) else [keys]:
                is_all = key == "on_boundary"
                tagged.append((None, None, checked) if is_all else (key, boundary_tag(self.mesh, key, option), checked))
        return tagged

    def _by_tracer(self, given: Any, name: str, check: Callable[[Any], Any]) -> list[Any]:
        if given is not None and not self._tracers:
            raise ValueError(f'{name} is for tracers, and q has none. Make q with still_water(..., tracers=["salt"]).')
        for each in given.values() if isinstance(given, dict) else [given]:
            if isinstance(each, list | tuple | np.ndarray) and len(each) != self._tracers:
                raise ValueError(
                    f"{name} has {len(each)} entries, but q's tracers number {self._tracers}. "
                    "Give one for each tracer, or one for all."
                )
        return by_part(self._q, self._tracers, given, name, check)
