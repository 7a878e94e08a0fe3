"""Sources, against exact solutions and in the guarantee."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, exp, ln, pi, sin
from numpy.testing import assert_allclose
from problems import PAIRS, assert_bounded, distorted, field, final_values, l1, path_sums, projected, torus

import sspfire
from sspfire import SSP22, SSP33, StochasticStepper, Transport, TwoPoint

STILL = as_vector([0, 0])


def fourier_error(n, quadrilateral, degree):
    """A wave is moved by the transport noise, spread, and multiplied by the exponential of the source's noise."""
    mesh, steps, until = distorted(torus(n, quadrilateral), 0.15 / n), n**2 // 4, 0.05
    x, y = fd.SpatialCoordinate(mesh)
    shift, mean, size = fd.Constant([0.0, 0.0]), fd.Constant(1.0), fd.Constant(0.5)
    exact = mean + size * sin(2 * pi * (x - shift[0] + y - shift[1]))
    q, velocity, shake, dt = projected(mesh, exact, degree), np.array([1, 0.5]), np.array([0.1, -0.04]), until / steps
    equation = Transport(q, velocity, [shake], source=-2 * q, source_noise=[0.7 * q], diffusion=0.05)
    stepper = StochasticStepper(equation, SSP33(), dt, TwoPoint(3))
    stepper.run(until)
    moved, grown = path_sums(TwoPoint(3), dt, steps, modes=2)[0]
    shift.assign(until * velocity + shake * moved)
    mean.assign(np.exp(-2 * until + 0.7 * grown))
    size.assign(float(mean) * np.exp(-0.05 * 8 * pi**2 * until) / 2)
    assert stepper.report().mass_error < 1e-13
    return l1(q - projected(mesh, exact, degree))


@PAIRS
def test_a_wave_with_every_term_converges_path_by_path(quadrilateral, degree):
    coarse, fine = (fourier_error(n, quadrilateral, degree) for n in (16, 64))
    assert np.log2(coarse / fine) / 2 >= 1.8


@pytest.mark.slow
def test_logistic_growth_moves_the_logit(degree):
    errors = []
    for n in (16, 32):
        mesh, dt = fd.UnitIntervalMesh(n), 1 / n**2
        (x,) = fd.SpatialCoordinate(mesh)
        q, rate = field(mesh, 1 / (1 + exp(-3 * sin(4 * x))), degree), 2 + x
        equation = Transport(q, 0, source=rate * q * (1 - q), source_noise=[q * (1 - q)])
        stepper = StochasticStepper(equation, sspfire.SSP104(), dt, TwoPoint(1), 2, bounds=(0, 1))
        stepper.run(0.5)
        shaken = path_sums(TwoPoint(1), dt, n**2 // 2, members=2)[1, 0]
        exact = 1 / (1 + exp(-3 * sin(4 * x) - rate / 2 - fd.Constant(shaken)))
        errors.append(l1(stepper.member(1) - field(mesh, exact, degree)))
        assert "the interval [0, 1] is guaranteed" in stepper.report().text
    assert np.log2(errors[0] / errors[1]) >= 1.8


def test_a_source_that_varies_in_space_and_time_builds_slopes(compiled):
    mesh, t = distorted(fd.UnitSquareMesh(4, 4), 0.05), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, 0.0, 1)
    equation = Transport(q, STILL, limiter=None, source=2 * t * (x - 3 * y), time=t, compiled=compiled)
    StochasticStepper(equation, SSP22(), 0.1, on_violation="record").run(0.5)
    assert l1(q - (x - 3 * y) / 4) < 1e-14


