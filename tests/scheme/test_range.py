"""limiter="range": high order, little smearing, and bounds without a local maximum principle."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, cos, curl, exp, pi, sin
from problems import (
    assert_bounded,
    distorted,
    field,
    final_values,
    leveque,
    path_sums,
    stirred,
    stream,
    torus,
    with_land,
)

import sspfire
from sspfire import SSP33, SSP104, StochasticStepper, Transport

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")


def error_after_a_turn(n, method):
    mesh = torus(n)
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, leveque(mesh))
    first = q.dat.data_ro.copy()
    rotation = curl(stream(mesh, -pi * ((x - 0.5) ** 2 + (y - 0.5) ** 2)))
    stepper = StochasticStepper(Transport(q, rotation, limiter="range"), method, "safe")
    stepper.run(1)
    assert_bounded(report := stepper.report())
    assert report.guaranteed and report.retries == 0
    return np.abs(q.dat.data_ro - first).mean()


@pytest.mark.parametrize(("n", "error"), [(64, 0.0233), (96, 0.0166), (128, 0.0131)])
def test_leveques_bodies_have_the_errors_of_an_independent_code(n, error):
    assert error_after_a_turn(n, SSP33()) == pytest.approx(error, rel=0.01)


def test_a_chosen_step_stays_short_of_where_a_second_order_method_makes_ripples():
    """At its proved limit, this one has twice the error."""
    assert error_after_a_turn(64, sspfire.SSPs2(16)) == pytest.approx(0.0233, rel=0.01)


def errors_out_and_back(mesh, limiter):
    """Of a hill that follows a Brownian path, cut into 4, 64 and 1,024 steps, and returns along it."""
    x, y = fd.SpatialCoordinate(mesh)
    hill = field(mesh, exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.15**2))
    waves = [(fd.Constant(j * np.pi), fd.Constant(k * np.pi)) for j in (1, 2, 3) for k in (1, 2, 3)]
    noise = [curl(stream(mesh, 0.05 * pi * sin(j * x) * sin(k * y) / fd.sqrt(j**2 + k**2))) for j, k in waves]
    path = np.random.default_rng(0).normal(0, 1 / 32, (1024, 8, 9))
    errors = []
    for steps in (4, 64, 1024):
        out = path.reshape(steps, -1, 8, 9).sum(axis=1)
        equation = Transport(hill, as_vector([0, 0]), noise, limiter=limiter)
        options = {"bounds": (0, 1), "substeps": "auto"}
        values, report = final_values(
            equation, 1 / steps, 2 * steps, SSP33(), sspfire.Recorded([*out, *-out[::-1]]), 8, **options
        )
        assert_bounded(report)
        errors.append(np.abs(values - hill.dat.data_ro[:, None]).mean() / hill.dat.data_ro.mean())
    return np.array(errors)


@pytest.mark.parametrize(
    "quadrilateral", [pytest.param(True, marks=pytest.mark.slow), pytest.param(False, marks=pytest.mark.release)]
)
def test_it_smears_less_under_noise_by_what_an_independent_code_found(quadrilateral):
    mesh = distorted(fd.UnitSquareMesh(32, 32, quadrilateral=quadrilateral), 0 if quadrilateral else 0.2 / 32)
    gains = errors_out_and_back(mesh, "koren" if quadrilateral else "neighbourhood") / errors_out_and_back(
        mesh, "range"
    )
    theirs = (
        [0.337 / 0.096, 0.630 / 0.237, 0.779 / 0.293]
        if quadrilateral
        else [0.222 / 0.176, 0.473 / 0.393, 0.651 / 0.465]
    )
    print(f"The gains, {quadrilateral=}: {gains.round(2)}")
    assert gains == pytest.approx(theirs, rel=0.25)


def test_a_smooth_field_converges_at_high_order_along_a_noisy_path():
    errors = []
    for n in (8, 16, 32):
        mesh, increments, dt = torus(n), sspfire.Normal(3), 0.5 / n**2
        x, y = fd.SpatialCoordinate(mesh)
        moved = fd.Constant([0, 0])
        wave = sin(2 * pi * (x - moved[0])) * cos(2 * pi * (y - moved[1]))  # whose cell means are in proportion to it
        equation = Transport(field(mesh, wave), as_vector([1, 0.5]), [as_vector([0.2, -0.3])], limiter="range")
        values, _ = final_values(equation, dt, n**2 // 2, SSP104(), increments, bounds=(-2, 2), substeps="auto")
        moved.assign(np.array([0.25, 0.125]) + path_sums(increments, dt, n**2 // 2).item() * np.array([0.2, -0.3]))
        errors.append(np.abs(values[:, 0] - field(mesh, wave).dat.data_ro).mean())
    assert (-np.diff(np.log2(errors)) > 3.5).all(), errors


@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 8])
def test_a_grid_with_land_has_the_high_order_wherever_the_stencil_is_whole(members):
    results = []
    for mesh in (with_land(np.indices((32, 32)).max(axis=0) >= 8), fd.UnitSquareMesh(32, 32, quadrilateral=True)):
        x, y = fd.SpatialCoordinate(mesh)
        q = field(mesh, exp(-((x - 0.6) ** 2 + (y - 0.6) ** 2) / 0.06**2))
        equation = Transport(q, as_vector([1, 0.5]), [as_vector([0.1, 0.1])], limiter="range", inflow=0)
        stepper = StochasticStepper(equation, SSP104(), 0.01, sspfire.TwoPoint(0), members)
        stepper.run(0.05)
        results.append((stepper.at(np.mgrid[16:26, 16:26].reshape(2, -1).T / 32 + 0.01), stepper.report().text))
    assert "rows of a grid" in results[1][1] and "rows of a grid" not in results[0][1]
    assert results[0][0] == pytest.approx(results[1][0], abs=1e-9)


MESHES = {
    "a torus": lambda: torus(12),
    "walls": lambda: fd.UnitSquareMesh(12, 9, quadrilateral=True),
    "partly even lines": lambda: distorted(fd.UnitSquareMesh(12, 12, quadrilateral=True), 0.002),
    "triangles": lambda: distorted(torus(8, False), 0.02),
}


@pytest.mark.parametrize("mesh", MESHES)
def test_the_engines_agree(mesh):
    mesh = MESHES[mesh]()
    ours, theirs = (
        final_values(stirred(mesh, limiter="range", compiled=c), 0.002, 5, members=3) for c in (True, False)
    )
    assert ours[0] == pytest.approx(theirs[0], abs=1e-14)
    assert_bounded(ours[1])


@pytest.mark.slow
@pytest.mark.parametrize("substeps", ["auto", "local"])
def test_euler_flow_on_a_sphere_and_dye_in_its_noise(quadrilateral, substeps):
    mesh = fd.UnitCubedSphereMesh(3) if quadrilateral else fd.UnitIcosahedralSphereMesh(2)
    x, y, z = fd.SpatialCoordinate(mesh)
    q = field(mesh, conditional(x * y > 0.1, 1.0, 0.0))

    def equation(compiled):
        if substeps == "auto":
            return sspfire.SALTEuler(q, [0.2 * x * z], limiter="range", compiled=compiled)
        return Transport(q, sspfire.stream_velocity(stream(mesh, z)), sspfire.Eddies(0.01, 0.5), limiter="range")

    values, report = final_values(equation(True), 0.3, 3, members=2, substeps=substeps)
    assert_bounded(report)
    assert report.guaranteed and report.substeps > 1
    if substeps == "auto":
        assert values == pytest.approx(final_values(equation(False), 0.3, 3, members=2, substeps="auto")[0], abs=1e-11)


def ringing(bounds, compiled=True, **terms):
    mesh = fd.PeriodicUnitIntervalMesh(40)
    q = field(mesh, conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 0.6, 0.3))
    terms = {name: term(q) for name, term in terms.items()}
    equation = Transport(q, 1.0, limiter="range", compiled=compiled, **terms)
    _, report = final_values(equation, 0.01, 20, SSP33(), bounds=bounds, on_violation="raise")
    assert report.guaranteed
    return report


def test_it_keeps_the_bounds_or_else_the_range_and_says_which(compiled):
    free, half, held = (ringing(bounds, compiled) for bounds in [(0, 1), (0, None), None])
    assert free.minimum < 0.29 and free.maximum > 0.61 and "within [0, 1]" in free.text
    assert half.minimum < 0.29 and half.maximum == 0.6 and "within [0, 0.6]" in half.text
    assert (held.minimum, held.maximum) == (0.3, 0.6) and "within [0.3, 0.6]" in held.text
    assert "no local maximum principle" in held.text
    assert ringing((0.29, 0.61), compiled).maximum <= 0.61


def test_a_source_keeps_its_interval_inside_bounds_that_it_would_not_keep():
    report = ringing((-1, 1), source=lambda q: 10 * q * (1 - q))
    assert "[0, 1] is guaranteed" in report.text and report.minimum >= -1e-16 and report.maximum <= 1


def test_a_release_leaves_no_upper_end():
    report = ringing((0, None), releases=lambda q: [sspfire.Release([0.7], rate=5.0)])
    assert "positivity alone is guaranteed" in report.text and report.maximum > 2 and report.mass_error < 1e-14


def test_what_cannot_take_it_is_refused_by_name():
    mesh = torus(4)
    q = field(mesh, 0.5)
    with pytest.raises(ValueError, match='limiter="range" has no local maximum principle, which shocks need'):
        sspfire.ConservationLaw(q, as_vector([q, q]), [as_vector([q**2, 0])], limiter="range")
    with pytest.raises(ValueError, match=r"For DG1 on quadrilaterals, limiter must be one of .* not 'range'"):
        Transport(field(mesh, 0.5, 1), as_vector([1, 0]), limiter="range")
