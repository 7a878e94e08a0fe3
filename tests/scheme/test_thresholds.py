"""A tiny change in the input makes a tiny change in the result."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, curl, exp, pi, sin
from numpy.testing import assert_allclose
from problems import field, final_values, ripples, square, stream, swirl

import sspfire
from sspfire import SSP33, Normal


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high"), [(0, 1), (1, 0), (2, 3), (-1, 1)])
def test_a_tiny_divergence_leaves_dg1_limited_at_the_boundary(low, high, quadrilateral, compiled):
    mesh, tiny = fd.UnitSquareMesh(6, 6, quadrilateral=quadrilateral), fd.Constant(0.0)
    velocity = as_vector([1 + tiny * fd.SpatialCoordinate(mesh)[0], 0])
    equation = sspfire.Transport(field(mesh, float(low), 1), velocity, inflow={1: high}, compiled=compiled)
    expected, _ = final_values(equation, 0.025, 36, SSP33())
    tiny.assign(1e-7)
    values, report = final_values(equation, 0.025, 36, SSP33())
    assert "not divergence-free" in report.text
    assert report.retries == 0
    assert_allclose(values, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("offset", [0.0, -0.5])
@pytest.mark.parametrize("divergent", ["drift", "noise"])
def test_a_tiny_divergence_leaves_the_guard_on(offset, divergent, degree):
    mesh, tiny = fd.UnitSquareMesh(8, 8), fd.Constant(0.0)
    x, _ = fd.SpatialCoordinate(mesh)
    fields = {"drift": curl(stream(mesh, swirl(mesh))), "noise": curl(stream(mesh, 4 * ripples(mesh)))}
    fields[divergent] += as_vector([tiny * x * (1 - x), 0])
    q = field(mesh, square(mesh) + offset, degree)
    equation = sspfire.Transport(q, fields["drift"], [fields["noise"]])
    _, expected = final_values(equation, 0.2, 3, increments=Normal(0), members=3)
    tiny.assign(1e-6)
    _, report = final_values(equation, 0.2, 3, increments=Normal(0), members=3)
    assert "not divergence-free" in report.text
    assert report.retries == expected.retries > 0
    assert offset - 1e-5 < report.minimum < report.maximum < offset + 1 + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("shape", [lambda q: q, lambda q: q**2 / 2 - q, lambda q: 1 + sin(3 * q)])
def test_a_large_divergence_makes_no_retry_in_a_short_step(shape, degree):
    mesh = fd.UnitIntervalMesh(40)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, cos(9 * x) + 0.3, degree)
    law = sspfire.ConservationLaw(q, shape(q) * sin(2 * pi * x) / 3, [q * x * (1 - x) / 10])
    _, report = final_values(law, 0.002, 100, SSP33(), members=3)
    assert report.maximum > 1.32 or report.minimum < -0.72
    assert report.retries == 0


def test_dg1_keeps_its_slope_where_compression_raises_the_maximum_at_a_wall():
    mesh = fd.UnitIntervalMesh(40)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, 1.0, 1)
    limited, free = (
        final_values(sspfire.Transport(q, x * (1 - x), limiter=limiter), 0.01, 40, SSP33(), on_violation="record")[0]
        for limiter in ("vertex", None)
    )
    assert limited.max() == pytest.approx(free.max(), rel=1e-10)
    assert limited.max() == pytest.approx(np.exp(0.4), rel=0.01)


def test_a_tiny_divergence_does_not_bring_back_the_error_of_the_quadrature():
    mesh, tiny = fd.UnitSquareMesh(3, 3), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    eddy = curl(exp(-400 * ((x - 0.45) ** 2 + (y - 0.4) ** 2)))
    equation = sspfire.Transport(field(mesh, 1.0), eddy + as_vector([tiny * x * (1 - x), 0]))
    for size in (0, 1e-7):
        tiny.assign(size)
        assert_allclose(final_values(equation, 0.01, 20)[0], 1, atol=1e-7)


def test_a_channel_one_cell_wide_keeps_its_order_when_it_is_barely_bent():
    results = []
    for bend in (0, 1e-7):
        mesh = fd.RectangleMesh(30, 1, 1, 0.03, quadrilateral=True)
        mesh.coordinates.dat.data[:, 1] += bend * np.sin(9 * mesh.coordinates.dat.data_ro[:, 0])
        x, _ = fd.SpatialCoordinate(mesh)
        psi = stream(mesh, 0.0)
        psi.dat.data[:] = 0.03 * (mesh.coordinates.dat.data_ro[:, 1] > 0.01)
        equation = sspfire.Transport(field(mesh, exp(-50 * (x - 0.3) ** 2)), curl(psi), inflow={1: 0})
        results.append(final_values(equation, 0.01, 20)[0])
    assert_allclose(*results, rtol=0, atol=1e-6)


def test_dg1_data_with_tiny_jumps_keep_their_corners():
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    q = field(mesh, fd.SpatialCoordinate(mesh)[0], 1)
    equation = sspfire.Transport(q, as_vector([0, 0]))
    expected, _ = final_values(equation, 0.1, 1)
    q.dat.data[:] += 1e-6 * np.random.default_rng(0).random(q.dat.data.shape)
    assert_allclose(final_values(equation, 0.1, 1)[0], expected, rtol=0, atol=5e-3)  # flattened, they move 0.03


def test_the_lower_wall_of_a_channel_is_its_outer_one_whatever_the_upper_looks_like():
    results = []
    for wave in (0, 1e-3):
        mesh = fd.PeriodicUnitSquareMesh(6, 6, direction="x", quadrilateral=True)
        points = mesh.coordinates.dat.data
        points[:, 1] *= 1 + wave * np.sin(2 * np.pi * points[:, 0])
        results.append(sspfire.SALTEuler(field(mesh, 1.0)).streamfunction().dat.data_ro)
    assert_allclose(*results, rtol=0, atol=2e-3)


def test_positivity_is_not_promised_for_slightly_negative_data():
    mesh = fd.UnitIntervalMesh(10)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, fd.conditional(x < 0.5, -1e-10, 1.0))
    assert not final_values(sspfire.Transport(q, x * (1 - x)), 0.01, 1)[1].guaranteed