@pytest.mark.slow
def test_a_narrow_outfall_gives_its_mass(degree, compiled):
    mesh = fd.UnitSquareMesh(5, 5)
    x, y = fd.SpatialCoordinate(mesh)
    outfall, depth = field(mesh, conditional(abs(x - 0.5) + abs(y - 0.5) < 0.1, 3.0, 0.0)), 1 + x * y
    equation = Transport(
        field(mesh, 0.0, degree), STILL, source=outfall, weight=depth, diffusion=0.01, compiled=compiled
    )
    stepper = StochasticStepper(equation, SSP33(), 0.02)
    stepper.run(0.2)
    report, given = stepper.report(), 0.2 * fd.assemble(depth * outfall * fd.dx)
    assert [report.source_mass, fd.assemble(depth * equation.q * fd.dx)] == pytest.approx([given] * 2, rel=1e-13)
    assert (report.guaranteed, report.retries, report.boundary_mass) == (True, 0, 0)
    assert report.minimum > -1e-16


@pytest.mark.parametrize(
    ("terms", "bounds", "words"),
    [
        (lambda q, x: {"source": -q}, None, "the interval [0, 1] is guaranteed"),
        (lambda q, x: {"source": 6 - 2 * q}, None, "the interval [0, 3] is guaranteed"),
        (lambda q, x: {"source": -1 - q / 2}, None, "the interval [-2, 1] is guaranteed"),
        (lambda q, x: {"source": x}, None, "positivity alone is guaranteed"),
        (lambda q, x: {"source": -q, "source_noise": [q]}, None, "positivity alone is guaranteed"),
        (lambda q, x: {"source": q * (1 - q)}, (0, 2), "the interval [0, 2] is guaranteed"),
        (lambda q, x: {"source": q * (1 - q)}, None, "later steps are not proved"),
        (lambda q, x: {"source": 2 - q}, (0, 1), "the source can cross the upper end of bounds, 1"),
        (lambda q, x: {"source": q - 1}, (0, 1), "the source can cross the lower end of bounds, 0"),
        (lambda q, x: {"source_noise": [q * (1 - q), q]}, (0, 1), "source_noise[1] can cross the upper end"),
        (lambda q, x: {"source_noise": [1]}, None, "keeps no interval"),
    ],
)
def test_the_report_says_what_the_sources_keep(terms, bounds, words):
    mesh = fd.PeriodicUnitIntervalMesh(8)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, conditional(x < 0.5, 1.0, 0.0))
    report = StochasticStepper(Transport(q, 1, **terms(q, x)), SSP22(), 1e-3, TwoPoint(0), bounds=bounds).report()
    assert words in report.text
    assert report.guaranteed == ("guaranteed" in words)


@pytest.mark.parametrize(("first", "words"), [(0.0, "0.01 at the end\n"), (0.5, "0.51 at the end\n")])
def test_the_report_allows_for_a_clean_start(first, words):
    stepper = StochasticStepper(Transport(field(fd.PeriodicUnitIntervalMesh(8), first), 1, source=1), SSP22(), 0.01)
    stepper.advance()
    assert words in stepper.report().text


@pytest.mark.slow
def test_safe_dt_adds_the_shares_and_names_the_largest(compiled):
    mesh = fd.PeriodicUnitIntervalMesh(10)
    (x,) = fd.SpatialCoordinate(mesh)
    q, sink = field(mesh, 0.5), field(mesh, conditional(abs(x - 0.35) < 0.01, 1.0, 0.0))
    for rate, kappa, term in [(1, 0.01, "transport"), (100, 0.01, "the source"), (1, 1, "diffusion")]:
        equation = Transport(q, 1, source=-rate * sink * q, diffusion=kappa, compiled=compiled)
        report = StochasticStepper(equation, SSP22(), 1).report()
        assert report.safe_dt == pytest.approx(1 / (20 + rate + 200 * kappa))
        assert f"limited by {term} at (0.35)" in report.text


