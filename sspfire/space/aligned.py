"""A twin of the mesh on which Firedrake's kernels round alike, however the mesh was numbered or divided.

A kernel's rounding depends on which corner of a cell comes first, and Firedrake orders corners by their global
numbers. The twin's cells are disconnected, so each can take the order of `Cells`, and fields are copied to match.
"""

from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from ..checks import Array
from . import internals
from .cells import Cells, corner_space, discontinuous_family, has_corner_nodes
from .domains import forgiving_roots
from .elements import scalar_element
from .expressions import is_parameter, rewritten

_SAME_IN_ANY_ORDER = (
    classes.SpatialCoordinate, classes.CellVolume, classes.CellDiameter, classes.Circumradius,
    classes.MinCellEdgeLength, classes.MaxCellEdgeLength,
)  # fmt: skip
# How each mapping's reference values change under the symmetry X -> A X + b of the reference cell.
_PULLBACKS: dict[str, Callable[[Array, Array], Array]] = {
    "identity": lambda A, values: values,
    "covariant Piola": lambda A, values: A.T @ values,
    "contravariant Piola": lambda A, values: np.linalg.det(A) * np.linalg.inv(A) @ values,
}


class AlignedMesh:
    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._twins: dict[tuple[Any, int], Any] = {}  # shared between expressions, so loaded before each use
        self._copiers: dict[Any, _Copier] = {}

    @cached_property
    def mesh(self) -> Any:
        cells = self._cells
        coordinates = fd.Function(corner_space(cells.mesh, (cells.dimension,)))
        values = np.empty((cells.owned * cells.corners, cells.dimension))
        values[self._corner_dofs(coordinates)] = cells.points[:, :, : cells.owned].transpose(1, 2, 0)
        internals.set_data(coordinates, values.reshape(internals.data(coordinates).shape))
        return fd.Mesh(coordinates)

    def takes(self, expression: Any) -> bool:
        """Whether every field and geometric quantity in it has a twin."""
        for node in unique_pre_traversal(expression):
            if isinstance(node, classes.GeometricQuantity) and not isinstance(node, _SAME_IN_ANY_ORDER):
                return False
            if isinstance(node, classes.BaseFormOperator | classes.Restricted):
                return False
            parts = node.subfunctions if isinstance(node, fd.Function) else ()
            if not all(is_parameter(part) or self._can_copy(part) for part in parts):
                return False
        return True

    def moved(self, expression: Any) -> tuple[Any, Callable[[], None]]:
        """The expression on the twin, and a function that brings its fields up to date."""
        used: Counter[Any] = Counter()
        loads: list[Callable[[], None]] = []

        def twin(field: Any) -> Any:
            element = field.ufl_element()
            if is_parameter(field):
                number = fd.Function(fd.FunctionSpace(self.mesh, element))
                loads.append(lambda: internals.set_data(number, internals.data(field)))
                return number
            if element not in self._copiers:
                self._copiers[element] = _Copier(self._cells, field.function_space(), self.mesh)
            used[element] += 1
            if (key := (element, used[element])) not in self._twins:
                self._twins[key] = fd.Function(self._copiers[element].space)
            loads.append(partial(self._copiers[element].copy, field, self._twins[key]))
            return self._twins[key]

        def move(node: Any) -> Any:
            if isinstance(node, classes.GeometricQuantity):
                return type(node)(self.mesh)
            if not isinstance(node, fd.Function):
                return node
            if not internals.is_mixed(node.function_space()):
                return twin(node)
            parts = [twin(part) for part in node.subfunctions]
            return ufl.as_vector([part[index] for part in parts for index in np.ndindex(part.ufl_shape)])

        def load() -> None:
            for one in loads:
                one()

        return rewritten(forgiving_roots(expression), move), load

    def corner_sampler(self, expression: Any) -> Callable[[], Array]:
        """Gives the expression's present values at [corner, owned cell], each cell giving its own."""
        cells = self._cells
        if has_corner_nodes(expression) or not self.takes(expression):
            return partial(cells.corner_values, expression)
        moved, load = self.moved(expression)
        corners, dofs = self._corners
        interpolate = internals.repeated_interpolation(moved, corners)

        def sample() -> Array:
            load()
            return internals.data(interpolate())[dofs]

        return sample

    def face_integrator(self, field: Any, degree: int, u: Any = None) -> Callable[..., Array]:
        """As Faces.integrator."""
        reference, (moved, load) = self._cells.reference, self.moved(field)
        traces, result, dofs = self._by_face
        test, form = fd.TestFunction(traces.function_space()), 0
        points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1 if self._cells.dimension == 2 else 1)
        for face, (start, end) in enumerate(reference.corners[reference.ends[[0, -1]].T]):
            normal = (end - start)[::-1] * [1, -1] if len(start) == 2 else 2 * start - 1
            rule = internals.quadrature_rule(start + np.outer((1 + points) / 2, end - start), weights / 2)
            here = moved if u is None else ufl.replace(moved, {u: traces[face]})
            flux = ufl.dot(ufl.as_vector(normal.tolist()), ufl.JacobianInverse(self.mesh) * here)
            form += flux * test[face] * fd.dx(self.mesh, scheme=rule)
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

    def cell_integrals(self, expression: Any, degree: int) -> Array:
        """[owned cell]"""
        mesh = self._cells.mesh
        if self.takes(expression):
            mesh, (expression, load) = self.mesh, self.moved(expression)
            load()
        if isinstance(expand_derivatives(expression), classes.Zero):
            return np.zeros(self._cells.owned)
        space = fd.FunctionSpace(mesh, discontinuous_family(mesh), 0)
        integrals = fd.assemble(expression * fd.TestFunction(space) * fd.dx(mesh, degree=degree))
        return internals.data(integrals)[self._cells.from_cells(internals.cell_nodes(space)[:, 0])]

    def _can_copy(self, field: Any) -> bool:
        space = field.function_space()
        is_plain = internals.has_reference_basis(space) and scalar_element(space).mapping() in _PULLBACKS
        return is_plain and space.mesh() is self._cells.mesh and not internals.is_restricted(space)

    def _corner_dofs(self, corners: Any) -> Array:
        """[corner, owned cell], for a Function in a corner space of the twin."""
        nodes = self._cells.from_cells(internals.cell_nodes(corners.function_space()))
        return nodes[:, self._cells.reference.firedrake_corner].T

    @cached_property
    def _corners(self) -> tuple[Any, Array]:
        corners = fd.Function(corner_space(self.mesh))
        return corners, self._corner_dofs(corners)

    @cached_property
    def _by_face(self) -> tuple[Any, Any, Array]:
        """A Function and a Cofunction with a value for each face of a cell, and each owned cell's row in them."""
        space = fd.VectorFunctionSpace(self.mesh, discontinuous_family(self.mesh), 0, dim=self._cells.corners)
        dofs = self._cells.from_cells(internals.cell_nodes(space)[:, 0])
        return fd.Function(space), fd.Cofunction(space.dual()), dofs


