"""A Firedrake mesh as plain arrays: this rank's cells, tile by tile, and a deep halo of other ranks' cells."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..aliases import Array, Expr, Function, Mesh, Space
from ..arrays import components, mix
from ..parallel import anywhere, refuse
from . import internals
from .elements import discontinuous_space, factors_of
from .halo import Halo, first_index, nearby_cells
from .reference import SHAPES, Reference, reference
from .surface.orientation import BRANCHED, senses
from .surface.shape import cell_frames, in_planes
from .tiling import ONE_TILE, Tiles, tile_order

_HALO_DEPTH = 3  # the neighbourhood limiter's reach, so that a stage needs one exchange
_SKEW = np.array([0.6180339887, 0.7861513778, 0.3819660113**1.5])  # a direction that no usual mesh has edges across
_EXTRUDED = {"interval": "quadrilateral", "triangle": "prism", "quadrilateral": "hexahedron"}
_UPRIGHT = 1e-11  # as a fraction of a cell's size
_NARROW = "The periodic mesh is under three cells wide, so a cell meets a neighbour twice. Use at least three cells."


def shape_of(mesh: Mesh) -> str:
    """Return the name of a mesh's cells, whether or not it is extruded."""
    if not mesh.extruded:
        return str(mesh.ufl_cell().cellname)
    return _EXTRUDED.get(mesh.ufl_cell().sub_cells[0].cellname, "four-dimensional")


def check_mesh(mesh: Mesh) -> None:
    if (name := shape_of(mesh)) not in SHAPES:
        raise ValueError(
            f"The mesh has {name} cells, but conservation laws run on intervals, triangles, quadrilaterals, "
            "tetrahedra, hexahedra and prisms. Use one of those, or write the equation as a WeakForm."
        )
    if mesh.geometric_dimension != mesh.topological_dimension and not is_surface(mesh):
        raise ValueError(
            f"The mesh is {mesh.topological_dimension}D in {mesh.geometric_dimension}D space, but conservation laws "
            "need a flat mesh or a surface in 3D. Straighten it, or write the equation as a WeakForm."
        )
    if (has_curved_sides(mesh) and not is_surface(mesh)) or internals.is_macro(mesh.coordinates.function_space()):
        raise ValueError(
            "The mesh has curved cells, but conservation laws need straight sides. "
            "Make it with first-order cells, or load it with sspfire.read_mesh."
        )


def is_surface(mesh: Mesh) -> bool:
    return (mesh.topological_dimension, mesh.geometric_dimension) == (2, 3)


def has_curved_sides(mesh: Mesh) -> bool:
    return bool(mesh.coordinates.ufl_element().embedded_subdegree > 1)


def corner_space(mesh: Mesh, shape: tuple[int, ...] = ()) -> Space:
    """Return the DG1 space whose degrees of freedom lie at the corners."""
    return discontinuous_space(mesh, 1, shape, "equispaced")


def has_corner_nodes(function: Function) -> bool:
    if not isinstance(function, fd.Function):
        return False
    return all(
        each.degree() == 1
        and each.family() in ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")
        and (each.variant() == "equispaced" or (each.variant() is None and each in fd.H1))
        for each in factors_of(function.function_space())
    )


def at_corners(mesh: Mesh, expression: Expr) -> Array:
    """Return an expression's values as [owned cell, corner, ...], in Firedrake's order. Each cell gives its own."""
    if not (has_corner_nodes(expression) and expression.function_space().mesh() is mesh):
        expression = fd.Function(corner_space(mesh, expression.ufl_shape)).interpolate(expression)
    return internals.data_with_halos(expression)[internals.cell_nodes(expression.function_space())]


def vertex_numbers(mesh: Mesh) -> tuple[Array, int]:
    """Return the global vertex numbers, [owned cell, corner] in Firedrake's order, and the count of owned vertices."""
    numbers = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    owned = len(internals.data(numbers))
    internals.set_data(numbers, first_index(mesh.comm, owned) + np.arange(owned))
    return np.rint(at_corners(mesh, numbers)).astype(int), owned


