"""Mistakes in an equation are refused before the first step, with their cause and their cure."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, curl, sin
from problems import field, stirred, torus

import sspfire
from sspfire import ConservationLaw, Transport

EAST, STILL = as_vector([1, 0]), as_vector([0, 0])


def first_step(equation, **options):
    sspfire.StochasticStepper(equation, sspfire.SSP22(), 1e-3, sspfire.TwoPoint(0), **options).advance()


def box(**options):
    return fd.UnitSquareMesh(4, 4, **options)


def x_of(q):
    return fd.SpatialCoordinate(q.function_space().mesh())[0]


def curved(degree=2, **options):
    mesh = box()
    space = fd.VectorFunctionSpace(mesh, "CG", degree, **options)
    return fd.Mesh(fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)))


def tangled():
    mesh = box(quadrilateral=True)
    points = mesh.coordinates.dat.data
    points[abs(points - 0.5).sum(axis=1).argmin()] = 0.8
    return mesh


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (lambda: fd.FunctionSpace(box(), "CG", 1), "'DG', 0"),
        (lambda: fd.FunctionSpace(box(), "DG", 2), "degree 2"),
        (lambda: fd.FunctionSpace(box(), "DG", 0, variant="powell-sabin"), "variant 'powell-sabin'"),
        (lambda: fd.FunctionSpace(box(), "DG", 1, variant="alfeld"), "variant 'alfeld'"),
        (lambda: fd.FunctionSpace(fd.UnitIntervalMesh(4), "DG", 0, variant="iso"), "variant 'iso'"),
        (lambda: fd.FunctionSpace(box(), "DG", 1, variant="integral"), "variant 'integral'"),
        (lambda: fd.FunctionSpace(box(quadrilateral=True), "DPC", 1), "DPC"),
        (lambda: fd.FunctionSpace(box(), "DG L2", 0), "Lagrange L2"),
        (lambda: fd.FunctionSpace(box(), "CR", 1), "Crouzeix"),
        (lambda: fd.FunctionSpace(curved(1, variant="iso"), "DG", 0), "straight sides"),
        (lambda: fd.VectorFunctionSpace(box(), "DG", 0), "needs a scalar"),
        (
            lambda: fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3), "DG", 1, vfamily="CG", vdegree=1),
            "Weak",
        ),
        (lambda: fd.FunctionSpace(fd.ExtrudedMesh(box(), 3), "DG", 1, vfamily="DG", vdegree=0), "WeakForm"),
        (lambda: fd.FunctionSpace(fd.CircleManifoldMesh(5), "DG", 0), "flat mesh"),
        (lambda: fd.FunctionSpace(curved(), "DG", 0), "straight sides"),
        (lambda: fd.FunctionSpace(tangled(), "DG", 0), "not convex"),
        (lambda: fd.FunctionSpace(fd.PeriodicUnitSquareMesh(2, 5, quadrilateral=True), "DG", 0), "three cells"),
        (lambda: fd.FunctionSpace(fd.PeriodicUnitSquareMesh(5, 2), "DG", 0), "three cells"),
    ],
)
def test_spaces_and_meshes(space, message):
    with pytest.raises(ValueError, match=message):
        first_step(Transport(fd.Function(space()), as_vector([0, 0])))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda q: ConservationLaw(q, q**2), r"flux has the shape \(\).*as_vector"),
        (lambda q: ConservationLaw(q, as_vector([q, q, q])), r"shape \(3,\)"),
        (lambda q: Transport(q, EAST, [x_of(q)]), r"noise\[0\] has the shape.*curl"),
        (lambda q: Transport(q, EAST, EAST), r"noise=\[mode\]"),
        (lambda q: Transport(q, fd.SpatialCoordinate(box())), "another mesh"),
        (
            lambda q: Transport(q, EAST, limiter="koren"),
            "must be one of 'neighbourhood', 'face', 'vertex', 'range', None",
        ),
        (lambda q: Transport(q, EAST, riemann="roe"), "'godunov'"),
        (lambda q: Transport(q, EAST, time=0.0), "Constant"),
        (lambda q: Transport(q, EAST, inflow={7: 1}), "boundary 7.*tags are 1, 2, 3, 4"),
        (lambda q: Transport(q, EAST, inflow={"inlet": 1}), "read_mesh"),
        (lambda q: Transport(q, EAST, inflow=q), "does not depend on q"),
        (lambda q: Transport(q, EAST, inflow=fd.Constant(np.nan)), "inflow value is NaN"),
        (lambda q: Transport(q, EAST), r"flows in through the boundary at \(0, .*inflow=\{1: value\}"),
        (lambda q: Transport(q, EAST, inflow={2: 1}), r"inflow=\{1: value\}"),
        (lambda q: Transport(q, EAST, [EAST], inflow={1: 1}), r"inflow=\{2: value\}"),
        (lambda q: ConservationLaw(q, -(q**2) * EAST), r"inflow=\{2: value\}"),
        (lambda q: Transport(q, EAST * fd.sqrt(x_of(q) - 0.5), inflow=0), "velocity is NaN"),
        (lambda q: Transport(q.assign(np.nan), EAST, inflow=0), "initial data hold NaN"),
        (lambda q: Transport(x_of(q), EAST), "Firedrake Function"),
        (lambda q: Transport(q, STILL, diffusion=-1), "diffusivity is negative"),
        (lambda q: Transport(q, STILL, diffusion=x_of(q) - 0.01), r"diffusivity is negative at \(0.\d+, "),
        (lambda q: Transport(q, STILL, diffusion=[[1, 2], [2, 1]]), "negative.*in every direction"),
        (lambda q: Transport(q, STILL, diffusion=[[1, 0.1], [0, 1]]), "not symmetric"),
        (lambda q: Transport(q, STILL, diffusion=[1, 1]), r"scalar or of shape \(2, 2\)"),
        (lambda q: Transport(q, STILL, diffusion=q), "diffusivity must not depend on q"),
        (lambda q: Transport(q, STILL, fixed={1: 0}), "fixed.*there is none"),
        (lambda q: Transport(q, STILL, diffusion=1, fixed={9: 0}), "fixed names the boundary 9"),
        (lambda q: Transport(q, STILL, weight=x_of(q) - 0.3), "weight is not positive at"),
        (lambda q: Transport(q, STILL, weight=0), "weight is not positive"),
        (lambda q: Transport(q, STILL, weight=q), "weight must not depend on q"),
        (lambda q: Transport(q, STILL, time=(t := fd.Constant(0)), weight=1 + t), "constant in time"),
        (lambda q: Transport(q, EAST, inflow={1: 0}, walls=[1, 2]), "boundary 1 is in both walls and inflow"),
        (lambda q: Transport(q, EAST, walls="coast"), "walls names the boundary 'coast'"),
        (lambda q: Transport(q, STILL, divergence="drop"), "'keep', 'remove', 'ignore'"),
        (lambda q: Transport(q, STILL, source=EAST), "source must be a scalar"),
        (lambda q: Transport(q, STILL, source=fd.sqrt(x_of(q) - 0.5)), "source is NaN"),
        (lambda q: Transport(q, STILL, source_noise=q), r"source_noise=\[mode\]"),
        (lambda q: sspfire.SALTEuler(q, deformation_radius=0), "deformation_radius must be a positive"),
        (lambda q: sspfire.SALTEuler(q, background=q), "background must not depend on q"),
    ],
)
def test_fluxes_and_boundaries(declare, message):
    with pytest.raises((ValueError, TypeError), match=message):
        first_step(declare(field(box(), 1.0)))


def test_dg1_takes_the_vertex_limiter_and_no_derivatives():
    q = field(box(), 1.0, 1)
    with pytest.raises(ValueError, match="one of 'vertex', None"):
        Transport(q, EAST, limiter="face")
    with pytest.raises(ValueError, match="derivative of q"):
        ConservationLaw(q, -fd.grad(q))


def test_a_field_that_jumps_across_the_seam(compiled):
    q = field(torus(4), 1.0)
    x, y = fd.SpatialCoordinate(q.function_space().mesh())
    with pytest.raises(ValueError, match=r"noise\[1\] jumps across the periodic seam"):
        first_step(Transport(q, EAST, [EAST, curl(x * sin(y))], compiled=compiled))


def test_an_ensemble_too_large_for_memory():
    with pytest.raises(MemoryError, match=r"Use at most \d+ members"):
        first_step(stirred(torus(32)), members=10**9)


def test_no_c_compiler(monkeypatch):
    equation = stirred(torus(4))
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match="No C compiler.*apt-get install gcc"):
        first_step(equation)


def test_a_mesh_that_moves():
    mesh = box()
    stepper = sspfire.StochasticStepper(Transport(field(mesh, 1.0), EAST, inflow=1), sspfire.SSP22(), 0.01)
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        stepper.advance()


def test_a_weight_that_changes():
    depth = field(mesh := box(), 1.0)
    stepper = sspfire.StochasticStepper(Transport(field(mesh, 1.0), STILL, weight=depth), sspfire.SSP22(), 0.01)
    depth.assign(2)
    with pytest.raises(ValueError, match="weight has changed"):
        stepper.advance()


def test_a_bad_edit_is_refused_and_can_be_mended():
    q, speed = field(box(), 1.0), fd.Constant(1.0)
    stepper = sspfire.StochasticStepper(Transport(q, speed * EAST, inflow={1: 1}), sspfire.SSP22(), 0.01)
    for bad, message in [(np.nan, "NaN"), (-1, "flows in through")]:
        speed.assign(bad)
        for _ in range(2):
            with pytest.raises(ValueError, match=message):
                stepper.advance()
    speed.assign(2)
    stepper.advance()
    assert (stepper.step, q.dat.data_ro.min(), q.dat.data_ro.max()) == (1, 1, 1)
