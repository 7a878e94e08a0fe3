"""A twin of the mesh on which Firedrake's kernels round alike, however the mesh was numbered or divided.

A kernel's rounding depends on which corner of a cell comes first, and Firedrake orders corners by their global
numbers. The twin's cells are disconnected, so each can take the order of `Cells`, and fields are copied to match.
"""

from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..aliases import Array, Element, Expr, Function, Mesh, Space
from ..mesh import internals
from ..mesh.cells import Cells, corner_space, has_curved_sides
from ..mesh.elements import discontinuous_space, scalar_element
from .domains import forgiving_roots
from .expressions import is_parameter, rewritten, scalar_form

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
    """The twin of a mesh, and the way from the user's expressions to expressions on it."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._twins: dict[tuple[Element, int], Function] = {}  # shared between expressions, so loaded before each use
        self._copiers: dict[Element, _Copier] = {}

    @cached_property
    def mesh(self) -> Mesh:
        cells = self._cells
        if has_curved_sides(cells.mesh):
            copier = _Copier(cells, cells.mesh.coordinates.function_space(), cells.mesh)
            copier.copy(cells.mesh.coordinates, coordinates := fd.Function(copier.space))
            return fd.Mesh(coordinates)
        coordinates = fd.Function(corner_space(cells.mesh, (len(cells.points),)))
        values = np.empty((cells.owned * cells.corners, len(cells.points)))
        values[self.corner_dofs(coordinates)] = cells.points[:, :, : cells.owned].transpose(1, 2, 0)
        internals.set_data(coordinates, values.reshape(internals.data(coordinates).shape))
        return fd.Mesh(coordinates)

    def takes(self, expression: Expr) -> bool:
        """Return whether every field and geometric quantity in an expression has a twin on the aligned mesh."""
        for node in unique_pre_traversal(expression):
            if isinstance(node, classes.GeometricQuantity) and not isinstance(node, _SAME_IN_ANY_ORDER):
                return False
            if isinstance(node, classes.BaseFormOperator | classes.Restricted):
                return False
            parts = node.subfunctions if isinstance(node, fd.Function) else ()
            if not all(is_parameter(part) or self._can_copy(part) for part in parts):
                return False
        return True

    def moved(self, expression: Expr) -> tuple[Expr, list[Callable[[], None]]]:
        """Return the expression on the twin, and the calls that bring its fields up to date."""
        used: Counter[Element] = Counter()
        loads: list[Callable[[], None]] = []

        def twin(field: Expr) -> Function:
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

        def move(node: Expr) -> Expr:
            if isinstance(node, classes.GeometricQuantity):
                return type(node)(self.mesh)
            if not isinstance(node, fd.Function):
                return node
            if not internals.is_mixed(node.function_space()):
                return twin(node)
            parts = [twin(part) for part in node.subfunctions]
            return ufl.as_vector([part[index] for part in parts for index in np.ndindex(part.ufl_shape)])

        return rewritten(forgiving_roots(expression), move), loads

    def centre_sampler(self, scalar: Expr) -> Callable[[], Array]:
        """Return a function that gives a scalar's present value at the centre of each owned cell."""
        scalar = scalar_form(scalar)  # Firedrake fails on a Constant that only another component of a vector holds
        mesh = self.mesh if self.takes(scalar) else self._cells.mesh
        centres = fd.Function(discontinuous_space(mesh, 0))
        return self.sampler(
            scalar, centres, self._cells.from_cells(internals.cell_nodes(centres.function_space())[:, 0])
        )

    def sampler(self, expression: Expr, result: Function, dofs: Array) -> Callable[[], Array]:
        """Return a function that interpolates an expression into `result`, and gives the values at `dofs`.

        The result may be on the twin or on the mesh itself.
        """
        moved, loads = self.moved(expression) if result.function_space().mesh() is self.mesh else (expression, [])
        interpolate = internals.repeated_interpolation(moved, result)

        def sample() -> Array:
            for load in loads:
                load()
            return internals.data(interpolate())[dofs]

        return sample

    def _can_copy(self, field: Expr) -> bool:
        space = field.function_space()
        mapping = scalar_element(space).mapping()
        # That mapping reads the user's cell orientations.
        if self._cells.is_surface and mapping == "contravariant Piola":
            return False
        is_plain = internals.has_reference_basis(space) and mapping in _PULLBACKS
        return is_plain and space.mesh() is self._cells.mesh and not internals.is_restricted(space)

    def corner_dofs(self, corners: Function) -> Array:
        """Return the degrees of freedom [corner, owned cell] of a Function in a corner space of the twin."""
        nodes = self._cells.from_cells(internals.cell_nodes(corners.function_space()))
        return nodes[:, self._cells.reference.firedrake_corner].T


