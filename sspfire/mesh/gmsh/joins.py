"""Where the parts of a Gmsh mesh touch without sharing nodes, which would make a wall that nobody can see."""

import numpy as np
from scipy.spatial import KDTree

from ...aliases import Array
from ...arrays import components
from .file import Elements

_FACETS = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_SAME_PLACE = 1e-6  # as a fraction of the shortest edge
_CURE = "In Gmsh, join its parts with Coherence or BooleanFragments"


def joined_nodes(points: Array, cells: Elements, tagged: Array, notes: list[str]) -> Array:
    """Return the node that takes each node's place.

    Two faces in one place become one, unless either is among `tagged`.
    """
    free = _free_facets(cells.nodes, cells.kind)
    nodes = np.union1d(free, tagged)
    nodes = nodes[np.isfinite(points[nodes]).all(axis=1)]
    edges = np.linalg.norm(points[cells.nodes] - points[np.roll(cells.nodes, 1, axis=1)], axis=2)
    near = _SAME_PLACE * edges[edges > 0].min(initial=np.inf)
    pairs = KDTree(_off_zero(points)[nodes]).query_pairs(near, output_type="ndarray")
    place = _lowest_linked(len(points), nodes[pairs])

    free = np.take_along_axis(free, place[free].argsort(axis=1), axis=1)
    _, first, kind = np.unique(np.vstack([place[free], np.sort(place[tagged])]), True, True, axis=0)
    twin = first[kind[: len(free)]]
    is_wall = np.isin(kind[: len(free)], kind[len(free) :])
    is_doubled = twin != np.arange(len(free))
    join, walls = is_doubled & ~is_wall, is_doubled & is_wall
    joined = _lowest_linked(len(points), np.column_stack([free[join].ravel(), free[twin[join]].ravel()]))
    if join.any():
        notes.append(f"has doubled nodes, as at {_where(points, free[join])}, which are merged. {_CURE}")
    if walls.any():
        what = f"has doubled nodes on a physical group, as at {_where(points, free[walls])}"
        notes.append(f"{what}, which stay apart as a thin wall. If no wall is meant: {_CURE}")
    if cells.dimension == 2:
        _note_hanging_nodes(points, _free_facets(joined[cells.nodes], cells.kind), near, notes)
    used = np.unique(cells.nodes)
    stand_in = np.arange(len(points))  # for a tagged face that was written with nodes of its own
    stand_in[place[used]] = used
    return joined[np.where(np.isin(np.arange(len(points)), used), np.arange(len(points)), stand_in[place])]


def _free_facets(cells: Array, kind: str) -> Array:
    facets = np.sort(cells[:, _FACETS[kind]].reshape(-1, len(_FACETS[kind][0])))
    facets = facets[np.lexsort(facets.T)]
    differs = np.r_[True, (facets[1:] != facets[:-1]).any(axis=1), True]
    return facets[differs[:-1] & differs[1:]]


def _off_zero(points: Array) -> Array:
    """Shift points away from the origin.

    SciPy's KDTree crashes on coordinates of zero, once a Firedrake kernel has switched subnormal numbers off.
    """
    return points + 2 * np.abs(points[np.isfinite(points)]).max()


def _lowest_linked(count: int, pairs: Array) -> Array:
    group = components(count, *pairs.T)[1]
    return np.unique(group, return_index=True)[1][group]


def _note_hanging_nodes(points: Array, edges: Array, near: float, notes: list[str]) -> None:
    shifted = _off_zero(points)
    ends = shifted[edges]
    nodes = shifted[np.unique(edges)]
    if not len(edges) or not np.isfinite(nodes).all():
        return
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    inside = KDTree(nodes).query_ball_point(ends.mean(axis=1), np.maximum(lengths / 2 - 10 * near, 0))
    edge, node = np.repeat(np.arange(len(edges)), list(map(len, inside))), np.concatenate(inside).astype(int)
    offsets = np.cross(nodes[node] - ends[edge, 0], ends[edge, 1] - ends[edge, 0])
    hanging = edge[np.linalg.norm(offsets, axis=1) < near * lengths[edge]]
    if len(hanging):
        where = _where(points, edges[hanging])
        notes.append(f"has parts whose nodes do not match where they touch, as at {where}: that is a wall. {_CURE}")


def _where(points: Array, facets: Array) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in points[facets[0], : 2 + points[:, 2].any()].mean(axis=0)) + ")"
