"""Unstructured meshes."""

from functools import partial

import numpy as np

from ...aliases import Array
from ...mesh.geography import LONLAT, Crs, from_sphere, on_unit_sphere
from ..variables.coordinates import Coordinates, coordinates
from ..variables.files import Files
from ..variables.region import Region
from ..variables.variable import Variable
from .grid import COAST, SEA, UNKNOWN, Grid, GridVariable, Projector

_MOST_SIDES = 8
_USUAL_TABLES = "nv", "element", "ele", "faces", "tris", "triangles"


class UnstructuredGrid(Grid):
    """A mesh of faces that list their nodes, as UGRID has it."""

    def __init__(self, files: Files, table: Variable, nodes: Coordinates, region: Region) -> None:
        self._files = files
        self.crs = nodes.crs
        nodes.adopt(files)
        self._node_axis = nodes.x.axes[0]
        stated = _topology(files).get("face_dimension")
        is_transposed = table.array.sizes[table.axes[0]] <= _MOST_SIDES < table.array.sizes[table.axes[1]]
        self._face_axis = stated if stated in table.axes else table.axes[is_transposed or table.axes[0] == "three"]
        whole = np.array(nodes.values())
        faces = _numbered(files, table, table.array.transpose(self._face_axis, ...).values, whole.shape[1])
        inside = region.holds(self.crs, *_centres_of(whole, faces, self.crs))
        is_used = np.zeros(whole.shape[1] + 1, dtype=bool)
        is_used[faces[inside]] = True
        is_used[-1] = False
        self._faces = np.flatnonzero(is_used[faces].any(axis=1))  # with a ring, to tell a cut from the coast
        self._inside = inside[self._faces]
        faces = faces[self._faces]
        self._nodes = np.unique(faces[faces >= 0])
        self._corners = np.where(faces < 0, -1, np.searchsorted(self._nodes, faces))
        self._places = whole[:, self._nodes]
        self._count = whole.shape[1]
        sides = (faces >= 0).sum(axis=1)
        self.size = int(np.where(sides == 3, 1, sides).sum())
        self.kind = "a mesh of triangles" if sides.max() == 3 else "a mesh of polygons"

    def points(self, at_nodes: bool) -> Array:
        return self._places if at_nodes else _centres_of(self._places, self._corners, self.crs)

    def is_inside(self) -> Array:
        return self._inside

    def polygons(self, project: Projector) -> tuple[Array, Array]:
        return project(self._places), self._corners

    def place(self, variable: Variable) -> GridVariable | None:
        at_nodes = self._node_axis in variable.axes
        if not at_nodes and self._face_axis not in variable.axes:
            return None
        chosen = {self._node_axis: self._nodes} if at_nodes else {self._face_axis: self._faces}
        return GridVariable(at_nodes, *self._with_layers(variable, chosen))

    def moved(self, values: Array, from_nodes: bool, to_nodes: bool) -> Array:
        if from_nodes == to_nodes:
            return values
        face, corner = np.nonzero(self._corners >= 0)
        source, target = (self._corners[face, corner], face)[:: 1 if from_nodes else -1]
        with np.errstate(invalid="ignore"):
            return np.array(
                [
                    np.bincount(target, np.nan_to_num(row)) / np.bincount(target, np.isfinite(row))
                    for row in values[:, source]
                ]
            )

    def outer_tags(self, edges: Array) -> Array:
        ends = self._nodes[edges]
        for marks in self._files.values():
            meanings = marks.attribute("flag_meanings").split()
            table = self._files.get(_topology(self._files).get("edge_node_connectivity", ""))
            if "boundary" in meanings and table and marks.axes[0] in table.axes:  # D-Flow FM
                listed = _numbered(self._files, table, table.array.transpose(marks.axes[0], ...).values, self._count)
                is_open = marks.array.values == marks.array.attrs["flag_values"][meanings.index("boundary")]
                keys = (np.sort(each, axis=1) @ [self._count, 1] for each in (ends, listed[is_open]))
                return np.where(np.isin(*keys), SEA, COAST)
        if (sea_nodes := self._files.layout.sea_nodes) is not None:
            return np.where(np.isin(ends, sea_nodes).all(axis=1), SEA, COAST)
        return np.full(len(edges), UNKNOWN)


def _topology(files: Files) -> dict[str, str]:
    found = (each.array.attrs for each in files.values() if "face_node_connectivity" in each.array.attrs)
    return {key: str(value) for key, value in next(found, {}).items()}


def _is_declared_table(files: Files, table: Variable) -> bool:
    is_named = table.name == _topology(files).get("face_node_connectivity")
    return is_named or "face_node_connectivity" in (table.attribute("cf_role"), table.standard_name)


def _numbered(files: Files, table: Variable, values: Array, nodes: int) -> Array:
    """Return a table of nodes numbered from 0, with -1 for padding."""
    values = np.nan_to_num(values, nan=-1).clip(-1, 2**31).astype(int)
    values[values > nodes] = -1
    has_first, has_last = (values[:, :3] == 0).any(), values.max() == nodes  # a further column may be padded with 0
    stated = table.attribute("start_index") or ("0" if _topology(files) or _is_declared_table(files, table) else None)
    first = int(float(stated)) if stated else int(has_last or not has_first)
    if not stated or (has_first if first else has_last) and has_first != has_last:
        first = int(has_last or not has_first)
        files.notes.assume(f"{table.name} numbers the nodes from {first}, by its values")
    if values.max() - first >= nodes:
        raise ValueError(f"{table.name} lists a node that the file does not have. Check its start_index.")
    return np.maximum(values - first, -1)


def _centres_of(nodes: Array, faces: Array, crs: Crs | None) -> Array:
    points = on_unit_sphere(*nodes) if crs is LONLAT else nodes
    means = (points[:, faces] * (faces >= 0)).sum(axis=2) / (faces >= 0).sum(axis=1)
    return from_sphere(means) if crs is LONLAT else means


def unstructured_grid_in(files: Files, region: Region) -> UnstructuredGrid | None:
    """Return the files' unstructured mesh, if they have one."""
    topology = _topology(files)
    declared = [
        *files.named(topology.get("face_node_connectivity", "")),
        *filter(partial(_is_declared_table, files), files.values()),
    ]
    tables = [each for each in (*declared, *files.named(*_USUAL_TABLES)) if len(each.axes) == 2]
    if not (
        table := next((each for each in tables if min(each.sizes.values()) <= _MOST_SIDES or each in declared), None)
    ):
        return None
    if table not in declared and not table.attribute("start_index"):
        files.notes.assume(f"{table.name} lists the nodes of each cell, by its name")
    listed = topology.get("node_coordinates", "").split()
    by_name = [each for each in files.values() if "node" in each.name.lower()]
    for each in (*files.named(*listed, "lon", "longitude", "x"), *by_name):
        if len(each.axes) == 1 and each.axes[0] not in table.axes and (nodes := coordinates(files, each, listed)):
            return UnstructuredGrid(files, table, nodes, region)
    raise ValueError(
        f"The nodes that {table.name} lists have no coordinates. Name them in the mesh's node_coordinates."
    )
