"""Arguments that NumPy or UFL would turn into something else are read rightly, refused, or named."""

import warnings
from datetime import timedelta

import firedrake as fd
import numpy as np
import pytest
import xarray as xr
from firedrake.adjoint import continue_annotation, pause_annotation, set_working_tape, stop_annotating
from numpy.testing import assert_allclose
from ocean_files import LAT, LON, regular
from problems import field

import sspfire
from sspfire import SSP22, Release, Series, StochasticStepper, Transport

MINUTE = np.timedelta64(1, "m")


@pytest.fixture(scope="module")
def sea():
    return sspfire.read_flow(regular())


@pytest.mark.parametrize(
    "minute", [MINUTE, MINUTE.astype("m8[ns]"), timedelta(minutes=1), xr.DataArray(MINUTE.astype("m8[ns]"))], ids=repr
)
def test_a_duration_of_any_kind_is_its_seconds(minute):
    rate = Series([0 * minute, 10 * minute], [1, 1], period=20 * minute)
    q = field(fd.UnitIntervalMesh(2), 0)
    equation = Transport(q, 0, releases=[Release(0.3, rate=rate, start=minute, end=3 * minute)])
    stepper = StochasticStepper(equation, SSP22(), 2 * minute)
    stepper.run(5 * minute)
    assert (stepper.dt, stepper.t, fd.assemble(q * fd.dx)) == pytest.approx((120, 300, 120))
    assert sspfire.Observation(minute, [0.5], [1], 1).t == sspfire.Normal(0, path_dt=minute).path_dt == 60


def test_a_date_from_xarray_is_a_date():
    times = xr.DataArray(np.array(["2026-03-01", "2026-03-02"], "M8[ns]"))
    stepper = StochasticStepper(sspfire.SDE(0.0, np.ones_like), SSP22(), 43200, start=times[0])
    stepper.run(times[1])
    assert stepper.t == 86400


def test_nanoseconds_never_pass_for_a_number():
    hour = np.timedelta64(1, "h").astype("m8[ns]")
    q = field(fd.UnitIntervalMesh(2), 0)
    for mistake in (
        lambda: sspfire.NetCDF("a.nc", every=hour),
        lambda: Release(0.5, mass=hour),
        lambda: Series([0, 1], np.array([hour, hour])),
        lambda: Transport(q, 0, source=hour),
        lambda: sspfire.Recorded(np.full((1, 1, 1), hour)),
    ):
        with pytest.raises((TypeError, ValueError), match="timedelta"):
            mistake()


def test_records_must_be_in_the_order_of_their_times():
    table = {0: 5.0, 3600: 6.0}
    for records in (table, {5.0, 6.0}):
        with pytest.raises(TypeError, match="must be a list in the order of the times"):
            Series(list(table), records)
    assert Series(table, table.values()).at(1800) == 5.5


def test_records_count_as_they_are_when_the_stepper_is_made():
    mesh = fd.UnitIntervalMesh(2)
    records = [field(mesh, 0) for _ in range(3)]
    equation = Transport(field(mesh, 0), 0, source=Series([0, 1, 2], records))
    for record in records:
        record.assign(1)
    stepper = StochasticStepper(equation, SSP22(), 0.25)
    stepper.run(1.5)
    assert_allclose(stepper.values(), 1.5)
    records[2].assign(5)
    with pytest.warns(UserWarning, match="Record 2 of a Series has been changed after"):
        stepper.run(2)


def test_a_series_with_millions_of_records_in_a_step_is_refused_at_once():
    flicker = Series([0, 1e-6], [0, 1], period=2e-6)
    for terms in ({"source": flicker}, {"releases": [Release(0.5, rate=flicker)]}):
        stepper = StochasticStepper(Transport(field(fd.UnitIntervalMesh(2), 0), 0, **terms), SSP22(), 60)
        with pytest.raises(ValueError, match=r"period=2e-06 has 6e\+07 records"):
            stepper.run(6000)


@pytest.mark.parametrize("count", [2, 3])
def test_the_points_from_xy_are_read_where_they_are(sea, count):
    q = sea.tracer(degree=1).interpolate(fd.SpatialCoordinate(sea.mesh)[0])
    x, y = sites = sea.xy(LON + np.array([-0.1, 0.05, 0.12])[:count], LAT + np.array([0.03, -0.04, 0])[:count])
    assert_allclose(StochasticStepper(Transport(q, sea), SSP22(), 60).at(sites)[:, 0], x)
    assert_allclose(sspfire.Observation(0, sites, x, 1).points, np.column_stack([x, y]))


def test_a_point_in_degrees_is_named(sea):
    with pytest.warns(UserWarning, match=r"looks like degrees.*flow\.xy"):
        equation = Transport(sea.tracer(), sea, releases=[Release((LON - 0.1, LAT), mass=1)])
        stepper = StochasticStepper(equation, SSP22(), 60)
    with pytest.warns(UserWarning, match="looks like degrees"):
        stepper.at([(LAT, LON + 0.1)])
    with warnings.catch_warnings(action="error"):
        stepper.at([(0, 0), (10, 80)])


def test_a_derivative_that_ufl_has_dropped_is_named():
    mesh = fd.UnitSquareMesh(2, 2)
    q, other, still = field(mesh, 1), field(mesh, 2), fd.as_vector([0, 0])
    pair = fd.Function(q.function_space() * q.function_space())
    for name, make in {
        "flux": lambda: sspfire.ConservationLaw(q, -q * fd.grad(q)),
        "source": lambda: Transport(q, still, source=other.dx(0)),
        r"noise\[0\]": lambda: Transport(q, still, [fd.curl(other)]),
        r"source\[0\]": lambda: sspfire.SALTEuler(pair, source=[fd.split(pair)[1].dx(0), 0]),
        "stress": lambda: sspfire.ShallowWater(sspfire.still_water(mesh, -1), -1, stress=-fd.grad(other)),
    }.items():
        with pytest.warns(UserWarning, match=f"{name} is identically zero.*derivative of a DG0"):
            make()
    with warnings.catch_warnings(action="error"):
        Transport(pair, still, source=[0, None], diffusion=0)


def test_a_rate_of_zero_over_zero_is_named(compiled):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(2), "DG", 0)
    q = fd.Function(space * space, name="q")
    a, b = fd.split(q)
    equation = Transport(q, 0, source=[-a * b / (a + b), -b], compiled=compiled)
    with pytest.raises(sspfire.BoundsError, match="the source of q_0 is nan .* for q_0 = 0, q_1 = 0"):
        StochasticStepper(equation, SSP22(), 0.5, substeps="auto").run(1)


def test_a_run_is_refused_while_pyadjoint_records():
    stepper = StochasticStepper(Transport(field(fd.UnitIntervalMesh(2), 1), 0), SSP22(), 0.5)
    continue_annotation()
    try:
        with set_working_tape():
            for go_on in (stepper.advance, lambda: stepper.run(1)):
                with pytest.raises(RuntimeError, match="pyadjoint is recording"):
                    go_on()
            with stop_annotating():
                stepper.run(1)
    finally:
        pause_annotation()
    assert stepper.step == 2
