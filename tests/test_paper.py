"""The paper's examples."""

import numpy as np
import paper_reference
import pytest
from problems import PAPER_VALUES, assert_bounded, example, final_values, paper_moments

import sspfire
from sspfire import RK2, SSP22, Normal, ThreePoint, TwoPoint


@pytest.mark.parametrize("name", PAPER_VALUES)
def test_values_of_an_independent_implementation(name, compiled):
    assert paper_moments(name, compiled=compiled) == pytest.approx(PAPER_VALUES[name], abs=2e-13)


@pytest.mark.parametrize("name", PAPER_VALUES)
def test_the_script_of_that_implementation_gives_those_values(name):
    assert paper_reference.moments(name) == pytest.approx(PAPER_VALUES[name], abs=2e-13)


@pytest.mark.parametrize("parameters", [{"pc_type": "cholesky"}, {"pc_type": "gamg", "ksp_rtol": 1e-14}], ids=str)
def test_1d_with_other_solvers_than_the_fft(parameters):
    assert paper_moments("1d", solver_parameters=parameters) == pytest.approx(PAPER_VALUES["1d"], abs=2e-13)


@pytest.mark.release
def test_1c_at_full_size():
    equation, method = example("1c", 128)
    values, report = final_values(equation, 1 / 512, 512, method, ThreePoint(0), 16)
    assert_bounded(report)
    assert report.guaranteed
    assert report.retries == 0
    assert values.std(axis=1).max() > 0.1


@pytest.mark.release
def test_1e_at_full_size():
    equation, method = example("1e", 128, substeps=9)
    _, report = final_values(equation, 1 / 1536, 256, method, ThreePoint(0), 16, on_violation="raise")
    assert_bounded(report)
    assert report.guaranteed


@pytest.mark.slow
def test_1e_as_printed_is_not_guaranteed_and_stays_bounded():
    equation, method = example("1e", 128, substeps=4)
    _, unguarded = final_values(equation, 1 / 1536, 256, method, ThreePoint(0), 2, on_violation="record")
    _, report = final_values(equation, 1 / 1536, 256, method, ThreePoint(0), 2)
    assert unguarded.maximum > 1.001
    assert not report.guaranteed
    assert "not guaranteed" in report.text
    assert report.retries > 0
    assert_bounded(report)


NONE, ANY = (-1, 1e-15), (-1, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "limiter", "increments", "policy", "undershoot", "overshoot"),
    [
        (SSP22(), "neighbourhood", TwoPoint, "record", NONE, NONE),
        (SSP22(), "neighbourhood", Normal, "record", ANY, (1e-5, 1e-2)),
        (SSP22(), "neighbourhood", Normal, "substep", NONE, NONE),
        (RK2(1), "neighbourhood", TwoPoint, "record", (1e-6, 1e-5), NONE),
        (SSP22(), None, TwoPoint, "record", (5e-2, 2e-1), (1e-1, 3e-1)),
        (RK2(1 / 4), "neighbourhood", TwoPoint, "record", NONE, (1e-4, 2e-3)),
        (RK2(3 / 4), "neighbourhood", TwoPoint, "record", NONE, NONE),
        (RK2(-1 / 40), "neighbourhood", TwoPoint, "record", (1e3, np.inf), (1e3, np.inf)),
    ],
)
def test_the_table_of_1a_and_1b(method, limiter, increments, policy, undershoot, overshoot):
    equation, _ = example("1a", 128, limiter=limiter)
    stepper = sspfire.StochasticStepper(equation, method, 1 / 1024, increments(0), 4, on_violation=policy)
    stepper.run(0.5)
    assert undershoot[0] <= -stepper.report().minimum <= undershoot[1]
    assert overshoot[0] <= stepper.report().maximum - 1 <= overshoot[1]
