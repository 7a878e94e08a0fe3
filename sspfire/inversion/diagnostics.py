"""The fields that follow from a stream function."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ..aliases import Expr, Function
from ..fields.curl import stream_velocity
from ..mesh.cells import corner_space
from .vertical import VerticalModes


def velocity(psi: Function) -> Function:
    flow = stream_velocity(psi)
    return fd.Function(corner_space(psi.function_space().mesh(), flow.ufl_shape), name="velocity").interpolate(flow)


def energy_density(psi: Sequence[Function], modes: VerticalModes) -> Expr:
    """Return the kinetic energy and the potential energy of the interfaces, as means over the depth."""
    shares = modes.thicknesses.tolist()
    kinetic = sum(share * fd.inner(fd.grad(each), fd.grad(each)) for share, each in zip(shares, psi, strict=True))
    pairs = np.argwhere(modes.stretching).tolist()
    return sum((shares[i] * float(modes.stretching[i, j]) * psi[i] * psi[j] for i, j in pairs), kinetic) / 2


def enstrophy_density(parts: Sequence[Function], modes: VerticalModes) -> Expr:
    """Return half the square of the layers' vorticities, which are the first parts, as a mean over the depth."""
    return sum(share * each**2 for share, each in zip(modes.thicknesses.tolist(), parts, strict=False)) / 2
