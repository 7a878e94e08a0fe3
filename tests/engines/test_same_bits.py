"""ConservationLaw and Transport give the same bits on any ranks, although their limiters amplify rounding."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, curl, sin
from mpi4py import MPI
from numpy.testing import assert_array_equal
from problems import ISLANDS, distorted, torus
from scenarios import by_position

import sspfire
from sspfire import StochasticStepper

WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF


def of_position(space, formula):
    """The same bits on any ranks, which interpolation does not promise. Periodic on the unit square."""
    places = fd.Function(fd.VectorFunctionSpace(space.mesh(), space.ufl_element()))
    x, y = places.interpolate(fd.SpatialCoordinate(space.mesh())).dat.data_ro.T
    x, y = (2 * np.pi * (np.floor(2**20 * axis + 0.3) % 2**20) / 2**20 for axis in (x, y))
    function = fd.Function(space)
    function.dat.data[:] = formula(x, y)
    return function


def stirred(mesh, degree, **options):
    q = of_position(fd.FunctionSpace(mesh, "DG", degree), lambda x, y: np.sin(x) * np.cos(y))
    streams = fd.FunctionSpace(mesh, "CG", 1)
    drift = of_position(streams, lambda x, y: 0.15 * np.sin(x) * np.sin(y))
    noise = of_position(streams, lambda x, y: 0.005 * np.sin(2 * x) * np.sin(y))
    return sspfire.Transport(q, curl(drift), [curl(noise)], **options)


def stepper_of(equation, dt=0.01, members=1, ensemble=None):
    return StochasticStepper(equation, sspfire.SSP104(), dt, sspfire.TwoPoint(1), members, ensemble)


def after(stepper, steps, *outputs):
    stepper.run(steps * stepper.dt, outputs)
    return np.array([by_position(stepper.member(k)) for k in range(stepper.members)])


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_a_thousand_steps_in_which_the_last_bit_grows(folder):
    dt = 0.02  # along this path any such change grows past 1e-4, with or without fused multiply-add
    expected = after(stepper_of(stirred(torus(32, comm=ALONE), 1), dt), 1000)
    nudged = stirred(torus(32, comm=ALONE), 1)
    nudged.q.dat.data[:] = np.nextafter(nudged.q.dat.data_ro, 2)
    assert abs(after(stepper_of(nudged, dt), 1000) - expected).max() > 1e-6

    stepper = stepper_of(stirred(torus(32), 1), dt)
    after(stepper, 300, sspfire.Checkpoint(folder / "run.h5", every=300))
    assert_array_equal(after(stepper, 1000), expected)
    restored = stepper_of(stirred(torus(32, comm=ALONE), 1), dt)
    restored.restore(folder / "run.h5")
    assert_array_equal(after(restored, 1000), expected)


def crooked(comm, quadrilateral=False):
    mesh = distorted(fd.UnitSquareMesh(9, 8, quadrilateral=quadrilateral, comm=comm), 0.02)
    return mesh, *fd.SpatialCoordinate(mesh)


def data(mesh, degree):
    return of_position(fd.FunctionSpace(mesh, "DG", degree), lambda x, y: (1 + np.sin(x + 1) * np.cos(2 * y)) / 2)


def formula_in_time(comm):
    (mesh, x, y), t = crooked(comm, quadrilateral=True), fd.Constant(0.0)
    velocity = as_vector([1 + sin(3 * y - t), fd.exp(-x) / 2])
    return sspfire.Transport(data(mesh, 1), velocity, inflow=sin(5 * y + x + t) ** 2, time=t)


def compressible_current(comm):
    mesh = sspfire.read_mesh(ISLANDS, comm=comm)
    current = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    for axis in (0, 1):
        current.sub(axis).assign(of_position(fd.FunctionSpace(mesh, "CG", 2), lambda x, y, k=axis: np.cos(k + x - y)))
    return sspfire.Transport(data(mesh, 1), current / 9, [as_vector([0.01, 0.02])], inflow=0.5)


def rough_eddy(comm):
    mesh, x, y = crooked(comm)
    return sspfire.Transport(data(mesh, 0), curl(fd.exp(-2000 * ((x - 0.45) ** 2 + (y - 0.4) ** 2))) / 30)


def fluxes_through_faces(comm):
    mesh, x, y = crooked(comm)
    current = fd.Function(fd.FunctionSpace(mesh, "RT", 1)).interpolate(as_vector([1 + y, x / 3]))
    current.dat.data[:] = np.round(current.dat.data_ro * 997) / 997
    return sspfire.Transport(data(mesh, 0), current, limiter="vertex", inflow=0.5)


def nonlinear(comm, degree=0, **options):
    mesh, x, _ = crooked(comm)
    q = data(mesh, degree)
    return sspfire.ConservationLaw(q, as_vector([q**1.5, sin(3 * q) * (1 + x) / 4]), inflow=0.5, **options)


def bay(comm, degree=0, **options):
    mesh, x, y = crooked(comm)
    q, depth = data(mesh, degree), 1 + x * y
    terms = {"source": x - q, "source_noise": [q / 3], "weight": depth, "fixed": {4: x}}
    terms["diffusion"] = fd.as_matrix([[2 + x, 1], [1, 1]]) / 300
    current = as_vector([1 + sin(4 * y) / 2, x / 5])
    return sspfire.Transport(q, current, inflow={1: y}, walls=[3, 4], divergence="remove", **terms, **options)


CASES = {
    "a bay": bay,
    "DG0 on a torus": lambda comm: stirred(torus(12, comm=comm), 0),
    "DG0 on crooked periodic triangles": lambda comm: stirred(distorted(torus(10, False, comm=comm), 0.02), 0),
    "DG1 by forms": lambda comm: stirred(crooked(comm)[0], 1, compiled=False),
    "a formula in time": formula_in_time,
    "in range on a grid": lambda comm: stirred(
        fd.UnitSquareMesh(19, 12, quadrilateral=True, comm=comm), 0, limiter="range"
    ),
    "in range in a bay": lambda comm: bay(comm, limiter="range"),
    "a compressible current": compressible_current,
}
MORE_CASES = {
    "a bay in DG1": lambda comm: bay(comm, 1),
    "a bay by forms": lambda comm: bay(comm, 1, compiled=False),
    "DG0 by forms": lambda comm: stirred(crooked(comm, True)[0], 0, compiled=False, limiter="differentiable"),
    "a rough eddy": rough_eddy,
    "fluxes through faces": fluxes_through_faces,
    "nonlinear": lambda comm: nonlinear(comm, 1, riemann="godunov"),
    "nonlinear by forms": lambda comm: nonlinear(comm, compiled=False),
}


def assert_same_bits(cases):
    for name, make in cases.items():
        steps = 1 if name == "nonlinear by forms" else 10
        expected = after(stepper_of(make(ALONE), 0.03, 3), steps)
        assert_array_equal(after(stepper_of(make(WORLD), 0.03, 3), steps), expected, name)
        if WORLD.size == 2:
            ensemble = fd.Ensemble(WORLD, 1)
            assert_array_equal(after(stepper_of(make(ensemble.comm), 0.03, 3, ensemble), steps), expected, name)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_common_fields_and_meshes():
    assert_same_bits(CASES)


@pytest.mark.release
@pytest.mark.parallel(2)
def test_every_kind_of_field():
    assert_same_bits(MORE_CASES)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_groups_that_stride_end_where_the_first_of_them_must():
    def outcome(ensemble):
        equation = stirred(torus(8, comm=ALONE), 0, limiter="range")
        dS = np.where(np.arange(40 * 3).reshape(40, 3, 1) % 31 == 5, 30, 0.1)
        stepper = StochasticStepper(equation, sspfire.SSP22(), 0.01, sspfire.Recorded(dS), 3, ensemble)
        return after(stepper, 40).tobytes(), stepper.report().retries, stepper.report().maximum

    assert (alone := outcome(None)) == outcome(fd.Ensemble(WORLD, 1)) and alone[1] > 0


@pytest.mark.release
@pytest.mark.parallel(3)
def test_all_of_them_on_three_ranks():
    assert_same_bits(MORE_CASES | CASES)


def test_the_numbering_of_a_mesh_does_not_matter(degree, quadrilateral):
    meshes = (distorted(fd.UnitSquareMesh(8, 8, quadrilateral=quadrilateral, reorder=r), 0.02) for r in (True, False))
    assert_array_equal(*(after(stepper_of(stirred(mesh, degree)), 5) for mesh in meshes))


def qg_channel(comm):
    mesh = fd.PeriodicUnitSquareMesh(9, 8, direction="x", comm=comm)
    (_, y), q, k = fd.SpatialCoordinate(mesh), data(mesh, 0), fd.Constant(1.0)
    return sspfire.SALTEuler(q, background=y, deformation_radius=0.4, source=-k * q, diffusion=k / 100), k


def uncertain_bay(comm):
    mesh, x, y = crooked(comm)
    q, k = data(mesh, 1), fd.Constant(1.0)
    terms = {"source": k * (x - q), "diffusion": k / 100, "fixed": {4: x}, "weight": 1 + x * y, "walls": [3, 4]}
    return sspfire.Transport(q, as_vector([k + y, x / 5]), inflow={1: y}, divergence="ignore", **terms), k


def solved_weak_form(comm):
    mesh, x, _ = crooked(comm)
    q, other, k = data(mesh, 0), data(mesh, 0), fd.Constant(1.0)
    change = -k * other * fd.TestFunction(q.function_space()) * fd.dx
    return sspfire.WeakForm.from_stage(
        q, lambda dt, dS: (dt + dS[0]) * change, 1, solvers=[lambda: other.assign(2 * q)]
    ), k


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_new_terms_and_parameters_on_any_layout_and_across_a_restart(folder):
    def make(model, comm, ensemble=None, values=(0.5, 1, 1.5)):
        equation, k = model(comm)
        return StochasticStepper(
            equation, sspfire.SSP33(), 0.005, sspfire.TwoPoint(1), 3, ensemble, parameters={k: values}
        )

    ensemble = fd.Ensemble(WORLD, 1)
    for model in (uncertain_bay, qg_channel, solved_weak_form):
        alone, in_space, over_members = make(model, ALONE), make(model, WORLD), make(model, ALONE, ensemble, (1, 1, 1))
        after(in_space, 3, sspfire.Checkpoint(folder / "run.h5", every=3))
        over_members.restore(folder / "run.h5")
        expected = after(alone, 6)
        for stepper in (in_space, over_members):
            np.testing.assert_allclose(after(stepper, 6), expected, rtol=0, atol=0 if model is uncertain_bay else 1e-12)
            ours, theirs = stepper.report(), alone.report()
            assert [ours.boundary_mass, ours.source_mass] == pytest.approx([theirs.boundary_mass, theirs.source_mass])
