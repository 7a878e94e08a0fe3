"""The values of UFL expressions at corners, and their integrals over faces and cells."""

import math
import operator
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from ..aliases import Array, Constant, Expr, Form, Function, Mesh
from ..mesh import internals
from ..mesh.cells import corner_space, has_corner_nodes, outward_normals
from ..mesh.faces import Faces
from .aligned import AlignedMesh
from .balance import DivergenceRemoval
from .curl import note_normals
from .domains import forgiving_roots
from .expressions import SMOOTH_DEGREE
from .inputs import MemberParameters
from .series.timeline import Timeline

_FOR_THE_NORMAL = 2  # degrees of quadrature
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
        cells = self.cells
        if self._twin.takes(field):
            moved, loads = self._twin.moved(field)
            return self._by_face_rules(self._twin.mesh, moved, loads, degree, u)
        if cells.dimension < 3 and not cells.mesh.extruded:
            return self._facet_integrator(field, degree, u)
        # On the mesh itself, the faces come in the order of Firedrake's corners.
        integrate = self._by_face_rules(cells.mesh, forgiving_roots(field), [], degree, u)
        theirs = cells.reference.firedrake_corner[cells.reference.face_corners]
        place = np.argsort(cells.reference.firedrake_face[np.bitwise_or.reduce(1 << theirs)])
        order = cells.from_faces(np.tile(place, (cells.owned, 1)))

        def in_own_order(values: Array | None = None) -> Array:
            given = None if values is None else np.take_along_axis(values, np.argsort(order, axis=0), axis=0)
            return np.take_along_axis(integrate(given), order, axis=0)

        return in_own_order

    def _by_face_rules(
        self, mesh: Mesh, field: Expr, loads: list[Callable[[], None]], degree: int, u: Constant | None
    ) -> Callable[..., Array]:
        """Return a face integrator made of integrals over the cells, each with its points on one face."""
        reference = self.cells.reference
        traces, result, rows = self._by_cell(mesh, self.cells.faces_per_cell)
        test = fd.TestFunction(traces.function_space())
        # The normal varies over a face of four corners that is not a parallelogram.
        degree += _FOR_THE_NORMAL * (self.cells.dimension == 3 and not reference.is_simplex and degree < SMOOTH_DEGREE)
        form = 0
        for face, normal in enumerate(outward_normals(reference, reference.corners.T[..., None])[..., 0].T):
            here = field if u is None else ufl.replace(field, {u: traces[face]})
            flux = ufl.dot(ufl.as_vector(normal.tolist()), ufl.JacobianInverse(mesh) * here)
            rule = internals.quadrature_rule(*reference.face_rule(face, degree))
            form += flux * test[face] * fd.dx(mesh, degree=degree, scheme=rule)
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
            x = [*ufl.classes.CellCoordinate(mesh)]

            def barycentric(corner: Array, axes: slice) -> Expr:
                return x[axes][corner[axes].argmax()] if corner[axes].any() else reduce(operator.sub, x[axes], 1)

            return [
                math.prod(barycentric(at, axes) for axes in cells.reference.factors) for at in cells.reference.corners
            ]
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
