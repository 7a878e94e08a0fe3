"""Boussinesq flow in a vertical plane, with transport noise."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ...aliases import Expr, Function
from ...mesh.points import periods
from ...systems.system import Coupling
from .base import Model, Noise, VorticalFlow, mesh_of


class Boussinesq(VorticalFlow):
    """Buoyant flow in a vertical plane, in which y is up. The buoyancy b keeps its range.

    Equations:
        d(omega) + dX . grad(omega) = db/dx dt
        db + dX . grad(b) = 0
        dX = curl(psi) dt + sum of curl(noise[p]) dW_p
        -laplace(psi) = omega

    The energy is the integral of |u|^2 / 2 - b y. On a mesh that is periodic in y, it is that of |u|^2 / 2 alone.

    Example:
        plume = sspfire.Boussinesq(q, noise=sspfire.Eddies(diffusivity=1e-5, length=0.05), diffusion=1e-4)

    Args:
        q: a mixed Function in DG0 or DG1: the vorticity, the buoyancy in length / time^2, and any further tracers.
        noise: a stream function for each mode, constant along each wall. Eddies may be among them, or stand alone.
        options: SALTEuler's other keywords, such as `limiter`, `source` and `diffusion`.
    """

    def __init__(self, q: Function, noise: Noise = (), **options: Any) -> None:
        mesh = mesh_of(q)
        if not mesh.geometric_dimension == mesh.topological_dimension == 2:
            raise ValueError(
                "Boussinesq needs a flat two-dimensional mesh, in which y is up. On a sphere, use ThermalQG."
            )
        _, y = fd.SpatialCoordinate(mesh)
        shifts = np.abs(periods(mesh))
        self._height = None if (shifts[:, 1] > 1e-9 * shifts[:, 0]).any() else y
        model = Model(
            parts=["the vorticity", "the buoyancy"],
            couplings={Coupling(target=0, origin=1): ("The buoyancy term", -y)},  # the flux (-b, 0) is curl(-y) b
            why_unbounded={0: "the buoyancy's torque makes vorticity"},
            settings={"model": "Boussinesq"},
        )
        super().__init__(q, noise, model, **options)

    def _energy_density(self, psi: list[Function], parts: Sequence[Function]) -> Expr:
        kinetic = super()._energy_density(psi, parts)
        return kinetic if self._height is None else kinetic - parts[1] * self._height
