"""The cells of an extruded mesh by layer and column, with their heights and their depths under the surface."""

from functools import cached_property

import numpy as np

from ...aliases import Array, Mesh, Numbers
from ...parallel import anywhere, refuse
from .. import internals
from ..cells import Cells, heights
from ..points import checked_points, locate, written_point
from .terrain import follows_terrain

_UPRIGHT = 1e-9  # as a fraction of a cell's width
_ROUNDING = 1e-9  # as a fraction of the depth


def require_columns(mesh: Mesh, name: str) -> None:
    if not mesh.extruded or mesh.extruded_periodic:
        raise ValueError(
            f"{name} needs layers with a top and a bottom. Use read_flow(..., layers=10), or an ExtrudedMesh that is "
            "not periodic in height."
        )


class Columns:
    """The owned cells of an extruded mesh. Arrays are [layer, column], from the bottom up.

    `cells` holds the cells' numbers, and `below` and `above` those of their two ends among their faces.
    """

    def __init__(self, cells: Cells, name: str) -> None:
        """Find the columns. `name` is that of whatever needs them, for a refusal."""
        require_columns(cells.mesh, name)
        self._cells = cells
        self.follows_terrain = follows_terrain(cells.mesh)
        self.layers = cells.mesh.layers - 1
        by_number = np.argsort(cells.from_cells(np.arange(cells.owned))).reshape(-1, self.layers).T
        self._numbers = np.argsort(by_number[0])  # Firedrake's number of each column. This order is kind to the cache.
        self.cells = np.ascontiguousarray(by_number[:, self._numbers])
        self.count = len(self._numbers)

        points = cells.points[:, :, self.cells]
        # Corners that lie above each other come together when they are sorted by their horizontal place.
        order = np.argsort(heights(points[:-1] - points[:-1].min(axis=1, keepdims=True)), axis=0, kind="stable")
        pairs = order.reshape(cells.corners // 2, 2, *self.cells.shape)
        levels = np.take_along_axis(points[-1], order, axis=0).reshape(pairs.shape)
        self.corners = np.take_along_axis(pairs, levels.argsort(axis=1), axis=1).swapaxes(0, 1)  # [end, edge, ...]
        lower, upper = (np.take_along_axis(points, each[None], axis=1) for each in self.corners)
        is_upright = np.abs(upper - lower)[:-1].max(axis=(0, 1)) <= _UPRIGHT * np.ptp(points[:-1], axis=1).max(axis=0)
        is_rising = np.diff(points[-1].mean(axis=0), axis=0) > 0
        if anywhere(cells.comm, not (is_upright.all() and is_rising.all())):
            raise ValueError(f"{name} needs layers that are stacked straight up, along the mesh's last axis.")

        rising = cells.face_normals[-1][:, self.cells]
        self.below, self.above = rising.argmin(axis=0), rising.argmax(axis=0)
        self.areas = rising[:, 0].max(axis=0)  # of each column, as it is seen from above

    @cached_property
    def flat(self) -> Cells:
        """The cells of the mesh that was extruded."""
        return Cells(internals.base_mesh(self._cells.mesh))

    @cached_property
    def of_flat(self) -> Array:
        """The column above each owned cell of the `flat` mesh."""
        return self.flat.from_cells(np.argsort(self._numbers))

    def thickness(self, volumes: Array) -> Array:
        """Return the layers' thickness when the cells have those volumes, which hold the equation's weight."""
        return (volumes if self.follows_terrain else self._cells.area)[self.cells] / self.areas

    def depths(self, volumes: Array) -> Array:
        """Return the depths of the faces between layers under the surface, from the bed up, as [face, column]."""
        return np.pad(np.cumsum(self.thickness(volumes)[::-1], axis=0)[::-1], ((0, 1), (0, 0)))

    def with_heights(self, points: Numbers, depths: Numbers, volumes: Array, film: float = 0.0) -> Array:
        """Return the coordinates in the mesh of places that lie at some depths under horizontal points.

        A depth below the bed is refused, unless the water is no deeper than the `film` of a dry cell.
        """
        flat = self.flat.mesh
        points = checked_points(points, flat.geometric_dimension)
        located = locate(flat, points)
        column = np.argsort(self._numbers)[located.cells]
        wanted, faces = np.broadcast_to(depths, len(points))[located.mine], self.depths(volumes)[:, column]
        complaint = None
        if len(bad := np.flatnonzero((wanted > faces[0] * (1 + _ROUNDING)) & (faces[0] > film * (1 + _ROUNDING)))):
            complaint = (
                f"The depth {wanted[bad[0]]:g} at {written_point(points[located.mine[bad[0]]])} lies below the bed, "
                f"which is {faces[0, bad[0]]:.4g} deep there. Give a lesser depth, or another place."
            )
        refuse(flat.comm, complaint)
        found = self._heights(located.points[located.mine], column, np.minimum(wanted / faces[0], 1))
        heights_of_all = np.empty(len(points))
        for indices, part in flat.comm.allgather((located.mine, found)):
            heights_of_all[indices] = part
        return np.column_stack([points, heights_of_all])

    def _heights(self, points: Array, column: Array, shares: Array) -> Array:
        """Return the last coordinate at those shares of the way down from the surface to the bed."""
        ends = []
        for end, layer in ((1, -1), (0, 0)):
            corners = self._cells.points[:, self.corners[end, :, layer][:, column], self.cells[layer, column]]
            offsets = (corners[:-1] - points.T[:, None]).T  # The plane that fits the corners best gives the height.
            fits = np.linalg.pinv(np.concatenate([np.ones((*offsets.shape[:2], 1)), offsets], axis=2))
            ends.append((fits[:, 0] * corners[-1].T).sum(axis=1))
        return ends[0] + shares * (ends[1] - ends[0])
