"""Saving and resuming a run in memory."""

import pytest
from numpy.testing import assert_array_equal
from scenarios import make_stepper


@pytest.mark.parametrize("name", ["DG0 on a torus", "DG1 with inflow", "weak form"])
def test_a_window_can_be_run_again_and_again(name):
    stepper = make_stepper(name)
    stepper.run(1.5 * stepper.dt)
    run = stepper._run  # noqa: SLF001
    snapshot, ends = run.snapshot(), []
    for _ in range(3):
        stepper.run(5 * stepper.dt)
        ends.append((stepper.values(), stepper.report()))
        run.resume(snapshot)
        assert (stepper.step, stepper.t) == (2, 1.5 * stepper.dt)
    for values, report in ends[1:]:
        assert_array_equal(values, ends[0][0])
        assert report == ends[0][1]