@pytest.mark.slow
def test_growth_does_not_amplify_rounding_below_zero(degree):
    x, y = fd.SpatialCoordinate(mesh := distorted(fd.UnitSquareMesh(8, 8), 0.02))
    q = field(mesh, conditional(x + y < 0.3, 1.0, -1e-17), degree)
    law = Transport(q, STILL, source=50 * q * (1 - q))
    values, report = final_values(law, 0.01, 300, bounds=(0, 1), on_violation="raise")
    assert_bounded(report, mass=None)
    assert np.count_nonzero(values > 0.5) < values.size / 10


@pytest.mark.slow
def test_a_source_that_does_not_separate_runs_as_forms(degree):
    mesh = fd.PeriodicUnitIntervalMesh(12)
    q, zero = field(mesh, 1.5 + sin(2 * pi * fd.SpatialCoordinate(mesh)[0]), degree), field(mesh, 0.0)
    (tangled, report), (plain, _) = (final_values(Transport(q, 1, source=-q * ln(q + z)), 0.01, 5) for z in (zero, 0))
    assert "forms, because in the source" in report.text
    assert_allclose(tangled, plain, rtol=0, atol=1e-12)


def test_a_stiff_term_says_what_step_it_needs():
    q = field(torus(4), 1.0)
    with pytest.raises(ValueError, match=r"too long for the source at .*it needs dt <= 1e-09"):
        StochasticStepper(Transport(q, STILL, source=-1e9 * q), SSP22(), 0.01).advance()
    with pytest.warns(UserWarning, match=r"too long for diffusion at .*it needs dt <= 0.0156"):
        StochasticStepper(Transport(q, STILL, diffusion=1), SSP22(), 0.5).advance()


@pytest.mark.slow
def test_sources_and_diffusivities_may_be_edited(compiled):
    mesh = fd.UnitIntervalMesh(8)
    (x,) = fd.SpatialCoordinate(mesh)
    q, data = field(mesh, x), [fd.Constant(1.0), field(mesh, 1.0), fd.Constant(1.0), field(mesh, 1.0), fd.Constant(1.0)]
    terms = {"source": data[1] - data[0] * q, "diffusion": data[2] * data[3] / 10, "fixed": {1: data[4]}}
    equation = Transport(q, 0, compiled=compiled, **terms)
    stepper = StochasticStepper(equation, SSP22(), 0.01)
    for edited in data:
        unchanged, _ = final_values(equation, 0.01, 1)
        edited.assign(1.5)
        expected, _ = final_values(equation, 0.01, 1)
        stepper.advance()
        assert abs(expected - unchanged).max() > 1e-4
        assert_allclose(stepper.values(), expected, rtol=0, atol=1e-14)


def test_rounding_below_zero_does_not_cost_a_timed_source_its_guarantee():
    mesh, t = fd.UnitIntervalMesh(4), fd.Constant(0)
    q = field(mesh, 1.0)
    q.dat.data[0] = -1e-17
    stepper = sspfire.StochasticStepper(
        sspfire.Transport(q, 0, source=1 + t, time=t), sspfire.SSP22(), 0.1, substeps="auto"
    )
    stepper.run(0.2)
    assert "positivity alone is guaranteed" in stepper.report().text


@pytest.mark.slow
def test_hundreds_of_source_modes_add_up_and_compile_to_little_more_code_than_a_few(tmp_path, monkeypatch):
    space = fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(256), "DG", 0)
    sizes = []
    for modes in (32, 256):
        monkeypatch.setenv("SSPFIRE_CACHE", str(cache := tmp_path / str(modes)))
        q, dS = fd.Function(space).assign(1), np.linspace(-0.1, 0.1, modes)
        equation = Transport(q, 0, source_noise=[q * fd.Function(space, val=row) for row in np.eye(256)[:modes]])
        StochasticStepper(equation, SSP22(), 0.01, sspfire.Recorded([[dS]]), substeps="auto").advance()
        np.testing.assert_allclose(q.dat.data_ro[:modes], 1 + dS + dS**2 / 2)
        sizes.append(sum(path.stat().st_size for path in cache.glob("*.so")))
    assert sizes[1] < 1.5 * sizes[0]
