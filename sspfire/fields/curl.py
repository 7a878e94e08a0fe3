"""The commonest velocity, curl(psi) with psi in CG1, whose flux through a face is psi's difference along it."""

from typing import Self

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import Array, Expr, Function
from ..mesh import internals
from ..mesh.cells import has_corner_nodes
from ..mesh.faces import Faces


class Curl:
    def __init__(self, faces: Faces, psi: Function, factor: float) -> None:
        self._psi, self._factor = psi, factor
        start = faces.cells.from_corners(internals.cell_nodes(psi.function_space()))
        end = np.roll(start, -1, axis=0)
        self._ends = np.empty((2, faces.count), dtype=np.int32)
        self._ends[:, faces.of_cell] = np.where(faces.sign > 0, [start, end], [end, start])

    @classmethod
    def find(cls, faces: Faces, field: Expr) -> Self | None:
        """`field` is a vector of scalar forms."""
        fields = [each for each in traverse_unique_terminals(field) if isinstance(each, fd.Function)]
        if field.ufl_shape != (2,) or len(fields) != 1:
            return None
        (psi,) = fields
        if psi.ufl_shape or not has_corner_nodes(psi) or psi.ufl_element() not in fd.H1:
            return None
        along_x, along_y = _multiple(field[0], ufl.grad(psi)[1]), _multiple(field[1], ufl.grad(psi)[0])
        return cls(faces, psi, along_x) if along_x and along_y == -along_x else None

    def __call__(self) -> Array:
        start, end = internals.data_with_halos(self._psi).take(self._ends)
        return (end - start) * self._factor


def _multiple(node: Expr, of: Expr) -> float | None:
    """k, if the node is a literal k times `of`."""
    if node == of:
        return 1.0
    if isinstance(node, classes.Product):
        for number, rest in (node.ufl_operands, node.ufl_operands[::-1]):
            if isinstance(number, classes.RealValue) and (factor := _multiple(rest, of)):
                return float(number) * factor
    return None
