"""What is done about data narrower than the mesh: sources and boundary values get their integrals, others a warning."""

from collections.abc import Callable, Sequence

import numpy as np
from ufl import classes

from ...aliases import Array, Expr, Numbers
from ...mesh import internals
from ...mesh.cells import Cells
from ...parallel import anywhere, gather
from ..evaluator import Evaluator
from ..expressions import cell_degree, evaluate, nodes_in, scalar_form, with_constants
from .subcell import Elements, Points, may_be_narrow

_MISSED_IN_A_CELL = 1e-3  # as a fraction of its own integral. A fixed rule that does better than this stays.
_MISSED_ON_A_FACE = 0.1  # as a fraction of the largest mean. Values at the vertices that do better than this stay.
_NEGLIGIBLE = 1e-5  # as a fraction of the largest integral


class NarrowCells:
    """The `cells` in which Firedrake's rule misses any of some guides, with one finer rule for all integrals there.

    It is one rule with positive weights, so what holds between a source's terms everywhere holds for their means.
    """

    def __init__(self, evaluator: Evaluator, guides: Sequence[Expr], forms: Sequence[Expr], weight: Expr, degree: int):
        """Prepare to integrate some `forms`, where the `guides` have features that are narrower than a cell.

        Both are `scalar_form`s, and `degree` is that of Firedrake's rule.
        """
        self._guides = guides
        self._weight = scalar_form(weight)
        self._elements = Elements(evaluator, [*guides, *forms, self._weight])
        mesh = evaluator.cells.mesh
        is_known = mesh.topological_dimension < 3 and not mesh.extruded
        self._fixed_rule = internals.default_rule(mesh, degree) if is_known else None
        self.cells = np.empty(0, dtype=int)
        self.is_used = False

    def update(self) -> None:
        elements = self._elements
        elements.load()
        doubtful = elements.doubtful(self._guides)
        if not anywhere(elements.comm, len(doubtful)):
            self.cells = doubtful
            self.is_used = False
            return
        fine = elements.refined(self._guides, doubtful)
        is_missed = np.zeros(elements.count, dtype=bool)
        if self._fixed_rule:
            fixed = elements.rule(doubtful, *self._fixed_rule)
            for guide in self._guides:
                error, size = _misfits(elements, guide, fine, fixed)
                is_missed |= error > np.maximum(_MISSED_IN_A_CELL * size, _NEGLIGIBLE * _largest(elements, size))
        else:  # Firedrake's rule is not known, so it is taken to miss wherever a cell had to be halved.
            is_missed = np.bincount(fine.element, minlength=elements.count) > 3**elements.dimension
        self.cells = np.flatnonzero(is_missed)
        self.is_used = anywhere(elements.comm, is_missed.any())
        self._points = fine.within(is_missed)
        self._given = elements.given(self._points)

    def means(self, form: Expr, nodes: int, variable: tuple[Expr, Array] | None = None) -> Array:
        """Return a form's weighted means in the narrow cells, as [node, cell of `cells`].

        With several nodes, each is also weighted by its corner's basis function.

        `variable` is a symbol in the form, with its values at [node, owned cell].
        """
        points = self._points
        count = self._elements.count
        rows = []
        for node, hat in enumerate(points.hats if nodes > 1 else [1.0]):
            given = self._given | ({id(variable[0]): variable[1][node, points.element]} if variable else {})
            weights = hat * evaluate(self._weight, given)
            total, volume = (points.integrals(each, count) for each in (weights * evaluate(form, given), weights))
            rows.append(total[self.cells] / volume[self.cells])
        return np.array(rows)


class NarrowFaces:
    """A value on some boundary faces, which may vary too quickly to be taken at their ends."""

    def __init__(self, evaluator: Evaluator, value: Expr, is_chosen: Array) -> None:
        """Prepare to integrate a value over the faces that is_chosen[face, owned cell] marks."""
        self._cells = evaluator.cells
        self._form = scalar_form(value)
        self._where = np.nonzero(is_chosen)
        face, cell = self._where
        self._elements = Elements(evaluator, [self._form], (self._cells.reference.face_corners[:, face], cell))

    def end_values(self) -> Array | None:
        """Return the means against each end's basis function, as [end, face, owned cell].

        The result is None if the values at the ends will do.
        """
        elements = self._elements
        form = self._form
        elements.load()
        doubtful = elements.doubtful([form])
        if not anywhere(elements.comm, len(doubtful)):
            return None
        fine = elements.refined([form], doubtful)
        ends = elements.rule(doubtful, np.array([[0.0, 1.0]]), np.array([0.5, 0.5]))
        lengths = np.maximum(fine.integrals(1.0, elements.count), np.finfo(float).tiny)
        error, size = (each / lengths for each in _misfits(elements, form, fine, ends))
        size = np.fmax(size, np.abs(elements.at_corners(form)).min(axis=0))
        if not _largest(elements, error) > _MISSED_ON_A_FACE * _largest(elements, size):
            return None
        fine = elements.refined([form], np.arange(elements.count))
        values = evaluate(form, elements.given(fine))
        result = np.zeros((2, self._cells.faces_per_cell, self._cells.owned))
        for end, hat in zip(result, fine.hats, strict=True):
            end[self._where] = fine.integrals(hat * values, elements.count) / fine.integrals(hat, elements.count)
        return result


