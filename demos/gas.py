"""An ideal gas and ideal MHD as HyperbolicSystems, for the demos, the benchmarks and the tests."""

from typing import Any

import firedrake as fd
from firedrake import Identity, dot, outer

import sspfire


def conserved(density: Any, velocity: Any, pressure: Any, gamma: Any = 1.4) -> list[Any]:
    """Return the density, the momentum and the energy of a gas."""
    velocity = fd.as_vector(velocity)
    return [density, density * velocity, pressure / (gamma - 1) + density * dot(velocity, velocity) / 2]


def state(mesh: Any, parts: list[Any], degree: int = 0) -> fd.Function:
    """Return a mixed Function with the density, the momentum, the energy and any magnetic field."""
    scalars = fd.FunctionSpace(mesh, "DG", degree)
    shapes = [fd.as_ufl(each).ufl_shape for each in parts]
    spaces = [fd.VectorFunctionSpace(mesh, "DG", degree, dim=shape[0]) if shape else scalars for shape in shapes]
    q = fd.Function(fd.MixedFunctionSpace(spaces))
    for part, name, value in zip(q.subfunctions, ("density", "momentum", "energy", "field"), parts, strict=False):
        part.interpolate(fd.as_ufl(value)).rename(name)
    return q


def ideal_gas(q: fd.Function, noise: Any = (), gamma: Any = 1.4, **options: Any) -> sspfire.HyperbolicSystem:
    """Return the Euler equations, whose density and pressure stay positive."""
    rho, m, E = fd.split(q)
    u, p = m / rho, (gamma - 1) * (E - dot(m, m) / (2 * rho))
    flux = [m, outer(m, u) + p * Identity(len(m)), (E + p) * u]
    return sspfire.HyperbolicSystem(q, flux, noise, positive={"density": rho, "pressure": p}, **options)


def ideal_mhd(q: fd.Function, noise: Any = (), gamma: Any = 1.4, **options: Any) -> sspfire.HyperbolicSystem:
    """Return the equations of ideal magnetohydrodynamics, without any cleaning of div B."""
    rho, m, E, B = fd.split(q)
    u, p = m / rho, (gamma - 1) * (E - dot(m, m) / (2 * rho) - dot(B, B) / 2)
    total = p + dot(B, B) / 2
    stress = outer(m, u) - outer(B, B) + total * Identity(len(m))
    flux = [m, stress, (E + total) * u - dot(u, B) * B, outer(B, u) - outer(u, B)]
    return sspfire.HyperbolicSystem(q, flux, noise, positive={"density": rho, "pressure": p}, **options)


def vortex(mesh: Any, centre: Any = (5, 5)) -> list[Any]:
    """Return Shu's isentropic vortex of strength 5 on a torus of side 10, carried by the wind (1, 1)."""
    places = zip(fd.SpatialCoordinate(mesh), fd.Constant([each % 10 for each in centre]), strict=True)
    x, y = (fd.conditional(abs(a - b) < 5, a - b, a - b - 10 * fd.sign(a - b)) for a, b in places)
    swirl = 5 / (2 * fd.pi) * fd.exp((1 - x**2 - y**2) / 2)
    temperature = 1 - 0.4 / (2 * 1.4) * swirl**2
    return conserved(temperature**2.5, [1 - swirl * y, 1 + swirl * x], temperature**3.5)


def tube(mesh: Any, left: Any, right: Any) -> list[Any]:
    """Return a shock tube along x, with the states (density, velocity, pressure) on either side of x = 1/2."""
    x = fd.SpatialCoordinate(mesh)
    density, velocity, pressure = (
        fd.conditional(x[0] < 0.5, fd.Constant(a), fd.Constant(b)) for a, b in zip(left, right, strict=True)
    )
    return conserved(density, [velocity] + [0] * (len(x) - 1), pressure)
