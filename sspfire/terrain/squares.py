"""Make cells of some of a grid's squares, and name the faces of their boundary."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..aliases import Array, Shape
from .rasters import Grid

SIDES = "north", "east", "south", "west"
_INNER = "buildings", "gaps"
_STEPS = np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])  # in rows and columns, to each side
_CORNERS = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])  # of a square. Those of each side follow each other.
_BLUR = 3  # squares, over which a ragged rim is smoothed before it is asked which way it faces


class Squares(NamedTuple):
    """What `mesh_from_cells` takes, with the tags' names."""

    cells: Array
    points: Array
    edges: Array
    tags: Array
    names: dict[str, int]


NO_SQUARES = Squares(np.empty((0, 4), int), np.empty((0, 2)), np.empty((0, 2), int), np.empty(0, int), {})


def squares_of(grid: Grid, is_ground: Array, is_built: Array, boundaries: Mapping[str, Shape]) -> Squares:
    """Return the squares of ground that are not built on."""
    is_kept = np.pad(is_ground & ~is_built, 1)
    pieces = scipy.ndimage.label(~np.pad(is_ground, 1))[0]
    is_beyond, is_built = pieces == pieces[0, 0], np.pad(is_built & is_ground, 1)
    places = np.argwhere(is_kept)
    corners = np.ravel_multi_index(np.moveaxis(places[:, None] + _CORNERS, 2, 0), np.add(is_kept.shape, 1))
    used, cells = np.unique(corners, return_inverse=True)
    cells = cells.reshape(corners.shape)
    rows, columns = np.unravel_index(used, np.add(is_kept.shape, 1))
    points = np.column_stack([grid.west + grid.width * (columns - 1), grid.north - grid.width * (rows - 1)])

    beside = places[:, None] + _STEPS
    cell, side = np.nonzero(~is_kept[beside[..., 0], beside[..., 1]])
    inner, outer = tuple(places[cell].T), tuple(beside[cell, side].T)
    edges = np.column_stack([cells[cell, side], cells[cell, (side + 1) % 4]])
    # The rim faces the way in which the blurred outside grows.
    growth = [
        scipy.ndimage.gaussian_filter(1.0 * is_beyond, _BLUR, order, mode="nearest") for order in ((1, 0), (0, 1))
    ]
    facing = _STEPS @ np.array([each[inner] + each[outer] for each in growth]) + 1e-9 * (np.arange(4)[:, None] == side)
    tags = np.where(is_beyond[outer], 1 + facing.argmax(axis=0), len(SIDES) + np.where(is_built[outer], 1, 2))
    names = {name: tag for tag, name in enumerate((*SIDES, *_INNER), 1)}
    for name, shape in boundaries.items():
        is_its = _is_near(shape, points[edges].mean(axis=1), grid.width) & ~is_built[outer]
        if not is_its.any():
            raise ValueError(
                f"The boundary {name!r} lies nowhere near the terrain's rim. Draw a line along the rim, within a cell "
                "of it, or a polygon round that part of it."
            )
        tags[is_its] = names.setdefault(name, len(names) + 1)
    return Squares(cells[:, ::-1], points, edges, tags, {name: tag for name, tag in names.items() if tag in tags})


def _is_near(shape: Shape, middles: Array, width: float) -> Array:
    """Return whether each face's middle lies in a polygon, or beside a line or a point."""
    import shapely

    dimension = shapely.get_dimensions(shape)
    near = shape if dimension == 2 else shape.buffer(width, cap_style="flat" if dimension else "round")
    return np.asarray(shapely.intersects_xy(near, *middles.T))
