"""Data that are known at records, and dates."""

import gc
import weakref
from datetime import UTC, datetime, timedelta

import firedrake as fd
import numpy as np
import pytest
from estuary import TIMES, Bay, ran, stepper_of
from firedrake import Constant, as_vector, curl, dx
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import field, ripples, square, stream, swirl, torus
from scenarios import results

import sspfire
from sspfire import SSP22, SSP33, Observation, Release, Series, StochasticStepper, Transport

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")
DAYS = ["2024-10-28", "2024-10-28 12:00", "2024-10-30"]


@pytest.fixture(scope="module")
def line():
    return fd.UnitIntervalMesh(4)


def filling(mesh, rate, **options):
    return Transport(field(mesh, 0), 0, source=rate, **options)


def test_a_series_is_linear_between_its_records(line):
    numbers = Series([0, 1, 3], [1, 2, -2], period=4)
    assert [numbers.at(t) for t in (0.5, 2, 3.5, -7)] == [1.5, 0, -0.5, 2]
    fields = Series(DAYS, [field(line, value) for value in (0, 4, 1)])
    assert fields.times[1] == np.datetime64("2024-10-28T12:00")
    for time in ("2024-10-28 06:00", "2024-10-28T08:00+02:00", datetime(2024, 10, 28, 6, tzinfo=UTC)):
        assert (fields.at(time).dat.data_ro == 2).all()
    assert Series(DAYS, [0, 4, 1], period=timedelta(days=3)).at("2024-10-31 03:00") == 1


@pytest.mark.parametrize(
    ("times", "records", "message"),
    [
        ([0, 2, 1], [1, 2, 3], r"times\[2\], t = 1, is out of order.* Sort the records"),
        (DAYS[:2] + DAYS[1:2], [1, 2, 3], r"times\[2\], 2024-10-28 12:00, repeats times\[1\]"),
        ([0, 1], [1], "2 times and 1 records"),
        ([0], [1], "needs two records or more"),
        ([0, "2024-01-01"], [1, 2], "must be a date"),
        ([0, 1], [1, [1, 2]], "Record 1 of the Series is not in the space of record 0"),
        ([0, 1], [np.nan, 1], "Record 0 of the Series, for t = 0, is NaN"),
    ],
)
def test_bad_records_are_refused(times, records, message):
    with pytest.raises(ValueError, match=message):
        Series(times, records)


def test_records_on_other_spaces_are_refused(line):
    with pytest.raises(ValueError, match="Record 1 .* interpolate all into one function space"):
        Series([0, 1], [field(line, 1), field(line, 1, 1)])


def test_dates_go_wherever_times_do(line):
    rate, later = Series(DAYS, [0, 4, 1]), Series(["2024-10-28 06:00", "2024-11-01"], [0, 0])
    stepper = StochasticStepper(filling(line, rate + later), SSP22(), 5000, members=2)
    assert stepper.start == stepper.date == np.datetime64("2024-10-28T06:00")
    stepper.run("2024-10-28 12:00")
    assert stepper.t == 21600 and stepper.date == np.datetime64("2024-10-28T12:00")
    assert_allclose(stepper.values(), 3 * 21600, rtol=1e-13)
    assert "at t = 21600 (2024-10-28 12:00)" in stepper.report().text
    with pytest.raises(ValueError, match=r"reaches t = \d+ \(2024-10-31 00:00\), beyond .* \(2024-10-30 00:00\). Keep"):
        stepper.run("2024-10-31")
    with pytest.raises(ValueError, match="beyond the records of a Series"):
        sspfire.LocalFilter(stepper, 1).run([Observation(day, [0.5], [1], 1) for day in ("2024-10-29", "2024-10-31")])
    assert stepper.t == 21600
    with pytest.warns(UserWarning, match=r"At t = 64800 \(2024-10-29 00:00\), the observations"):
        sspfire.LocalFilter(stepper, 1).assimilate(Observation("2024-10-29", [0.5], [1], 1))


def test_a_date_needs_a_start(line):
    stepper = StochasticStepper(sspfire.SDE(1, lambda y: -y), SSP22(), 1)
    assert stepper.start is None and stepper.date is None
    with pytest.raises(ValueError, match="the date of t = 0 is not known. Give the stepper start="):
        stepper.run("2024-10-28")
    stepper = StochasticStepper(sspfire.SDE(1, lambda y: -y), SSP22(), 1, start="2024-10-27 23:59:55")
    stepper.run("2024-10-28")
    assert stepper.step == 5
    with pytest.raises(ValueError, match="One Series ends at t = 1, and another begins at t = 2"):
        StochasticStepper(filling(line, Series([0, 1], [0, 1]) + Series([2, 3], [0, 1])), SSP22(), 1)


