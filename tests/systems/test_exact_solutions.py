"""HyperbolicSystem against exact solutions. Under a uniform noise, each is moved along its member's own path."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, dot, pi, sin
from gas import conserved, ideal_gas, state, tube, vortex
from gases import auto, centres, pressure, table
from numpy.testing import assert_allclose
from problems import l1, path_sums
from shock_tube import exact_density, star_state

import sspfire
from sspfire import HyperbolicSystem, Normal

pytestmark = pytest.mark.filterwarnings("error:The flux is not")
slow = pytest.mark.slow
WITHIN = 1.2  # times the error of a NumPy prototype of the same scheme, along one path of the noise
# The two states, the time, and the prototype's errors on 100, 200 and 400 cells.
TUBES = {
    "Sod": ((1, 0, 1), (0.125, 0, 0.1), 0.2, [0.0060, 0.0033, 0.0017], [0.0041, 0.0023, 0.0012]),
    "rarefactions": ((1, -2, 0.4), (1, 2, 0.4), 0.15, [0.0119, 0.0071, 0.0041], [0.0120, 0.0062, 0.0033]),
    "blast": ((1, 0, 1000), (1, 0, 0.01), 0.012, [0.097, 0.061, 0.032], [0.043, 0.034, 0.019]),
    "vacuum": ((1, 0, 0.1), (0.001, 0, 1e-10), 0.15, [0.0036, 0.0019, 0.0011], [0.0059, 0.0028, 0.0012]),
}


def tube_errors(name, cells, members=16, steps=8, **options):
    left, right, until = TUBES[name][:3]
    mesh = fd.UnitIntervalMesh(cells)
    gas = ideal_gas(state(mesh, tube(mesh, left, right)), [as_vector([0.1])], **options)
    increments = Normal(0, path_dt=until / 64)
    stepper = auto(gas, until / steps, members, increments=increments)
    stepper.run(until)
    shifts = 0.5 + 0.1 * path_sums(increments, until / steps, steps, members)
    points = centres(mesh)[0] + ((np.arange(32) - 15.5) / 32 / cells)[:, None, None]
    exact = exact_density(left, right, (points - shifts) / until).mean(axis=0)
    return np.abs(stepper.values()[:cells].T - exact).mean(axis=1), stepper.report()


@pytest.mark.parametrize("name", TUBES)
@pytest.mark.parametrize("limiter", [pytest.param("koren", marks=slow), "mp5"])
def test_shock_tubes(name, limiter):
    for cells, expected in zip((100, 200, 400), TUBES[name][3 + (limiter == "mp5")], strict=True):
        errors, report = tube_errors(name, cells, limiter=limiter)
        print(f"{name}, {limiter}, {cells} cells: {errors.min():.2g}, {np.median(errors):.2g}, {errors.max():.2g}")
        # The paths scatter by more than the margin, so the prototype's one path is met by some and neared by most.
        assert errors.min() < WITHIN * expected and np.median(errors) < 1.5 * expected
        assert report.guaranteed and min(report.positive.values()) > 0
    assert report.limited < 0.01  # A jump has a few limited faces, which are a greater share of a coarser mesh.


@pytest.mark.parametrize(
    ("degree", "limiter"),
    [(0, "mp5"), *(pytest.param(*each, marks=slow) for each in [(0, "koren"), (0, ...), (1, ...)])],
)
def test_a_dam_break_whose_only_constraint_is_the_depth(degree, limiter):
    """Nothing bounds the velocity here, and yet it stays near Ritter's, which is at most 2."""
    mesh = fd.UnitIntervalMesh(200)
    x = centres(mesh)[0]
    is_full = fd.Function(fd.FunctionSpace(mesh, "DG", 0), val=1.0 * (x < 0.5))
    q = state(mesh, [is_full + 1e-12, 0], degree)
    h, m = fd.split(q)
    stepper = auto(HyperbolicSystem(q, [m, m**2 / h + h**2 / 2], positive={"depth": h}, limiter=limiter), 0.05)
    stepper.run(0.2)
    depth = fd.Function(is_full).interpolate(h).dat.data_ro
    assert np.abs(depth - np.clip((2 - (x - 0.5) / 0.2) / 3, 0, 1) ** 2).mean() < 0.003
    assert stepper.report().guaranteed and stepper.report().substeps < 25