def cell_mean_sampler(evaluator: Evaluator, scalar: Expr) -> Callable[[], Array]:
    """Return a function that gives a scalar's present mean in each owned cell, however narrow its features are."""
    cells, degree = evaluator.cells, cell_degree(scalar, 0)
    integrate = evaluator.cell_integrator(with_constants(scalar), degree, lambda moved, *_: [moved])
    form = scalar_form(scalar)
    is_narrow = may_be_narrow(evaluator, scalar)
    narrow = NarrowCells(evaluator, [form], [form], classes.IntValue(1), degree) if is_narrow else None

    def sample() -> Array:
        means = integrate()[0] / cells.area[: cells.owned]
        if narrow:
            narrow.update()
        if narrow and len(narrow.cells):
            means[narrow.cells] = narrow.means(form, 1)[0]
        return means

    return sample


def warn_if_narrow(evaluator: Evaluator, expression: Expr, name: str) -> None:
    """Warn if an expression has a feature between vertices that the vertices nearby do not show."""
    if not may_be_narrow(evaluator, expression):
        return
    cells = evaluator.cells
    forms = [scalar_form(expression[index] if index else expression) for index in np.ndindex(expression.ufl_shape)]
    elements = Elements(evaluator, forms)
    elements.load()
    fine = elements.refined(forms, elements.doubtful(forms))
    inside = _values(elements, forms, fine)
    is_hidden = np.zeros(len(fine.element), dtype=bool)
    size = np.abs(inside).max(axis=0)
    for values, seen in zip(inside, map(elements.at_corners, forms), strict=True):
        low, high = (sign * _nearby(cells, sign * seen)[fine.element] for sign in (-1, 1))
        allowed = np.maximum(np.max([size, -low, high], axis=0) / 2, high - low) + 1e-3 * _largest(elements, seen)
        is_hidden |= np.maximum(low - values, values - high) > allowed
    places = [each for each in cells.comm.allgather([cells.place(k) for k in fine.element[is_hidden][:1]]) if each]
    if places:
        evaluator.concerns[name] = (
            f"{name} has a feature near {places[0][0]} that is narrower than the cells there, so the mesh cannot "
            "resolve it. Refine the mesh there, or widen the feature to a cell or two."
        )


def warn_if_flow_is_narrow(evaluator: Evaluator, flux: Expr, name: str, is_inflow_narrow: bool) -> None:
    warn_if_narrow(evaluator, flux, name)
    if is_inflow_narrow and any(may_be_narrow(evaluator, node) for node in nodes_in(flux, classes.Conditional)):
        evaluator.concerns["mouth"] = (
            "The inflow value and the flow both vary within a face. Each is averaged by itself, so a narrow river may "
            "lose part of its load. Give the inflow one value along the whole face, or refine the mesh there."
        )


def _nearby(cells: Cells, values: Array) -> Array:
    """Return for each cell the greatest of values[corner, owned cell] in the cells round its vertices."""
    return cells.halo.extend(values.max(axis=0))[cells.around].max(axis=0)[cells.vertices].max(axis=0)


def _values(elements: Elements, forms: Sequence[Expr], points: Points) -> Array:
    given = elements.given(points)
    return np.array([np.broadcast_to(evaluate(form, given), points.weights.shape) for form in forms])


def _misfits(elements: Elements, form: Expr, fine: Points, fixed: Points) -> tuple[Array, Array]:
    """Return for each element the error of the fixed rule, and the integral of the form's magnitude."""
    (values,), (samples,) = (_values(elements, [form], points) for points in (fine, fixed))
    error = fixed.integrals(samples, elements.count) - fine.integrals(values, elements.count)
    return np.abs(error), fine.integrals(np.abs(values), elements.count)


def _largest(elements: Elements, values: Numbers) -> float:
    return float(gather(elements.comm, np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(initial=0)).max())
