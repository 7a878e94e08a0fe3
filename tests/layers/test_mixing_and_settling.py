"""The implicit vertical terms on plain extruded meshes, against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, exp, pi
from gases import auto, centres
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, field, final_values

import sspfire
from sspfire import SSP104, Transport

DEPTH = 10
pytestmark = pytest.mark.slow


def channel(layers, cells=3, length=3.0, depth=DEPTH):
    return fd.ExtrudedMesh(fd.PeriodicIntervalMesh(cells, length), layers, depth / layers)


def in_still_water(q, **options):
    return Transport(q, as_vector([0] * q.ufl_domain().geometric_dimension), **options)


@pytest.mark.parametrize(
    ("kappa", "layers", "dt", "degree"), [(0.01, 20, 1200, 0), (0.1, 5, 300, 0), (0.1, 10, 1200, 0), (0.01, 10, 600, 1)]
)
def test_a_shear_spreads_a_patch_as_taylor_found(kappa, layers, dt, degree):
    mesh = channel(layers, 400, 80e3)
    x, z = fd.SpatialCoordinate(mesh) - as_vector([40e3, DEPTH / 2])
    q = field(mesh, exp(-((x / 4000) ** 2)), degree)
    stepper, variances = auto(Transport(q, as_vector([0.5 * z / DEPTH, 0]), vertical_diffusion=kappa), dt), []
    for until in (12000, 36000):
        stepper.run(until)
        variances.append(fd.assemble(q * x**2 * fd.dx) / fd.assemble(q * fd.dx))
    assert np.diff(variances) / (2 * 24000) == pytest.approx(0.5**2 * DEPTH**2 / (120 * kappa), rel=0.02)
    assert stepper.report().guaranteed
    assert stepper.report().substeps == 1
    assert_bounded(stepper.report())


@pytest.mark.parametrize("speed", [0.004, -0.004])
@pytest.mark.parametrize("dt", [1e3, 1e6])
def test_settling_against_mixing_gives_the_exponential(speed, dt, compiled):
    mesh = channel(12)
    law = in_still_water(field(mesh, 1.0), vertical_diffusion=0.01, settling=speed, compiled=compiled)
    values, report = final_values(law, dt, 200 if dt < 1e5 else 20, SSP104())
    exact = np.exp(-speed * centres(mesh)[1] / 0.01)
    assert_allclose(values[:, 0], exact / exact.mean(), rtol=0, atol=2e-14)
    assert report.guaranteed
    assert "positivity alone" in report.text
    assert report.mass_drift < 1e-14


@pytest.mark.parametrize(("layers", "error"), [(10, 0.0085), (20, 0.0035), (40, 0.0015)])
def test_rouses_profile(layers, error):
    mesh = channel(layers)
    z, heights = fd.SpatialCoordinate(mesh)[1], centres(mesh)[1]
    law = in_still_water(field(mesh, 1.0), vertical_diffusion=0.0082 * z * (1 - z / DEPTH), settling=0.004)
    values = final_values(law, 1e4, 30, SSP104())[0][:, 0]
    ratios = (values / (DEPTH / heights - 1) ** (0.004 / 0.0082))[np.abs(heights - DEPTH / 2) < 0.4 * DEPTH]
    assert np.abs(ratios / np.exp(np.log(ratios).mean()) - 1).max() < error


def test_each_tracer_and_member_mixes_and_settles_at_its_own_rate(degree, compiled):
    mesh, kappa, speed = fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 24, DEPTH / 24), fd.Constant(1.0), fd.Constant(1.0)
    x, _, z = fd.SpatialCoordinate(mesh)
    q = fd.Function(fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "DG", degree)] * 3))
    wave = cos(pi * z / DEPTH)
    for part, value in zip(q.subfunctions, ((1 + wave) / 2, 1 + x, (1 + wave) / 2), strict=True):
        part.interpolate(value)
    options = {"vertical_diffusion": [kappa, None, None], "settling": [None, speed, None], "deposit": True}
    kappas, speeds = np.linspace(0.002, 0.02, 5), np.linspace(1e-3, 2e-4, 5)
    stepper = auto(in_still_water(q, compiled=compiled, **options), 25, 5, parameters={kappa: kappas, speed: speeds})
    first = stepper.member(0)
    stepper.run(1000)
    for k in range(5):
        mixed, settled, still = stepper.member(k).subfunctions
        size = fd.assemble(mixed * wave * fd.dx) / fd.assemble(still * wave * fd.dx)
        assert size == pytest.approx(np.exp(-kappas[k] * 1000 * (np.pi / DEPTH) ** 2), rel=0.025)
        assert fd.assemble(settled * fd.dx) == pytest.approx(1.5 * (DEPTH - 1000 * speeds[k]), rel=1e-9)
        assert_allclose(still.dat.data_ro, first.sub(2).dat.data_ro, atol=0.01 * degree)
    on_bed = stepper.deposited().sub(1)
    assert_allclose(on_bed.dat.data_ro, 1000 * speeds.mean() * (1 + centres(on_bed.ufl_domain())[0]), rtol=1e-9)
    report = stepper.report()
    assert report.guaranteed
    assert report.mass_error < 1e-14
    assert f"-{1500 * speeds.mean():.6g} deposited" in report.text


def test_mixing_follows_the_time_and_the_users_edits():
    mesh, size = channel(30), fd.Constant(1.0)
    wave = cos(pi * fd.SpatialCoordinate(mesh)[1] / DEPTH)
    q = field(mesh, wave)
    first = fd.assemble(q * wave * fd.dx)
    stepper = auto(in_still_water(q, vertical_diffusion=size * sspfire.Series([0, 2000], [0, 0.004])), 100)
    stepper.run(1000)
    size.assign(2)
    stepper.run(2000)
    assert fd.assemble(q * wave * fd.dx) / first == pytest.approx(np.exp(-7 * (np.pi / DEPTH) ** 2), rel=0.01)


@pytest.mark.parametrize(
    "method", [sspfire.SSP22(), sspfire.SSP33(), SSP104(), sspfire.AdditiveSplitting(2, 1)], ids=repr
)
def test_rough_data_keep_their_range_and_a_constant_its_bits(method, degree):
    mesh, random = channel(7, 5), np.random.default_rng(0)
    q, kappa = field(mesh, 0.0, degree, variant="equispaced"), field(mesh, 0.0)
    kappa.dat.data[:] = 10 ** random.uniform(-6, 6, len(kappa.dat.data_ro))
    law = Transport(q, as_vector([1, 0]), [as_vector([0.5, 0])], vertical_diffusion=kappa)
    q.dat.data[:] = random.random(len(q.dat.data_ro)).round()
    report = final_values(law, 2, 5, method, sspfire.Normal(0), 5, substeps="auto")[1]
    assert (report.guaranteed, report.retries) == (True, 0)
    assert_bounded(report)
    q.assign(0.3)
    assert_array_equal(final_values(law, 2, 5, method, sspfire.Normal(0), 5, substeps="auto")[0], 0.3)


@pytest.mark.parametrize("low", [-1e-15, -0.5], ids=["rounding", "signed"])
def test_settling_gathers_negative_data_but_not_rounding_errors(low, compiled):
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(2), layers=50)
    x, z = fd.SpatialCoordinate(mesh)
    q = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(x < 0.5, low, 1.0 * fd.conditional(z > 0.98, 1, 0))
    )
    stepper = auto(Transport(q, as_vector([0, 0]), settling=-1.0, compiled=compiled), 1.0)
    stepper.run(20)
    assert stepper.values().min() == pytest.approx(low if low > -1e-9 else 50 * low, rel=1e-6, abs=0)


def test_mistakes():
    q = field(channel(3), 1.0)
    for options, kind, message in [
        ({"deposit": True}, ValueError, "nothing settles"),
        ({"settling": 1, "deposit": "yes"}, TypeError, "True or False"),
        ({"settling": q}, ValueError, "must not depend on q"),
        ({"vertical_diffusion": -1}, ValueError, "vertical diffusivity is negative"),
        ({"settling": fd.Constant(np.nan)}, ValueError, "settling is NaN"),
    ]:
        with pytest.raises(kind, match=message):
            auto(in_still_water(q, **options), 1)
    with pytest.raises(ValueError, match=r"settling needs layers.*read_flow"):
        in_still_water(field(fd.UnitSquareMesh(2, 2), 0.0), settling=1)
    with pytest.raises(ValueError, match="deposits nothing"):
        auto(in_still_water(q, settling=1), 1).deposited()
    leaning = fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3)
    leaning.coordinates.dat.data[:, 0] += leaning.coordinates.dat.data_ro[:, 1] / 3
    with pytest.raises(ValueError, match="stacked straight up"):
        auto(in_still_water(field(leaning, 1.0), settling=1), 1)
