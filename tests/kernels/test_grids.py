"""The stage that streams a grid's rows, against the stage by forms, which shares none of its code."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, curl, sin
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, distorted, field, final_values, graded, stirred, torus
from scenarios import by_position

import sspfire
from sspfire.engines.finite_volume import backends

STREAMS = "along the rows of a grid"


def box(nx=11, ny=6, **options):
    return fd.UnitSquareMesh(nx, ny, quadrilateral=True, **options)


def channel(direction, nx=10, ny=7, **options):
    return fd.PeriodicUnitSquareMesh(nx, ny, direction=direction, quadrilateral=True, **options)


def moved(mesh, move):
    mesh.coordinates.dat.data[:] = move(mesh.coordinates.dat.data_ro)
    return mesh


MESHES = {
    "a box": box,
    "a torus of three strips": lambda **options: channel("both", 259, 3, **options),
    "a channel": lambda **options: channel("x", **options),
    "an upright channel": lambda **options: channel("y", 131, 5, **options),
    "a graded torus": lambda **options: graded(9, ratio=3, **options),
    "a crooked box": lambda **options: distorted(box(**options), 0.015),
    "a turned and sheared box": lambda **options: moved(box(**options), lambda x: x @ [[-0.6, 0.7], [-0.9, -0.2]]),
    "one column": lambda **options: box(1, 5, **options),
}


def jagged(mesh):
    """The same bits on any ranks."""
    q = field(mesh, 0.0)
    x, y = (np.floor(2**12 * field(mesh, axis).dat.data_ro + 0.3) for axis in fd.SpatialCoordinate(mesh))
    q.dat.data[:] = np.clip(0.5 + 0.7 * np.sin(x * y), 0, 1)
    return q


def crossing(mesh, limiter=..., is_linear=True, **options):
    """Fluid enters through every side, with values that vary along it."""
    q, (x, y) = jagged(mesh), fd.SpatialCoordinate(mesh)
    flux, noise = (q if is_linear else q * (q - 0.6)) * as_vector([0.4, -0.7]), q * as_vector([0.02, 0.03])
    if len(mesh.exterior_facets.unique_markers):
        options["inflow"] = sin(9 * x + 7 * y) ** 2
    return sspfire.ConservationLaw(q, flux, [noise], limiter=limiter, **options)


def assert_agree(make, dt=1e-3, **options):
    (values, report), (expected, theirs) = (
        final_values(make(compiled=way), dt, 3, sspfire.SSP33(), members=2, **options) for way in (True, False)
    )
    assert STREAMS in report.text
    assert_allclose(values, expected, rtol=0, atol=1e-13)
    assert [report.boundary_mass, report.source_mass] == pytest.approx(
        [theirs.boundary_mass, theirs.source_mass], abs=1e-15
    )
    assert (report.retries, report.substeps) == (theirs.retries, theirs.substeps)
    assert report.mass_error < 1e-14


@pytest.mark.parametrize("limiter", ["neighbourhood", "koren"])
@pytest.mark.parametrize("name", MESHES)
def test_every_kind_of_grid(name, limiter):
    mesh = MESHES[name]()
    assert_agree(lambda **way: crossing(mesh, limiter, **way))


@pytest.mark.parametrize(
    ("limiter", "is_linear"),
    [
        *((name, True) for name in ("face", "differentiable", "mp5", None)),
        *((name, False) for name in ("neighbourhood", "differentiable", "mp5")),
    ],
)
def test_every_limiter_and_flux(limiter, is_linear):
    mesh = box()
    assert_agree(lambda **way: crossing(mesh, limiter, is_linear, **way), on_violation="record")


@pytest.mark.slow
def test_a_nonlinear_flux_that_leaves_without_a_value():
    mesh = box()

    def make(**way):
        q = jagged(mesh)
        return sspfire.ConservationLaw(q, (q + q**2) * as_vector([-1, 0.5]), inflow={2: 1.0, 3: 0.0}, **way)

    assert_agree(make)


@pytest.mark.slow
@pytest.mark.parametrize("limiter", ["neighbourhood", "koren"])
def test_every_term_with_substeps(limiter):
    mesh = moved(box(), lambda x: x**1.5)
    x, y = fd.SpatialCoordinate(mesh)

    def make(**way):
        q = jagged(mesh)
        terms = {"source": x * (1 - q), "source_noise": [q * (1 - q)], "diffusion": (1 + y) / 50, "fixed": {4: x}}
        edges = {"inflow": {1: y}, "walls": [3, 4], "divergence": "ignore"}
        return sspfire.Transport(q, as_vector([1 + y, x]), limiter=limiter, weight=1 + x * y, **terms, **edges, **way)

    assert_agree(make, 0.05, substeps="auto", bounds=(0, 1))


@pytest.mark.slow
@pytest.mark.parametrize("width", [2, 8])
def test_other_widths_of_vector(width, monkeypatch):
    monkeypatch.setattr(backends, "vector_width", lambda: width)
    mesh = MESHES["an upright channel"]()
    for limiter in ("neighbourhood", "koren"):
        assert_agree(lambda limiter=limiter, **way: crossing(mesh, limiter, **way))


@pytest.mark.slow
def test_other_meshes_and_schemes_go_by_tiles():
    whole = box(6, 6)
    x, y = fd.SpatialCoordinate(whole)
    whole = fd.RelabeledMesh(whole, [field(whole, fd.conditional(fd.And(x > 0.5, y > 0.5), 0, 1))], [7])
    ring = moved(
        channel("x", 12, 4), lambda p: (1 + p[:, 1:]) * np.c_[np.cos(2 * np.pi * p[:, 0]), np.sin(2 * np.pi * p[:, 0])]
    )
    equations = [crossing(fd.Submesh(whole, 2, 7)), crossing(ring), crossing(box(), "vertex")]
    for equation in [*equations, crossing(MESHES["a crooked box"](), diffusion=0.01)]:
        report = final_values(equation, 1e-3, 2)[1]
        assert STREAMS not in report.text
        assert_bounded(report, mass=None)


def test_the_guard_names_the_same_cell():
    messages = []
    for way in (True, False):
        with pytest.raises(sspfire.BoundsError) as error:
            final_values(crossing(MESHES["an upright channel"](), "koren", compiled=way), 0.02, 1, on_violation="raise")
        messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.mark.slow
@pytest.mark.parametrize("method", [sspfire.SSP104(), sspfire.AdditiveSplitting(1, 2), sspfire.RK2(1)], ids=repr)
def test_a_step_in_one_call_has_the_bits_of_its_stages(method, degree, monkeypatch):
    mesh = box()
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, sin(7 * x * y) ** 2, degree)
    equation = sspfire.Transport(q, as_vector([1, 0.5]), [as_vector([0.1, 0])], inflow=x * y, source=-q)
    values, report = final_values(equation, 0.01, 3, method, members=5, on_violation="record")
    monkeypatch.setattr("sspfire.engines.finite_volume.compiled.CompiledStep.is_one_call", False)
    expected, theirs = final_values(equation, 0.01, 3, method, members=5, on_violation="record")
    assert_array_equal(values, expected)
    assert [report.boundary_mass, report.source_mass] == pytest.approx(
        [theirs.boundary_mass, theirs.source_mass], rel=1e-13
    )


@pytest.mark.parametrize("limiter", ["neighbourhood", "koren"])
def test_plateaus_do_not_creep_in_a_long_run(limiter):
    assert_bounded(final_values(stirred(box(21, 19), limiter=limiter), 0.02, 3000, sspfire.SSP104())[1], mass=1e-12)


@pytest.mark.slow
def test_nor_under_a_flux_that_is_crossed_once():
    mesh = torus(16)
    q = jagged(mesh)
    x, y = fd.SpatialCoordinate(mesh)
    eddies = curl(field(mesh, sin(2 * fd.pi * x) * sin(2 * fd.pi * y) / 6, 1, "CG"))
    for riemann in ("llf", "godunov"):
        equation = sspfire.ConservationLaw(q, q**2 / (q**2 + (1 - q) ** 2) * eddies, riemann=riemann)
        assert_bounded(final_values(equation, 0.005, 3000)[1], mass=1e-12)


def assert_same_bits(meshes):
    for name, make in meshes.items():
        for limiter, is_linear in [("neighbourhood", True), ("koren", True), ("neighbourhood", False)]:
            runs = []
            for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
                equation = crossing(make(comm=comm), limiter, is_linear)
                assert STREAMS in final_values(equation, 1e-3, 0)[1].text
                stepper = sspfire.StochasticStepper(equation, sspfire.SSP33(), 1e-3, sspfire.TwoPoint(0))
                stepper.run(0.01)
                runs.append(by_position(equation.q))
            assert_array_equal(*runs, name)


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_the_same_bits_on_ragged_parts():
    assert_same_bits(
        {"a channel": lambda comm: channel("y", 23, 17, comm=comm), "two cells": lambda comm: box(2, 1, comm=comm)}
    )


@pytest.mark.release
@pytest.mark.parallel(4)
def test_the_same_bits_on_every_kind_of_grid():
    assert_same_bits(MESHES)
