"""Scalar conservation laws, declared in UFL."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from ..checks import mode_list, one_of, stated_calculus
from ..protocol import Engine, Equation
from ..space import internals
from ..space.assembled_flux import AssembledFlux
from ..space.cells import check_mesh
from ..space.elements import element_name, has_point_nodes
from ..space.expressions import Inputs, as_expression, check_time, involves
from ..space.faces import Faces
from ..space.flux import Flux
from ..space.inflow import checked_inflow
from ..space.limiters import LIMITERS, LINE_LIMITERS
from ..space.separate import NotSeparable, Separation
from ..space.separated_flux import FaceTerm, SeparatedFlux
from ..space.solenoidal import FieldFlux
from ..space.unknown import FunctionUnknown, check_function
from .compiled_engine import CompiledEngine
from .forms_engine import FormsEngine
from .mesh_engine import MeshEngine

MODES_WATCHED_BY_VALUE = 4  # comparing the data of more noise modes at every step would cost more than the step


class ConservationLaw(Equation):
    """dq + div flux dt + sum of div noise[p] dW_p = 0, for q in DG0 or DG1."""

    _drift_name = "flux"

    def __init__(
        self,
        q: Any,
        flux: Any,
        noise: Iterable[Any] = (),
        riemann: str = "llf",
        limiter: Any = ...,
        inflow: Any = None,
        time: Any = None,
        *,
        calculus: str | None = None,
        compiled: bool = True,
    ) -> None:
        self._degree = _checked_degree(q)
        self.q, self._mesh = q, q.function_space().mesh()
        self._unknown, self._comm = FunctionUnknown(q), self._mesh.comm
        self.calculus = stated_calculus(calculus)
        self._riemann = one_of("riemann", riemann, ("llf", "godunov"))
        self._limiter = _checked_limiter(limiter, self._degree, self._mesh)
        self._time, self._compiled = check_time(time), compiled
        self._inflow = checked_inflow(q, inflow)
        modes = mode_list(noise, "UFL expressions")
        self._names = [f"The {self._drift_name}", *(f"noise[{p}]" for p in range(len(modes)))]
        self._fluxes = [self._declare(value, name) for value, name in zip([flux, *modes], self._names, strict=True)]

    def _declare(self, value: Any, name: str) -> Any:
        return self._vector(value, name)

    def _vector(self, value: Any, name: str) -> Any:
        vector, dimension = as_expression(value, name), self._mesh.geometric_dimension
        if dimension == 1 and not vector.ufl_shape:
            vector = fd.as_vector([vector])
        if vector.ufl_shape != (dimension,):
            raise ValueError(
                f"{name} has the shape {vector.ufl_shape}, but on this mesh it must be a vector of shape "
                f"({dimension},). Write it with as_vector([...]), or as curl(psi) for a stream function."
            )
        self._check_terminals(vector, name)
        return vector

    def _check_terminals(self, expression: Any, name: str) -> None:
        if any(domain is not self._mesh for domain in extract_domains(expression)):
            raise ValueError(f"{name} lives on another mesh than q. Write it on q's mesh, or interpolate it there.")
        for node in unique_pre_traversal(expression):
            if isinstance(node, classes.Argument):
                raise ValueError(f"{name} holds a test or trial function. Write it in terms of q, or use a WeakForm.")
            # UFL drops the gradient of a DG0 function at once, so only DG1 can show one.
            if isinstance(node, classes.Derivative) and involves(node, self.q):
                lowered = unique_pre_traversal(expand_derivatives(node))
                if any(isinstance(part, classes.Grad) and involves(part, self.q) for part in lowered):
                    raise ValueError(f"{name} holds a derivative of q, so it is no first-order flux. Use a WeakForm.")

    @cached_property
    def _separation(self) -> Separation | str:
        """The flux as terms a(x) phi(q), or why it is not taken as such."""
        if not self._compiled:
            return "compiled=False"
        try:
            return Separation(self.q, self._fluxes)
        except NotSeparable as reason:
            return str(reason)

    def _face_flux(self, faces: Faces) -> Flux:
        separation = self._separation
        if isinstance(separation, str):
            return AssembledFlux(faces, self._names, self.q, self._fluxes, self._time)
        terms = [
            FaceTerm(
                term.mode,
                term.shape,
                term.gain,
                FieldFlux(faces, term.field, self._names[term.mode]),
                Inputs(term.field, self._time, by_value=term.mode <= MODES_WATCHED_BY_VALUE),
                Inputs(term.gain, self._time),
            )
            for term in separation.terms
        ]
        return SeparatedFlux(faces, self._names, separation, terms, self._time)

    def _flow(self, engine: MeshEngine) -> Any:
        return None

    def _engine(self, members: int) -> Engine:
        if isinstance(self._separation, str):
            return FormsEngine(self, self._separation)
        return CompiledEngine(self, members)


class Transport(ConservationLaw):
    """dq + div(velocity q) dt + sum of div(noise[p] q) dW_p = 0. The other arguments are ConservationLaw's."""

    _drift_name = "velocity"

    def __init__(self, q: Any, velocity: Any, noise: Iterable[Any] = (), *args: Any, **options: Any) -> None:
        super().__init__(q, velocity, noise, *args, **options)

    def _declare(self, value: Any, name: str) -> Any:
        return self._vector(value, name) * self.q


def _checked_degree(q: Any) -> int:
    check_function(q)
    space, element = q.function_space(), q.ufl_element()
    if q.ufl_shape:
        raise ValueError("q is a vector or mixed Function, but a conservation law needs a scalar. Use a WeakForm.")
    check_mesh(space.mesh())
    is_plain = element.family() in ("Discontinuous Lagrange", "DQ") and np.max(element.degree()) <= 1
    if not is_plain or not has_point_nodes(space) or internals.is_macro(space):
        raise ValueError(
            f"q is in {element_name(space)}, but a conservation law needs "
            "FunctionSpace(mesh, 'DG', 0) or FunctionSpace(mesh, 'DG', 1). Other spaces need a WeakForm."
        )
    return int(internals.cell_nodes(space).shape[1] > 1)


def _checked_limiter(limiter: Any, degree: int, mesh: Any) -> str | None:
    if limiter is ...:
        return "vertex" if degree else "neighbourhood"
    cell = mesh.ufl_cell().cellname
    fitting = [name for name in LIMITERS if cell == "quadrilateral" or name not in LINE_LIMITERS]
    return one_of(f"For DG{degree} on {cell}s, limiter", limiter, ("vertex", None) if degree else fitting)
