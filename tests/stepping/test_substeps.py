"""Proved substeps, for whole members and cell by cell."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, as_vector, cos, curl, pi, sin
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import (
    PAIRS,
    assert_bounded,
    example,
    field,
    final_values,
    graded,
    l1,
    path_sums,
    projected,
    square,
    stirred,
    torus,
)
from random_laws import METHODS, MODELS, SCHEMES, UNITS, random_law, random_model
from scenarios import by_position
from surfaces import SURFACES, direction

import sspfire
from sspfire import SSP22, SSP104, Normal, Recorded, StochasticStepper, Transport, TwoPoint


@pytest.fixture(params=["auto", "local"])
def substeps(request):
    return request.param


def check_proved(equation, method, factor, seed, low, high, **options):
    dt = factor * StochasticStepper(equation, method, "safe", TwoPoint(0), **options).dt
    for substeps in ("auto", "local"):
        _, report = final_values(equation, dt, 2, method, Normal(seed), 3, substeps=substeps, **options)
        assert (report.guaranteed, report.retries) == (True, 0), report.text
        assert_bounded(report, low, high, mass=None if options else 1e-13)
        # Sources and an inflow reach a steady state, in which each of thousands of stages rounds the same way.
        stages = 2 * report.substeps * (method.stages if substeps == "auto" else 2) if options else 0
        assert report.mass_error < max(1e-13, 1e-16 * stages), report.text


LAWS = given(
    st.sampled_from(SCHEMES),
    st.sampled_from(UNITS),
    st.sampled_from(METHODS),
    st.sampled_from([1, 5, 64, 1024]),
    st.tuples(st.booleans(), st.integers(0, 22), st.sampled_from([0.01, 0.3, 3]), st.booleans(), st.integers(0, 999)),
)


def check_law(scheme, units, method, factor, choices):
    law = random_law(scheme, units, *choices)
    check_proved(law, method, factor, choices[-1], law.q.dat.data_ro.min(), law.q.dat.data_ro.max())


@pytest.mark.slow
@settings(max_examples=40)
@LAWS
def test_normal_increments_are_guaranteed_at_any_step(scheme, units, method, factor, choices):
    check_law(scheme, units, method, factor, choices)


@pytest.mark.release
@settings(max_examples=200)
@LAWS
def test_many_more_laws(scheme, units, method, factor, choices):
    check_law(scheme, units, method, factor, choices)


@pytest.mark.parametrize(
    "examples", [pytest.param(10, marks=pytest.mark.slow), pytest.param(60, marks=pytest.mark.release)]
)
def test_with_every_term(examples):
    @settings(max_examples=examples)
    @MODELS
    def check(scheme, sources, kappa, divergence, weight, units, seed, method):
        law, bounds = (
            random_model(scheme, sources, kappa, divergence, weight, units, seed),
            (units[1], units[1] + units[0]),
        )
        check_proved(law, method, [3, 40, 500][seed % 3], seed, *bounds, bounds=bounds)

    check()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "sources", "kappa", "divergence"),
    [((False, 1, "vertex"), "logistic", "tensor", "ignore"), ((True, 0, "koren"), "decay", "scalar", "remove")],
)
def test_both_engines_find_the_same_counts(scheme, sources, kappa, divergence):
    laws = [random_model(scheme, sources, kappa, divergence, True, UNITS[0], 7, way) for way in (True, False)]
    check_proved(laws[0], SSP22(), 100, 0, 0, 1, bounds=(0, 1))
    dt = 9 * StochasticStepper(laws[0], SSP22(), "safe", TwoPoint(0), bounds=(0, 1)).dt
    (values, report), (expected, by_forms) = (
        final_values(law, dt, 2, SSP22(), Normal(0), 5, bounds=(0, 1), substeps=way)
        for law, way in zip(laws, ("auto", "local"), strict=True)
    )
    assert report.substeps == by_forms.substeps > 2
    assert_allclose(values, expected, rtol=0, atol=1e-11)
    assert 'in place of "local", because the stages run as forms' in by_forms.text


def test_the_count_is_the_least_that_is_proved():
    """On a line of 20 cells, a stage may move q by half a cell."""
    mesh = fd.PeriodicUnitIntervalMesh(20)
    equation = Transport(field(mesh, sin(2 * pi * fd.SpatialCoordinate(mesh)[0])), 1.0, [1.0])
    for dS, count in [(0, 4), (1e-6, 5), (-0.1, 1), (-0.26, 7), (0.9, 40)]:
        values, report = final_values(equation, 0.1, 1, SSP22(), Recorded([[[dS]]]), substeps="auto")
        expected = final_values(equation, 0.1 / count, count, SSP22(), Recorded([[[dS / count]]] * count))[0]
        assert (report.substeps, report.guaranteed) == (count, True)
        assert_allclose(values, expected, rtol=0, atol=1e-13)
    assert (
        final_values(equation, 0.1, 1, sspfire.SequentialSplitting(1, 2), Recorded([[[-0.26]]]), substeps="auto")[
            1
        ].substeps
        == 6
    )


def multirate(q, widths, shift):
    """Constantinescu and Sandu's scheme on a periodic line with the face limiter, every cell at every tick."""
    counts = 2 ** np.ceil(np.log2(np.maximum(2 * shift / widths, 1)))
    ahead, behind = (widths + np.roll(widths, -1)) / 2, (widths + np.roll(widths, 1)) / 2

    def stage(u):
        up, down = np.roll(u, -1) - u, u - np.roll(u, 1)
        offset = (ahead * up + behind * down) / (ahead**2 + behind**2) * widths / 2
        trace = u + np.where(up * down > 0, np.sign(up) * np.abs([offset, up, down]).min(axis=0), 0)
        return u - shift / counts / widths * (trace - np.roll(trace, 1))

    ticks, total = int(counts.max()), 0 * q
    for tick in range(1, ticks + 1):
        total += (q + stage(stage(q))) / 2 * counts / ticks
        ends = tick % (ticks / counts) == 0
        q, total = np.where(ends, total, q), np.where(ends, 0, total)
    return q, counts.mean()


