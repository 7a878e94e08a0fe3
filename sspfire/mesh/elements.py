"""What kind of element a space has, and point values that stand for a Function of any kind."""

from functools import cached_property

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..aliases import Element, Function, Mesh, Petsc, Space
from . import internals

_LAGRANGE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
_REFINEMENTS = 4


def parts_of(space: Space) -> list[Space]:
    return [part.collapse() for part in space] if internals.is_mixed(space) else [space]


def scalar_element(space: Space) -> Element:
    element = space.ufl_element()
    return element.sub_elements[0] if isinstance(element, fd.VectorElement | fd.TensorElement) else element


def factors_of(space: Space) -> list[Element]:
    """Return a scalar component's element, or on an extruded mesh its horizontal and its vertical one."""
    element = scalar_element(space)
    return list(element.factor_elements) if isinstance(element, fd.TensorProductElement) else [element]


def dg_degree(space: Space) -> int | None:
    """Return 0 or 1 if a space's components are in DG0 or in DG1, and otherwise None."""
    factors = factors_of(space)
    if not all(each.family() in ("Discontinuous Lagrange", "DQ") for each in factors):
        return None
    degree, *others = {int(each.degree()) for each in factors}
    return degree if degree <= 1 and not others and has_point_nodes(space) and not internals.is_macro(space) else None


def is_real(space: Space) -> bool:
    return space.ufl_element().family() == "Real"


def element_name(space: Space) -> str:
    elements = [scalar_element(part) for part in parts_of(space)]
    variants = (f" (variant {element.variant()!r})" * bool(element.variant()) for element in elements)
    return " x ".join(f"{e.family()} of degree {e.degree()}{text}" for e, text in zip(elements, variants, strict=True))


def has_point_nodes(space: Space) -> bool:
    """Return whether a space's degrees of freedom are values at distinct points of a cell, as Lagrange's are."""
    element, factors = scalar_element(space), factors_of(space)
    if not all(type(factor) is fd.FiniteElement and factor.family() in _LAGRANGE for factor in factors):
        return False
    is_modal = any(word in (factor.variant() or "") for factor in factors for word in ("integral", "fdm", "demkowicz"))
    return not is_modal and not internals.is_restricted(space) and (not internals.is_macro(space) or element in fd.H1)


def is_nodal(space: Space) -> bool:
    return all(is_real(part) or has_point_nodes(part) for part in parts_of(space))


def lagrange_space(space: Space, degree: int, variant: str | None = None) -> Space:
    """Return a discontinuous space of the same shape."""
    return discontinuous_space(space.mesh(), degree, space.value_shape, variant)


def discontinuous_space(mesh: Mesh, degree: int, shape: tuple[int, ...] = (), variant: str | None = None) -> Space:
    element = fd.FiniteElement("DG" if mesh.ufl_cell().is_simplex else "DQ", mesh.ufl_cell(), degree, variant=variant)
    return fd.TensorFunctionSpace(mesh, element, shape=shape) if shape else fd.FunctionSpace(mesh, element)


def equispaced_space(space: Space) -> Space:
    """Return the space whose degrees of freedom are the points at which pictures sample a Function."""
    return lagrange_space(space, max(highest_degree(space), 1), "equispaced")


def highest_degree(space: Space) -> int:
    return 0 if is_real(space) else int(np.max(space.finat_element.degree))


def joined(spaces: list[Space], like: Space) -> Space:
    """Return the parts as one space, which is mixed if `like` is."""
    return fd.MixedFunctionSpace(spaces) if internals.is_mixed(like) else spaces[0]


class Samples:
    """A Function's values at enough points of each cell to determine it, whichever way the cell is turned."""

    def __init__(self, space: Space) -> None:
        self.space = self._space = space
        if not is_nodal(space):
            degree = highest_degree(space)
            self.space = lagrange_space(space, 3 * degree + 4 if internals.is_macro(space) else degree)

    def of(self, function: Function) -> Function:
        return function if self.space is self._space else fd.Function(self.space).interpolate(function)

    def recover(self, samples: Function, function: Function) -> None:
        """Recover a Function from its samples by least squares, which is exact for any element and any cells."""
        if self.space is self._space:
            internals.set_data(function, internals.data(samples))
            return
        sampling, factors = self._least_squares
        solution, given = sampling.createVecs()
        change, right = factors.getOperators()[0].createVecs()
        given.array[:] = internals.data(samples).ravel()
        residual = given.copy()
        for _ in range(_REFINEMENTS):
            sampling.multTranspose(residual, right)
            factors.apply(right, change)
            solution.axpy(1, change)
            sampling.mult(solution, residual)
            residual.aypx(-1, given)
        if residual.norm() > 1e-9 * given.norm():
            raise ValueError(f"Values of {element_name(self._space)} do not fit this copy of the mesh.")
        internals.set_data(function, solution.array_r.reshape(internals.data(function).shape))

    @cached_property
    def _least_squares(self) -> tuple[Petsc, Petsc]:
        sampling = fd.assemble(fd.interpolate(fd.TrialFunction(self._space), self.space), mat_type="aij").petscmat
        factors = PETSc.PC().create(sampling.comm)
        factors.setOperators(sampling.transposeMatMult(sampling))
        factors.setType("lu")
        factors.setFactorSolverType("mumps")
        return sampling, factors
