"""The cells that each cell reads in a stage, and the weights that depend on the cells' shapes alone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..aliases import Array
from ..arrays import determinant, mix, solved
from ..mesh.cells import Cells
from ..mesh.faces import Faces
from ..mesh.surface.shape import unit

_IN_LINE = 1e-2  # neighbours that span less of a cell's area than this tell little of the slope across their line
_IN_PLANE = 0.0317  # the same in a solid, for the least singular value over the greatest


class Stencil:
    """The neighbours of each slot.

    The slots are the cells, and then one ghost behind each face that has an inflow value.

    At any other boundary face a cell is its own neighbour, so the outer trace is the inner one.
    """

    def __init__(self, cells: Cells, has_inflow: Array) -> None:
        self.cells = cells
        self.ghost_face, self.ghost_cell = np.nonzero(has_inflow)
        self.slots = cells.count + len(self.ghost_cell)
        self.is_boundary = cells.neighbour < 0
        self.neighbour = np.tile(np.arange(self.slots), (cells.faces_per_cell, 1))  # [face, slot]
        np.copyto(self.neighbour[:, : cells.count], cells.neighbour, where=~self.is_boundary)
        self.neighbour[self.ghost_face, self.ghost_cell] = np.arange(cells.count, self.slots)
        # The neighbour's number for each [face, cell], or on the boundary the cell's own.
        self.opposite = np.where(self.is_boundary, np.arange(cells.faces_per_cell)[:, None], cells.opposite)
        self._remembered: dict[object, Array] = {}

    def remembered(self, find: Callable[["Stencil"], Array]) -> Array:
        """Return a limiter's own weights, which are found once."""
        if find not in self._remembered:
            self._remembered[find] = find(self)
        return self._remembered[find]

    @cached_property
    def second_neighbour(self) -> Array:
        """The slot across each neighbour's far face, as [face, slot], where cells have such a face."""
        count, faces = self.cells.count, self.cells.faces_per_cell
        beyond = self.neighbour[(self.opposite + faces // 2) % faces, self.neighbour[:, :count]]
        return np.hstack([np.where(self.is_boundary, self.neighbour[:, :count], beyond), self.neighbour[:, count:]])

    @cached_property
    def matching_corners(self) -> Array:
        return self.cells.matching_corners

    def around(self, slots: Array) -> Array:
        """Return the cells round each corner of some slots, as [corner, k, slot]. A ghost has only itself."""
        table = self.cells.around[:, self.cells.vertices[:, np.minimum(slots, self.cells.count - 1)]].swapaxes(0, 1)
        return np.where(slots < self.cells.count, table, slots)

    def across(self, values: Array) -> Array:
        """Return values[..., face, cell] as the neighbour has them at that face. On the boundary they mean nothing."""
        flat = values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])
        return flat.take(self.opposite * self.cells.count + self.cells.neighbour, axis=-1)

    def vectors_across(self, vectors: Array) -> Array:
        """Return vectors[axis, face, cell] as the neighbour has them.

        On a surface, it is turned about the face into this cell's plane.
        """
        if not self.cells.is_surface:
            return self.across(vectors)
        x, y = unit(np.roll(self.cells.flat, -1, axis=1) - self.cells.flat)
        along, inward = -self.across(np.array([x * vectors[0] + y * vectors[1], x * vectors[1] - y * vectors[0]]))
        return np.array([x * along - y * inward, y * along + x * inward])

    @cached_property
    def to_faces(self) -> Array:
        """The weights [face, neighbour, cell] that give a trace less the mean, from the neighbours' means less the
        mean.
        """
        return self._reconstruction(self._trace_points)

    @cached_property
    def to_corners(self) -> Array:
        return self._reconstruction(self.corner_points)

    @cached_property
    def slope_response(self) -> Array:
        """The change of volume * (corner - mean) for a unit DG1 residual, as [corner, test function, owned cell]."""
        cells = self.cells
        if cells.mass_matrix is not None:
            return np.linalg.inv(cells.mass_matrix[..., : cells.owned].T).T - 1
        jacobian = cells.jacobian[:, : cells.owned]
        if cells.densities is None:
            density = mix(cells.reference.basis, _snapped(jacobian / jacobian.mean(axis=0)))
        else:
            density = _snapped(cells.densities[:, : cells.owned])
        # The rule is exact for the mass matrix, and has as many points as corners, so it can be inverted directly.
        inverse = np.linalg.inv(cells.reference.basis)
        products = inverse[:, None, :] * inverse[None, :, :]
        return _snapped(cells.corners * sum(products[..., p, None] / density[p] for p in range(cells.corners)) - 1)

    @cached_property
    def face_weights(self) -> Array:
        """The weights [face, owned cell] that give a linear function's mean from its values at the faces' midpoints."""
        cells = self.cells
        weights = np.full((cells.faces_per_cell, cells.owned), 1 / cells.faces_per_cell)
        if cells.reference.is_simplex:
            return weights
        # Weight moves within each group of faces, such as opposite ones, until the midpoints' mean is the centroid.
        midpoints = self._trace_points[..., : cells.owned]
        takers, givers = np.transpose(
            sorted((f, group[-1]) for group in cells.reference.face_groups for f in group[:-1])
        )
        moved = solved(midpoints[:, takers] - midpoints[:, givers], -midpoints.mean(axis=1))
        weights[takers] += moved
        np.subtract.at(weights, givers, moved)
        return _snapped(weights)

    @cached_property
    def face_weights_with_halo(self) -> Array:
        return self.cells.halo.extend(self.face_weights)

    def inverse_subcell_volumes(self, faces: Faces) -> Array:
        """Return 1 over the part of a cell's volume that belongs to each face, in the cell where that is less."""
        return 1 / np.minimum(*faces.sides(self.face_weights * self.cells.area[: self.cells.owned]))

    def least_nearby(self, values: Array) -> Array:
        """Return the least of values[cell, ...] within two faces of each cell, which is as far as a limiter reads."""
        for _ in range(2):
            values = np.minimum(values, values[self.neighbour].min(axis=0))
        return values

    @cached_property
    def corner_points(self) -> Array:
        """The corners [axis, corner, cell], measured from the centroid."""
        points = self.cells.flat - self.cells.flat[:, :1]
        return points - (points * self.cells.shares).sum(axis=1, keepdims=True)

    @cached_property
    def midpoints(self) -> Array:
        return self.cells.reference.face_means(self.corner_points.swapaxes(0, 1)).swapaxes(0, 1)

    @cached_property
    def _trace_points(self) -> Array:
        """The places [axis, face, cell] at which DG0 takes its traces.

        In level layers the ends are limited apart from the sides, so each of the two sets must average to the mean by
        itself. The ends' traces are therefore taken straight above and below the centroid.
        """
        if not self.cells.is_layered:
            return self.midpoints
        is_end = np.isin(np.arange(self.cells.faces_per_cell), self.cells.reference.face_groups[-1])
        return self.midpoints * np.array([~is_end, ~is_end, is_end])[..., None]

    @property
    def steps(self) -> Array:
        """The vector [axis, face, cell] to each neighbour's centroid, or 0 on the boundary.

        It goes through the shared face, so it crosses seams too.
        """
        return np.where(self.is_boundary, 0, self.midpoints - self.vectors_across(self.midpoints))

    @cached_property
    def _gradient(self) -> Array:
        """The weights [axis, neighbour, cell] of the least-squares gradient."""
        return least_squares(self.steps, self.cells)

    def _reconstruction(self, points: Array) -> Array:
        return np.array([_snapped((point[:, None] * self._gradient).sum(axis=0)) for point in points.swapaxes(0, 1)])


