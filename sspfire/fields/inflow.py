"""The values that flow in through the boundary."""

import numpy as np

from ..aliases import Array, BoundaryKey, Constant, Expr, Function
from ..mesh import internals
from ..mesh.tags import boundary_tag, largest_first
from ..parallel import anywhere, gather, refuse
from .evaluator import Evaluator
from .expressions import Inputs, as_expression, can_evaluate, evaluate, involves, scalar_form

Tagged = list[tuple[BoundaryKey | None, int | None, Expr]]  # the user's key, its tag, and its value; None is everywhere


def checked_inflow(q: Function, inflow: Expr) -> Tagged:
    if inflow is None:
        return []
    mesh = q.function_space().mesh()
    tagged: Tagged = []
    for keys, value in inflow.items() if isinstance(inflow, dict) else [("on_boundary", inflow)]:
        expression = as_expression(value, "An inflow value")
        if expression.ufl_shape or involves(expression, q):
            raise ValueError(f"An inflow value must be a scalar that does not depend on q, but one is {value}.")
        for key in keys if isinstance(keys, tuple) else [keys]:
            where = (None, None) if key == "on_boundary" else (key, boundary_tag(mesh, key, "inflow"))
            tagged.append((*where, expression))
    return tagged


class Inflow:
    """`is_given` is [face, cell]. `values` is [end, given face], in the order of np.nonzero(is_given)."""

    def __init__(self, evaluator: Evaluator, tagged: Tagged, time: Constant) -> None:
        self._faces = faces = evaluator.faces
        cells = faces.cells
        self._source = np.full((cells.corners, cells.owned), -1, dtype=np.int16)
        whole = cells.neighbour[:, : cells.owned] < 0
        groups = [(key, whole if tag is None else faces.tagged(tag), value) for key, tag, value in tagged]
        for index, members in largest_first(cells.comm, groups, "inflow"):
            self._source[members] = index
        self._source = cells.halo.extend(self._source)
        self.is_given = self._source >= 0
        self._face, self._cell = np.nonzero(self.is_given)
        given = [value for _, _, value in tagged]
        self._inputs = [Inputs(value, time) for value in given]
        self._uniform = [form if can_evaluate(form := scalar_form(value)) else None for value in given]
        self._samplers = {k: evaluator.corner_sampler(v) for k, v in enumerate(given) if self._uniform[k] is None}
        self.has_time = any(inputs.has_time for inputs in self._inputs)
        self.values = np.zeros((cells.dimension, len(self._cell)))
        for index in range(len(tagged)):
            self._sample(index)
        self.is_active = np.zeros(len(self._cell), dtype=bool)
        self.range = np.inf, -np.inf

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        """As Flux.refresh."""
        changed = by_user = False
        for index, inputs in enumerate(self._inputs):
            if edited := look_for_edits and anywhere(self._faces.cells.comm, inputs.have_changed()):
                inputs.mark_halos_stale()
            if edited or (time_moved and inputs.has_time):
                self._sample(index)
                changed, by_user = True, by_user or edited
        return changed, by_user

    def activate(self, enters: Array) -> None:
        """Use the values on those boundary faces only, so that walls and outflows do not widen the range."""
        faces, cells = self._faces, self._faces.cells
        if not self._inputs:
            return
        sides = np.zeros(cells.neighbour.size, dtype=bool)
        sides[faces.inner[faces.boundary]] = enters
        self.is_active = cells.halo.extend(sides.reshape(cells.neighbour.shape)[:, : cells.owned])[self.is_given]
        used = self.values[:, self.is_active]
        ranks = gather(cells.comm, [used.min(initial=np.inf), used.max(initial=-np.inf)])
        self.range = ranks[:, 0].min(), ranks[:, 1].max()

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

    def _sample(self, index: int) -> None:
        cells = self._faces.cells
        mine = self._source[self._face, self._cell] == index
        if self._uniform[index] is not None:
            self.values[:, mine] = evaluate(self._uniform[index])
        else:
            corners = cells.halo.extend(self._samplers[index]())
            self.values[:, mine] = corners[cells.reference.ends[:, self._face[mine]], self._cell[mine]]
        if anywhere(cells.comm, not np.isfinite(self.values[:, mine]).all()):
            raise ValueError("An inflow value is NaN or infinite. Give it finite values along its boundary.")
        self._inputs[index].note()
