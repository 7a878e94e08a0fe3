"""A file's cells within the region, and how to bring each variable to their centres or their nodes."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...aliases import Array
from ...mesh.geography import LONLAT, Crs
from ..variables.names import VectorComponents
from ..variables.variable import Variable

COAST, SEA, UNKNOWN = 1, 2, 0  # the first two are the mesh's tags
Projector = Callable[[Array], Array]  # from the file's coordinates to the mesh's


class GridVariable(NamedTuple):
    """A variable on a grid. `read(record, layers)` gives [layer, point], with one layer if it has no such axis.

    A record of None is the first one, whatever its time.
    """

    at_nodes: bool
    layer_axis: str | None
    read: Callable[[int | None, Array], Array]


class Grid(ABC):
    """A file's horizontal grid. Its faces are polygons, and points are [axis, point] in the file's coordinates."""

    crs: Crs | None
    kind: str  # for the summary
    size: int  # at most so many faces, known before any is made
    is_structured = False

    @abstractmethod
    def points(self, at_nodes: bool) -> Array: ...

    @abstractmethod
    def is_inside(self) -> Array:
        """Return for each face whether it lies in the region."""

    @abstractmethod
    def polygons(self, project: Projector) -> tuple[Array, Array]:
        """Return the nodes in the mesh's coordinates, and faces[face, corner], which are padded with -1."""

    @abstractmethod
    def place(self, variable: Variable) -> GridVariable | None:
        """Return how a variable lies on this grid, or None if it does not."""

    @abstractmethod
    def outer_tags(self, edges: Array) -> Array:
        """Return the boundary tags of edges[edge, end] at the rim of the file's own mesh."""

    def is_centred(self, variable: Variable) -> bool:
        """Return whether a variable lies on this grid without any averaging."""
        return bool(self.place(variable))

    def are_apart(self, pair: VectorComponents) -> bool:
        """Return whether two components lie on different faces of the cells, as on a C grid."""
        return False

    def is_placed(self) -> Array:
        """Return for each face whether the file gives its place, or that of enough of its neighbours."""
        return np.ones(len(self.is_inside()), dtype=bool)

    def outline(self) -> Array:
        """Return some points that span the region."""
        return self.points(False)[:, self.is_inside()]

    def moved(self, values: Array, from_nodes: bool, to_nodes: bool) -> Array:
        """Average values[layer, point] from nodes to centres, or the other way."""
        return values

    def along_x(self, at_nodes: bool) -> tuple[Array, Array]:
        """Return for each point two others that show the direction of the grid's first axis."""
        points = self.points(at_nodes)
        step = [[1e-4 if self.crs is LONLAT or (self.crs and self.crs.is_geographic) else 10], [0]]
        return points - step, points + step

    def _with_layers(self, variable: Variable, chosen: dict[str, Array]) -> tuple[str | None, Callable[..., Array]]:
        others = [axis for axis in variable.axes if axis not in chosen and variable.sizes[axis] > 1]
        if len(others) > 1:
            axis = next((each for each in others if is_ensemble(variable, each)), others[0])
            raise ValueError(
                f"{variable.name} has the dimensions {' and '.join(others)} beside those of its grid and its time"
                f"{f', and {axis} counts the members of an ensemble' * is_ensemble(variable, axis)}. "
                f"Choose with xarray first, as in read_flow(xarray.open_dataset(path).isel({axis}=0))."
            )

        def read(record: int | None, layers: Array) -> Array:
            return (
                variable.read(record, {others[0]: layers} | chosen) if others else variable.read(record, chosen)[None]
            )

        return next(iter(others), None), read


def is_ensemble(variable: Variable, axis: str) -> bool:
    """Return whether one of a variable's dimensions counts the members of an ensemble."""
    along = (each for each in variable.dataset.variables.values() if each.dims == (axis,))
    is_declared = any(each.attrs.get("standard_name") == "realization" for each in along)
    return is_declared or bool(re.fullmatch(r"ens\w*|\w*members?|reali[sz]ations?|number", axis.lower()))