@pytest.mark.parametrize("members", [1, 8])
def test_cell_by_cell_is_the_multirate_scheme(members):
    mesh = fd.PeriodicUnitIntervalMesh(61)
    x = mesh.coordinates.dat.data
    x += 0.15 * np.sin(2 * np.pi * x) * (x % 1 > 0)
    q = field(mesh, sin(6 * pi * fd.SpatialCoordinate(mesh)[0]) ** 3)
    widths, shifts = by_position(field(mesh, fd.CellVolume(mesh))), 0.03 / (1 + np.arange(members))
    expected, counts = zip(*(multirate(by_position(q), widths, shift) for shift in shifts), strict=True)
    equation = Transport(q, 0.0, [1.0], limiter="face")
    stepper = StochasticStepper(equation, SSP104(), 1, Recorded(shifts[None, :, None]), members, substeps="local")
    stepper.advance()
    assert_allclose([by_position(stepper.member(k)) for k in range(members)], expected, rtol=0, atol=1e-14)
    assert stepper.report().substeps == pytest.approx(np.mean(counts))
    assert "multirate SSP22" in stepper.report().text


def shifted_wave(mesh, degree, shift):
    x, y = fd.SpatialCoordinate(mesh) - Constant(shift)
    return projected(mesh, sin(2 * pi * x) * cos(2 * pi * y), degree)


