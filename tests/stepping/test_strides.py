"""Steps that run() takes in strides are those that the guard takes one by one."""

import firedrake as fd
import numpy as np
import pytest
from problems import field, square, stirred, torus

import sspfire
from sspfire.engines.finite_volume.engine import FiniteVolumeEngine
from sspfire.stepping.run import Run

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")


def channel():
    mesh = fd.UnitSquareMesh(6, 6)
    modes = [fd.as_vector([0.1, 0]), fd.as_vector([0, 0.05])]
    return sspfire.Transport(field(mesh, square(mesh), 1), fd.as_vector([1, 0.2]), modes, inflow=0.25)


CASES = {
    "plain": (lambda: stirred(torus(8)), 0.002, {}),
    "open": (channel, 0.002, {}),
    "some steps redone": (lambda: stirred(torus(8)), 0.035, {}),
    "some recorded": (lambda: stirred(torus(8), limiter="range"), 0.04, {"on_violation": "record"}),
    "some divided": (lambda: stirred(torus(8), limiter="range"), 0.012, {"substeps": "auto"}),
}


@pytest.fixture
def strides(monkeypatch):
    taken, stride = [], Run.stride
    monkeypatch.setattr(Run, "stride", lambda run, most: taken.append(stride(run, most)) or taken[-1])
    return taken


@pytest.mark.parametrize("case", CASES)
def test_they_give_the_same_bits_and_the_same_report(case, strides, monkeypatch):
    def outcome():
        equation, dt, options = CASES[case]
        equation = equation()
        stepper = sspfire.StochasticStepper(equation, sspfire.SSP33(), dt, sspfire.Normal(1), 3, **options)
        stepper.run(70.5 * dt)
        stepper.set_member(
            1, field(equation.q.ufl_domain(), 2 * equation.q, equation.q.ufl_element().embedded_subdegree)
        )
        stepper.run(100 * dt)
        return stepper.values().tobytes(), equation.q.dat.data_ro.tobytes(), stepper.report(), stepper.step

    ours = outcome()
    assert max(strides) > 1
    monkeypatch.setattr(FiniteVolumeEngine, "repeats_steps", False)
    assert ours == outcome()
    report = ours[2]
    assert (report.retries + report.violations + report.substeps > 1) == case.startswith("some")


def test_outputs_see_each_step_that_they_are_due_at(strides, tmp_path):
    class Watching(sspfire.Checkpoint):
        def __call__(self, stepper):
            seen.append(stepper.step)

    seen = []
    stepper = sspfire.StochasticStepper(stirred(torus(8)), sspfire.SSP22(), 0.002, sspfire.TwoPoint(1))
    stepper.run(0.05, [sspfire.NetCDF(tmp_path / "q.nc", every=10)])
    assert strides == [10, 6, 4, 4, 0]
    stepper.run(0.06, [Watching(tmp_path / "q.h5", every=100)])
    assert seen == [26, 27, 28, 29, 30]


def test_a_failing_step_leaves_the_one_before_it():
    dS = np.where(np.arange(40) == 11, 50.0, 0.01).reshape(-1, 1, 1)
    steppers = [
        sspfire.StochasticStepper(stirred(torus(8)), sspfire.SSP22(), 0.002, sspfire.Recorded(dS), on_violation="raise")
        for _ in range(2)
    ]
    with pytest.raises(sspfire.BoundsError, match=r"from t = 0\.022"):
        steppers[0].run(0.08)
    for _ in range(11):
        steppers[1].advance()
    assert steppers[0].step == 11 and np.array_equal(steppers[0].values(), steppers[1].values())


def test_an_edit_between_plain_steps_is_taken_up():
    mesh, speed = fd.PeriodicUnitIntervalMesh(8), fd.Constant(1.0)
    q = field(mesh, fd.SpatialCoordinate(mesh)[0])
    stepper = sspfire.StochasticStepper(sspfire.Transport(q, speed), sspfire.SSP22(), 0.01)
    stepper.run(0.1)
    before = stepper.values()
    speed.assign(0)
    stepper.run(0.2)
    assert np.array_equal(stepper.values(), before)