@slow
@pytest.mark.parametrize("behind", [(1, 0.75, 1), (1, 0, 100)])
def test_a_fan_through_its_sonic_point_holds_no_jump(behind, degree):
    ahead, mesh = (0.125 / behind[2], 0, 0.1), fd.UnitIntervalMesh(400)
    q, until = state(mesh, tube(mesh, behind, ahead), degree), 0.2 / np.sqrt(behind[2])
    auto(ideal_gas(q), until / 4).run(until)
    x = centres(mesh)[0] - 0.5
    density = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(q[0]).dat.data_ro
    assert np.abs(density - exact_density(behind, ahead, x / until))[np.abs(x) < 0.04].max() < 0.015


def test_the_error_hardly_depends_on_dt():
    coarse, fine = (tube_errors("Sod", 100, steps=steps, limiter="mp5")[0].mean() for steps in (1, 64))
    assert 0.8 < fine / coarse < 1.25


@slow
@pytest.mark.parametrize(
    ("limiter", "expected"), [("koren", [1.3e-2, 2.9e-3, 6.1e-4]), ("mp5", [1.9e-5, 6.0e-7, 1.9e-8])]
)
def test_a_smooth_wave_that_nears_vacuum(limiter, expected):
    for cells, prototype in zip((32, 64, 128), expected, strict=True):
        mesh = fd.PeriodicUnitIntervalMesh(cells)
        height = 0.999 * np.sinc(1 / cells)  # that of the cells' means
        q = state(mesh, conserved(1 + fd.Constant(height) * sin(2 * pi * fd.SpatialCoordinate(mesh)[0]), [1], 1))
        auto(ideal_gas(q, [as_vector([0.1])], limiter=limiter), 0.5 / 8).run(0.5)
        shift = 0.5 + 0.1 * path_sums(Normal(0), 0.5 / 8, 8)[0, 0]
        error = np.abs(table(q)[0] - 1 - height * np.sin(2 * np.pi * (centres(mesh)[0] - shift))).mean()
        print(f"{limiter}, {cells} cells: {error:.2g}")
        assert error < WITHIN * prototype


def vortex_errors(cells, quadrilateral, degree=0, noise=(0.0, 0.0), until=2.0, members=1, **options):
    mesh = fd.PeriodicSquareMesh(cells, cells, 10, quadrilateral=quadrilateral)
    gas = ideal_gas(state(mesh, vortex(mesh), degree), [fd.Constant(noise)], **options)
    stepper = auto(gas, until / 4, members)
    stepper.run(until)
    errors = []
    for k, W in enumerate(path_sums(Normal(0), until / 4, 4, members)[:, 0]):
        density = stepper.member(k).subfunctions[0]
        exact = fd.Function(density).interpolate(vortex(mesh, 5 + until + W * np.array(noise))[0])
        errors.append(l1(density - exact) / 100)
    return np.array(errors)


@slow
def test_the_vortex_on_a_grid():
    errors = [vortex_errors(cells, True, limiter="mp5")[0] for cells in (32, 64)]
    print(errors)
    assert errors[0] < WITHIN * 4.7e-4 and errors[1] < WITHIN * 9.5e-5


@slow
def test_the_vortex_on_triangles_converges_along_each_path(degree):
    coarse, fine = (vortex_errors(cells, False, degree, (0.3, -0.2), 1.0, members=4) for cells in (48, 96))
    print(f"DG{degree}: {coarse}, {fine}, orders {np.log2(coarse / fine)}")
    assert (np.log2(coarse / fine) > 1.8).all()


