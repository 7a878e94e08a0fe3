"""A Gmsh file as a Firedrake mesh: keep what Firedrake can use, and say what was changed or what is wrong."""

import itertools
import os
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import firedrake as fd
import meshio
import numpy as np

from ...aliases import Array, Comm, Mesh
from ...parallel import ONE_RANK, together
from .. import internals
from ..cells import at_corners, is_surface, vertex_numbers
from ..geography import checked_projection
from ..reference import reference
from ..surface.orientation import senses
from ..surface.shape import area_vectors, find_sphere
from ..tags import keep_names
from .file import Elements, GmshFile, parse
from .joins import joined_nodes

_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}
_FACET_CORNERS = {"line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 4}
_CURVES_ONLY = (
    "it has no cells, only curves or points. Once any physical group is defined, Gmsh saves nothing outside one: "
    'add Physical Surface("domain") = {...}; and mesh it with `gmsh -2`.'
)


@dataclass
class _Summary:
    """What the first rank has found in a file, beside the mesh."""

    dimension: int
    boundary_tags: dict[str, int]
    cell_groups: dict[int, list[int]]  # a tag that stands in for several, and those
    notes: list[str]


def read_mesh(path: str | os.PathLike[str], *, comm: Comm = None, name: str | None = None, crs: Any = None) -> Mesh:
    """Read a Gmsh file of format 2.2 or 4.1. The mesh's `boundary_tags` maps physical names to tags.

    Args:
        path: the file.
        comm: the ranks that share the mesh. The default is all.
        name: the mesh's name in Firedrake.
        crs: the projection that it is in, as pyproj takes it, for maps, NetCDF and read_flow.
    """
    comm = fd.COMM_WORLD if comm is None else comm
    projection = None if crs is None else checked_projection(crs)
    summary = None
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, "clean.msh")
        with together(comm):
            if comm.rank == 0:
                try:
                    summary = _write_clean(parse(Path(path), Path(folder)), clean)
                except ValueError as error:
                    raise ValueError(f"The mesh {os.fspath(path)} cannot be read: {error}") from None
        clean, summary = comm.bcast((clean, summary))  # PETSc reads it on the first rank alone
        mesh = fd.Mesh(str(clean), dim=summary.dimension, comm=comm, **({"name": name} if name else {}))
    internals.regroup_cells(mesh, summary.cell_groups)
    keep_names(mesh, summary.boundary_tags)
    mesh.crs = projection
    if is_surface(mesh):
        _orient(mesh)
    for note in summary.notes if comm.rank == 0 else ():
        warnings.warn(f"The mesh {os.fspath(path)} {note}.", stacklevel=2)
    return mesh


def _orient(mesh: Mesh) -> None:
    """Orient a surface's cells, so that Firedrake's CellNormal points outward."""
    cycle = reference(mesh.ufl_cell().cellname).firedrake_corner
    points, vertices = at_corners(mesh, mesh.coordinates)[:, cycle].T, vertex_numbers(mesh)[0][:, cycle].T
    internals.suggest_orientations(mesh, senses(mesh.comm, points, vertices) < 0)


def _write_clean(file: GmshFile, path: Path) -> _Summary:
    notes: list[str] = []
    if not (top := max((block.dimension for block in file.elements), default=0)):
        raise ValueError(_CURVES_ONLY)
    cells = _cells([block for block in file.elements if block.dimension == top], file.points, notes)
    if not np.isfinite(file.points[cells.nodes]).all():
        raise ValueError("it has coordinates that are NaN or infinite. Mesh it again.")
    facets = [_straight(block) for block in file.elements if block.dimension == top - 1]
    width = _FACET_CORNERS[cells.kind]
    facets = [block for block in facets if block.nodes.shape[1] == width]
    tagged = np.vstack([np.empty((0, width), dtype=int), *(block.nodes[block.tags > 0] for block in facets)])
    joined = joined_nodes(file.points, _listed_once(cells)[0], tagged, notes)
    cells, cell_groups = _listed_once(replace(cells, nodes=joined[cells.nodes]))
    used = np.unique(cells.nodes)
    points = file.points[used]
    dimension = _dimension(points, top, notes)
    number = np.full(len(file.points), -1)
    number[used] = np.arange(len(used))
    blocks = [*(_on_cells(replace(block, nodes=joined[block.nodes]), cells) for block in facets), cells]
    blocks = [block for block in blocks if len(block.nodes)]
    if dimension > top:  # before Firedrake meets an edge with three cells
        _check_surface(file.points[cells.nodes].T, cells.nodes.T, notes)
    periodic = number[joined[file.periodic]]
    periodic = periodic[(periodic >= 0).all(axis=1)]
    if len(periodic):
        _check_periodic_width(number[cells.nodes], periodic, top)
    tags = [block.tags for block in blocks]
    links = [[top - 1, (1, 2), None, periodic]] if len(periodic) else None
    mesh = meshio.Mesh(points, [(block.kind, number[block.nodes]) for block in blocks], gmsh_periodic=links)
    mesh.cell_data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.gmsh.write(path, mesh, fmt_version="2.2", binary=True)
    names = {name: tag for (rank, name), tag in file.names.items() if rank == top - 1}
    return _Summary(dimension, names, cell_groups, notes)


