"""A vector field on a surface: whether it is tangent, and whether the mesh's creases alone make its divergence."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from ..aliases import Array, Expr
from ..mesh.cells import at_corners
from ..mesh.faces import NEGLIGIBLE
from ..mesh.surface.shape import find_sphere
from ..parallel import anywhere, refuse
from .curl import outward_normal
from .evaluator import Evaluator
from .expressions import is_parameter, nodes_in

_LARGE = 0.1  # a normal part, as a share of the greatest speed


class TangentField:
    """A velocity or a noise mode on a surface."""

    def __init__(self, evaluator: Evaluator, field: Expr, name: str) -> None:
        self._integrate = evaluator.cell_integrator(field, 2, lambda moved, *_: list(moved))
        self._field = field
        self._name = name
        self._faces, self._cells = evaluator.faces, evaluator.cells

    def require_tangent(self) -> None:
        cells = self._cells
        means = self._integrate() / cells.area[: cells.owned]
        speeds = np.linalg.norm(means, axis=0)
        across = np.abs((means * cells.frames[2, :, : cells.owned]).sum(axis=0))
        greatest = self._faces.largest(speeds)
        bad = np.flatnonzero(across > _LARGE * greatest + self._bends / 2 * speeds)
        complaint = None
        if len(bad):
            worst = bad[across[bad].argmax()]
            complaint = (
                f"{self._name} is not tangent to the surface: at {cells.place(worst)} its normal part is "
                f"{across[worst] / greatest:.0%} of its greatest size. Give a tangent vector in x, y and z, such as "
                "sspfire.stream_velocity(psi)."
            )
        refuse(cells.comm, complaint)

    @cached_property
    def explained(self) -> float:
        """The relative divergence that the creases can give it. If it may jump, a true one could hide in as much."""
        fields = (node for node in nodes_in(self._field, fd.Function) if not is_parameter(node))
        may_jump = nodes_in(self._field, classes.Grad) or any(field.ufl_element() not in fd.H1 for field in fields)
        return self._faces.largest(self._bends) ** (2 if may_jump else 1)

    def is_free_of_divergence(self) -> bool:
        """Return whether the field has no divergence at the vertices, which lie on the true surface.

        The normal is known exactly on a sphere, and elsewhere up to the angle between cells.
        """
        cells = self._cells
        x = ufl.variable(ufl.SpatialCoordinate(self._cells.mesh))
        with np.errstate(all="ignore"):
            whole = cells.corner_values(ufl.div(self._field))
            # UFL differentiates x itself in three dimensions, and a Function along the surface.
            gradient = self._at_corners(ufl.diff(ufl.replace(self._field, {x.expression(): x}), x))
            points = cells.points[:, :, : cells.owned]
            sphere = find_sphere(cells.comm, cells.points)
            normals = [(self._at_corners(outward_normal(self._cells.mesh)), 0.0 if sphere else self._bends)]
            is_known = np.isfinite(whole) & np.isfinite(gradient).all(axis=(0, 1))
            if sphere:
                radial = (points - sphere.centre[:, None, None]) / sphere.radius
                normals.append((radial, 10 * sphere.misfit))
                is_known &= np.hypot(radial[0], radial[1]) > 1e-6  # a longitude has no gradient at the poles
            strain = np.where(is_known, gradient + gradient.swapaxes(0, 1), 0)
            sizes = np.where(is_known, np.abs(gradient).max(axis=(0, 1)), 0)
            speed = self._faces.largest(self._integrate() / cells.area[: cells.owned])
            rounding = NEGLIGIBLE * max(self._faces.largest(sizes), speed / self._faces.largest(cells.points))
            for normal, doubt in normals:
                along = (strain * normal).sum(axis=1)
                divergence = np.abs(whole - (along * normal).sum(axis=0) / 2)
                allowed = doubt * np.linalg.norm(along, axis=0) + doubt**2 * np.abs(strain).max(axis=(0, 1)) + rounding
                if not anywhere(cells.comm, (is_known & (divergence > allowed)).any()):
                    return True
        return False

    def _at_corners(self, tensor: Expr) -> Array:
        """Return a tensor's values at [..., corner, owned cell]."""
        values = at_corners(self._cells.mesh, tensor)
        rows = [self._cells.from_corners(values[:, :, *index]) for index in np.ndindex(tensor.ufl_shape)]
        return np.reshape(rows, (*tensor.ufl_shape, *rows[0].shape))

    @cached_property
    def _bends(self) -> Array:
        """The largest angle between each owned cell's plane and a neighbour's, roughly."""
        normals = self._cells.frames[2]
        neighbour = self._cells.neighbour[:, : self._cells.owned]
        changes = np.linalg.norm(normals[:, neighbour] - normals[:, None, : self._cells.owned], axis=0)
        return np.where(neighbour < 0, 0, changes).max(axis=0)