@pytest.mark.parametrize(
    ("shape", "degree"),
    [
        ("interval", 0),
        *(pytest.param(*each, marks=slow) for each in [("interval", 1), ("slanting", 0), ("slanting", 1)]),
    ],
)
def test_a_shock_that_a_wall_reflects_brings_the_gas_to_rest(shape, degree):
    mesh, along = fd.UnitIntervalMesh(200), np.ones(1)
    if shape == "slanting":
        mesh, along = fd.RectangleMesh(100, 4, 1, 0.04, diagonal="crossed"), np.array([0.8, 0.6])
        mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [along, [-0.6, 0.8]]
    oncoming = conserved(1, [*(2 * along)], 1)
    q = state(mesh, oncoming, degree)
    stepper = auto(
        ideal_gas(q, walls="on_boundary", inflow={1: oncoming}, limiter="koren" if len(along) + degree == 1 else ...),
        0.1,
    )
    stepper.run(0.6)
    behind, density = star_state((1, 2, 1), (1, -2, 1))[0], exact_density((1, 2, 1), (1, -2, 1), -0.01)
    x = fd.Function(q.subfunctions[0]).interpolate(dot(fd.SpatialCoordinate(mesh), as_vector(along))).dat.data_ro
    front = 1 - 0.6 * 2 / (density - 1)
    is_behind = (x > front + 0.1) & (x < 0.9)  # The first cells beside the wall keep the heat of the first impact.
    assert_allclose(pressure(q)[is_behind], behind, rtol=0.02)
    assert_allclose(table(q)[0, is_behind], density, rtol=0.02)
    assert np.abs(table(q)[1:-1, is_behind] / density).max() < 0.03
    assert_allclose(table(q)[0, x < front - 0.05], 1, rtol=1e-3)
    assert stepper.report().boundary_mass == pytest.approx(2 * 0.6 * fd.assemble(1 * fd.dx(mesh)), rel=1e-12)


@slow
def test_wave_speeds_that_are_far_too_slow_cost_accuracy_alone():
    def speeds_of(q, share):
        rho, m, E = fd.split(q)
        sound = share * fd.sqrt(1.4 * 0.4 * (E - dot(m, m) / (2 * rho)) / rho)
        return lambda n: (dot(m, n) / rho - sound, dot(m, n) / rho + sound)

    for left, right, until, expected, _ in TUBES.values():
        mesh = fd.UnitIntervalMesh(100)
        for share in (1, 1 / 20):
            q = state(mesh, tube(mesh, left, right))
            stepper = auto(ideal_gas(q, wave_speeds=speeds_of(q, fd.Constant(share)), limiter="koren"), until / 8)
            stepper.run(until)
            assert stepper.report().guaranteed and min(table(q)[0].min(), pressure(q).min()) > 0
            error = np.abs(table(q)[0] - exact_density(left, right, (centres(mesh)[0] - 0.5) / until)).mean()
            assert share < 1 or error < 1.5 * expected[0]


@slow
def test_a_noise_flux_is_noise_in_the_stratonovich_sense(degree):
    """With the gas's own flux as its noise, a member is the solution at the time t + size W."""
    mesh, size = fd.UnitIntervalMesh(200), 0.05
    q = state(mesh, tube(mesh, *TUBES["Sod"][:2]), degree)
    rho, m, E = fd.split(q)
    u, p = m[0] / rho, 0.4 * (E - m[0] ** 2 / (2 * rho))
    flux = [m[0], m[0] * u + p, (E + p) * u]  # On an interval, a flux needs no axis.
    gas = HyperbolicSystem(q, flux, [[size * each for each in flux]], positive={"density": rho, "pressure": p})
    stepper = auto(gas, 0.1, members=3)
    stepper.run(0.2)
    x = fd.Function(q.subfunctions[0]).interpolate(fd.SpatialCoordinate(mesh)[0]).dat.data_ro
    for k, W in enumerate(path_sums(Normal(0), 0.1, 2, 3)[:, 0]):
        exact = exact_density(*TUBES["Sod"][:2], (x - 0.5) / (0.2 + size * W))
        assert np.abs(table(stepper.member(k))[0] - exact).mean() < 0.004


