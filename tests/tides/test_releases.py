"""Exact amounts at a point."""

import firedrake as fd
import numpy as np
import pytest
from estuary import Bay, ran, stepper_of
from firedrake import Constant, as_vector, curl, dx
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import distorted, field, l1, stream, swirl, torus

import sspfire
from sspfire import Release, Series, Transport

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")


@pytest.fixture(scope="module")
def pond():
    mesh = distorted(fd.UnitSquareMesh(6, 6), 0.03)
    return mesh, curl(stream(mesh, swirl(mesh)))


def polluted(pond, *releases, **options):
    return Transport(field(pond[0], 0), pond[1], releases=releases, **options)


def masses(stepper, weight=1):
    return [fd.assemble(weight * stepper.member(k) * dx) for k in range(stepper.members)]


TIME = st.integers(0, 900).map(lambda k: k / 997) | st.sampled_from(
    [0.1, 0.3, 0.6, 0.3 * (1 - 1e-12), 0.3 * (1 + 1e-13)]
)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    start=TIME,
    length=st.sampled_from([1e-9, 1e-3, 0.1, 0.377, 2]),
    radius=st.sampled_from([0, 1e-7, 0.03, 0.4, 50]),
    dt=st.sampled_from([0.1, 0.0371, 0.3, 1.7]),
    substeps=st.sampled_from(["auto", "local", None]),
)
def test_the_mass_is_exact(pond, start, length, radius, dt, substeps):
    end, k = start + length, Constant(1)
    releases = [Release((0.3, 0.02), mass=500 * k, start=start, radius=radius)]
    releases += [Release((0.5, 0.5), rate=1 / length, start=start, end=end, radius=radius)]
    stepper = ran(polluted(pond, *releases), 1, dt, 2, substeps=substeps, parameters={k: [0, 1]})
    assert_allclose(masses(stepper), np.add([0, 500], (min(end, 1) - start) / length), rtol=1e-13)
    report = stepper.report()
    assert report.minimum > -1e-14 * report.maximum and report.mass_error < 1e-13
    assert not substeps or "positivity alone is guaranteed" in report.text


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1])
def test_a_rate_from_a_series_is_exact_by_member_and_by_date(degree, compiled):
    mesh, k = fd.UnitIntervalMesh(9), Constant(1)
    rate = Series(["2024-01-01 06:00", "2024-01-01 06:01", "2024-01-01 06:05"], [0, 6, 2])
    leak = Release(0.4, rate=k * rate, start="2024-01-01 06:00:30", end="2024-01-01 06:05", radius=0.1)
    depth = 1 + fd.SpatialCoordinate(mesh)[0]
    equation = Transport(field(mesh, 0, degree), 0, weight=depth, releases=leak, compiled=compiled)
    stepper = ran(equation, "2024-01-01 06:10", 13, 2, parameters={k: [1, 3]})
    assert_allclose(masses(stepper, depth), np.multiply([1, 3], 30 * 4.5 + 240 * 4), rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["torus", "sphere"])
def test_a_radius_is_a_gaussian_s_deviation(kind):
    mesh = torus(40, quadrilateral=False) if kind == "torus" else fd.IcosahedralSphereMesh(1, 4)
    x, point = fd.SpatialCoordinate(mesh), (0.02, 0.5) if kind == "torus" else (0.6, 0, 0.8)
    q = field(mesh, 0)
    ran(Transport(q, 0 * x, releases=[Release(point, mass=2, radius=0.1)]), 1, 1, 1)
    images = [x - as_vector(point) - as_vector([k, 0, 0][: len(point)]) for k in range(2 if kind == "torus" else 1)]
    exact = sum(fd.exp(-fd.dot(each, each) / 0.02) for each in images) / (np.pi * 0.01)
    assert l1(q - fd.project(exact, q.function_space())) < (1e-4 if kind == "torus" else 0.05)


@pytest.mark.slow
def test_a_steady_leak_in_a_stream_is_no_string_of_beads():
    mesh = fd.UnitIntervalMesh(100)
    stepper = ran(Transport(field(mesh, 0), 2, inflow=0, releases=[Release(0.105, rate=3)]), 2, 0.2, 1)
    assert_allclose(stepper.at(np.linspace(0.2, 0.95, 30)), 1.5, rtol=1e-4)


@pytest.mark.slow
def test_a_release_on_dry_land_waits_for_the_flood():
    bay = Bay()
    equation = bay.transport(0, diffusion=0.001, releases=[Release((0.04, 0.7), mass=1, start=0.6)])
    stepper = ran(equation, 0.62)
    first = stepper.values().max()
    assert first == pytest.approx(2 * 8**2 / 0.05, rel=0.3)
    stepper.run(0.95)
    assert stepper.values().max() == pytest.approx(first, rel=0.01)
    stepper.run(1.3)
    assert stepper.values().max() < first / 3 and stepper.report().mass_error < 1e-13


@pytest.mark.slow
def test_a_release_of_vorticity_keeps_the_lower_bound():
    mesh = torus(8)
    equation = sspfire.SALTEuler(field(mesh, -1), releases=[Release((0.5, 0.5), mass=0.1, start=0.05)])
    stepper = ran(equation, 1, 0.1, 1)
    assert masses(stepper) == pytest.approx([-0.9], rel=1e-13)
    assert "the lower bound -1 alone is guaranteed" in stepper.report().text


def test_an_upper_bound_is_not_promised(pond):
    stepper = stepper_of(polluted(pond, Release((0.5, 0.5), mass=1, start=0.15)), 0.1, bounds=(0, 1))
    assert not stepper.report().guaranteed and "a release can cross the upper end" in stepper.report().text
    with pytest.raises(sspfire.BoundsError, match="A release has put it there. Give that a larger radius"):
        stepper.run(1)
    assert stepper.step == 1 and not stepper.values().any()


@pytest.mark.parametrize(
    ("point", "options", "message"),
    [
        ((1.3, 1.4), {"mass": 1}, r"releases\[0\] at \(1.3, 1.4\) lies outside the mesh, 0.5 from the nearest water"),
        ((0.5,), {"mass": 1}, "as many coordinates as the mesh has"),
        ((0.5, 0.5), {}, "needs either mass="),
        ((0.5, 0.5), {"mass": 1, "end": 1}, "has no end"),
        ((0.5, 0.5), {"rate": -1}, "is -1 at t = 0. Make it zero or more"),
        ((0.5, 0.5), {"rate": 1, "start": 2, "end": 1}, "Give a later end"),
        ((0.5, 0.5), {"mass": 1, "start": -1}, "before the run does"),
        ((0.5, 0.5), {"mass": 1, "start": "2024-01-01"}, "Give the stepper start="),
        ((0.5, 0.5), {"mass": 1, "radius": -1}, "radius must be zero or more"),
        ((0.5, 0.5), {"rate": Series([0, 0.5], [1, 1])}, r"releases\[0\] reaches t = 1, beyond the records"),
        ((0.5, 0.5), {"mass": Series([0, 1], [1, 1])}, "Give that as rate="),
    ],
)
def test_bad_releases_are_refused(pond, point, options, message):
    with pytest.raises(ValueError, match=message):
        ran(polluted(pond, Release(point, **options)), 1)