def test_records_that_are_closer_than_the_steps_all_count(line):
    times, values = np.sort(np.random.default_rng(0).uniform(-0.1, 1.1, (2, 60)), axis=1)
    values = values[np.argsort(np.sin(np.arange(60) ** 2))]
    stepper = ran(filling(line, Series(times, values)), 1, 0.37, 1)
    inside = np.r_[0, times[(times > 0) & (times < 1)], 1]
    assert_allclose(stepper.values(), np.trapezoid(np.interp(inside, times, values), inside), rtol=1e-11)


def test_records_are_read_when_needed_and_let_go(line):
    held = {}

    def record(k):
        held[k] = weakref.ref(made := field(line, Constant(k)))
        return made

    stepper = ran(filling(line, Series(np.arange(10**6), record)), 20, 0.25, 1)
    gc.collect()
    assert list(held) == list(range(21)) and sum(each() is not None for each in held.values()) <= 1
    assert_allclose(stepper.values(), 200, rtol=1e-14)


@pytest.mark.slow
def test_nan_in_a_record_stops_the_run_and_leaves_the_checkpoint_whole(line, tmp_path):
    def make(gap):
        (x,) = fd.SpatialCoordinate(line)
        records = [field(line, 1) for _ in range(5)]
        records[3].dat.data[field(line, x).dat.data_ro == 0.625] = gap
        return StochasticStepper(filling(line, Series(range(5), records.__getitem__)), sspfire.EulerMaruyama(), 0.25)

    with pytest.raises(ValueError, match=r"Record 3 of the Series, for t = 3, is NaN or infinite at \(0.625\)"):
        (broken := make(np.nan)).run(4, [sspfire.Checkpoint(tmp_path / "run.h5", every=1)])
    (mended := make(1)).restore(tmp_path / "run.h5")
    assert mended.t == broken.t == 2
    mended.run(4)
    assert_allclose(mended.values(), 4)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["velocity", "noise", "source", "diffusion", "inflow", "fixed", "nonlinear"])
def test_a_series_of_fields_is_the_same_data_written_in_time(place, compiled=True):
    mesh, t = fd.UnitSquareMesh(5, 5), Constant(0)
    x, y = fd.SpatialCoordinate(mesh)
    first, last = (
        stream(mesh, each) for each in ((swirl(mesh), ripples(mesh)) if place in "velocity noise" else (x, y))
    )

    def run(data):
        q = field(mesh, square(mesh))
        terms = {
            "velocity": {"velocity": curl(data)},
            "noise": {"noise": [curl(data)]},
            "source": {"source": -data * q},
            "diffusion": {"diffusion": data / 50},
            "inflow": {"inflow": data},
            "fixed": {"diffusion": 0.02, "fixed": {3: data}},
            "nonlinear": {"source": fd.exp(data) * data},
        }[place]
        options = {"velocity": as_vector([1, 0]), "inflow": 0.5, "time": t, "compiled": compiled} | terms
        return ran(Transport(q, **options), 0.3, 0.1, 8).values()

    middle = fd.Function(first).assign((first + last) / 2)
    ours = run(Series([0, 0.45, 0.9], [first, middle, last]))
    assert_allclose(ours, run(first + t / 0.9 * (last - first)), atol=1e-12)
    assert np.abs(ours - run(first)).max() > 1e-3


@pytest.mark.slow
def test_forms_and_euler_follow_a_series():
    test_a_series_of_fields_is_the_same_data_written_in_time("velocity", compiled=False)
    mesh, t = torus(6), Constant(0)
    first, last = field(mesh, swirl(mesh)), field(mesh, 100 * ripples(mesh))
    ours, written = (
        ran(sspfire.SALTEuler(field(mesh, square(mesh)), background=data, time=t), 0.5, 0.1, 1).values()
        for data in (Series([0, 1], [first, last]), first + t * (last - first))
    )
    assert_allclose(ours, written, atol=1e-12)


