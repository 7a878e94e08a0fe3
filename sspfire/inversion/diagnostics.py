"""The fields that follow from a stream function."""

import firedrake as fd

from ..aliases import Array, Expr, Function
from ..fields.curl import stream_velocity
from ..mesh.cells import corner_space
from ..unknown import Unknown
from .stream_function import StreamFunction


def velocity(psi: Function) -> Function:
    flow = stream_velocity(psi)
    return fd.Function(corner_space(psi.function_space().mesh(), flow.ufl_shape), name="velocity").interpolate(flow)


def energy_density(psi: Function, screening: float) -> Expr:
    return (fd.inner(fd.grad(psi), fd.grad(psi)) + screening * psi**2) / 2


def flow_fields(flow: StreamFunction, unknown: Unknown, dofs: Array) -> dict[str, Function]:
    """Return a member's stream function, velocity, energy and enstrophy. `unknown` is like its first part."""
    psi = flow.as_function(dofs := dofs[: unknown.shape[0]])
    space = fd.FunctionSpace(psi.function_space().mesh(), "DG", 0)
    densities = {"energy": energy_density(psi, flow.screening), "enstrophy": unknown.wrap(dofs) ** 2 / 2}
    fields = {name: fd.Function(space).interpolate(density) for name, density in densities.items()}
    return {"streamfunction": psi, "velocity": velocity(psi), **fields}
