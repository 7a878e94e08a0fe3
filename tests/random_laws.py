"""Conservation laws on crooked meshes with random data, for Hypothesis to choose among."""

import firedrake as fd
import numpy as np
from firedrake import curl
from hypothesis import given
from hypothesis import strategies as st
from problems import distorted, field, stream, swirl, torus

import sspfire
from sspfire import SSP22

METHODS = [SSP22(), sspfire.SSP33(), sspfire.SSP104(), sspfire.RK2(0.75), sspfire.SSPs2(3)]
METHODS += [sspfire.SequentialSplitting(1, 2), sspfire.AdditiveSplitting(2, 1)]
# (quadrilaterals, degree, limiter, Riemann solver for Burgers' flux or None for transport): each compiles a kernel.
SCHEMES = [(False, 0, limiter, None) for limiter in ("neighbourhood", "face", "vertex")]
SCHEMES += [(True, 0, limiter, None) for limiter in ("neighbourhood", "koren", "differentiable")]
SCHEMES += [(False, 1, "vertex", None), (True, 1, "vertex", None), (False, 1, "vertex", "llf")]
SCHEMES += [(True, 0, "neighbourhood", "godunov"), (False, 0, "vertex", "llf"), (True, 0, "koren", "llf")]
# (scale of the data, their offset, length in metres, time in seconds)
UNITS = [(1, 0, 1, 1), (1e-12, 0, 1, 1), (1e12, 0, 1, 1), (1, 1e6, 1, 1), (1, 0, 7e5, 86400)]


def random_law(scheme, units, is_periodic, percent_distorted, strength, is_jagged, seed):
    (quadrilateral, degree, limiter, riemann), (scale, offset, length, time) = scheme, units
    random = np.random.default_rng(seed)
    mesh = torus(6, quadrilateral) if is_periodic else fd.UnitSquareMesh(6, 6, quadrilateral=quadrilateral)
    distorted(mesh, percent_distorted / 600, seed)
    streams = [stream(mesh, swirl(mesh)) for _ in range(3)]
    for psi, size in zip(streams, [length**2 / time, *[strength * length**2 / time**0.5] * 2], strict=True):
        psi.dat.data[:] *= size * random.normal(size=psi.dat.data.shape)
    mesh.coordinates.dat.data[:] = length * (mesh.coordinates.dat.data_ro + 5 * (length > 1))
    q = field(mesh, 0.0, degree, variant="equispaced" if degree else None)
    values = random.random(q.dat.data.shape)
    q.dat.data[:] = offset + scale * (values.round() if is_jagged else values)
    carried = (q - fd.Constant(offset)) ** 2 / fd.Constant(2 * scale) if riemann else q
    noise = [q * curl(psi) for psi in streams[1:]]
    return sspfire.ConservationLaw(q, carried * curl(streams[0]), noise, riemann or "llf", limiter)


def random_model(scheme, sources, kappa, divergence, has_weight, units, seed, compiled=True):
    """On a crooked square with an inflow, an outflow, two walls and a fixed value. All keep [0, 1] in these units."""
    (quadrilateral, degree, limiter), (scale, offset, length, time) = scheme, units
    random = np.random.default_rng(seed)
    mesh = distorted(fd.UnitSquareMesh(6, 5, quadrilateral=quadrilateral), seed % 20 / 600, seed)
    mesh.coordinates.dat.data[:] *= length

    def drawn(low, high, space=None):
        function = fd.Function(space or fd.FunctionSpace(mesh, "DG", 0))
        function.dat.data[:] = random.uniform(low, high, function.dat.data.shape)
        return function

    q = drawn(offset, offset + scale, fd.FunctionSpace(mesh, "DG", degree, variant="equispaced" if degree else None))
    u, size, per_time = (q - fd.Constant(offset)) / fd.Constant(scale), fd.Constant(scale), fd.Constant(1 / time)
    current = drawn(-1, 1, fd.VectorFunctionSpace(mesh, "CG", 1))
    current.dat.data[:] = (current.dat.data_ro + [1.5, 0]) * length / time
    terms = {"weight": drawn(0.05, 1, fd.FunctionSpace(mesh, "CG", 1)) if has_weight else None}
    if sources == "decay":
        terms["source"] = drawn(0, 100) * per_time * size * (drawn(0, 1) - u)
    elif sources == "logistic":
        terms["source"] = drawn(-50, 50) * per_time * size * u * (1 - u)
        terms["source_noise"] = [drawn(-5, 5) * fd.sqrt(per_time) * size * u * (1 - u)]
    if kappa:
        direction = drawn(-1, 1, fd.VectorFunctionSpace(mesh, "DG", 0))
        pattern = drawn(0, 1) ** 4 if kappa == "scalar" else fd.outer(direction, direction)
        terms |= {"diffusion": fd.Constant(length**2 / time) * pattern, "fixed": {3: fd.Constant(offset + scale)}}
    noise, inflow = [fd.Constant(0.1 * time**0.5) * current], fd.Constant(offset)
    return sspfire.Transport(
        q,
        current,
        noise,
        limiter=limiter,
        inflow=inflow,
        walls=[3, 4],
        divergence=divergence,
        compiled=compiled,
        **terms,
    )


MODELS = given(
    st.sampled_from([(False, 0, "neighbourhood"), (True, 0, "koren"), (False, 1, "vertex"), (True, 1, "vertex")]),
    st.sampled_from(["decay", "logistic", None]),
    st.sampled_from(["scalar", "tensor", None]),
    st.sampled_from(["remove", "ignore"]),
    st.booleans(),
    st.sampled_from([units for units in UNITS if not units[1]] + [(2, 280, 1, 1)]),
    st.integers(0, 999),
    st.sampled_from(METHODS),
)