class _Copier:
    """Copies Functions of one element to the twin. For the usual elements that only moves values and flips signs."""

    def __init__(self, cells: Cells, space: Any, twin_mesh: Any) -> None:
        scalar, element = scalar_element(space), space.ufl_element()
        broken = fd.BrokenElement(scalar)
        self.space = fd.FunctionSpace(
            twin_mesh, broken if scalar is element else element.reconstruct(sub_element=broken)
        )
        sources, targets = (cells.from_cells(internals.cell_nodes(either)) for either in (space, self.space))
        corners = cells.reference.corners
        keys = (cells.corner_numbers * len(corners) ** np.arange(len(corners))[:, None]).sum(axis=0)
        _, examples, kind = np.unique(keys, return_index=True, return_inverse=True)
        plain, theirs = fd.FunctionSpace(cells.mesh, scalar), corners[np.argsort(cells.reference.firedrake_corner)]
        changes = [_change_of_basis(plain, corners, theirs[cells.corner_numbers[:, cell]]) for cell in examples]
        matrices = np.reshape(changes, (len(examples), sources.shape[1], sources.shape[1]))
        # Each of the twin's values is a short sum of weight * value, with the terms that matter first.
        terms = np.argsort(matrices == 0, axis=2, kind="stable")[..., : np.count_nonzero(matrices, 2).max(initial=1)]
        self._sources = np.zeros((terms.shape[2], targets.size), dtype=sources.dtype)
        self._weights = np.zeros(self._sources.shape)
        for k, (source, weight) in enumerate(zip(self._sources, self._weights, strict=True)):
            source[targets] = np.take_along_axis(sources, terms[kind, :, k], axis=1)
            weight[targets] = np.take_along_axis(matrices, terms, axis=2)[kind, :, k]

    def copy(self, field: Any, twin: Any) -> None:
        values = internals.data_with_halos(field)
        terms = (weight * values[source].T for source, weight in zip(self._sources, self._weights, strict=True))
        internals.set_data(twin, sum(terms, np.zeros(())).T)


def _change_of_basis(space: Any, corners: Array, images: Array) -> Array:
    """[new node, old node], when the reference cell's `corners` take the places of `images`."""
    affine = np.rint(np.linalg.lstsq(np.c_[corners, np.ones(len(corners))], images)[0])
    weights = np.random.default_rng(0).dirichlet(np.ones(len(corners)), 4 * internals.cell_nodes(space).shape[1])
    points = weights @ corners
    new, old = (internals.basis_at(space, where).T for where in (points, points @ affine[:-1] + affine[-1]))
    old = _PULLBACKS[space.ufl_element().mapping()](affine[:-1].T, old)
    matrix = np.linalg.lstsq(new.reshape(len(new), -1).T, old.reshape(len(old), -1).T)[0]
    return np.where(np.abs(matrix - np.rint(matrix)) < 1e-9, np.rint(matrix), matrix)
