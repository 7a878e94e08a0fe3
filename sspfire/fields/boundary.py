"""Values on the boundary: those that flow in, and those that diffusion holds fixed."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..aliases import Array, BoundaryKey, Expr, Function
from ..mesh import internals
from ..mesh.tags import boundary_tag, ends_of, largest_first
from ..parallel import anywhere, extent, refuse
from .evaluator import Evaluator
from .expressions import as_expression, can_evaluate, evaluate, involves, scalar_form
from .inputs import EditWatcher, TrackedData
from .resolution.narrow import NarrowFaces, warn_if_narrow
from .resolution.subcell import may_be_narrow
from .series.timeline import PerRecord

Tagged = list[tuple[BoundaryKey | None, int | None, Expr]]  # the user's key, its tag, and its value; None is everywhere
_NAMES = {"inflow": "An inflow value", "fixed": "A fixed value", "walls": "A wall"}


def checked_values(q: Function, given: Expr, option: str) -> Tagged:
    """Return the boundary values with their tags. `given` is one value for the whole boundary, or a dict of them."""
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
    """Return the walls with their tags, and with None for each value."""
    keys = () if walls is None else tuple(walls) if isinstance(walls, list | tuple | set | np.ndarray) else (walls,)
    tagged = [(key, tag, None) for key, tag, _ in checked_values(q, {keys: 0}, "walls")]
    for key, tag, _ in tagged:
        if any(tag == other for _, other, _ in inflow):
            raise ValueError(
                f"The boundary {key or 'on_boundary'!r} is in both walls and inflow. Nothing flows in through a wall, "
                "so leave it out of one."
            )
    return tagged


class BoundaryValues(TrackedData):
    """The user's values on the faces that `is_given`[face, cell]. `values` is [end, each of those in order]."""

    def __init__(self, evaluator: Evaluator, tagged: Tagged, option: str) -> None:
        """Find the faces of each tagged value. A value of None marks a wall."""
        self._faces = evaluator.faces
        self._name = _NAMES[option]
        cells = evaluator.cells
        self._entry = np.full((cells.faces_per_cell, cells.owned), -1, dtype=np.int16)  # in `tagged`, or -2 at a wall
        whole = cells.neighbour[:, : cells.owned] < 0
        groups = [(key, whole if tag is None else evaluator.faces.tagged(tag), value) for key, tag, value in tagged]
        for index, members in largest_first(cells.comm, groups, option):
            self._entry[members] = -2 if tagged[index][2] is None else index
        self.walls = evaluator.faces.of_cell[self._entry == -2]
        self._entry = cells.halo.extend(self._entry)
        self.is_given = self._entry >= 0
        self._is_by_name = np.array([tag is not None or tagged[-1][2] is None for _, tag, _ in tagged] + [False] * 2)
        self._face, self._cell = np.nonzero(self.is_given)
        given = [value for _, _, value in tagged if value is not None]  # walls come last
        self._uniform = [form if can_evaluate(form := scalar_form(value)) else None for value in given]
        inputs = [EditWatcher(value, evaluator.time) for value in given]
        varied = (k for k, form in enumerate(self._uniform) if form is None)
        ends = {k: partial(self._at_ends, k, evaluator.corner_sampler(given[k])) for k in varied}
        self._samplers = {k: PerRecord(evaluator.timeline, inputs[k], find) for k, find in ends.items()}
        narrow = (k for k, value in enumerate(given) if cells.dimension == 2 and may_be_narrow(evaluator, value))
        self._narrow = {k: NarrowFaces(evaluator, given[k], self._entry[:, : cells.owned] == k) for k in narrow}
        for value in given if cells.dimension == 3 else ():
            warn_if_narrow(evaluator, value, self._name)
        self.is_refined = np.zeros(len(given), dtype=bool)  # whether each has needed more than its values at vertices
        self.values = np.zeros((len(cells.reference.face_corners), len(self._cell)))
        self.is_active = np.ones(len(self._cell), dtype=bool)
        self._track(cells.comm, inputs)

    @property
    def means(self) -> Array:
        """The mean of the `values` on each face that has some."""
        reference = self._faces.cells.reference
        if not reference.has_mixed_faces:
            return self.values.mean(axis=0)
        return self.values[0] + (reference.face_shares[:, self._face] * (self.values - self.values[0])).sum(axis=0)

    def _update(self, stale: list[bool]) -> None:
        for index in np.flatnonzero(stale).tolist():
            self._sample(index)
        self.range = extent(self._comm, self.values[:, self.is_active])

    def _sample(self, index: int) -> None:
        cells = self._faces.cells
        mine = self._entry[self._face, self._cell] == index
        ends = self._narrow[index].end_values() if index in self._narrow else None
        self.is_refined[index] = ends is not None
        if self._uniform[index] is not None:
            self.values[:, mine] = evaluate(self._uniform[index])
        elif ends is not None:
            self.values[:, mine] = cells.halo.extend(ends)[:, self._face[mine], self._cell[mine]]
        else:
            self.values[:, mine] = self._samplers[index]()
        if anywhere(cells.comm, not np.isfinite(self.values[:, mine]).all()):
            raise ValueError(f"{self._name} is NaN or infinite. Give it finite values along its boundary.")

    def _at_ends(self, index: int, at_corners: Callable[[], Array]) -> Array:
        cells = self._faces.cells
        mine = self._entry[self._face, self._cell] == index
        return cells.halo.extend(at_corners())[cells.reference.face_corners[:, self._face[mine]], self._cell[mine]]