class _Copier:
    """Copies Functions of one element to the twin. For the usual elements that only moves values and flips signs."""

    def __init__(self, cells: Cells, space: Space, twin_mesh: Mesh) -> None:
        scalar = scalar_element(space)
        element = space.ufl_element()
        broken = _broken(scalar)
        twin = broken if scalar is element else element.reconstruct(sub_element=broken)
        self.space = fd.FunctionSpace(twin_mesh, twin)
        sources, targets = (cells.from_cells(internals.cell_nodes(either)) for either in (space, self.space))
        corners = cells.reference.corners
        keys = (cells.corner_numbers * len(corners) ** np.arange(len(corners))[:, None]).sum(axis=0)
        _, examples, kind = np.unique(keys, return_index=True, return_inverse=True)
        new, old = (fd.FunctionSpace(cells.mesh, each) for each in (broken, scalar))
        theirs = corners[np.argsort(cells.reference.firedrake_corner)]
        changes = [_change_of_basis(new, old, corners, theirs[cells.corner_numbers[:, cell]]) for cell in examples]
        matrices = np.reshape(changes, (len(examples), sources.shape[1], sources.shape[1]))
        # Each of the twin's values is a short sum of weight * value, with the terms that matter first.
        terms = np.argsort(matrices == 0, axis=2, kind="stable")[..., : np.count_nonzero(matrices, 2).max(initial=1)]
        self._sources = np.zeros((terms.shape[2], targets.size), dtype=sources.dtype)
        self._weights = np.zeros(self._sources.shape)
        for k, (source, weight) in enumerate(zip(self._sources, self._weights, strict=True)):
            source[targets] = np.take_along_axis(sources, terms[kind, :, k], axis=1)
            weight[targets] = np.take_along_axis(matrices, terms, axis=2)[kind, :, k]

    def copy(self, field: Expr, twin: Function) -> None:
        values = internals.data_with_halos(field)
        terms = (weight * values[source].T for source, weight in zip(self._sources, self._weights, strict=True))
        internals.set_data(twin, sum(terms, np.zeros(())).T)


def _broken(element: Element) -> Element:
    """Return a discontinuous element with the same nodes."""
    if element.cell != ufl.hexahedron:
        return fd.BrokenElement(element)
    if element.family() == "DQ":
        return element
    # Firedrake has no broken elements on hexahedra.
    is_even = element.degree() <= 2 or element.variant() == "equispaced"
    return fd.FiniteElement("DQ", element.cell, element.degree(), variant="equispaced" if is_even else "gll")


def _change_of_basis(twin: Space, space: Space, corners: Array, images: Array) -> Array:
    """Return the matrix [new node, old node] for when the reference cell's `corners` move to `images`."""
    affine = np.rint(np.linalg.lstsq(np.c_[corners, np.ones(len(corners))], images)[0])
    weights = np.random.default_rng(0).dirichlet(np.ones(len(corners)), 4 * internals.cell_nodes(space).shape[1])
    points = weights @ corners
    new, old = internals.basis_at(twin, points).T, internals.basis_at(space, points @ affine[:-1] + affine[-1]).T
    old = _PULLBACKS[space.ufl_element().mapping()](affine[:-1].T, old)
    matrix = np.linalg.lstsq(new.reshape(len(new), -1).T, old.reshape(len(old), -1).T)[0]
    return np.where(np.abs(matrix - np.rint(matrix)) < 1e-9, np.rint(matrix), matrix)
