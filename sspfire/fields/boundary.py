"""Values on the boundary: those that flow in, and those that diffusion holds fixed."""

from collections.abc import Iterable

import numpy as np

from ..aliases import Array, BoundaryKey, Constant, Expr, Function
from ..mesh import internals
from ..mesh.tags import boundary_tag, largest_first
from ..parallel import anywhere, gather, refuse
from .evaluator import Evaluator
from .expressions import Inputs, as_expression, can_evaluate, evaluate, involves, scalar_form, stale_inputs
from .resolution.narrow import NarrowFaces
from .resolution.subcell import may_be_narrow

Tagged = list[tuple[BoundaryKey | None, int | None, Expr]]  # the user's key, its tag, and its value; None is everywhere
_NAMES = {"inflow": "An inflow value", "fixed": "A fixed value", "walls": "A wall"}


def checked_values(q: Function, given: Expr, option: str) -> Tagged:
    """`given` is one value for the whole boundary, or a dict of them."""
    if given is None:
        return []
    mesh = q.function_space().mesh()
    tagged: Tagged = []
    for keys, value in given.items() if isinstance(given, dict) else [("on_boundary", given)]:
        expression = as_expression(value, _NAMES[option])
        if expression.ufl_shape or involves(expression, q):
            raise ValueError(f"{_NAMES[option]} must be a scalar that does not depend on q, but one is {value}.")
        for key in keys if isinstance(keys, tuple) else [keys]:
            where = (None, None) if key == "on_boundary" else (key, boundary_tag(mesh, key, option))
            tagged.append((*where, expression))
    return tagged


def checked_walls(q: Function, walls: BoundaryKey | Iterable[BoundaryKey] | None, inflow: Tagged) -> Tagged:
    """With None for each value."""
    keys = () if walls is None else tuple(walls) if isinstance(walls, list | tuple | set | np.ndarray) else (walls,)
    tagged = [(key, tag, None) for key, tag, _ in checked_values(q, {keys: 0}, "walls")]
    for key, tag, _ in tagged:
        if any(tag == other for _, other, _ in inflow):
            raise ValueError(
                f"The boundary {key or 'on_boundary'!r} is in both walls and inflow. Nothing flows in through a wall, "
                "so leave it out of one."
            )
    return tagged


class BoundaryValues:
    """`is_given` is [face, cell]. `values` is [end, given face], in the order of np.nonzero(is_given)."""

    def __init__(self, evaluator: Evaluator, tagged: Tagged, time: Constant, option: str) -> None:
        """A value of None is a wall."""
        self._faces = evaluator.faces
        self._name = _NAMES[option]
        cells = evaluator.faces.cells
        self._source = np.full((cells.corners, cells.owned), -1, dtype=np.int16)
        whole = cells.neighbour[:, : cells.owned] < 0
        groups = [(key, whole if tag is None else evaluator.faces.tagged(tag), value) for key, tag, value in tagged]
        for index, members in largest_first(cells.comm, groups, option):
            self._source[members] = -2 if tagged[index][2] is None else index
        self.walls = evaluator.faces.of_cell[self._source == -2]
        self._source = cells.halo.extend(self._source)
        self.is_given = self._source >= 0
        self._face, self._cell = np.nonzero(self.is_given)
        given = [value for _, _, value in tagged if value is not None]  # walls come last
        self._inputs = [Inputs(value, time) for value in given]
        self._uniform = [form if can_evaluate(form := scalar_form(value)) else None for value in given]
        self._samplers = {k: evaluator.corner_sampler(v) for k, v in enumerate(given) if self._uniform[k] is None}
        self._narrow = {
            k: NarrowFaces(evaluator, value, self._source[:, : cells.owned] == k)
            for k, value in enumerate(given)
            if cells.dimension == 2 and may_be_narrow(evaluator, value)
        }
        self.is_refined = np.zeros(len(given), dtype=bool)  # whether each has needed more than its values at vertices
        self.has_time = any(inputs.has_time for inputs in self._inputs)
        self.values = np.zeros((cells.dimension, len(self._cell)))
        for index in range(len(given)):
            self._sample(index)
        self.is_active = np.ones(len(self._cell), dtype=bool)
        self._find_range()

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        """As Flux.refresh."""
        stale, edited = stale_inputs(self._faces.cells.comm, self._inputs, time_moved, look_for_edits)
        for index in np.flatnonzero(stale).tolist():
            self._sample(index)
        if stale.any():
            self._find_range()
        return bool(stale.any()), edited

    def _find_range(self) -> None:
        used = self.values[:, self.is_active]
        ranks = gather(self._faces.cells.comm, [used.min(initial=np.inf), used.max(initial=-np.inf)])
        self.range = ranks[:, 0].min(), ranks[:, 1].max()

    def _sample(self, index: int) -> None:
        cells = self._faces.cells
        mine = self._source[self._face, self._cell] == index
        ends = self._narrow[index].end_values() if index in self._narrow else None
        self.is_refined[index] = ends is not None
        if self._uniform[index] is not None:
            self.values[:, mine] = evaluate(self._uniform[index])
        elif ends is not None:
            self.values[:, mine] = cells.halo.extend(ends)[:, self._face[mine], self._cell[mine]]
        else:
            corners = cells.halo.extend(self._samplers[index]())
            self.values[:, mine] = corners[cells.reference.ends[:, self._face[mine]], self._cell[mine]]
        if anywhere(cells.comm, not np.isfinite(self.values[:, mine]).all()):
            raise ValueError(f"{self._name} is NaN or infinite. Give it finite values along its boundary.")
        self._inputs[index].note()


class Inflow(BoundaryValues):
    def activate(self, enters: Array) -> None:
        """Use the values on those boundary faces only, so that walls and outflows do not widen the range."""
        cells = self._faces.cells
        if not self._inputs:
            return
        sides = np.zeros(cells.neighbour.size, dtype=bool)
        sides[self._faces.inner[self._faces.boundary]] = enters
        self.is_active = cells.halo.extend(sides.reshape(cells.neighbour.shape)[:, : cells.owned])[self.is_given]
        self._find_range()

    def require(self, enters: Array, name: str) -> None:
        """Refuse flow in through a boundary face that has no value."""
        faces = self._faces
        missing = faces.boundary[enters & ~self.is_given.ravel()[faces.inner[faces.boundary]]]
        if not anywhere(faces.cells.comm, len(missing)):
            return
        cell, local = faces.cell_and_face(missing)
        tags = internals.facet_tags(faces.cells.mesh)[0]
        tags = [tag for tag in tags if anywhere(faces.cells.comm, faces.tagged(tag)[local, cell].any())]
        example = "{" + ", ".join(f"{tag}: value" for tag in tags) + "}" if tags else "value"
        message = (
            f"{name} flows in through the boundary at {{}}, where no inflow value is given. "
            f"Pass inflow={example}, or make the flow run along that boundary."
        )
        refuse(faces.cells.comm, faces.complaint(missing, message))
