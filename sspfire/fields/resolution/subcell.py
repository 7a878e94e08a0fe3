"""Adaptive quadrature for data that are narrower than a cell or a face, which a fixed rule misses or multiplies.

Each cell or face is the image of a unit cube, square or line, which is halved wherever interval arithmetic shows that
samples may hide something. The coordinates are exact there, and any other field is linear between the corners.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from ufl import classes

from ...aliases import Array, Comm, Expr, Index, Numbers
from ...parallel import gather
from ..evaluator import Evaluator
from ..expressions import OPERATORS, SMOOTH_DEGREE, can_evaluate, evaluate, nodes_in, quadrature_degree
from .enclosure import Enclosure, hidden_variation

Forms = Sequence[Expr]
_TOLERANCE = 1e-5  # as a fraction of a box's integral, over the largest of a cell
_BOXES = 2**15  # the most boxes that are halved at once
_FEWEST, _MOST = 64, 2048  # the limits on the number of boxes in one cell
_SOLID_BOXES = 2**12  # the same as _BOXES, in three dimensions
_LEVELS = 40
_INSIDE = 1e-9  # boxes are looked at this far within their edges, since a jump along an edge is none within


def may_be_narrow(evaluator: Evaluator, expression: Expr) -> bool:
    """Return whether an expression is more than a polynomial in x, and can be evaluated within cells."""
    has_x = bool(nodes_in(expression, classes.SpatialCoordinate))
    return has_x and quadrature_degree(expression) >= SMOOTH_DEGREE and evaluator.is_plain(expression)


@dataclass(frozen=True)
class Points:
    """A quadrature rule for some elements, which are cells or faces."""

    element: Array  # [point]
    hats: Array  # [corner, point]
    weights: Array  # [point], with the Jacobian

    def within(self, is_kept: Array) -> "Points":
        kept = is_kept[self.element]
        return Points(self.element[kept], self.hats[:, kept], self.weights[kept])

    def integrals(self, values: Numbers, count: int) -> Array:
        return np.bincount(self.element, self.weights * values, count)


class Elements:
    """Some cells or faces, with the fields in some `scalar_form`s at their corners."""

    def __init__(self, evaluator: Evaluator, forms: Sequence[Expr], corners: Index = slice(None)) -> None:
        """Take the cells themselves as elements, or the `corners` [corner, element] of [corner, owned cell]."""
        self._evaluator = evaluator
        self._corners = corners
        cells = evaluator.cells
        self.comm: Comm = cells.comm
        self._places = np.array([axis[:, : cells.owned][corners] for axis in cells.points])
        self.count = self._places.shape[2]
        self.dimension = 1 if self._places.shape[1] == 2 else cells.dimension
        if self.dimension == 3:
            self._jacobians = cells.jacobian[:, : cells.owned]
        elif self.dimension == 1:
            self._jacobians = np.tile(np.sqrt(sum((self._places[:, 1] - self._places[:, 0]) ** 2)), (2, 1))
        else:
            self._jacobians = cells.jacobian[:, : cells.owned] * ([[1], [1], [0]] if cells.corners == 3 else 1)
        self._fields: dict[Expr, list[int]] = {}  # with the ids of the nodes that equal each
        for node in (node for form in forms for node in fields_in(form)):
            self._fields.setdefault(node, []).append(id(node))
        self._samplers = [*map(self._sampler, self._fields)]

    def load(self) -> None:
        """Take the fields as they are now."""
        self._values: list[Array] = [sample() for sample in self._samplers]

    def given(self, points: Points) -> dict[int, Array]:
        """Return the fields' values at some points, in the form that `evaluate` takes."""
        return self._by_id([_interpolated(each, points.element, points.hats) for each in self._values])

    def at_corners(self, form: Expr, elements: Index = slice(None)) -> Array:
        """Return a form's values at [corner, element]."""
        values = evaluate(form, self._by_id([each[:, elements] for each in self._values]))
        return np.broadcast_to(values, self._jacobians[:, elements].shape)

    def values_at(self, form: Expr, elements: Array, hats: Array) -> Array:
        """Evaluate a form at one point in each of some elements, given by the weights hats[corner, point]."""
        given = self._by_id([_interpolated(each, elements, hats) for each in self._values])
        return np.broadcast_to(evaluate(form, given), elements.shape)

    def enclosure(self, form: Expr, elements: Array, outline: Sequence[Array]) -> Enclosure:
        """Bound a form between some points in each of some elements. Each of `outline` gives one as `hats` does."""
        corners = [np.array([_interpolated(values, elements, hats) for hats in outline]) for values in self._values]
        return self._enclosures([form], corners)[0]

    def doubtful(self, guides: Sequence[Expr]) -> Array:
        """Return the elements in which a quick test finds that a guide jumps, or is far from linear.

        It is quick to find.
        """
        is_doubtful = np.zeros(self.count, dtype=bool)
        sizes = self._jacobians[0] + self._jacobians[-1]
        for guide, enclosure in zip(guides, self._enclosures(guides, self._values), strict=True):
            with np.errstate(invalid="ignore"):
                low, high = (np.broadcast_to(each, sizes.shape) for each in (enclosure.low, enclosure.high))
                width = high - low
                least = np.nan_to_num(np.maximum(low, -high), posinf=0)
                scale = gather(self.comm, (least * sizes).max(initial=0)).max()
                varies = np.flatnonzero(~((width <= least) | (width * sizes <= _TOLERANCE * scale)))
                corners = self.at_corners(guide, varies)
                centre = evaluate(guide, self._by_id([sum(each[:, varies]) / len(each) for each in self._values]))
                spread = np.ptp(corners, axis=0)
                bend = np.abs(centre - sum(corners) / len(corners))
                is_doubtful[varies] |= ~((width[varies] <= 2 * spread) & (bend <= spread / 5))
                is_doubtful |= enclosure.may_jump & (width * sizes > _TOLERANCE * scale)
        return np.flatnonzero(is_doubtful)

    def rule(self, elements: Array, reference: Array, weights: Array) -> Points:
        """Map a rule from the unit square or line, with the points reference[axis, point], on to some elements."""
        element = np.tile(elements, len(weights))
        return self._points(element, np.repeat(reference, len(elements), axis=1), np.repeat(weights, len(elements)))

    def refined(self, guides: Sequence[Expr], element: Array) -> Points:
        """Return a rule that resolves all `guides` in some elements."""
        start = np.zeros((self.dimension, len(element)))
        size = 1.0
        scales = np.zeros(len(guides))
        parts = []
        most = np.clip(_BOXES // max(sum(self.comm.allgather(len(element))), 1), _FEWEST, _MOST)
        if self.dimension == 3:  # A box then has eight halves of 35 points each.
            most = min(_SOLID_BOXES // max(sum(self.comm.allgather(len(element))), 1), _MOST)
        for level in range(_LEVELS):
            points, sizes, errors = self._estimates(guides, element, start, size)
            scales = np.maximum(scales, gather(self.comm, sizes.max(axis=1, initial=0)).max(axis=0))
            is_rough = (errors > _TOLERANCE * scales[:, None]).any(axis=0) & (level < _LEVELS - 1)
            is_rough &= np.bincount(element, is_rough, self.count)[element] <= most
            is_done = np.resize(~is_rough, len(points.element))
            parts.append((points.element[is_done], points.hats[:, is_done], points.weights[is_done]))
            if not sum(self.comm.allgather(int(is_rough.sum()))):
                break
            size = size / 2
            halves = _grid([0, 1], self.dimension)
            element = np.repeat(element[is_rough], halves.shape[1])
            start = (start[:, is_rough, None] + size * halves[:, None]).reshape(self.dimension, -1)
        return Points(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def _estimates(self, guides: Forms, element: Array, start: Array, size: float) -> tuple[Points, Array, Array]:
        """Return a rule on some boxes, and for each [guide, box] the magnitude's integral and an error bound.

        For each [guide, box], the integral of the magnitude and the doubt in the integral.
        """
        fine, coarse = (self._gauss(order, element, start, size) for order in (3, 2))
        shape = 3**self.dimension, len(element)
        given = [self.given(each) for each in (fine, coarse)]
        weights = fine.weights.reshape(shape)
        sizes, errors = np.zeros((2, len(guides), len(element)))
        hats = [self._hats(start + size * end[:, None]) for end in _grid([0, 1], self.dimension).T]
        corners = [np.array([_interpolated(values, element, each) for each in hats]) for values in self._values]
        for index, enclosure in enumerate(self._enclosures(guides, corners)):
            values, other = (np.nan_to_num(evaluate(guides[index], each), posinf=0, neginf=0) for each in given)
            values = np.broadcast_to(values, fine.weights.shape).reshape(shape)
            rough = (coarse.weights * other).reshape(2**self.dimension, len(element))
            sizes[index], errors[index] = sum(weights * np.abs(values)), np.abs(sum(weights * values) - sum(rough))
            errors[index] += sum(weights) * hidden_variation(enclosure, values)
        return fine, sizes, errors

    def _gauss(self, order: int, element: Array, start: Array, size: float) -> Points:
        """Return a Gauss rule on some boxes. The boxes are the faster axis of its points."""
        nodes, weights = np.polynomial.legendre.leggauss(order)
        reference = start[:, None] + size * _grid((1 + nodes) / 2, self.dimension)[..., None]
        weights = np.repeat(_grid(weights * size / 2, self.dimension).prod(axis=0), len(element))
        return self._points(np.tile(element, order**self.dimension), reference.reshape(self.dimension, -1), weights)

    def _enclosures(self, guides: Sequence[Expr], corners: list[Array]) -> list[Enclosure]:
        """Return the guides' enclosures in some boxes, from each field's values at [corner, box]."""
        ends = [(each.min(axis=0), each.max(axis=0)) for each in corners]
        given = self._by_id([(low + _INSIDE * (high - low), high - _INSIDE * (high - low)) for low, high in ends])
        return [Enclosure(guide, given) for guide in guides]

    def _by_id(self, values: list[Numbers]) -> dict[int, Numbers]:
        return {key: value for keys, value in zip(self._fields.values(), values, strict=True) for key in keys}

    def _points(self, element: Array, reference: Array, weights: Array) -> Points:
        hats = self._hats(reference)
        if self.dimension == 3:
            weights = weights * self._evaluator.cells.reference.from_cube(reference)[1]
        return Points(element, hats, weights * _interpolated(self._jacobians, element, hats))

    def _hats(self, reference: Array) -> Array:
        """Return the basis functions at [corner, point]. A triangle is a square whose upper side is a point."""
        if self.dimension == 3:
            solid = self._evaluator.cells.reference
            return solid.basis_at(solid.from_cube(reference)[0].T)[0].T
        x, y = reference[0], reference[-1]
        if self.dimension == 1:
            return np.array([1 - x, x])
        upper = [y] if self._places.shape[1] == 3 else [x * y, (1 - x) * y]
        return np.array([(1 - x) * (1 - y), x * (1 - y), *upper])

    def _sampler(self, field: Expr) -> Callable[[], Array]:
        if isinstance(field, classes.Indexed) and isinstance(field.ufl_operands[0], classes.SpatialCoordinate):
            return lambda: self._places[int(field.ufl_operands[1][0])]
        sample = self._evaluator.corner_sampler(field)
        return lambda: sample()[self._corners]


def fields_in(form: Expr) -> Iterator[Expr]:
    """Return the outermost parts of a `scalar_form` that `evaluate` cannot take."""
    waiting = [form]
    seen = set()
    while waiting:
        node = waiting.pop()
        if id(node) not in seen and type(node) in OPERATORS:
            waiting += node.ufl_operands
        elif id(node) not in seen and not can_evaluate(node):
            yield node
        seen.add(id(node))


def _interpolated(values: Array, element: Array, hats: Array) -> Array:
    """Interpolate values[corner, element]. A constant field stays exactly so, and so sets off no condition."""
    first, *others = (row.take(element) for row in values)
    return first + sum(hat * (row - first) for hat, row in zip(hats[1:], others, strict=True))


def _grid(nodes: Numbers, dimension: int) -> Array:
    return np.array(list(product(nodes, repeat=dimension))).T