@slow
def test_sound_with_a_speed_that_varies_in_time_and_by_member(degree):
    mesh, time, gain = fd.PeriodicUnitIntervalMesh(128), fd.Constant(0.0), fd.Constant(1.0)
    (x,) = fd.SpatialCoordinate(mesh)
    q = fd.Function(fd.VectorFunctionSpace(mesh, "DG", degree, dim=2)).interpolate(as_vector([sin(2 * pi * x)] * 2))
    speed = gain * sspfire.Series([0, 0.2, 1], [1, 2, 0]) + time**2
    sound = HyperbolicSystem(q, speed * fd.as_matrix([[q[1]], [q[0]]]), time=time)
    stepper = auto(sound, 0.25, members=2, parameters={gain: [1, 0.5]})
    stepper.run(1)
    for k, travelled in enumerate([1.1 + 1 / 3, 0.55 + 1 / 3]):
        assert l1(stepper.member(k)[0] - sin(2 * pi * (x - travelled))) < 0.012
    assert not stepper.report().guaranteed and stepper.report().positive == {}


@slow
def test_a_flux_that_varies_in_space_converges(degree):
    """The steady state of q_t + (c(x) q)_x = 0 has a uniform flux."""
    errors = []
    for cells in (32, 64):
        mesh = fd.UnitIntervalMesh(cells)
        (x,) = fd.SpatialCoordinate(mesh)
        q = fd.Function(fd.VectorFunctionSpace(mesh, "DG", degree, dim=2)).assign(1)
        flux = [(1 + x**2) * q[0], fd.exp(-x) * q[1] ** 2]
        stepper = auto(HyperbolicSystem(q, flux, positive={"a": q[0], "b": q[1]}, inflow={1: [2, 3]}), 1.0)
        stepper.run(4)
        exact = fd.Function(q).interpolate(as_vector([2 / (1 + x**2), 3 * fd.exp(x / 2)]))
        errors.append(l1(q[0] - exact[0]) + l1(q[1] - exact[1]))
        assert stepper.report().guaranteed and stepper.report().mass_error < 1e-13
    assert errors[1] < 2e-3 and errors[0] / errors[1] > 3


@slow
def test_a_uniform_gas_falls_and_cools_as_its_sources_say(degree):
    mesh, cooling = fd.PeriodicUnitSquareMesh(4, 4), fd.Constant(0.0)
    q = state(mesh, conserved(2, [0.5, 0], 1), degree)
    rho, m, E = fd.split(q)
    heat, gravity = E - dot(m, m) / (2 * rho), sspfire.Series([0, 1], [0, 6]) * as_vector([0, -1])
    source = [None, rho * gravity, dot(m, gravity) - cooling * heat]
    stepper = auto(
        ideal_gas(q, source=source, source_noise=[[0, 0, 0.5 * heat]]), 0.5, 2, parameters={cooling: [1, 12]}
    )
    stepper.run(1)
    for k, (rate, W) in enumerate(zip([1, 12], path_sums(Normal(0), 0.5, 2, 2)[:, 0], strict=True)):
        assert_allclose(table(stepper.member(k))[:3].T, np.tile([2, 1, -6], (len(table(q)[0]), 1)), rtol=1e-10)
        assert_allclose(pressure(stepper.member(k)), np.exp(0.5 * W - rate), rtol=0.01)
    report = stepper.report()
    assert report.guaranteed and "for the steps so far" in report.text and report.mass_error < 1e-13


@slow
def test_each_part_diffuses_at_its_own_rate(degree):
    mesh, kappa = fd.PeriodicUnitSquareMesh(32, 32), fd.Constant(0.0)
    wave = sin(2 * pi * fd.SpatialCoordinate(mesh)[0])
    V = fd.FunctionSpace(mesh, "DG", degree)
    q = fd.Function(V * V * V)
    for part in q.subfunctions:
        part.interpolate(2 + wave)
    system = HyperbolicSystem(q, [0, 0, 0], positive={"a": q[0]}, diffusion=[0.01, kappa, None])
    stepper = auto(system, 1.0, members=2, parameters={kappa: [0.02, 0.04]})
    stepper.run(1)
    for part, rate in zip(stepper.member(1).subfunctions, [0.01, 0.04, 0], strict=True):
        exact = fd.Function(V).interpolate(2 + fd.Constant(np.exp(-4 * np.pi**2 * rate)) * wave)
        assert l1(part - exact) < 0.004
    assert stepper.report().guaranteed and stepper.report().mass_drift < 1e-14