def _straight(block: Elements) -> Elements:
    kind = block.kind.rstrip("0123456789")
    if kind not in _CORNERS:
        raise ValueError(f"it has {kind} cells, which Firedrake cannot use. Mesh it with one kind of simpler cell.")
    return Elements(kind, block.dimension, block.nodes[:, : _CORNERS[kind]], block.tags)


def _cells(blocks: list[Elements], points: Array, notes: list[str]) -> Elements:
    if any(block.kind not in _CORNERS for block in blocks):
        notes.append("has curved cells of second or higher order, which are taken as straight-sided")
    blocks = [_straight(block) for block in blocks]
    kinds = {block.kind for block in blocks}
    if kinds == {"triangle", "quad"}:
        notes.append("has mixed triangles and quadrilaterals, so each quadrilateral is cut into two triangles")
        blocks = [_halved(block, points) if block.kind == "quad" else block for block in blocks]
    elif len(kinds) > 1:
        raise ValueError(f"it has mixed cells ({', '.join(sorted(kinds))}). Mesh it with one kind of cell.")
    nodes, tags = np.vstack([block.nodes for block in blocks]), np.concatenate([block.tags for block in blocks])
    return Elements(blocks[0].kind, blocks[0].dimension, nodes, tags)


def _listed_once(cells: Elements) -> tuple[Elements, dict[int, list[int]]]:
    """Merge the copies of a cell, which a file lists once for each of its groups.

    PETSc takes one tag, so each set of groups gets a new one.
    """
    _, first, which, counts = np.unique(np.sort(cells.nodes), True, True, True, axis=0)
    groups: dict[int, set[int]] = {}
    for row in np.flatnonzero(counts[which] > 1).tolist():
        groups.setdefault(first[which[row]], set()).add(int(cells.tags[row]))
    tags = cells.tags.copy()
    unused = int(cells.tags.max()) + 1
    stand_ins: dict[frozenset[int], int] = {}
    for row, group in groups.items():
        tags[row] = stand_ins.setdefault(frozenset(group), unused + len(stand_ins))
    first.sort()
    once = replace(cells, nodes=cells.nodes[first], tags=tags[first])
    return once, {tag: sorted(group) for group, tag in stand_ins.items()}


def _halved(quads: Elements, points: Array) -> Elements:
    """Split quadrilaterals into triangles along their shorter diagonals."""
    first, second = (np.linalg.norm(points[quads.nodes[:, k]] - points[quads.nodes[:, k + 2]], axis=1) for k in (0, 1))
    nodes = np.where((second < first)[:, None], np.roll(quads.nodes, 1, axis=1), quads.nodes)
    return Elements("triangle", 2, nodes[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3), np.repeat(quads.tags, 2))


def _on_cells(block: Elements, cells: Elements) -> Elements:
    """Return the facets that have a tag and lie on a cell."""
    near = cells.nodes[np.isin(cells.nodes, block.nodes).sum(axis=1) >= block.nodes.shape[1]]
    known = {part for cell in np.sort(near).tolist() for part in itertools.combinations(cell, block.nodes.shape[1])}
    keep = np.array([tuple(facet) in known for facet in np.sort(block.nodes).tolist()]) & (block.tags > 0)
    return Elements(block.kind, block.dimension, block.nodes[keep], block.tags[keep])


def _dimension(points: Array, top: int, notes: list[str]) -> int:
    """Return the number of coordinates to keep."""
    small = 1e-12 * np.ptp(points, axis=0).max()
    is_flat = np.ptp(points[:, top:], axis=0).max(initial=0) <= small
    if top == 1 and not is_flat:
        raise ValueError(_CURVES_ONLY)
    if not is_flat:
        return 3
    for axis in range(top, 3):
        if abs(points[0, axis]) > small:
            notes.append(f"lies at {'xyz'[axis]} = {points[0, axis]:g}, and that coordinate is dropped")
    return top


def _check_surface(points: Array, vertices: Array, notes: list[str]) -> None:
    upward = senses(ONE_RANK, points, vertices) * area_vectors(points)[2]
    if (upward > 0).all() and not find_sphere(ONE_RANK, points):
        notes.append("is a surface in 3D, so vectors on it have three components. If its z is a depth, save it flat")


def _check_periodic_width(cells: Array, periodic: Array, top: int) -> None:
    """Refuse a periodic mesh that is too few cells wide, since PETSc would silently join the wrong faces."""
    same = np.arange(cells.max() + 1)
    for _ in range(top + 1):  # a corner is repeated once in each direction
        same[periodic[:, 0]] = same[periodic[:, 1]]
    joined = np.sort(same[cells])
    edges = np.sort(np.stack([same[cells], np.roll(same[cells], 1, axis=1)], axis=-1).reshape(-1, 2))
    crowded = top <= 2 and np.unique(edges, axis=0, return_counts=True)[1].max() > 2
    if crowded or (joined[:, 1:] == joined[:, :-1]).any():
        raise ValueError("it is periodic and under three cells wide. Mesh it more finely.")
