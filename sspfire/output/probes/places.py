"""Find a Probes' stations, sections and regions on a mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from ...aliases import Array, Mesh, Sparse
from ...checks import warn_user
from ...mesh.cells import Cells, at_corners
from ...mesh.geography import crs_of
from ...mesh.points import Outside, checked_points, locate
from ...mesh.shapes import overlay
from ...mesh.shapes.vectors import is_shape, read_features
from ...parallel import anywhere, extent, together

_FURTHEST = 5  # times the width of the widest cell: how far a station may lie from the water


def stations(given: Any, mesh: Mesh, speaks: bool) -> tuple[list[str], Array]:
    """Return the stations' names, and their places in the water as [station, axis]."""
    if isinstance(given, Mapping) and not any(map(is_shape, given.values())):
        names = [*map(str, given)]
        points = np.vstack([checked_points(each, mesh.geometric_dimension) for each in given.values()])
    else:
        import shapely

        overlay.require_plane(mesh, "A file of points")
        with together(mesh.comm):
            shapes, names, _ = read_features(given, crs_of(mesh), "points", dimension=0)
        points = shapely.get_coordinates(shapes)
    if len(points) != len(names):
        raise ValueError("Each name in points must have one point. Give the others names of their own.")
    while True:
        try:
            locate(mesh, points)
            return names, points
        except Outside as outside:
            is_lost = (points == outside.point).all(axis=1)
            _move_to_water(repr(names[is_lost.argmax()]), outside, mesh, speaks)
            points[is_lost] = outside.nearest


def _move_to_water(name: str, outside: Outside, mesh: Mesh, speaks: bool) -> None:
    """Say that a station takes the nearest water, or refuse one that is too far from any."""
    widest = extent(mesh.comm, np.ptp(at_corners(mesh, mesh.coordinates), axis=1))[1]
    if not 0 < outside.distance <= _FURTHEST * widest:
        raise ValueError(f"The station {name} lies on land or off the mesh, {outside.remedy}.") from None
    if speaks:
        units = " m" * bool(crs_of(mesh))
        warn_user(
            f"The station {name} lies on land, so it takes the nearest water, {outside.distance:.3g}{units} away."
        )


def sections(given: Any, cells: Cells) -> tuple[list[str], list[str]]:
    """Return the sections' names, and their lines as a Run takes them."""
    overlay.require_plane(cells.mesh, "sections")
    with together(cells.comm):
        shapes, names, _ = read_features(given, crs_of(cells.mesh), "sections", dimension=1)
    lines = [*map(overlay.as_section, shapes)]
    for name, line in zip(names, lines, strict=True):
        if anywhere(cells.comm, len(overlay.crossed_sides(cells, line)[0])):
            continue
        if anywhere(cells.comm, len(overlay.covered(cells, line)[0])):
            raise ValueError(f"The section {name!r} is too short to pass between two cells' centres. Make it longer.")
        raise overlay.off_the_mesh(cells, line, f"The section {name!r}")
    return names, [each.wkb_hex for each in lines]


def regions(given: Any, cells: Cells, speaks: bool) -> tuple[list[str], Sparse, Sparse]:
    """Return the regions' names, and two matrices [region, owned cell]: of the cells inside, and of their coasts.

    A cell is inside if its centre is. A beach may be drawn round the coast alone, so a region also has the deposit of
    any cell whose coast it holds, unless that cell is inside another.
    """
    overlay.require_plane(cells.mesh, "regions")
    with together(cells.comm):
        shapes, names, _ = read_features(given, crs_of(cells.mesh), "regions", dimension=2)
    inside = [np.flatnonzero(overlay.holds_centres(cells, each)) for each in shapes]
    is_free = ~np.isin(np.arange(cells.owned), np.concatenate(inside))
    coasts = [
        np.union1d(own, np.flatnonzero(overlay.holds_coast(cells, each) & is_free))
        for own, each in zip(inside, shapes, strict=True)
    ]
    for name, shape, own in zip(names, shapes, coasts, strict=True):
        if anywhere(cells.comm, len(own)):
            continue
        if not anywhere(cells.comm, len(overlay.covered(cells, shape)[0])):
            raise overlay.off_the_mesh(cells, shape, f"The region {name!r}")
        if speaks:
            warn_user(
                f"The region {name!r} is so small that it holds no cell's centre and no coast of its own, so all its "
                "amounts are zero. Widen it, or refine the mesh."
            )
    return names, _matrix(inside, cells.owned), _matrix(coasts, cells.owned)


def _matrix(rows: list[Array], columns: int) -> Sparse:
    ends = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csr_matrix((np.ones(ends[-1]), np.concatenate(rows), ends), (len(rows), columns))
