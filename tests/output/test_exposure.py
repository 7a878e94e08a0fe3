"""An Exposure follows substeps, releases and analyses, so its answers hardly depend on dt."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROOT, field, graded, stirred, torus
from scenarios import by_position
from waters import G, centres, part

import sspfire
from sspfire import SSP22, SSP104, Checkpoint, Exposure, Release, StochasticStepper, Transport

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")
slow = pytest.mark.slow


def answers(exposure, p=0.5):
    fields = exposure.probability(), exposure.peak(p), exposure.arrival(p), exposure.dose(p)
    return np.array([by_position(each) for each in fields])


def puff(dt, method, substeps, degree=0, compiled=True, start=0):
    """A mass that would fill one cell to 1 passes cells of 100 m at 1 m/s, so that each takes a dose of 100 s."""
    mesh = fd.RectangleMesh(60, 1, 6000, 100, quadrilateral=True)
    spill = Release((150, 50), mass=1e4, start=start)
    equation = Transport(field(mesh, 0, degree), fd.as_vector([1, 0]), inflow=0, releases=[spill], compiled=compiled)
    StochasticStepper(equation, method, dt, substeps=substeps).run(9000, [reached := Exposure(0.05)])
    order = np.argsort(centres(mesh)[0])[2:]  # the cells downstream
    return [each.dat.data_ro[order] for each in (reached.peak(), reached.arrival(), reached.dose())]


@pytest.mark.parametrize(
    ("method", "substeps", "options"),
    [
        (SSP104(), "auto", {}),
        (SSP104(), "local", {"start": 250}),
        (SSP22(), "auto", {"start": 250}),
        pytest.param(SSP22(), None, {}, marks=slow),  # the guard's retries
        pytest.param(SSP104(), "auto", {"compiled": False}, marks=slow),
        pytest.param(SSP22(), "local", {"degree": 1}, marks=slow),
    ],
)
def test_a_puff_leaves_its_exact_dose_along_its_track_whatever_dt_is(method, substeps, options):
    peak, arrival, dose = puff(1800, method, substeps, **options)
    fine_peak, fine_arrival, _ = puff(25, method, substeps, **options | {"compiled": True})
    assert_allclose(dose[:4], 100, rtol=0.2)
    assert_allclose(dose[4:], 100, rtol=0.06)
    assert_allclose(peak[10:], fine_peak[10:], rtol=0.25)
    assert np.abs(arrival - fine_arrival).max() < 160  # the time that it takes to pass a cell and a half


def test_a_flood_map_sees_a_wave_that_passes_within_one_step():
    mesh = fd.RectangleMesh(100, 1, 2000, 20, quadrilateral=True)
    rise = 0.05 * fd.exp(-(((fd.SpatialCoordinate(mesh)[0] - 300) / 100) ** 2))
    speed = np.sqrt(10 * G)
    q = sspfire.still_water(mesh, -10, level=rise)
    q.sub(1).interpolate(fd.as_vector([speed * rise, 0]))
    water = sspfire.ShallowWater(q, -10, level={2: None})
    long, short = (StochasticStepper(water, SSP22(), dt, substeps="auto") for dt in (180, 0.5))
    long.run(180, [flooded := Exposure(10.025, part="depth")])
    depths = []
    short.run(180, [lambda _: depths.append(part(q))])
    x = centres(mesh)[0]
    passed = (x > 600) & (x < 1700)
    half_width = 100 * np.sqrt(np.log(2))
    arrival = (x[passed] - 300 - half_width) / (speed * (1 + 1.5 * 0.025 / 10))  # a simple wave's, at that height
    assert_allclose(flooded.arrival().dat.data_ro[passed], arrival, atol=20 / speed)  # the time to pass one cell
    assert_allclose(flooded.peak().dat.data_ro[passed] - 10, np.max(depths, axis=0)[passed] - 10, rtol=0.03)
    assert_allclose(flooded.dose().dat.data_ro[passed] - 1800, 5 * np.sqrt(np.pi) / speed, rtol=0.02)


def test_a_spill_counts_from_the_moment_of_its_release(compiled):
    mesh = fd.IntervalMesh(2, 2)
    q = field(mesh, 0)
    spill = Release(0.5, mass=1, start=0.7)
    equation = Transport(q, 0, source=-2 * q, releases=[spill], compiled=compiled)
    StochasticStepper(equation, SSP104(), 0.5, substeps="auto").run(4, [reached := Exposure(0.9)])
    assert (reached.peak().dat.data_ro.max(), reached.arrival().dat.data_ro.min()) == pytest.approx((1, 0.7))
    assert reached.dose().dat.data_ro.max() == pytest.approx(0.5, rel=0.05)


def test_what_an_analysis_lifts_above_the_threshold_has_been_above_it():
    rate = fd.Constant(1.0)
    equation = Transport(field(fd.UnitIntervalMesh(3), 0), 0, source=rate)
    stepper = StochasticStepper(equation, SSP22(), 1, members=8, parameters={rate: np.linspace(0.5, 1.5, 8)})
    sspfire.KalmanFilter(stepper, None).run([sspfire.Observation(2, [0.5], [5], 0.01)], [reached := Exposure(3.5)])
    assert_array_equal(reached.probability().dat.data_ro, 1)
    assert_array_equal(reached.arrival().dat.data_ro, 2)
    assert_array_equal(reached.peak(1).dat.data_ro, stepper.quantile(1).dat.data_ro)


def test_a_restore_loses_no_exposure(tmp_path):
    def stepper():
        return StochasticStepper(Transport(field(fd.UnitIntervalMesh(3), 1), 0), SSP22(), 1)

    (first := stepper()).run(2, [reached := Exposure(0.5), Checkpoint(tmp_path / "a.h5")])
    first.run(5, [late := Exposure(0.7)])
    with pytest.warns(UserWarning, match="no Exposure above 0.7, so this one counts from t = 2"):
        first.restore(tmp_path / "a.h5")
    first.run(3)
    assert (reached.dose().dat.data_ro[0], late.dose().dat.data_ro[0]) == (3, 1)

    (unaware := stepper()).restore(tmp_path / "a.h5")  # a script that is not given the Exposure still hands it on
    unaware.run(4, [Checkpoint(tmp_path / "b.h5")])
    (last := stepper()).restore(tmp_path / "b.h5")
    last.run(6, [reached := Exposure(0.5)])
    assert_array_equal(reached.dose().dat.data_ro, 6)


def stirred_answers(members=9, substeps="auto", comm=fd.COMM_WORLD, ensemble=None, **options):
    equation = stirred(graded(8, False, 4, comm=ensemble.comm if ensemble else comm), **options)
    stepper = StochasticStepper(equation, SSP22(), 0.05, sspfire.Normal(0), members, ensemble, substeps=substeps)
    stepper.run(0.2, [reached := Exposure(0.4)])
    return np.array([answers(reached, p) for p in (0, 0.3, 1)])


@slow
@pytest.mark.parametrize("substeps", ["auto", None])
def test_both_engines_follow_members_that_take_different_numbers_of_substeps(substeps, degree):
    found = [stirred_answers(9, substeps, degree=degree, compiled=compiled) for compiled in (True, False)]
    assert_allclose(*found, atol=1e-10)
    assert np.isfinite(found[0][:, 2]).any() and np.isinf(found[0][:, 2]).any()


def test_steps_in_a_stride_give_the_bits_of_single_steps():
    found = []
    for further in ([], [lambda stepper: None]):
        stepper = StochasticStepper(stirred(torus(8)), SSP22(), 0.002, sspfire.TwoPoint(0), 3)
        stepper.run(0.1, [reached := Exposure(0.2), *further])
        found.append(answers(reached))
    assert_array_equal(*found)


@slow
@pytest.mark.parallel(2)
def test_ranks_and_groups_give_the_answers_of_one_rank():
    for substeps in ("auto", "local"):
        serial = stirred_answers(substeps=substeps, comm=MPI.COMM_SELF)
        assert_allclose(stirred_answers(substeps=substeps), serial, atol=1e-12)
        assert_allclose(stirred_answers(substeps=substeps, ensemble=fd.Ensemble(fd.COMM_WORLD, 1)), serial, atol=1e-12)


def test_an_exposure_that_was_stored_without_durations_keeps_its_peaks_and_invents_none():
    """Never write this file again. It holds four steps of this run."""
    mesh = fd.PeriodicUnitIntervalMesh(10)
    q = field(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.2, 1, 0))
    stepper = StochasticStepper(Transport(q, fd.Constant([1.0])), SSP22(), 0.025)
    stepper.restore(ROOT / "tests" / "checkpoints" / "format_3_exposure.h5")
    stepper.run(0.1, [reached := Exposure(0.5)])
    was_above = (peak := reached.peak().dat.data_ro) > 0.5
    assert peak.sum() == pytest.approx(2.9514269828796387, rel=1e-14)
    stepper.run(0.3, [reached])
    duration = reached.duration().dat.data_ro
    assert np.isnan(duration[was_above]).all() and duration[~was_above].max() > 0.05