def translation_error(n, quadrilateral, degree, substeps):
    wave = partial(shifted_wave, graded(n, quadrilateral), degree)
    drift, modes, path = np.array([0.5, 0.2]), 0.2 * np.eye(2), Normal(0, path_dt=1 / 1024)
    equation = Transport(wave([0, 0]), Constant(drift), map(Constant, modes))
    stepper = StochasticStepper(equation, SSP104(), 8 / n**2, path, 4, substeps=substeps)
    stepper.run(0.25)
    assert stepper.report().guaranteed and stepper.report().substeps > 1.5
    shifts = 0.25 * drift + path_sums(path, 0.25, 1, 4, 2) @ modes
    return np.mean([l1(stepper.member(k) - wave(shift)) for k, shift in enumerate(shifts)])


@PAIRS
def test_both_converge_path_by_path_on_a_graded_mesh(quadrilateral, degree):
    errors = np.array(
        [[translation_error(n, quadrilateral, degree, way) for way in ("auto", "local")] for n in (32, 64)]
    )
    assert (errors[0] / errors[1] > 2**1.6).all()
    assert (errors[:, 1] < 1.5 * errors[:, 0]).all()


@pytest.mark.slow
def test_local_substeps_leave_no_ripples_in_dg1(quadrilateral):
    """On even cells, all would be at the very limit of the proof."""
    wave, velocity = partial(shifted_wave, torus(24, quadrilateral), 1), [0.5, 0.2]

    def error(factor, substeps):
        equation = Transport(wave([0, 0]), Constant(velocity))
        dt = factor * StochasticStepper(equation, SSP22(), "safe").dt
        (stepper := StochasticStepper(equation, SSP22(), dt, substeps=substeps)).run(1)
        return l1(stepper.member(0) - wave(velocity))

    assert error(7.9, "local") < 1.5 * error(1 / 4, None)


def river(degree, members, substeps, comm=fd.COMM_WORLD, ensemble=None, seed=0):
    """With an inflow, an outflow, every term, and data whose bits do not depend on the ranks."""
    mesh = fd.UnitSquareMesh(9, 7, comm=comm)
    mesh.coordinates.dat.data[:] *= mesh.coordinates.dat.data_ro + 0.1
    x, y = fd.SpatialCoordinate(mesh)
    q, rate = field(mesh, fd.conditional(abs(x - 0.3) + abs(y - 0.3) < 0.251, 1.0, 0.0), degree), Constant(1.0)
    noise = map(curl, sspfire.smooth_modes(mesh, 3, length=0.3, diffusivity=0.02))
    terms = {"diffusion": 1e-3, "source": rate * q * (1 - q), "inflow": {1: 0.5, 2: 0.2}}
    options = {"bounds": (0, 1), "parameters": {rate: 1.0 + np.arange(members)}, "substeps": substeps}
    equation = Transport(q, Constant([1, 0]), noise, **terms)
    return StochasticStepper(equation, SSP104(), 0.1, Normal(seed, path_dt=0.05), members, ensemble, **options)


def members_of(stepper, count):
    return [by_position(stepper.member(k)) for k in range(count)]


