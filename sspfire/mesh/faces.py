"""The faces of this rank's cells, each listed once."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..aliases import Array, Index, Space
from ..parallel import anywhere, gather, refuse
from . import internals
from .cells import Cells, corner_space, heights
from .elements import discontinuous_space
from .tags import ENDS

NEGLIGIBLE = 1e-9  # a flux this small, beside the largest, is rounding or a solver's tolerance


class Faces:
    """The faces of this rank's cells.

    A face's normal points out of its `inner` side, and a side is a flat index into an array [face of cell, cell].
    """

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        local = np.arange(cells.faces_per_cell)[:, None]
        neighbour = cells.neighbour
        opposite = cells.opposite
        # The geometry alone picks the inner side, so it is the same on any ranks, and congruent cells pick alike.
        first, last = cells.reference.face_corners[[0, -1]]
        slant = heights(cells.face_normals if cells.dimension == 3 else cells.points[:, last] - cells.points[:, first])
        across = slant[opposite, neighbour]
        is_first = np.where(slant == across, cells.numbers < cells.numbers[neighbour], slant > across)
        leads = (local > opposite) | ((local == opposite) & is_first)
        touches = (np.arange(cells.count) < cells.owned) | ((neighbour >= 0) & (neighbour < cells.owned))
        self.inner = np.flatnonzero(leads & touches)
        self.count = len(self.inner)
        self.outer = np.where(neighbour < 0, -1, opposite * cells.count + neighbour).ravel()[self.inner]
        self.boundary = np.flatnonzero(self.outer < 0)
        index = np.zeros(neighbour.size + 1, dtype=int)
        index[self.inner] = index[self.outer] = np.arange(self.count)
        self.of_cell = index[:-1].reshape(neighbour.shape)[:, : cells.owned]  # [face of cell, owned cell]
        self.sign = np.where(leads[:, : cells.owned], 1.0, -1.0)
        self.is_seam = self._find_seams()
        self.has_seams = anywhere(cells.comm, self.is_seam.any())
        self.walls = self.boundary[:0]  # where the user has said that nothing flows through

    def outward(self, values: Array) -> Array:
        """Return a flux[..., face] as it leaves each cell, as [..., face of cell, owned cell]."""
        return self.sign * values.take(self.of_cell, axis=-1)

    def outward_at_points(self, values: Array) -> Array:
        """Return what `outward` does for values[point, variable, face], with the points in each cell's own order."""
        outward = self.outward(values)
        if len(values) == 1:
            return outward
        places = self.cells.matching_places[:, None, :, : self.cells.owned]
        return np.where(self.sign > 0, outward, np.take_along_axis(outward, places, axis=0))

    def divergence(self, values: Array) -> Array:
        return self.outward(values).sum(axis=0)

    def largest(self, values: Array) -> float:
        return float(gather(self.cells.comm, np.abs(values).max(initial=0)).max())

    def sides(self, values: Array) -> tuple[Array, Array]:
        """Return values[..., face of cell, owned cell] on each face's inner and outer side.

        A boundary has the inner twice.
        """
        return self._across(self.cells.halo.extend(values))

    def mean_flux(self, outward: Array) -> Array:
        """Return one flux for each face, from what the cells on its two sides have found."""
        inner, outer = self.sides(outward)
        outer[self.boundary] *= -1
        return (inner - outer) / 2

    def checked_flux(self, outward: Array, name: str) -> Array:
        """Return the `mean_flux`, with exactly zero at walls, and refuse bad data."""
        flux = self.closed_at_walls(self.mean_flux(outward), name)
        if self.has_seams:
            inner, outer = self.sides(outward)
            allowed = NEGLIGIBLE * (100 * self.largest(flux) + np.abs(inner))
            jumps = np.flatnonzero(self.is_seam & (np.abs(inner + outer) > allowed))
            cure = "Make its normal component periodic, or use a mesh that is not."
            refuse(self.cells.comm, self.complaint(jumps, f"{name} jumps across the periodic seam at {{}}. {cure}"))
        return flux

    def closed_at_walls(self, flux: Array, name: str) -> Array:
        """Set a flux to zero at the walls, in place. A boundary face whose flux is negligible is a wall too."""
        largest = self.largest(flux)
        if not np.isfinite(largest):
            raise ValueError(f"{name} is NaN or infinite on some faces. Give it finite values everywhere.")
        flux[self.boundary[np.abs(flux[self.boundary]) <= NEGLIGIBLE * largest]] = 0
        flux[self.walls] = 0
        return flux

    def complaint(self, faces: Array, message: str) -> str | None:
        """Return `message` with the place of the first of `faces` for its {}, or None if there is no such face."""
        return message.replace("{}", self.cells.place(*self.cell_and_face(faces[0]))) if len(faces) else None

    def cell_and_face(self, faces: Index) -> tuple[Index, Index]:
        local, cell = np.divmod(self.inner[faces], max(self.cells.count, 1))
        return cell, local

    @cached_property
    def cells_beside(self) -> Array:
        """The two cells of each face, as [inner or outer, face]. A boundary has the inner cell twice."""
        return np.array(self._across(np.broadcast_to(np.arange(self.cells.count), self.cells.neighbour.shape)))

    @cached_property
    def normals(self) -> Array:
        """The normals [axis, face], each as long as its face is large.

        On a surface each lies in the inner cell's plane.
        """
        return self._across(self.cells.face_normals)[0]

    @cached_property
    def sizes(self) -> Array:
        """The length of each face in the plane, its area in space, or 1 on an interval."""
        return np.hypot.reduce(np.abs(self.normals))

    @cached_property
    def unit_normals(self) -> Array:
        return self.normals / self.sizes

    @cached_property
    def space(self) -> Space:
        """The function space that has one value for each face of each cell."""
        mesh = self.cells.mesh
        return fd.FunctionSpace(mesh, fd.BrokenElement(fd.FiniteElement("HDiv Trace", mesh.ufl_cell(), 0)))

    @cached_property
    def dofs(self) -> Array:
        return self.cells.from_faces(internals.cell_nodes(self.space))

    def tagged(self, tag: int) -> Array:
        """Return whether each [face of cell, owned cell] has that boundary tag."""
        cells, mesh = self.cells, self.cells.mesh
        if cells.dimension < 3 and not mesh.extruded:
            return internals.data(fd.assemble(fd.TestFunction(self.space) * fd.ds(tag)))[self.dofs] > 0
        # Firedrake has no space of traces here, so each face is told by a function that is 1 on it alone.
        marks = fd.Function(corner_space(mesh, (cells.faces_per_cell,)))
        values = np.empty(internals.data(marks).shape)
        is_on = np.eye(cells.corners)[cells.reference.face_corners].max(axis=0)
        values[cells.from_corners(internals.cell_nodes(marks.function_space()))] = is_on.T[:, None]
        internals.set_data(marks, values)
        tests = fd.TestFunction(space := discontinuous_space(mesh, 0, (cells.faces_per_cell,)))
        ends = {ENDS["bottom"]: fd.ds_b, ENDS["top"]: fd.ds_t}
        degree = 2 if cells.shape == "hexahedron" else 1  # There Firedrake cannot compile a rule of one point.
        measure = (ends[tag] if tag in ends else (fd.ds_v if mesh.extruded else fd.ds)(tag))(degree=degree)
        form = sum(fd.conditional(mark > 0.99, 1, 0) * test for mark, test in zip(marks, tests, strict=True)) * measure
        return internals.data(fd.assemble(form))[cells.from_cells(internals.cell_nodes(space)[:, 0])].T > 0

    def _across(self, values: Array) -> tuple[Array, Array]:
        flat = values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])
        return flat.take(self.inner, axis=-1), flat.take(np.where(self.outer < 0, self.inner, self.outer), axis=-1)

    def _find_seams(self) -> Array:
        cells = self.cells
        cell, local = self.cell_and_face(np.arange(self.count))
        own = cells.points[:, cells.reference.face_corners[:, local], cell]
        shifts = cells.points[:, cells.matching_corners[:, local, cell], self.cells_beside[1]] - own
        size = 1e-6 * self._across(np.broadcast_to(cells.area ** (1 / cells.dimension), cells.neighbour.shape))[0]
        interior = self.outer >= 0
        turned = np.flatnonzero(interior & (np.ptp(shifts, axis=1).max(axis=0) > 100 * size))
        message = (
            "The two cells of the face at {} do not fit together: the mesh is folded there, or periodic by a "
            "rotation. Remesh it, with periodicity by translation only."
        )
        refuse(cells.comm, self.complaint(turned, message))
        return interior & (np.abs(shifts[:, 0]).max(axis=0) > size)
