"""Tracers that react, against exact solutions, SciPy, and each other's engine."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, as_vector, curl, exp, pi, sin, split
from hypothesis import given, settings
from hypothesis import strategies as st
from mixtures import plankton, tracers
from numpy.testing import assert_allclose
from problems import distorted, final_values, l1, path_sums, ripples, square, stream, swirl, torus
from scipy.integrate import solve_ivp

import sspfire
from sspfire import SSP33, SSP104, Normal, StochasticStepper, Transport

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")


def decay_chain(a, b, c):
    return [-3 * a, 3 * a - b, b]


def bateman(a0, b0, t):
    a, b = a0 * exp(-3 * t), b0 * exp(-t) + 1.5 * a0 * (exp(-t) - exp(-3 * t))
    return a, b, a0 + b0 - a - b


def pairing(a, b, c):
    return [-4 * a * b, -4 * a * b, 4 * a * b]


def paired(a0, b0, t):
    a = (a0 - b0) / (1 - b0 / a0 * exp(-4 * (a0 - b0) * t))
    return a, a - (a0 - b0), a0 - a


@pytest.mark.parametrize(("rates", "exact"), [(decay_chain, bateman), (pairing, paired)])
@pytest.mark.parametrize("degree", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_exact_solutions_are_met_at_second_order_along_a_noisy_path(rates, exact, degree):
    errors = []
    for n in (64, 128):
        mesh, increments, steps = fd.PeriodicUnitIntervalMesh(n), Normal(2, path_dt=0.5 / 4096), n * n // 256
        moved, (x,) = Constant(0.0), fd.SpatialCoordinate(mesh)
        a0, b0 = 2 + sin(2 * pi * (x - moved)) / 2, 0.6 + sin(2 * pi * (x - moved) + 1) / 3
        q = tracers(mesh, degree, a=a0, b=b0, c=0)
        equation = Transport(q, 1.0, [0.1], source=rates(*split(q)))
        stepper = StochasticStepper(equation, SSP33(), 0.5 / steps, increments, substeps="auto")
        stepper.run(0.5)
        moved.assign(0.5 + 0.1 * path_sums(increments, 0.5, 1).item())
        expected = tracers(mesh, degree, **dict(zip("abc", exact(a0, b0, 0.5), strict=True)))
        errors.append([l1(ours - theirs) for ours, theirs in zip(split(q), split(expected), strict=True)])
        assert stepper.report().guaranteed
    assert (np.log2(np.divide(*errors)) > 1.8).all(), errors


@pytest.mark.slow
def test_oxygen_below_an_outfall_has_streeter_and_phelpss_sag(degree):
    errors = []
    for n in (40, 80):
        mesh = fd.IntervalMesh(n, 4)
        q, (x,) = tracers(mesh, degree, demand=0, deficit=0), fd.SpatialCoordinate(mesh)
        L, D = split(q)
        equation = Transport(q, 0.5, source=[-0.3 * L, 0.3 * L - 0.7 * D], inflow={1: [8, 0]})
        StochasticStepper(equation, SSP33(), 1 / n, substeps="local").run(14)
        sag = 0.3 * 8 * (exp(-0.6 * x) - exp(-1.4 * x)) / 0.4
        expected = tracers(mesh, degree, demand=8 * exp(-0.6 * x), deficit=sag)
        errors.append([l1(ours - theirs) for ours, theirs in zip(split(q), split(expected), strict=True)])
    assert (np.log2(np.divide(*errors)) > 1.8).all(), errors


def test_plankton_without_flow_meets_scipy_with_a_series_of_light_and_a_parameter(compiled):
    q, gain = tracers(fd.PeriodicUnitIntervalMesh(4), N=1.6, P=0.3, Z=0.1), Constant(1.0)
    times, lights = [0, 2, 4], [0.2, 1.5, 0.5]
    equation = Transport(q, 0.0, source=plankton(*split(q), gain * sspfire.Series(times, lights)), compiled=compiled)
    stepper = StochasticStepper(equation, SSP104(), 0.2, members=2, parameters={gain: [1, 0.5]}, substeps="auto")
    stepper.run(4)
    for found, factor in zip(stepper.at([0.5])[0].T, (1, 0.5), strict=True):

        def rates(t, y, factor=factor):
            return plankton(*y, factor * np.interp(t, times, lights), np.exp)

        assert_allclose(found, solve_ivp(rates, (0, 4), [1.6, 0.3, 0.1], rtol=1e-11, atol=1e-13).y[:, -1], atol=1e-4)
    report = stepper.report()
    assert ("compiled, " in report.text) == compiled and report.guaranteed and abs(report.source_mass) < 1e-14


def test_a_reactions_own_noise_follows_its_path():
    q = tracers(fd.PeriodicUnitIntervalMesh(4), a=1, b=0)
    a, _ = split(q)
    equation = Transport(q, 0.0, [1.0], source=[-a, a], source_noise=[[0.4 * a, 0], [0, 0]])
    stepper = StochasticStepper(equation, SSP104(), 0.02, Normal(0), 3, substeps="auto")
    stepper.run(1)
    assert_allclose(stepper.at([0.5])[0, 0], np.exp(0.4 * path_sums(Normal(0), 0.02, 50, 3, 3)[:, 1] - 1), rtol=1e-6)


def test_a_field_inside_a_function_of_the_tracers_counts_by_its_mean():
    mesh = fd.UnitIntervalMesh(4)
    q, (x,) = tracers(mesh, a=1, b=0), fd.SpatialCoordinate(mesh)
    rate = (1 + x) * q.sub(0) / (x + q[0]) * fd.conditional(q[1] < 9 + x, 1, 0)
    stepper = StochasticStepper(Transport(q, 0.0, source=[-rate, rate]), SSP104(), 0.01)
    stepper.run(0.5)
    for centre, (a, b) in zip([0.125, 0.875], stepper.at([0.125, 0.875])[..., 0], strict=True):
        assert a - 1 + centre * np.log(a) == pytest.approx(-0.5 * (1 + centre), abs=1e-8) and a + b == pytest.approx(1)


def test_a_fast_equilibrium_is_resolved_although_it_changes_nothing():
    q = tracers(fd.PeriodicUnitIntervalMesh(4), a=0.5 + 1e-9, b=0.5 - 1e-9)
    a, b = split(q)
    values, report = final_values(Transport(q, 0.0, source=[100 * (b - a), 100 * (a - b)]), 0.2, 5, substeps="auto")
    assert_allclose(values, 0.5, rtol=0, atol=1e-14)
    assert report.guaranteed


NETWORKS = [  # what each reaction takes and gives, of four tracers whose masses are 1, 1, 2 and 3
    [((0, 1), (2,)), ((2,), (0, 0)), ((0, 2), (3,)), ((3,), (1, 2))],
    [((0,), (1,)), ((1, 1), (2,)), ((3, 0), (2, 2)), ((1, 3), (0, 3))],
]


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.sampled_from([(0, True, 0, "range"), (1, False, 0, ...), (0, False, 0, "vertex")]),
    st.sampled_from([1e-9, 1, 1e9]),
    st.sampled_from(["auto", "local"]),
    st.integers(0, 999),
)
def test_random_networks_stay_positive_and_keep_their_total(scheme, scale, substeps, seed):
    (network, quadrilateral, degree, limiter), random = scheme, np.random.default_rng(seed)
    mesh = distorted(torus(5, quadrilateral), 0.02, seed)
    q = tracers(mesh, degree, a=0, b=0, c=0, d=0)
    streams = [stream(mesh, swirl(mesh)) for _ in range(2)]
    for each, size in [*((part, scale) for part in q.subfunctions), *zip(streams, (1, 0.2), strict=True)]:
        each.dat.data[:] = size * random.random(len(each.dat.data_ro)) * (random.random(len(each.dat.data_ro)) < 0.6)
    source = [0] * 4
    for taken, made in NETWORKS[network]:
        rate = Constant(10 ** random.uniform(-1, 2) * scale ** (1 - len(taken))) * np.prod([q[k] for k in taken])
        source = [each + (made.count(k) - taken.count(k)) * rate for k, each in enumerate(source)]

    def outcome(compiled):
        equation = Transport(q, curl(streams[0]), [curl(streams[1])], limiter=limiter, source=source, compiled=compiled)
        return final_values(equation, 0.03, 2, SSP33(), Normal(seed), 2, substeps=substeps)

    values, report = outcome(True)
    assert report.guaranteed and report.minimum > -1e-14 * scale and not report.retries, report.text
    assert abs(np.dot([1, 1, 2, 3], [part.source_mass for part in report.parts])) < 1e-13 * scale
    assert report.mass_error < 1e-13
    if substeps == "auto" and seed % 3 == 0:
        assert_allclose(outcome(False)[0], values, rtol=0, atol=1e-11 * scale)


@pytest.mark.slow
def test_the_engines_agree_with_every_term_by_part(degree):
    mesh = distorted(fd.UnitSquareMesh(5, 4), 0.02)
    q, (x, y) = tracers(mesh, degree, N=1 + square(mesh), P=0.2, Z=0.1, dye=square(mesh)), fd.SpatialCoordinate(mesh)
    N, P, Z, dye = split(q)
    terms = {"source": [*plankton(N, P, Z, 1 + x * y), -dye], "source_noise": [[-0.1 * P * N, 0.1 * P * N, 0, dye / 9]]}
    terms |= {"diffusion": [0.01, None, 0.02, 0.01], "fixed": [{3: 2}, None, None, None], "inflow": [1, 0.1, 0, y]}
    terms |= {
        "releases": [sspfire.Release((0.5, 0.5), rate=0.1, part="P"), sspfire.Release((0.3, 0.5), mass=0.1, part=3)]
    }
    flow = as_vector([1, 0]) + curl(stream(mesh, swirl(mesh))), [curl(stream(mesh, ripples(mesh)))]
    ours, theirs = (
        final_values(Transport(q, *flow, compiled=c, **terms), 0.05, 2, members=2, substeps="auto")
        for c in (True, False)
    )
    assert_allclose(ours[0], theirs[0], rtol=0, atol=1e-12)
    assert ours[1].guaranteed and ours[1].mass_error < 1e-14
    assert [part.source_mass for part in ours[1].parts] == pytest.approx([part.source_mass for part in theirs[1].parts])


@pytest.mark.slow
def test_a_long_chain_whose_tracers_go_one_by_one_is_the_oracles(degree):
    mesh = fd.UnitIntervalMesh(9)
    x = fd.SpatialCoordinate(mesh)[0]
    q = tracers(mesh, degree, **{f"q{k}": 1 + sin(Constant(k) * x) for k in range(10)})
    passed = [0, *(q[k] * q[k + 1] / (1 + q[0]) for k in range(8)), 0]
    terms = {"source": [*(passed[k] - passed[k + 1] for k in range(9)), -q[9]], "inflow": list(range(10))}
    terms |= {"diffusion": [None, 0.01] * 5, "releases": [sspfire.Release([0.5], rate=1, part=7)]}
    ours, theirs = (
        final_values(Transport(q, 1.0, [0.1], compiled=c, **terms), 0.05, 2, members=2, substeps="auto")
        for c in (True, False)
    )
    assert_allclose(ours[0], theirs[0], rtol=0, atol=1e-12)
    assert ours[1].guaranteed and ours[1].mass_error < 1e-14
    assert [part.source_mass for part in ours[1].parts] == pytest.approx([part.source_mass for part in theirs[1].parts])


def test_rounding_in_a_tracer_that_grows_from_nothing_asks_for_no_substeps(compiled):
    mesh = fd.UnitSquareMesh(24, 8, quadrilateral=True)
    q, leak = tracers(mesh, demand=0, oxygen=9), sspfire.Release((0.2, 0.5), rate=1, radius=0.03)
    used = q[0] * q[1] / (0.5 + q[1])
    equation = Transport(
        q, (1, 0), sspfire.Eddies(0.01, 0.3), inflow=[0, 9], source=[-used, -used], releases=[leak], compiled=compiled
    )
    report = final_values(equation, 0.02, 2, SSP104(), members=2, substeps="auto")[1]
    assert report.guaranteed and report.substeps == 1


def draining(rate, **options):
    mesh = fd.UnitIntervalMesh(4)
    q = tracers(mesh, demand=fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.75, 1, 0), oxygen=1)
    return StochasticStepper(Transport(q, 0.0, source=[0, rate(*split(q))]), SSP33(), 0.3, **options)


@pytest.mark.parametrize(
    "options", [{"substeps": "auto"}, {"substeps": "local"}, {}, {"on_violation": "raise"}], ids=str
)
def test_a_model_that_leaves_its_range_is_named_and_the_step_before_is_kept(options):
    stepper = draining(lambda demand, oxygen: -2 * demand, **options)
    with pytest.raises(sspfire.BoundsError, match=r"take oxygen below 0 at \(0.875\): its rate there is -2 when"):
        stepper.run(1)
    assert stepper.step == 1 and stepper.report().minimum == 0
    widened = draining(lambda demand, oxygen: -2 * demand, bounds=[None, (-5, None)], **options)
    widened.run(1)
    assert widened.report().parts[1].minimum == pytest.approx(-1) and widened.report().guaranteed


def test_a_stiff_reaction_gives_its_time_scale():
    with pytest.raises(sspfire.BoundsError, match=r"too stiff.*time scale at \(0.875\) is 1e-06"):
        draining(lambda demand, oxygen: -1e6 * demand * oxygen, substeps="auto").advance()
    with pytest.raises(ValueError, match=r"too long for the reactions at \(0.875\), which is stiff"):
        draining(lambda demand, oxygen: -1e6 * demand * oxygen).advance()
