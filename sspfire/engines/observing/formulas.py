"""A UFL expression in q, found from each cell's means in NumPy."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from ...aliases import Array, Constant, Expr, Function
from ...arrays import padded
from ...fields.expressions import OPERATORS, evaluate, involves, nodes_in, scalar_form, series_in, varies_in_space
from ...fields.inputs import MemberParameters
from ...mesh.elements import discontinuous_space
from ...scheme.storage import Storage


class CellFormula:
    """The Formula of a scalar expression. Its other fields take their values at the cells' centres."""

    def __init__(self, expression: Expr, q: Function, storage: Storage, varying: MemberParameters) -> None:
        if not isinstance(expression, classes.Expr) or expression.ufl_shape:
            raise ValueError(f"of must be a name, or a scalar UFL expression in q, not {expression}.")
        self._storage, self._varying = storage, varying
        self._variables = [fd.Constant(0.0) for _ in range(storage.variables)]
        remaining = iter(self._variables)
        stand_ins = {part: _shaped(remaining, part.ufl_shape) for part in q.subfunctions}
        stand_ins[q] = _shaped(iter(self._variables), q.ufl_shape)
        if any(involves(node, part) for node in nodes_in(expression, classes.Derivative) for part in stand_ins):
            raise ValueError("of is found from each cell's mean, so it cannot hold a derivative of q. Use a History.")
        self._fields: dict[Expr, Constant] = {}
        self._expression = self._without_fields(scalar_form(ufl.replace(expression, stand_ins)))
        if not any(involves(self._expression, each) for each in self._variables):
            raise ValueError("of does not hold q, so it is the same at all times. Write it in q, or in split(q).")
        self._values = {field: self._sampled(field) for field in self._fields}

    def __call__(self, state: Array, parameters: Array) -> Array:
        storage = self._storage
        means = state[:, :, 0, : storage.cells.owned]
        by_lane = padded(parameters, storage.lanes * len(state)).reshape(-1, len(state), 1, storage.lanes)
        given = {id(each): means[:, v] for v, each in enumerate(self._variables)} | self._varying.given(by_lane)
        for field, constant in self._fields.items():
            given[id(constant)] = self._sampled(field) if series_in(field) else self._values[field]
        return np.asarray(evaluate(self._expression, given))

    def _without_fields(self, node: Expr) -> Expr:
        """Return an expression with a Constant in place of each greatest part that varies in space alone."""
        if not varies_in_space(node):
            return node
        if not (self._varying.is_in(node) or any(involves(node, each) for each in self._variables)):
            if isinstance(node, classes.Condition):
                return type(node)(*map(self._without_fields, node.ufl_operands))
            return self._fields.setdefault(node, fd.Constant(0.0))
        if type(node) not in OPERATORS:
            raise ValueError(f"of holds {type(node).__name__}, which cannot be found cell by cell. Use a History.")
        return type(node)(*map(self._without_fields, node.ufl_operands))

    def _sampled(self, field: Expr) -> Array:
        cells = self._storage.cells
        function = fd.Function(discontinuous_space(cells.mesh, 0)).interpolate(field)
        return cells.nodal_values(function)[0][:, None]


def _shaped(scalars: Iterator[Expr], shape: tuple[int, ...]) -> Expr:
    return ufl.as_tensor([_shaped(scalars, shape[1:]) for _ in range(shape[0])]) if shape else next(scalars)
