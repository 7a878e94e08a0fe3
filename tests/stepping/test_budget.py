"""The report's budget has the exact masses, and its terms add up."""

import re

import firedrake as fd
import numpy as np
import pytest
from problems import field

import sspfire
from sspfire import SSP22, SSP33, Release, StochasticStepper, Transport

TERMS = "at the start", "released", "from other sources", "from analyses", "in through", "out through", "at the end"


def budget(report):
    """Return the first printed budget by its terms, once they are seen to add up."""
    line = next(each for each in report.text.splitlines() if "released" in each)
    found = {name: float(match[1]) for name in TERMS if (match := re.search(rf"(\S+) {name}", line))}
    *gains, end = found.values()
    assert sum(gains) == pytest.approx(end, abs=1e-5 * np.abs(gains).max())
    return found


@pytest.mark.parametrize(
    ("substeps", "is_compiled"),
    [("auto", True), ("local", True), pytest.param("auto", False, marks=pytest.mark.slow)],
)
def test_a_tracers_budget_has_each_exact_mass(substeps, is_compiled, degree):
    releases = [Release(3.3, mass=7, start=0.25), Release(5.1, rate=3, end=0.5)]
    q = field(fd.IntervalMesh(50, 20), 1, degree)
    equation = Transport(q, 2, inflow=4, source=0.5, releases=releases, compiled=is_compiled)
    stepper = StochasticStepper(equation, SSP22(), 0.5, substeps=substeps)
    stepper.run(1)
    exact = {"at the start": 20, "released": 8.5, "from other sources": 10, "in through": 8, "out through": -2.5}
    assert budget(stepper.report()) == pytest.approx(exact | {"at the end": 44})


def test_shallow_water_has_a_budget_for_the_water_and_for_each_tracer(compiled):
    q = sspfire.still_water(fd.RectangleMesh(10, 2, 1000, 200), -2, tracers=["dye"])
    water = sspfire.ShallowWater(
        q, -2, rain=1e-5, discharge={1: 30}, level={2: None}, inflow={1: 2}, compiled=compiled,
        releases=[Release((320, 70), rate=5), Release((420, 70), mass=11)],
    )  # fmt: skip
    stepper = StochasticStepper(water, SSP22(), 20, substeps="auto")
    stepper.run(40)
    of_water, of_dye = budget(stepper.report().parts[0]), budget(stepper.report().parts[2])
    assert [of_water[name] for name in ("at the start", "from other sources", "in through")] == [4e5, 80, 1200]
    assert of_water["out through"] < 0
    assert [of_dye[name] for name in ("released", "from other sources", "in through")] == [211, 0, 2400]


def test_what_analyses_add_has_its_own_term():
    rate = fd.Constant(1.0)
    equation = Transport(field(fd.UnitIntervalMesh(3), 0), 0, source=rate)
    stepper = StochasticStepper(equation, SSP22(), 1, members=8, parameters={rate: np.linspace(0.5, 1.5, 8)})
    sspfire.KalmanFilter(stepper, None).run([sspfire.Observation(2, [0.5], [2.5], 1e-3)])
    found = budget(stepper.report())
    assert (found["from other sources"], found["from analyses"]) == pytest.approx((2, 0.5), abs=1e-3)


def test_a_field_of_both_signs_that_grows_from_rest_has_errors_of_rounding():
    mesh = fd.PeriodicUnitIntervalMesh(16)
    wave = fd.sin(2 * np.pi * fd.SpatialCoordinate(mesh)[0])
    stepper = StochasticStepper(Transport(field(mesh, 0), 1, source=wave), SSP33(), 0.01)
    stepper.run(0.3)
    assert max(stepper.report().mass_error, stepper.report().mass_drift) < 1e-14


def test_a_mixed_weak_form_reports_each_part(tmp_path):
    def stepper():
        space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "DG", 0)
        q = fd.Function(space * space, name="q")
        q.sub(0).assign(1)
        q.sub(1).assign(1000)
        return StochasticStepper(sspfire.WeakForm(q, -q[0] * fd.TestFunction(space * space)[0] * fd.dx), SSP33(), 0.1)

    stepper().run(1, [sspfire.Checkpoint(tmp_path / "run.h5")])
    (later := stepper()).restore(tmp_path / "run.h5")
    later.run(2)
    parts = later.report().parts
    assert [each.mass_drift for each in parts] == pytest.approx([1 - np.exp(-2), 0], abs=1e-4)
    assert [each.maximum for each in parts] == [1, 1000]
