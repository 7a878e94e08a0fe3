"""The values of UFL expressions at corners, and their integrals over faces and cells."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from ..aliases import Array, Constant, Expr, Form, Function, Mesh
from ..mesh import internals
from ..mesh.cells import corner_space, has_corner_nodes
from ..mesh.faces import Faces
from .aligned import AlignedMesh
from .balance import DivergenceRemoval
from .curl import note_normals
from .domains import forgiving_roots
from .inputs import MemberParameters
from .series.timeline import Timeline

# From an expression, the corners' basis functions, and a value for each corner.
Integrands = Callable[[Expr, Expr, Expr], list[Expr]]


class Evaluator:
    """Turns one equation's UFL into numbers on the faces and cells."""

    def __init__(self, faces: Faces, q: Function, varying: MemberParameters, timeline: Timeline) -> None:
        self.q = q
        self.varying = varying
        self.timeline = timeline
        self.time = timeline.time
        self.faces = faces
        self.cells = faces.cells
        self.balance = DivergenceRemoval(faces)
        self._twin = AlignedMesh(faces.cells)
        if self.cells.is_surface:
            note_normals(self.cells)
        self.concerns: dict[str, str] = {}  # what the user is to be warned of, by its kind
        self._kept: dict[tuple[bool, int], tuple[Function, Function, Array]] = {}

    def is_plain(self, expression: Expr) -> bool:
        """Return whether all of an expression's fields are polynomials in each cell, and nothing in it belongs to a
        face.
        """
        return self._twin.takes(expression)

    def corner_sampler(self, expression: Expr) -> Callable[[], Array]:
        """Return a function that gives the expression's present values at [corner, owned cell].

        Each cell gives its own.
        """
        if has_corner_nodes(expression) or not self._twin.takes(expression):
            return partial(self.cells.corner_values, expression)
        return self._twin.sampler(expression, *self._corners)

    def centre_sampler(self, expression: Expr) -> Callable[[], Array]:
        return self._twin.centre_sampler(expression)

    def face_integrator(self, field: Expr, degree: int, u: Constant = None) -> Callable[..., Array]:
        """Return a function that integrates field . n over each [face of cell, owned cell], with the field as it is
        then.

        If the field holds the Constant `u`, the callable takes its values, in an array of that same shape.
        """
        if isinstance(field, classes.Zero):
            return lambda values=None: np.zeros((self.cells.faces_per_cell, self.cells.owned))
        if not self._twin.takes(field):
            return self._facet_integrator(field, degree, u)
        moved, loads = self._twin.moved(field)
        traces, result, rows = self._by_cell(self._twin.mesh, self.cells.faces_per_cell)
        test = fd.TestFunction(traces.function_space())
        form = 0
        points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1 if self.cells.dimension == 2 else 1)
        for face, (start, end) in enumerate(self.cells.reference.corners[self.cells.reference.face_corners[[0, -1]].T]):
            normal = (end - start)[::-1] * [1, -1] if len(start) == 2 else 2 * start - 1
            rule = internals.quadrature_rule(start + np.outer((1 + points) / 2, end - start), weights / 2)
            here = moved if u is None else ufl.replace(moved, {u: traces[face]})
            flux = ufl.dot(ufl.as_vector(normal.tolist()), ufl.JacobianInverse(self._twin.mesh) * here)
            form += flux * test[face] * fd.dx(self._twin.mesh, degree=degree, scheme=rule)
        return _integrator(form, loads, traces, result, rows)

    def cell_integrator(self, expression: Expr, degree: int, integrands: Integrands) -> Callable[..., Array]:
        """Return a function that gives the integrals of `integrands`, as [integrand, owned cell].

        It takes the values [corner, owned cell] of their last argument, if they use it.
        """
        mesh = self._twin.mesh if self._twin.takes(expression) else self.cells.mesh
        expression, loads = (expression, []) if mesh is self.cells.mesh else self._twin.moved(expression)
        values, _, rows = self._by_cell(mesh, self.cells.corners)
        parts = ufl.as_vector(integrands(expression, self._hats(mesh), values))
        if isinstance(expand_derivatives(parts), classes.Zero):
            return lambda at_corners=None: np.zeros((len(parts), self.cells.owned))
        _, result, _ = self._by_cell(mesh, len(parts))
        form = ufl.dot(parts, fd.TestFunction(result.function_space().dual())) * fd.dx(mesh, degree=degree)
        return _integrator(form, loads, values, result, rows)

    def cell_integrals(self, expression: Expr, degree: int) -> Array:
        """Return the integral of an expression over each owned cell."""
        return self.cell_integrator(expression, degree, lambda moved, hats, values: [moved])()[0]

    def _facet_integrator(self, field: Expr, degree: int, u: Constant | None) -> Callable[..., Array]:
        """Return a face integrator that works on the mesh itself, whose numbering then shows in the last bit."""
        mesh = self.cells.mesh
        result = fd.Cofunction(self.faces.space.dual())
        traces = fd.Function(self.faces.space)
        field = forgiving_roots(field if u is None else ufl.replace(field, {u: traces}))
        flux = fd.dot(field, fd.FacetNormal(mesh)) * fd.TestFunction(self.faces.space)
        form = (flux("+") + flux("-")) * fd.dS(mesh, degree=degree) + flux * fd.ds(mesh, degree=degree)
        assemble = internals.repeated_assembly(form, result)

        def integrate(values: Array | None = None) -> Array:
            if values is not None:
                internals.set_data(traces, values.ravel()[np.argsort(self.faces.dofs.ravel())])
            return internals.data(assemble())[self.faces.dofs]

        return integrate

    @cached_property
    def _corners(self) -> tuple[Function, Array]:
        corners = fd.Function(corner_space(self._twin.mesh))
        return corners, self._twin.corner_dofs(corners)

    def _by_cell(self, mesh: Mesh, count: int) -> tuple[Function, Function, Array]:
        """Return a Function and a Cofunction with `count` values in each cell, and each owned cell's row in them."""
        if (key := (mesh is self.cells.mesh, count)) not in self._kept:
            space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=count)
            rows = self.cells.from_cells(internals.cell_nodes(space)[:, 0])
            self._kept[key] = fd.Function(space), fd.Cofunction(space.dual()), rows
        return self._kept[key]

    def _hats(self, mesh: Mesh) -> Expr:
        """Return the basis function of each corner."""
        cells = self.cells
        if mesh is not cells.mesh:
            x = [(1 - X, X) for X in ufl.classes.CellCoordinate(mesh)]
            if cells.shape == "triangle":
                return [x[0][0] - x[1][1], x[0][1], x[1][1]]
            return [math.prod(x[axis][int(end)] for axis, end in enumerate(at)) for at in cells.reference.corners]
        hats = fd.Function(corner_space(mesh, (cells.corners,)))
        values = np.empty((cells.owned * cells.corners, cells.corners))
        values[cells.from_corners(internals.cell_nodes(hats.function_space()))] = np.eye(cells.corners)[:, None]
        internals.set_data(hats, values)
        return hats


def _integrator(form: Form, loads: list[Callable[[], None]], operand: Function, result: Function, rows: Array) -> Any:
    assemble = internals.repeated_assembly(form, result)
    size = result.function_space().block_size
    cells = np.argsort(rows)

    def integrate(values: Array | None = None) -> Array:
        for load in loads:
            load()
        if values is not None:
            internals.set_data(operand, values.T[cells])
        return np.ascontiguousarray(internals.data(assemble()).reshape(len(rows), size)[rows].T)

    return integrate