@pytest.mark.slow
def test_a_members_bits_do_not_depend_on_the_others(degree, substeps):
    results = []
    for members in (1, 3, 8):
        (stepper := river(degree, members, substeps)).run(0.35)
        results.append(members_of(stepper, min(members, 3)))
        assert stepper.report().guaranteed and stepper.report().mass_error < 1e-13
    assert_array_equal(results[0][0], results[2][0])
    assert_array_equal(results[1], results[2])


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_nor_on_the_ranks_or_a_restart(folder):
    groups = fd.Ensemble(MPI.COMM_WORLD, 1)
    for degree, members, substeps in [(0, 8, "auto"), (0, 3, "local"), (1, 8, "local"), (1, 2, "local")]:
        alone, in_space = (river(degree, members, substeps, comm) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
        in_space.run(0.2, [sspfire.Checkpoint(folder / "run.h5", every=2)])
        (resumed := river(degree, members, substeps, groups.comm, groups)).restore(folder / "run.h5")
        for stepper in (alone, in_space, resumed):
            stepper.run(0.4)
            assert_array_equal(members_of(stepper, members), members_of(alone, members))
            assert stepper.report().substeps == pytest.approx(alone.report().substeps)
    with pytest.raises(ValueError, match="substeps='local' in the checkpoint"):
        river(1, 2, None).restore(folder / "run.h5")


@pytest.mark.slow
def test_filters(substeps):
    stepper = river(0, 6, substeps)
    sspfire.TemperedFilter(stepper).assimilate(sspfire.Observation(0.23, [(0.5, 0.3)], [0.6], 0.2))
    sspfire.LocalFilter(stepper, 0.3).assimilate(sspfire.Observation(0.4, [(0.7, 0.3)], [0.6], 0.2))
    stepper.run(0.6)
    assert (stepper.report().guaranteed, stepper.report().retries, stepper.step) == (True, 0, 7)
    assert_bounded(stepper.report(), mass=None)


def test_on_the_sphere(substeps):
    mesh = SURFACES["octahedral"](2)
    drift, *noise = map(sspfire.stream_velocity, sspfire.smooth_modes(mesh, 5, length=1, diffusivity=0.1))
    q = field(mesh, fd.conditional(direction(mesh)[0] > 0.2, 1.0, 0.0))
    _, report = final_values(Transport(q, drift, noise), 2, 3, SSP104(), Normal(0), 2, substeps=substeps)
    assert (report.guaranteed, report.retries) == (True, 0)
    assert_bounded(report)


def test_a_flow_that_speeds_up_within_a_step(compiled):
    mesh, t = fd.PeriodicUnitIntervalMesh(20), Constant(0.0)
    q = field(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1.0, 0.0))
    equation = Transport(q, t, time=t, compiled=compiled)
    values, report = final_values(equation, 1, 1, substeps="auto")
    assert (report.guaranteed, report.retries, report.substeps) == (True, 0, 40)
    assert_allclose(values, final_values(equation, 1 / 40, 40)[0], rtol=0, atol=1e-12)
    assert "depend on time" in final_values(Transport(q, t, time=t), 1, 1, substeps="local")[1].text


def test_a_flow_that_gains_a_divergence_is_no_longer_guaranteed():
    mesh, t = fd.PeriodicUnitIntervalMesh(20), Constant(0.0)
    velocity = 1 + fd.max_value(0.04 - (t - 1.5) ** 2, 0) * sin(2 * pi * fd.SpatialCoordinate(mesh)[0])
    stepper = StochasticStepper(Transport(field(mesh, 1.0), velocity, time=t), SSP22(), 1, substeps="auto")
    stepper.run(1)
    assert stepper.report().guaranteed
    stepper.run(3)
    assert stepper.report().maximum > 1.001 and not stepper.report().guaranteed


def test_a_source_that_grows_in_time_is_guaranteed_only_within_the_bounds():
    q, t = field(fd.PeriodicUnitIntervalMesh(4), 0.0), Constant(0.0)
    equation = Transport(q, 0.0, source=20 * (t / 4 - q), time=t)
    stepper = StochasticStepper(equation, SSP22(), 1, bounds=(0, 1), on_violation="record", substeps="auto")
    stepper.run(3)
    assert "the interval [0, 0.75] is guaranteed" in stepper.report().text
    stepper.run(5)
    assert not stepper.report().guaranteed


@pytest.mark.slow
def test_a_nonlinear_flux_whose_values_pile_up():
    mesh = fd.PeriodicUnitIntervalMesh(40)
    q = field(mesh, 1.0)
    law = sspfire.ConservationLaw(q, q**2 * (1.1 + sin(2 * pi * fd.SpatialCoordinate(mesh)[0])))
    _, report = final_values(law, 1, 2, substeps="local")
    assert (report.guaranteed, report.retries) == (True, 0) and report.maximum > 2
    assert "positivity alone" in report.text and "speeds change with q" in report.text