def heights(points: Array) -> Array:
    """Return points[axis, ...] measured along a skew direction, to break ties by geometry."""
    return mix(_SKEW[None, : len(points)], points)[0]


class Cells:
    """This rank's cells and its halo. Arrays have the cell as their last axis, with the owned cells first.

    A cell has `corners` corners and `faces_per_cell` faces, as its `reference` lists them. The corners are numbered
    from the lower left, anticlockwise or right-handed, so congruent cells look alike whatever Firedrake's numbering. On
    a surface that is seen from outside, and `flat` holds the corners in each cell's own plane.
    """

    has_weight = False  # whether the user has given a weight
    mass_matrix: Array | None = None  # DG1's, over the volume, if there is a weight

    def __init__(self, mesh: Mesh, tiles: Tiles = ONE_TILE, places: Array | None = None) -> None:
        """Order and connect the cells.

        Tiles are cut by their centres, or by places[axis, Firedrake's cell] if given.
        """
        self.mesh = mesh
        self.comm = mesh.comm
        self.shape = shape_of(mesh)
        self.reference = reference(self.shape)
        self.corners, self.dimension = self.reference.corners.shape
        self.faces_per_cell = self.reference.face_corners.shape[1]
        self.is_surface = is_surface(mesh)
        self.is_curved = self.is_surface and (
            not self.reference.is_simplex or has_curved_sides(mesh)
        )  # whether a cell differs from its `flat`
        self.owned = len(internals.columns_and_layers(mesh)[0])
        self.tile_size = tiles.size
        points = at_corners(mesh, mesh.coordinates).reshape(self.owned, self.corners, mesh.geometric_dimension).T
        refuse(self.comm, None if np.isfinite(points).all() else "The mesh has coordinates that are NaN or infinite.")
        places = points.mean(axis=1) if places is None else places
        self._order = tile_order(places, tiles)  # Firedrake's cell numbers
        vertices, owned_vertices = vertex_numbers(mesh)
        in_order = points.take(self._order, axis=-1)
        is_solid = self.dimension == 3
        self.corner_numbers = self._right_handed(in_order) if is_solid else self._anticlockwise(in_order, vertices)
        vertices = self.from_corners(vertices)
        refuse(self.comm, _NARROW if _repeats(vertices) else None)
        wanted = nearby_cells(self.comm, vertices, owned_vertices, _HALO_DEPTH)
        self.halo = Halo(self.comm, self.owned, wanted)
        self.count = self.owned + len(wanted)
        self.numbers = np.concatenate([first_index(self.comm, self.owned) + np.arange(self.owned), wanted])
        self.points = self.halo.extend(np.array([self.from_corners(axis.T) for axis in points]))  # [axis, corner, cell]
        self.vertices = self.halo.extend(vertices)  # [corner, cell], numbered from 0 on this rank
        self.vertex_numbers = np.arange(owned_vertices)  # the global number of each
        if self.comm.size > 1:
            self.vertex_numbers, local = np.unique(self.vertices, return_inverse=True)
            self.vertices = local.reshape(self.corners, self.count)
        self.flat = in_planes(self.points, self.frames) if self.is_surface else self.points
        self._measure()
        self._connect()

    def from_cells(self, values: Array) -> Array:
        """Return values[Firedrake's cell] as [owned cell]."""
        return values[self._order]

    def to_cells(self, values: Array) -> Array:
        """Return values[..., owned cell] as [..., Firedrake's cell]."""
        return values[..., np.argsort(self._order)]

    def from_corners(self, values: Array) -> Array:
        """Return values in Firedrake's [cell, corner] as [corner, owned cell]."""
        return np.ravel(values)[self._order * self.corners + self.corner_numbers]

    def from_faces(self, values: Array) -> Array:
        """Return values in Firedrake's [cell, face] as [face, owned cell]."""
        corner_sets = np.bitwise_or.reduce(1 << self.corner_numbers[self.reference.face_corners])
        return np.ravel(values)[self._order * self.faces_per_cell + self.reference.firedrake_face[corner_sets]]

    def corner_values(self, expression: Expr) -> Array:
        return self.from_corners(at_corners(self.mesh, expression))

    def nodal_values(self, function: Function) -> Array:
        """Return a scalar's `corner_values`, or in DG0 one row with its very values, which may be infinite."""
        element = function.ufl_element()
        if element.embedded_superdegree or element.family() == "Real":
            return self.corner_values(function)
        return internals.data(function)[self.from_cells(internals.cell_nodes(function.function_space())[:, 0])][None]

    def weigh(self, moments: Array) -> None:
        """Count mass with a weight h, from the integrals of h at [cell], or of h phi_v phi_w at [v, w, cell]."""
        moments = self.halo.extend(moments)
        self.volume = moments if moments.ndim == 1 else moments.sum(axis=1).sum(axis=0)
        if moments.ndim > 1:
            self.mass_shares = moments.sum(axis=1) / self.volume
            self.mass_matrix = moments / self.volume

    def place(self, cell: int, face: int | None = None) -> str:
        corners = slice(None) if face is None else self.reference.face_corners[:, face]
        return "(" + ", ".join(f"{x:.6g}" for x in self.points[:, corners, cell].mean(axis=1)) + ")"

    @property
    def face_normals(self) -> Array:
        """The outward normals [axis, face, cell], each as long as its face is large. On a surface they are `flat`."""
        return outward_normals(self.reference, self.flat)

    @property
    def matching_corners(self) -> Array:
        """The neighbour's number for each [corner of the face, face, cell], or on the boundary the cell's own."""
        listed = self.reference.face_corners.astype(np.int8)
        matching = np.take_along_axis(listed[:, self.opposite], self.matching_places, axis=0)
        matching = np.where(self.reference.face_shares[..., None] > 0, matching, np.roll(matching, 1, axis=0))
        return np.where(self.neighbour < 0, listed[..., None], matching).astype(int)

    @cached_property
    def matching_places(self) -> Array:
        """Where the neighbour lists each [corner of the face, face, cell] among its own corners of that face.

        A face's quadrature points match as its corners do. On the boundary the result means nothing.
        """
        listed = self.reference.face_corners
        sizes = np.count_nonzero(self.reference.face_shares, axis=0)[:, None]
        first = np.broadcast_to(sizes - 1, self.neighbour.shape)  # where they have our first corner
        if self.dimension == 3:
            first = (self.vertices[listed[:, self.opposite], self.neighbour] == self.vertices[listed[0]]).argmax(axis=0)
        # The neighbour's corners run round the face the other way, and a repeated one comes last on both sides.
        return np.array([np.where(e < sizes, (first - e) % sizes, e) for e in range(len(listed))], dtype=np.int8)

    @cached_property
    def is_upright(self) -> bool:
        """Whether the cells are extruded solids whose sides are vertical."""
        if not (self.mesh.extruded and self.dimension == 3):
            return False
        lower, upper = np.split(self.points[:2], 2, axis=1)
        slant = np.abs(upper - lower).max(axis=(0, 1))
        return not anywhere(self.comm, not (slant <= _UPRIGHT * np.ptp(lower, axis=1).max(axis=0)).all())

    @cached_property
    def is_layered(self) -> bool:
        """Whether the cells are upright and have level ends, so that their slopes up and across can be found apart."""
        if not self.is_upright:
            return False
        tilt = np.maximum(*(np.ptp(end, axis=0) for end in np.split(self.points[2], 2)))
        return not anywhere(self.comm, not (tilt <= _UPRIGHT * np.ptp(self.points[2], axis=0)).all())

    @cached_property
    def frames(self) -> Array:
        return cell_frames(self.points)

    @cached_property
    def around(self) -> Array:
        """The cells round each vertex, as [k, vertex], with the last repeated to fill the table."""
        flat = self.vertices.ravel()
        counts = np.bincount(flat)
        cells = np.argsort(flat, kind="stable") % max(self.count, 1)
        return cells[np.cumsum(counts) - counts + np.minimum(np.arange(counts.max(initial=1))[:, None], counts - 1)]

    @cached_property
    def on_boundary(self) -> Array:
        """Whether each [corner, owned cell] lies on the domain's boundary."""
        marked = np.zeros(len(self.vertex_numbers), dtype=bool)
        marked[self.vertices[self.reference.face_corners][:, self.neighbour < 0]] = True
        return marked[self.vertices[:, : self.owned]]

    def _right_handed(self, points: Array) -> Array:
        """Return Firedrake's numbers of each solid's corners: the lowest first, and then each as low as it can be."""
        symmetries, half = self.reference.symmetries, self.corners // 2
        if self.mesh.extruded:  # The lower end stays first.
            symmetries = symmetries[(symmetries[:, :half] < half).all(axis=1)]
        ways = self.reference.firedrake_corner[symmetries]
        height = heights(points - points.min(axis=1, keepdims=True))
        handedness = _jacobians(self.reference.gradients, points[:, ways[0]]).sum(axis=0)
        mirrors = _jacobians(self.reference.gradients, self.reference.corners[symmetries].T)[0]
        is_possible = (mirrors[:, None] > 0) == (handedness > 0)
        for candidates in ways.T[:3]:  # Three corners settle the rest.
            found = np.where(is_possible, height[candidates], np.inf)
            is_possible = found == found.min(axis=0)
        return ways[is_possible.argmax(axis=0)].T

    def _anticlockwise(self, points: Array, vertices: Array) -> Array:
        """Return Firedrake's numbers of each cell's corners, from the lowest on."""
        cycle = self.reference.firedrake_corner
        points = points[:, cycle]
        first = heights(points - points.min(axis=1, keepdims=True)).argmin(axis=0)
        sense = np.ones(self.owned, dtype=int)
        if self.is_surface:
            sense = senses(self.comm, points, vertices[self._order].T[cycle])
        elif self.dimension == 2:
            sense[_cross(points[:, 2] - points[:, 0], points[:, -1] - points[:, 1]) < 0] = -1
        return cycle[(first + sense * np.arange(self.corners)[:, None]) % self.corners]

    def _measure(self) -> None:
        """Find the volumes, and the `shares` [corner, cell] of the corners in a linear function's mean."""
        basis = self.reference.basis
        if self.dimension == 3:
            self.jacobian = _jacobians(self.reference.corner_gradients, self.flat)
            samples, to_shares = _jacobians(self.reference.gradients, self.flat), basis.T
        else:  # The Jacobian is then affine, so its values at the corners give its integrals.
            edges = np.roll(self.flat, -1, axis=1) - self.flat
            self.jacobian = np.abs(edges[0]) if self.dimension == 1 else _cross(np.roll(edges, 1, axis=1), edges)
            samples, to_shares = self.jacobian, basis.T @ basis
        size = samples.mean(axis=0)
        # A solid's Jacobian is not multilinear, so its values at the corners do not give those at the Gauss points.
        self.densities = samples / size.clip(1e-300) if self.dimension == 3 else None
        bad = np.flatnonzero((self.jacobian.min(axis=0) < -1e-12 * size) | (size <= 0))
        cure = "is flat, tangled or not convex. Remesh, or smooth the mesh there."
        refuse(self.comm, f"The cell at {self.place(bad[0])} {cure}" if len(bad) else None)
        self.area = size * (self.reference.weight * self.corners)
        self.shares = (1 + mix(to_shares, samples / size - 1)) / self.corners
        self.volume, self.mass_shares = self.area, self.shares  # the same pair for mass, which a weight changes

    def _connect(self) -> None:
        """Find the `neighbour` at each [face, cell], or -1 at a boundary, and the neighbour's number for that face."""
        on_faces = self.vertices[self.reference.face_corners]
        on_faces[self.reference.face_shares == 0] = len(self.vertex_numbers)
        keys = _set_keys(on_faces, len(self.vertex_numbers)).ravel()
        order = np.argsort(keys)
        same = np.diff(keys[order]) == 0
        if self.is_surface:
            face, cell = np.divmod(order[2:][same[1:] & same[:-1]], max(self.count, 1))
            refuse(self.comm, BRANCHED.format(self.place(cell[0], face[0])) if len(cell) else None)
        twin = np.full(len(keys), -1)
        twin[order[:-1][same]], twin[order[1:][same]] = order[1:][same], order[:-1][same]
        self.opposite, self.neighbour = np.divmod(twin.reshape(self.faces_per_cell, self.count), max(self.count, 1))
        self.neighbour[self.opposite < 0] = -1
        rolled = (np.roll(self.neighbour, shift, axis=0) for shift in range(1, self.faces_per_cell // 2 + 1))
        twice = any(((self.neighbour == other) & (other >= 0)).any() for other in rolled)
        refuse(self.comm, _NARROW if twice or (same[1:] & same[:-1]).any() else None)


def outward_normals(cell: Reference, points: Array) -> Array:
    """Return the normals [axis, face, cell] of cells with the corners points[axis, corner, cell].

    Each is as long as its face is large. A face that is not flat gets the integral of its normal.
    """
    on_faces = points[:, cell.face_corners].swapaxes(0, 1)
    if len(on_faces) == 1:
        return np.sign(points - points[:, ::-1])
    if len(on_faces) == 2:
        x, y = on_faces[1] - on_faces[0]
        return np.array([y, -x])
    return np.cross(on_faces[2] - on_faces[0], on_faces[-1] - on_faces[1], axis=0) / 2


def _jacobians(gradients: Array, points: Array) -> Array:
    """Return the determinants [point, cell] of solids, from gradients[point, corner, axis] of the basis."""
    offsets = (points - points[:, :1]).swapaxes(0, 1)
    x, y, z = (mix(gradients[..., axis], offsets) for axis in range(3))
    return (x * np.cross(y, z, axis=1)).sum(axis=1)


def _set_keys(vertices: Array, count: int) -> Array:
    """Return a number for each set of vertices[k, ...], which are below `count`. Equal sets get equal numbers."""
    if len(vertices) <= 2:
        return np.minimum(vertices[0], vertices[-1]) * count + np.maximum(vertices[0], vertices[-1])
    first, second, third, *_ = np.sort(vertices, axis=0)  # Three vertices tell a face from any other.
    return np.unique(first * count + second, return_inverse=True)[1].reshape(first.shape) * count + third


def _repeats(rows: Array) -> bool:
    return any((rows[k] == rows[k + 1 :]).any() for k in range(len(rows)))


def _cross(a: Array, b: Array) -> Array:
    return a[0] * b[1] - a[1] * b[0]


def pieces(cells: Cells) -> tuple[int, Array]:
    """Return the number of connected pieces, and the piece of each of this rank's vertices."""
    count, label = components(len(cells.vertex_numbers), cells.vertices[:-1].ravel(), cells.vertices[1:].ravel())
    return _joined(cells, count, label, cells.vertices[0])


def basins(cells: Cells) -> tuple[int, Array]:
    """Return the number of pieces that faces connect, and the piece of each cell."""
    face, cell = np.nonzero(cells.neighbour >= 0)
    return _joined(cells, *components(cells.count, cell, cells.neighbour[face, cell]), np.arange(cells.count))


def _joined(cells: Cells, count: int, label: Array, of_cell: Array) -> tuple[int, Array]:
    """Join the ranks' labels of connected pieces. `of_cell` gives each cell one of the labelled things."""
    if cells.comm.size == 1:
        return count, label
    counts = cells.comm.allgather(count)
    label = label + sum(counts[: cells.comm.rank])
    mine = label[of_cell]
    links = np.unique([mine, cells.halo.extend(mine[: cells.owned])], axis=1)
    count, joined = components(sum(counts), *np.hstack(cells.comm.allgather(links)))
    return count, joined[label]
