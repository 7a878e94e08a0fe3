"""The values of UFL expressions at corners, and their integrals over faces and cells."""

from collections.abc import Callable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from ..aliases import Array, Constant, Expr, Function
from ..mesh import internals
from ..mesh.cells import corner_space, discontinuous_family, has_corner_nodes
from ..mesh.faces import Faces
from .aligned import AlignedMesh
from .domains import forgiving_roots


class Evaluator:
    def __init__(self, faces: Faces) -> None:
        self.faces, self._cells, self._twin = faces, faces.cells, AlignedMesh(faces.cells)

    def corner_sampler(self, expression: Expr) -> Callable[[], Array]:
        """Gives the expression's present values at [corner, owned cell], each cell giving its own."""
        cells = self._cells
        if has_corner_nodes(expression) or not self._twin.takes(expression):
            return partial(cells.corner_values, expression)
        moved, load = self._twin.moved(expression)
        corners, dofs = self._corners
        interpolate = internals.repeated_interpolation(moved, corners)

        def sample() -> Array:
            load()
            return internals.data(interpolate())[dofs]

        return sample

    def face_integrator(self, field: Expr, degree: int, u: Constant = None) -> Callable[..., Array]:
        """A callable that integrates field . n over each [face of cell, owned cell], with the field as it is then.

        If the field holds the Constant `u`, the callable takes its values, in an array of that same shape.
        """
        if isinstance(field, classes.Zero):
            return lambda values=None: np.zeros((self._cells.corners, self._cells.owned))
        if not self._twin.takes(field):
            return self._facet_integrator(field, degree, u)
        reference, (moved, load) = self._cells.reference, self._twin.moved(field)
        traces, result, dofs = self._by_face
        test, form = fd.TestFunction(traces.function_space()), 0
        points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1 if self._cells.dimension == 2 else 1)
        for face, (start, end) in enumerate(reference.corners[reference.ends[[0, -1]].T]):
            normal = (end - start)[::-1] * [1, -1] if len(start) == 2 else 2 * start - 1
            rule = internals.quadrature_rule(start + np.outer((1 + points) / 2, end - start), weights / 2)
            here = moved if u is None else ufl.replace(moved, {u: traces[face]})
            flux = ufl.dot(ufl.as_vector(normal.tolist()), ufl.JacobianInverse(self._twin.mesh) * here)
            form += flux * test[face] * fd.dx(self._twin.mesh, scheme=rule)
        assemble = internals.repeated_assembly(form, result)

        def integrate(values: Array | None = None) -> Array:
            load()
            if values is not None:
                by_dof = np.empty((len(dofs), len(values)))
                by_dof[dofs] = values.T
                internals.set_data(traces, by_dof)
            assemble()
            return np.ascontiguousarray(internals.data(result)[dofs].T)

        return integrate

    def cell_integrals(self, expression: Expr, degree: int) -> Array:
        """[owned cell]"""
        mesh = self._cells.mesh
        if self._twin.takes(expression):
            mesh, (expression, load) = self._twin.mesh, self._twin.moved(expression)
            load()
        if isinstance(expand_derivatives(expression), classes.Zero):
            return np.zeros(self._cells.owned)
        space = fd.FunctionSpace(mesh, discontinuous_family(mesh), 0)
        integrals = fd.assemble(expression * fd.TestFunction(space) * fd.dx(mesh, degree=degree))
        return internals.data(integrals)[self._cells.from_cells(internals.cell_nodes(space)[:, 0])]

    def _facet_integrator(self, field: Expr, degree: int, u: Constant | None) -> Callable[..., Array]:
        """On the mesh itself, whose numbering then shows in the last bit."""
        mesh, result, traces = self._cells.mesh, fd.Cofunction(self.faces.space.dual()), fd.Function(self.faces.space)
        field = forgiving_roots(field if u is None else ufl.replace(field, {u: traces}))
        flux = fd.dot(field, fd.FacetNormal(mesh)) * fd.TestFunction(self.faces.space)
        form = (flux("+") + flux("-")) * fd.dS(mesh, degree=degree) + flux * fd.ds(mesh, degree=degree)
        assemble = internals.repeated_assembly(form, result)

        def integrate(values: Array | None = None) -> Array:
            if values is not None:
                internals.set_data(traces, values.ravel()[np.argsort(self.faces.dofs.ravel())])
            assemble()
            return internals.data(result)[self.faces.dofs]

        return integrate

    @cached_property
    def _corners(self) -> tuple[Function, Array]:
        corners = fd.Function(corner_space(self._twin.mesh))
        return corners, self._twin.corner_dofs(corners)

    @cached_property
    def _by_face(self) -> tuple[Function, Function, Array]:
        """A Function and a Cofunction with a value for each face of a cell, and each owned cell's row in them."""
        space = fd.VectorFunctionSpace(
            self._twin.mesh, discontinuous_family(self._twin.mesh), 0, dim=self._cells.corners
        )
        dofs = self._cells.from_cells(internals.cell_nodes(space)[:, 0])
        return fd.Function(space), fd.Cofunction(space.dual()), dofs