@pytest.mark.parametrize(
    ("name", "cells", "dt", "steps"),
    [("1e", 32, 1 / 64, 4), ("1d", 32, 2, 3), pytest.param("1d", 128, 1 / 128, 2048, marks=pytest.mark.release)],
)
def test_the_papers_examples_are_guaranteed(name, cells, dt, steps, substeps):
    equation, method = example(name, cells)
    _, report = final_values(equation, dt, steps, method, TwoPoint(0), 3, substeps=substeps)
    assert (report.guaranteed, report.retries) == (True, 0)
    assert (report.substeps > 1) == (cells == 32)  # the paper's own step for 1d needs no division
    assert ("Poisson solve" in report.text) == (name == "1d" and substeps == "local")
    assert_bounded(report)


def test_where_one_substep_is_enough_nothing_changes(substeps):
    equation = stirred(torus(8))
    dt = StochasticStepper(equation, SSP104(), "safe", TwoPoint(0)).dt
    (expected, plain), (values, report) = (
        final_values(equation, dt, 5, SSP104(), TwoPoint(0), 3, substeps=way) for way in (None, substeps)
    )
    assert (dt, plain.guaranteed, plain.substeps, report.substeps) == (pytest.approx(plain.safe_dt), True, 1, 1)
    assert_array_equal(values, expected)


def test_the_guard_stays_on(substeps):
    q = field(fd.UnitIntervalMesh(8), 0.5)
    stepper = StochasticStepper(Transport(q, 0.0, source=2 - 30 * q), SSP22(), 1, bounds=(0.2, 1), substeps=substeps)
    with pytest.raises(sspfire.BoundsError, match="even in"):
        stepper.advance()
    assert not stepper.report().guaranteed


def test_an_absurd_step_names_the_cell(substeps, compiled):
    q = field(mesh := graded(9), square(mesh))
    stepper = StochasticStepper(Transport(q, as_vector([1, 1]), compiled=compiled), SSP22(), 1e9, substeps=substeps)
    with pytest.raises(ValueError, match=r"needs .* substeps for the cell at \(0.5, 0.5\).*Shorten dt"):
        stepper.advance()
    assert stepper.step == 0


def test_refusals(substeps):
    mesh = torus(4)
    for equation, method, reason in [
        (stirred(mesh), sspfire.EulerMaruyama(), "Itô"),
        (stirred(mesh), sspfire.RK2(1), "radius is 0"),
        (stirred(mesh, limiter=None), SSP22(), "without a limiter"),
        (sspfire.SDE(1, abs), SSP22(), "no CFL numbers"),
    ]:
        with pytest.raises(ValueError, match=f"substeps='{substeps}' cannot prove anything here: .*{reason}"):
            StochasticStepper(equation, method, 0.1, TwoPoint(0), substeps=substeps)
    with pytest.raises(ValueError, match="substeps must be one of"):
        StochasticStepper(stirred(mesh), SSP22(), 0.1, TwoPoint(0), substeps=4)


def test_the_safe_step():
    q = field(torus(10), 0.5)
    shaken = Transport(q, Constant([0, 0]), [Constant([2, 0])])
    assert StochasticStepper(shaken, SSP22(), "safe", TwoPoint(0)).dt == pytest.approx(0.025**2)
    assert StochasticStepper(shaken, SSP22(), "safe", TwoPoint(0, path_dt=1e-4)).dt == pytest.approx(6e-4)
    for equation, increments, reason in [
        (shaken, Normal(0), "normal increments have no bound"),
        (sspfire.SDE(1, abs), None, "nothing is known"),
        (Transport(q, Constant([0, 0])), None, "Nothing limits"),
        (shaken, TwoPoint(0, path_dt=0.01), "below path_dt"),
    ]:
        with pytest.raises(ValueError, match=f"{reason}.*dt as a number"):
            StochasticStepper(equation, SSP22(), "safe", increments)
