"""The values that flow in through the boundary."""

import numbers
from typing import Any

import numpy as np

from ..checks import Array
from ..parallel import anywhere, gather, refuse
from . import internals
from .expressions import Inputs, as_expression, can_evaluate, evaluate, involves, scalar_form
from .faces import Faces

Tagged = list[tuple[int | None, Any]]  # a boundary tag, or None for the whole boundary, and its value


def checked_inflow(q: Any, inflow: Any) -> Tagged:
    if inflow is None:
        return []
    tagged: Tagged = []
    for keys, value in inflow.items() if isinstance(inflow, dict) else [("on_boundary", inflow)]:
        expression = as_expression(value, "An inflow value")
        if expression.ufl_shape or involves(expression, q):
            raise ValueError(f"An inflow value must be a scalar that does not depend on q, but one is {value}.")
        for key in keys if isinstance(keys, tuple) else [keys]:
            tagged.append((None if key == "on_boundary" else boundary_tag(q.function_space().mesh(), key), expression))
    return sorted(tagged, key=lambda item: item[0] is not None)


def boundary_tag(mesh: Any, key: Any, option: str = "inflow") -> int:
    names = getattr(mesh, "boundary_tags", {})
    tags = internals.boundary_tags(mesh) if anywhere(mesh.comm, internals.boundary_facets(mesh)) else []
    tag = names.get(key) if isinstance(key, str) else key
    if not isinstance(tag, numbers.Integral) or tag not in tags:
        known = ", ".join(map(repr, [*tags, *names]))
        cure = f"Its boundary tags are {known}." if known else "It has no tagged boundary."
        if isinstance(key, str) and not names:
            cure += " Names need a Gmsh file with physical names, loaded by sspfire.read_mesh."
        raise ValueError(f"{option} names the boundary {key!r}, which the mesh does not have. {cure}")
    return int(tag)


class Inflow:
    """`is_given` is [face, cell]. `values` is [end, given face], in the order of np.nonzero(is_given)."""

    def __init__(self, faces: Faces, tagged: Tagged, time: Any) -> None:
        self._faces, cells = faces, faces.cells
        self._source = np.full((cells.corners, cells.owned), -1, dtype=np.int16)
        for index, (tag, _) in enumerate(tagged):
            self._source[cells.neighbour[:, : cells.owned] < 0 if tag is None else faces.tagged(tag)] = index
        self._source = cells.halo.extend(self._source)
        self.is_given = self._source >= 0
        self._face, self._cell = np.nonzero(self.is_given)
        self._inputs = [Inputs(value, time) for _, value in tagged]
        self._uniform = [form if can_evaluate(form := scalar_form(value)) else None for _, value in tagged]
        self._samplers = [
            cells.corner_sampler(value, is_repeated=form is None)
            for (_, value), form in zip(tagged, self._uniform, strict=True)
        ]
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
        tags = internals.boundary_tags(faces.cells.mesh)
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
