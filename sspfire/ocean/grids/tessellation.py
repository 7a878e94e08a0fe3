"""The wet faces of a grid as triangles or quadrilaterals, with their boundary, and halved as often as is wanted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse

from ...aliases import Array, Sparse


def sides_of(faces: Array) -> tuple[Array, Array]:
    """Return the face of each side, and its [side, end]. Faces are padded with -1."""
    face, corner = np.nonzero(faces >= 0)
    following = (corner + 1) % (faces >= 0).sum(axis=1)[face]
    return face, np.column_stack([faces[face, corner], faces[face, following]])


def twins_of(sides: Array) -> Array:
    """Return the other side that has the same ends, or -1."""
    keys = np.sort(sides, axis=1) @ [sides.max() + 1, 1]
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    twins = np.full(len(sides), -1)
    twins[order[same]], twins[order[same + 1]] = order[same + 1], order[same]
    return twins


def means(rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    """Return the matrix that gives each row the mean of its columns."""
    return scipy.sparse.csr_matrix((1 / np.bincount(rows)[rows], (rows, columns)), shape=shape)


@dataclass(frozen=True)
class Tessellation:
    """Cells in the mesh's coordinates, and what carries a grid's values to them."""

    points: Array  # [point, axis]
    cells: Array  # [cell, corner]
    parents: Array  # each cell's face
    edges: Array  # [edge, end], on the boundary
    tags: Array
    from_nodes: Sparse  # [point, node]
    from_faces: Sparse | None = None  # [point, face], once it is refined

    @classmethod
    def of(cls, nodes: Array, faces: Array, wet: Array, edges: Array, tags: Array) -> Self:
        """Make cells of the wet faces. Unless all are convex quadrilaterals, each is cut into triangles."""
        faces = faces[wet]
        used = np.unique(faces[faces >= 0])
        from_nodes = means(np.arange(len(used)), used, (len(used), nodes.shape[1]))
        faces = np.where(faces < 0, -1, np.searchsorted(used, faces))
        counts = (faces >= 0).sum(axis=1)
        cells, parents = faces[:, : counts.max()], wet
        if counts.max() > 3 and not ((counts == 4).all() and _are_convex(nodes[:, used][:, cells])):
            face, sides = sides_of(faces[counts > 3])
            middles = means(face, used[sides[:, 0]], (face.max() + 1, nodes.shape[1]))
            cells = np.vstack([faces[counts == 3, :3], np.column_stack([sides, len(used) + face])])
            parents = np.concatenate([wet[counts == 3], wet[counts > 3][face]])
            from_nodes = scipy.sparse.vstack([from_nodes, middles], format="csr")
        return cls(from_nodes @ np.nan_to_num(nodes.T), cells, parents, np.searchsorted(used, edges), tags, from_nodes)

    def refined(self, faces: int) -> Self:
        """Split each cell in four. Values at the centres of a lattice's `faces` are then bilinear between those."""
        count, corners = len(self.points), self.cells.shape[1]
        cell, sides = sides_of(self.cells)
        keys, first, side = np.unique(np.sort(sides, axis=1) @ [count, 1], return_index=True, return_inverse=True)
        middles = count + side.reshape(self.cells.shape)
        rows = [np.arange(count), np.repeat(count + np.arange(len(keys)), 2)]
        columns = [np.arange(count), sides[first].ravel()]
        touching = [self.cells, middles]
        before = np.roll(middles, 1, axis=1)
        if corners == 4:
            touching.append(centres := count + len(keys) + cell.reshape(self.cells.shape))
            rows, columns = [*rows, centres.ravel()], [*columns, self.cells.ravel()]
            children = np.stack([self.cells, middles, centres, before], axis=-1)
        else:
            children = np.concatenate([np.stack([self.cells, middles, before], axis=-1), middles[:, None]], axis=1)
        total = int(children.max()) + 1
        linear = means(np.concatenate(rows), np.concatenate(columns), (total, count))
        if self.from_faces is None:
            from_faces = means(np.ravel(touching), np.tile(self.parents[cell], len(touching)), (total, faces))
        else:
            from_faces = linear @ self.from_faces
        halfway = count + np.searchsorted(keys, np.sort(self.edges, axis=1) @ [count, 1])
        return replace(
            self,
            points=linear @ self.points,
            cells=children.reshape(-1, corners),
            parents=np.repeat(self.parents, 4),
            edges=np.column_stack([self.edges.T.ravel(), np.tile(halfway, 2)]),
            tags=np.tile(self.tags, 2),
            from_nodes=linear @ self.from_nodes,
            from_faces=from_faces,
        )


def _are_convex(corners: Array) -> bool:
    x, y = np.roll(corners, -1, axis=2) - corners
    turns = x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1)
    return bool((np.abs(np.sign(turns).sum(axis=1)) == 4).all())