def least_squares(steps: Array, cells: Cells) -> Array:
    """Return the weights [axis, k, cell] that fit a gradient to the differences along steps[axis, k, cell]."""
    if cells.is_layered and steps.shape[1] == cells.faces_per_cell:
        return _in_layers(steps, cells)
    return _in_solids(steps, cells) if len(steps) == 3 else _on_lines_and_planes(steps, cells.area)


def _in_layers(steps: Array, cells: Cells) -> Array:
    """Fit the slope along the layer as a flat mesh would, and that along the column by itself."""
    ends = cells.reference.face_groups[-1]
    sides = np.setdiff1d(np.arange(cells.faces_per_cell), ends)
    weights = np.zeros(steps.shape)
    weights[:2, sides] = _on_lines_and_planes(steps[:2, sides], cells.area / np.ptp(cells.points[2], axis=0))
    weights[2:, ends] = _on_lines_and_planes(steps[2:, ends], cells.area)
    return weights


def _in_solids(steps: Array, cells: Cells) -> Array:
    """Fit in each cell's own coordinates, in which a thin cell's neighbours span as much as any other's."""
    offsets = (cells.points - cells.points[:, :1]).swapaxes(0, 1)
    x, y, z = mix(cells.reference.gradients.mean(axis=0).T, offsets)
    inverse = np.array([np.cross(a, b, axis=0) for a, b in ((y, z), (z, x), (x, y))]) / determinant([x, y, z])
    own = mix(inverse[:, :, None], steps)
    normal = (own[:, None] * own).sum(axis=2)
    is_weak = ~(determinant([*normal]) > _IN_LINE * (np.trace(normal) / 3) ** 3)
    normal[..., is_weak] = np.eye(3)[..., None]
    fit = np.stack([solved(normal, each) for each in own.swapaxes(0, 1)], axis=1)
    fit[..., is_weak] = np.linalg.pinv(own[..., is_weak].T, rcond=_IN_PLANE).transpose(1, 2, 0)
    return mix(inverse.swapaxes(0, 1)[:, :, None], fit)


def _on_lines_and_planes(steps: Array, area: Array) -> Array:
    squares = (steps**2).sum(axis=1)
    trace = np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    along_line = steps / trace  # the fit when all neighbours lie on one line
    if len(steps) == 1:
        return along_line
    xx, yy = squares
    xy = (steps[0] * steps[1]).sum(axis=0)
    spanned = xx * yy - xy**2
    firm = np.maximum(spanned, (_IN_LINE * area) ** 2)
    share = np.maximum(spanned, 0) / firm
    fit = np.array([yy * steps[0] - xy * steps[1], xx * steps[1] - xy * steps[0]])
    return share * fit / firm + (1 - share**2) * along_line


def _snapped(weights: Array) -> Array:
    """Remove the rounding of the coordinates from simple fractions, so that congruent cells get the same bits."""
    simple = np.rint(weights * 720) / 720 + 0.0
    return np.where(np.abs(weights - simple) < 1e-11, simple, weights)