class Inflow(BoundaryValues):
    """The values that a flow carries in."""

    _enters = np.full(1, np.nan)  # the boundary faces for which it was last activated

    @property
    def named(self) -> Array:
        """Whether the user has told each boundary face from the coast, by giving it a value or by making the rest
        walls.
        """
        return self._is_by_name[self._entry.ravel()[self._faces.inner[self._faces.boundary]]]

    @property
    def whole_range(self) -> tuple[float, float]:
        """The range of all its values, whether or not anything flows in there at present."""
        return extent(self._comm, self.values)

    def activate(self, enters: Array) -> None:
        """Use the values on those boundary faces only, so that walls and outflows do not widen the range."""
        cells = self._faces.cells
        if not self._inputs or not anywhere(self._comm, not np.array_equal(enters, self._enters)):
            return
        self._enters = enters
        sides = np.zeros(cells.neighbour.size, dtype=bool)
        sides[self._faces.inner[self._faces.boundary]] = enters
        self.is_active = cells.halo.extend(sides.reshape(cells.neighbour.shape)[:, : cells.owned])[self.is_given]
        self.range = extent(self._comm, self.values[:, self.is_active])

    def require(self, enters: Array, name: str, whose: str) -> None:
        """Refuse flow in through a boundary face that has no value."""
        faces = self._faces
        missing = faces.boundary[enters & ~self.is_given.ravel()[faces.inner[faces.boundary]]]
        if not anywhere(faces.cells.comm, len(missing)):
            return
        cell, local = faces.cell_and_face(missing)
        named = {tag: tag for tag in internals.facet_tags(faces.cells.mesh)[0]} | ends_of(faces.cells.mesh)
        tags = [key for key, tag in named.items() if anywhere(faces.cells.comm, faces.tagged(tag)[local, cell].any())]
        example = "{" + ", ".join(f"{tag!r}: value" for tag in tags) + "}" if tags else "value"
        cure = f"Pass inflow={example}, or make the flow run along that boundary."
        whose = whose.replace("{}", "{ }")  # A pair of braces stands for the place.
        message = f"{name} flows in through the boundary at {{}}, where no inflow value{whose} is given. {cure}"
        refuse(faces.cells.comm, faces.complaint(missing, message))
