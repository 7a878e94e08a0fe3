"""Several steppers on one q, as in a twin experiment."""

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import field, stirred, torus

import sspfire
from sspfire import SSP22, StochasticStepper, TwoPoint


def stepper_of(equation, seed=0):
    return StochasticStepper(equation, SSP22(), 0.005, TwoPoint(seed), 2)


def decay(q, rate=1.0):
    return sspfire.WeakForm(q, -fd.Constant(rate) * fd.inner(q, fd.TestFunction(q.function_space())) * fd.dx)


def test_steppers_that_take_turns_run_as_each_does_alone(degree, compiled, tmp_path):
    alone = [stepper_of(stirred(torus(6), degree, compiled=compiled), seed) for seed in (1, 2)]
    equation = stirred(torus(6), degree, compiled=compiled)
    shared = [stepper_of(equation, seed) for seed in (1, 2)]
    for steppers in (alone, shared):
        for _ in range(3):
            for stepper in steppers:
                stepper.advance()
    for ours, theirs in zip(shared, alone, strict=True):
        assert_array_equal(ours.values(), theirs.values())
        assert_array_equal(ours.mean().dat.data_ro, theirs.mean().dat.data_ro)
        assert ours.report() == theirs.report()
    shared[0].run(shared[0].t, [sspfire.Checkpoint(tmp_path / "run.h5")])
    assert_array_equal(equation.q.dat.data_ro, alone[0].values()[:, 0])
    shared[0].advance()
    shared[1].advance()
    shared[0].restore(tmp_path / "run.h5")
    assert_array_equal(shared[0].values(), alone[0].values())
    assert shared[1].step == 4 and abs(shared[1].values() - alone[0].values())[:, 0].max() > 1e-3


def test_an_edit_goes_to_the_next_stepper_that_is_used_and_to_no_other():
    equation = stirred(torus(6), initial=0.5)
    first, second = stepper_of(equation), stepper_of(equation)
    second.advance()
    equation.q.assign(3)
    first.advance()
    second.advance()
    assert_array_equal([first.values()[0], second.values()[0]], [[3, 0.5], [0.5, 0.5]])


def test_the_initial_data_of_a_new_stepper_are_no_edit_to_an_old_one():
    equation = stirred(torus(6), initial=0.5)
    truth = stepper_of(equation)
    equation.q.assign(0.2)
    guess = stepper_of(equation)
    truth.advance()
    guess.advance()
    assert (np.unique(truth.values()).tolist(), np.unique(guess.values()).tolist()) == ([0.5], [0.2])


@pytest.mark.parametrize("sharing", ["q", "its memory", "a part"])
def test_different_equations_may_share(sharing):
    q = field(fd.UnitIntervalMesh(3), 1.0)
    other = q if sharing == "q" else fd.Function(q.function_space(), val=q.dat)
    if sharing == "a part":
        other = fd.Function(q.function_space() * q.function_space()).assign(1)
        q = other.subfunctions[1]
    slow, fast = (StochasticStepper(decay(f, rate), sspfire.SSP104(), 0.1) for f, rate in ((q, 1), (other, 2)))
    for until in (0.1, 0.2):
        slow.run(until)
        fast.run(until)
    assert_allclose(slow.values(), np.exp(-0.2), rtol=1e-5)
    assert_allclose(fast.values(), np.exp(-0.4), rtol=1e-5)