@pytest.mark.slow
def test_a_weak_form_sees_a_series_in_its_forms_conditions_and_solvers(line):
    q, solved = field(line, 0, 1, "CG"), field(line, 0, 1, "CG")
    v = fd.TestFunction(q.function_space())
    problem = fd.NonlinearVariationalProblem((solved - Series([0, 1], [0, 4])) * v * dx, solved)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "ksponly"})
    equation = sspfire.WeakForm(q, (Series([0, 0.5, 1], [0, 1, 0]) + solved) * v * dx, solvers=[solver])
    StochasticStepper(equation, SSP33(), 0.3).run(1)
    assert_allclose(q.dat.data_ro, 2.5, rtol=1e-12)
    bc = fd.DirichletBC(q.function_space(), Series([0, 1], [2.5, 7]), 1)
    StochasticStepper(sspfire.WeakForm(q, 0, bcs=bc), SSP22(), 0.5).run(1)
    assert q.dat.data_ro.max() == pytest.approx(7)


@pytest.mark.slow
def test_a_tempered_filter_agrees_with_the_same_current_written_in_time():
    mesh, t = torus(8), Constant(0)
    first, last, mode = stream(mesh, swirl(mesh)), stream(mesh, -2 * swirl(mesh)), stream(mesh, 3 * ripples(mesh))
    times = np.linspace(0, 1, 6)
    records = [fd.Function(first).assign(first + s * (last - first)) for s in times]

    def posterior(psi):
        stepper = stepper_of(Transport(field(mesh, square(mesh)), curl(psi), [curl(mode)], time=t), 0.03, 8)
        seen = [Observation(s, [(0.3, 0.2), (0.55, 0.5)], [0.7, 0.4], 0.03) for s in (0.27, 0.5)]
        (particles := sspfire.TemperedFilter(stepper, seed=1)).run(seen)
        assert particles.diagnostics.runs.min() > 2
        return stepper.values()

    assert_allclose(posterior(Series(times, records)), posterior(first + t * (last - first)), atol=1e-4)


def tidal_run(comm=fd.COMM_WORLD, ensemble=None, degree=0, substeps="auto", start="2024-10-28"):
    bay, k = Bay(9, comm=ensemble.comm if ensemble else comm), Constant(1)
    leaks = [Release((0.4, 0.4), mass=k, start=0.11, radius=0.2), Release((0.7, 0.5), rate=Series([0, 1], [0, 2]))]
    equation = bay.transport(None, degree, releases=leaks, diffusion=0.002)
    return stepper_of(equation, 0.0171, 4, substeps=substeps, ensemble=ensemble, parameters={k: range(4)}, start=start)


@pytest.mark.slow
def test_a_restart_between_records_gives_the_same_bits(tmp_path):
    (whole := tidal_run(substeps="local")).run(20 * 0.0171)
    tidal_run(substeps="local").run(6 * 0.0171, [sspfire.Checkpoint(tmp_path / "run.h5", every=2)])
    (later := tidal_run(substeps="local")).restore(tmp_path / "run.h5")
    assert later.t % TIMES[1] > 0.01
    later.run(20 * 0.0171)
    assert_array_equal(later.values(), whole.values())
    assert later.report().mass_error < 1e-14 and later.report().guaranteed
    with pytest.raises(ValueError, match="the start is '2024-10-28T00:00:00.000000' in the checkpoint"):
        tidal_run(substeps="local", start="2024-10-29").restore(tmp_path / "run.h5")


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_bits_do_not_depend_on_the_ranks():
    for options in ({"substeps": "local"}, {"degree": 1}):
        layouts = {"comm": MPI.COMM_SELF}, {}, {"ensemble": fd.Ensemble(fd.COMM_WORLD, 1)}
        serial, *others = steppers = [tidal_run(**layout, **options) for layout in layouts]
        for stepper in steppers:
            stepper.run(0.7)
        for stepper in others:
            assert_array_equal(results(stepper)[:4], results(serial)[:4])
            assert stepper.report().mass_error < 1e-14
    bay = Bay()

    def record(k):
        made = bay.depth_record(k)
        made.dat.data[: k == 2 and bay.mesh.comm.rank] = np.nan
        return made

    with pytest.raises(ValueError, match=r"Record 2 of the Series, for t = 0.166667, is NaN or infinite at \("):
        ran(bay.transport(weight=Series(TIMES, record, period=1)), 0.5)
