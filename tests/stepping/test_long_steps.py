"""A step that would take very long names its cause, and gives way to a signal."""

import signal

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from problems import field

import sspfire
from sspfire import SSP22, BoundsError, Checkpoint, StochasticStepper, Transport, host


def with_sliver(comm=fd.COMM_WORLD):
    """Squares of 1 m, but for one column in forty that is a millimetre wide."""
    mesh = fd.RectangleMesh(40, 1, 40, 1, quadrilateral=True, comm=comm)
    x = mesh.coordinates.dat.data[:, 0]
    x[np.isclose(x, 11)] = 10.001
    return mesh


def slow_stepper(kind, substeps="auto", comm=fd.COMM_WORLD, **options):
    mesh = with_sliver(comm)
    front = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 10, 1.0, 0.0)
    if kind == "water":
        equation = sspfire.ShallowWater(sspfire.still_water(mesh, -1, front), -1)
    else:
        spill = sspfire.Release((9.5, 0.5), mass=5, start=0.1)  # so that the second step is as rough as the first
        equation = Transport(field(mesh, front), fd.as_vector([1, 0]), inflow=1, releases=[spill])
    return StochasticStepper(equation, SSP22(), 0.1, substeps=substeps, **options)


@pytest.mark.parametrize("kind", ["tracer", "water"])
def test_a_sliver_is_named_before_the_step_and_in_the_report(kind):
    stepper = slow_stepper(kind)
    with pytest.warns(UserWarning, match=r"cell at \(10.0005, 0.5\) is only 0.001 wide"):
        stepper.advance()
    assert stepper.report().substeps > 100
    assert "  mesh    the cell at (10.0005, 0.5)" in stepper.report().text
    assert " at (10" in stepper.report().text.split("limited by")[1]


def signal_within_a_step(monkeypatch, after_looks):
    """Have SIGTERM come when a step has looked for it so many times, with no grace. Returns the list of looks."""
    looks, is_overdue = [], host.is_signal_overdue

    def look():
        looks.append(None)
        if len(looks) == after_looks:
            signal.raise_signal(signal.SIGTERM)
        return is_overdue()

    monkeypatch.setattr(host, "_GRACE", -1.0)
    monkeypatch.setattr(host, "is_signal_overdue", look)
    monkeypatch.setattr("sspfire.kernels.local.is_signal_overdue", look)
    return looks


@pytest.mark.filterwarnings("ignore:The run may be very slow")
@pytest.mark.parametrize(("kind", "substeps"), [("water", "auto"), ("tracer", "local"), ("tracer", None)])
def test_a_signal_ends_a_long_step_and_the_state_before_it_is_saved(kind, substeps, monkeypatch, tmp_path):
    (whole := slow_stepper(kind, substeps)).run(0.2, [all_of_it := sspfire.Exposure(0.5, part=0)])
    stepper = slow_stepper(kind, substeps)
    stepper.run(0.1, [sspfire.Exposure(0.5, part=0)])
    looks = signal_within_a_step(monkeypatch, 2)
    with pytest.raises(SystemExit):
        stepper.run(0.2, [Checkpoint(path := tmp_path / "run.h5", every=100)])
    assert stepper.step == 1 and len(looks) < 8
    (later := slow_stepper(kind, substeps)).restore(path)
    later.run(0.2, [in_parts := sspfire.Exposure(0.5, part=0)])
    assert_array_equal(later.values(), whole.values())
    assert_array_equal(in_parts.dose().dat.data_ro, all_of_it.dose().dat.data_ro)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:The run may be very slow")
def test_a_signal_to_one_rank_ends_the_step_on_all(monkeypatch):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    for substeps, layout in [("auto", {}), ("local", {}), ("auto", {"comm": ensemble.comm, "ensemble": ensemble})]:
        stepper = slow_stepper("tracer", substeps, members=2, **layout)
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            signal_within_a_step(patch, 2 if fd.COMM_WORLD.rank else 0)
            stepper.run(0.2)
        assert stepper.step == 0


def test_the_guard_gives_up_soon_with_a_cause_that_is_known():
    q = field(fd.UnitIntervalMesh(8), 0.5)
    stepper = StochasticStepper(Transport(q, 1, inflow=3), SSP22(), 0.05, bounds=(0, 1))
    with pytest.raises(BoundsError, match="even in 16 substeps.* a value on the boundary can cross the upper end"):
        stepper.advance()


@pytest.mark.parametrize("limiter", ["neighbourhood", "range"])
def test_the_guard_goes_on_while_the_step_is_too_long_for_the_flow(limiter):
    """The source can cross the upper bound, but in this step it is only the CFL number of 40 that does."""
    mesh = fd.PeriodicUnitIntervalMesh(40)
    q = field(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 0.5, 0.0))
    stepper = StochasticStepper(Transport(q, 1, source=0.01, limiter=limiter), SSP22(), 1, bounds=(0, 0.6))
    stepper.advance()
    assert stepper.report().substeps >= 64 and stepper.report().maximum <= 0.6
