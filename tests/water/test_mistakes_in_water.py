"""Bad input to ShallowWater, and steps that are too long."""

import firedrake as fd
import numpy as np
import pytest
from waters import auto, channel, dam_break, part

import sspfire
from sspfire import SSP22, ShallowWater, StochasticStepper, still_water


@pytest.fixture
def q():
    mesh = channel(20, 10)
    return still_water(mesh, 0, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 5, 1, 0), tracers=["dye"])


def x_of(q):
    return fd.SpatialCoordinate(q.sub(0).function_space().mesh())[0]


MISTAKES = {
    r"bed is NaN or infinite at \(": lambda q: {"bed": fd.sqrt(x_of(q) - 5)},
    "bed must not depend on q": lambda q: {"bed": -q.sub(0)},
    "named twice .* as 1": lambda q: {"level": {1: 1}, "discharge": {1: 1}},
    "named twice": lambda q: {"level": {1: 1, (2, 1): None}},
    "the boundary 7, which the mesh does not have": lambda q: {"level": {7: 1}},
    "level must be a dict": lambda q: {"level": 1},
    "discharge through 1 is negative.*give that boundary a level": lambda q: {"discharge": {1: -1}},
    "whole volume": lambda q: {"discharge": {1: x_of(q)}},
    "rain is negative, at t = 1": lambda q: {"rain": sspfire.Series([0, 0.5, 1], [0, 0, -1])},
    "manning is negative": lambda q: {"manning": -0.03},
    "stress has the shape": lambda q: {"stress": 1},
    "limiter must be one of 'neighbourhood'": lambda q: {"limiter": "koren"},
    "dry must be a positive": lambda q: {"dry": 0},
    "inflow gives a value on 2, which is a wall": lambda q: {"level": {1: 1}, "inflow": {2: 1}},
    "source has 3 entries": lambda q: {"source": [0, 0, 1]},
    "beyond the records": lambda q: {"level": {1: sspfire.Series([0, 0.5], [1, 1])}},
    r"releases\[0\] lies on dry ground": lambda q: {"releases": [sspfire.Release((9, 1), mass=1)]},
    "rate": lambda q: {"releases": [sspfire.Release((1, 1), mass=1, part="depth")]},
    "takes a tracer below zero": lambda q: {"source": -1},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_bad_arguments_are_refused(message, q):
    with pytest.raises((ValueError, TypeError), match=message):
        auto(ShallowWater(q, **{"bed": 0} | MISTAKES[message](q)), 0.5).run(1)


def test_a_negative_depth_is_refused(q):
    stepper = auto(ShallowWater(q, 0), 0.1)
    q.sub(0).dat.data[3] = -1e-20
    for attempt in (stepper.advance, lambda: auto(ShallowWater(q, 0), 0.1)):
        with pytest.raises(ValueError, match=r"depth is -1e-20 at \("):
            attempt()


def test_other_spaces_and_meshes_are_refused():
    mesh = channel(4, 4)
    with pytest.raises(ValueError, match="no DG1 scheme"):
        ShallowWater(fd.Function(fd.FunctionSpace(mesh, "DG", 1) * fd.VectorFunctionSpace(mesh, "DG", 1)), 0)
    with pytest.raises(ValueError, match="still_water"):
        ShallowWater(fd.Function(fd.FunctionSpace(mesh, "DG", 0)), 0)
    for other, message in ((fd.UnitIcosahedralSphereMesh(0), "2D in 3D"), (fd.UnitIntervalMesh(4), "1D in 1D")):
        with pytest.raises(ValueError, match=message):
            still_water(other, -1)
    with pytest.raises(ValueError, match="bed is NaN"):
        still_water(mesh, fd.Constant(np.nan))


def test_one_pair_of_bounds_for_all_the_parts_is_refused(q):
    with pytest.raises(ValueError, match="each part"):
        StochasticStepper(ShallowWater(q, 0), SSP22(), 0.01, bounds=(0, None))


def test_a_run_that_blows_up_says_where_and_when(q, compiled):
    gale = fd.conditional(x_of(q) < 1, sspfire.Series([0, 0.1, 0.2, 9], [0, 0, 1e15, 1e15]), 0)
    stepper = auto(ShallowWater(q, 0, stress=(gale, 0), compiled=compiled), 0.1)
    with pytest.raises(sspfire.BoundsError, match=r"At t = 0.1.*member 0 .* for the flow at \([01]\b"):
        stepper.run(1)
    assert stepper.t == pytest.approx(0.1) and np.isfinite(stepper.values()).all()


def test_without_substeps_a_step_beyond_the_limit_is_redone_or_named(q, compiled):
    water = ShallowWater(q, 0, compiled=compiled)
    with pytest.raises(sspfire.BoundsError, match=r"had a CFL number of 1\.\d+, where the limit is 1, at \("):
        StochasticStepper(water, SSP22(), 0.05, on_violation="raise").advance()
    (stepper := StochasticStepper(water, SSP22(), 0.1)).run(0.6)
    report = stepper.report()
    assert report.retries == 6 and report.minimum == 0 and not report.guaranteed
    assert 'substeps="auto"' in report.text


def test_euler_maruyama_and_a_safe_step(q):
    stepper = StochasticStepper(ShallowWater(q, 0, [(0.05, 0)]), sspfire.EulerMaruyama(), 0.005, sspfire.TwoPoint(0))
    stepper.run(0.2)
    assert stepper.report().minimum == 0 and not stepper.report().violations
    still = still_water(channel(10, 10, quadrilateral=True), -1)
    assert StochasticStepper(ShallowWater(still, -1, g=4), SSP22(), "safe").report().safe_dt == pytest.approx(1 / 4)


def test_an_edit_of_the_data_is_taken_up():
    q, rain = still_water(channel(4, 4), -1), fd.Constant(0.0)
    (stepper := auto(ShallowWater(q, -1, rain=rain), 0.1)).run(0.2)
    rain.assign(0.5)
    stepper.run(0.4)
    np.testing.assert_allclose(part(q), 1.1)


def test_the_report_gives_the_least_depth_and_the_budget():
    report = dam_break(20, 0.2, rain=0.1, level={1: None})[1].report()
    assert (report.minimum, report.source_mass) == pytest.approx((0.2, 0.1 * 0.6 * 50), abs=1e-3)
    assert report.boundary_mass < 0 and report.mass_error < 1e-14 and report.parts[1].mass_error is None
    assert "depth: positivity alone is guaranteed" in report.text
