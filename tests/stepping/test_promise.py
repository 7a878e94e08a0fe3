"""Whenever the report says "guaranteed", no value has been outside the interval that it prints."""

import re
import tempfile
from collections import Counter
from itertools import product
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, conditional, erf, max_value, pi, sin
from hypothesis import given, seed, settings
from problems import field
from random_laws import STORIES, Scene, Story, shared_mesh

import sspfire
from sspfire import SSP22, SSP33, ConservationLaw, StochasticStepper, Transport

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
REFUSALS = (
    r'dt="safe"|is stiff|substeps for the cell|even in \d+ substeps|initial data span|cannot balance|A release has put'
)


def refusals_of(story):
    """A line is a closed basin if the drawn tide lets no water through either end in its first two records."""
    may_be_closed = (story.mesh, story.flow) == ("line", "tide removed")
    return REFUSALS + "|has no open boundary" * may_be_closed


def printed_interval(report):
    claim = re.search(r"^  bounds  (.*)", report.text, re.MULTILINE)[1]
    assert report.guaranteed == ("is guaranteed" in claim)
    if not report.guaranteed:
        return None
    if ends := re.search(r"\[(\S+), (\S+)\]", claim):
        return float(ends[1]), float(ends[2])
    end = 0.0 if "positivity" in claim else float(re.search(r"bound (\S+)", claim)[1])
    return (-np.inf, end) if "upper" in claim else (end, np.inf)


class Witness:
    """An output that keeps its own record of the values, and holds every report to it."""

    def __init__(self, bounds):
        self.seen, self.claims, self.owed = [], 0, None
        self.bounds = [np.inf * (2 * side - 1) if end is None else end for side, end in enumerate(bounds or [None] * 2)]

    def __call__(self, stepper):
        self.seen += [stepper.values().min(), stepper.values().max()]
        interval = printed_interval(report := stepper.report())
        assert interval or not self.owed, report.text
        promised, self.owed = self.owed, None if "so far" in report.text else interval
        for low, high in [interval, promised or interval, self.bounds] if interval else ():
            slack = 1e-14 * np.abs(self.seen).max()
            assert low - slack <= min(self.seen) and max(self.seen) <= high + slack, report.text
            self.claims += stepper.step > 0


def act(event, scene, stepper, witness, folder):
    """Returns the stepper to go on with."""
    if event in ("step", "run"):
        stepper.run(stepper.t + stepper.dt * (1 if event == "step" else 2.6), [witness])
        return stepper
    if event not in ("restart", "analysis"):  # a user's edit may end a promise
        witness.owed = None
    if event == "new rate":
        scene.rate.assign(scene.drawn(0, 40))
        scene.level.assign(scene.drawn(-0.2, 1.5))
    elif event == "new current":
        scene.current.dat.data[:] = scene.random.uniform(-0.05, 0.05, scene.current.dat.data_ro.shape)
        scene.current.dat.data[:] *= scene.story.mesh != "box"  # whose inflow lets nothing balance
    elif event == "new member":
        stepper.set_member(1, scene.member("low"))
    elif event == "edit q":
        scene.q.assign(scene.member("random"))
    elif event == "analysis":
        gauge = [[0.4] * scene.q.ufl_domain().geometric_dimension]
        sspfire.LocalFilter(stepper, 0.5).assimilate(
            sspfire.Observation(stepper.t, gauge, [scene.random.random()], 0.2)
        )
    else:
        stepper.run(stepper.t, [sspfire.Checkpoint(Path(folder, "run.h5"))])
        stepper = scene.stepper()
        stepper.restore(Path(folder, "run.h5"), changed=["dt"])
    witness(stepper)
    return stepper


def outcome_of(story):
    scene, witness = Scene(story), Witness(story.bounds)
    try:
        with tempfile.TemporaryDirectory() as folder:
            witness(stepper := scene.stepper())
            for event in ("step", *story.events, "step"):
                stepper = act(event, scene, stepper, witness, folder)
    except (ValueError, sspfire.BoundsError) as refusal:
        assert re.search(refusals_of(story), str(refusal)), refusal
        return "refused"
    return "guaranteed" if witness.claims else "not guaranteed"


@pytest.mark.parametrize(
    ("examples", "start"),
    [
        pytest.param(30, 1, marks=pytest.mark.slow),
        *(pytest.param(2500, k, marks=pytest.mark.release) for k in (2, 3)),
    ],
)
def test_the_promise_holds_whatever_a_user_does(examples, start):
    outcomes = Counter()

    @seed(start)
    @settings(max_examples=examples)
    @given(STORIES)
    def check(story):
        outcomes[outcome_of(story)] += 1

    check()
    print(outcomes)
    assert outcomes["guaranteed"] >= examples // 4


@pytest.mark.slow
def test_a_breach_within_local_substeps_on_a_grid_ends_in_a_refusal_by_name():
    story = Story(
        mesh="torus", degree=0, compiled=True, flow="kink", source=None, data="jagged", bounds=None, method=0, dt=0.02,
        substeps="local", on_violation="record", increments=sspfire.TwoPoint, events=("step", "step"), seed=2,
        is_in_range=False,
    )  # fmt: skip
    assert outcome_of(story) == "refused"


@pytest.mark.parametrize("gap", [1e-4, 1e-7])
def test_a_closed_basin_keeps_its_range_between_records_that_are_close_in_time(gap):
    q = on_ring(lambda x: conditional(x < 0.5, 1.0, 0.0))
    wave = sin(2 * pi * fd.SpatialCoordinate(q.ufl_domain())[0] + 0.3)
    depth = 1.2 + sspfire.Series([0, 0.1, 0.1 + gap, 1], [0.3, 0.37, 0.37 + gap, -0.2]) * wave
    report = report_after(Transport(q, 0.1, weight=depth, divergence="remove"), 0.05, 0.2, substeps="auto")
    assert report.guaranteed and report.minimum > -1e-14 and report.maximum < 1 + 1e-14


LATER_DATA = [[1, 1, 1, 1], [1, 1, -1, -1], [1, 1, 3, 3]]


def channel_with(flow, term, inflow):
    """Return an equation with that inflow at its western end, and the index of the tracer among its parts."""
    mesh = fd.RectangleMesh(6, 1, 6, 1, quadrilateral=True)
    options = {"inflow": {1: inflow}}
    if term == "release":
        options["releases"] = [sspfire.Release((2.5, 0.5), rate=0.1)]
    if flow == "water":
        q = sspfire.still_water(mesh, -1, tracers=["c"])
        q.sub(2).assign(1)
        source = -fd.split(q)[2] / 9 if term == "decay" else None
        return sspfire.ShallowWater(q, -1, discharge={1: 0.5}, level={2: None}, source=source, **options), 2
    q, east, t = field(mesh, 1), fd.as_vector([1, 0]), Constant(0.0)
    options["source"] = -q / 9 if term == "decay" else None
    if flow == "turns":  # the eastern value is not in use at first
        return Transport(q, fd.cos(t) * east, time=t, **options | {"inflow": {1: inflow, 2: -2}}), 0
    weight = sspfire.Series([0, 9], [1, 2]) if flow == "tide" else None
    speed = 1 - fd.SpatialCoordinate(mesh)[0] / 9 if flow == "slows" else 1
    return Transport(q, speed * east, weight=weight, **options), 0


@pytest.mark.parametrize(
    "flow", ["tide", "water", *(pytest.param(k, marks=pytest.mark.slow) for k in ("steady", "slows", "turns"))]
)
def test_a_promise_about_later_steps_holds_whatever_the_inflow_does_later(flow):
    promises = 0
    for term, later in product([None, "release", "decay"], [None, *LATER_DATA]):
        equation, part = channel_with(flow, term, 1 if later is None else sspfire.Series([0, 1, 2, 9], later))
        stepper = StochasticStepper(equation, SSP22(), 0.5, substeps="auto", on_violation="record")
        stepper.run(0.5)
        early = stepper.report().parts[part]
        stepper.run(5)
        if (promised := printed_interval(early)) and "so far" not in early.text:
            report = stepper.report().parts[part]
            assert promised[0] - 1e-14 <= report.minimum and report.maximum <= promised[1] + 1e-14, early.text
            assert report.guaranteed
            promises += 1
    assert promises  # steady data do get one


def on_ring(expression, degree=0):
    mesh = shared_mesh("ring")
    return field(mesh, expression(fd.SpatialCoordinate(mesh)[0]), degree)


def report_after(equation, dt, until, **options):
    stepper = StochasticStepper(equation, SSP33(), dt, **{"on_violation": "record"} | options)
    stepper.run(until)
    return stepper.report()


def test_the_printed_interval_is_rounded_outward():
    for low, high, printed in [(1 / 3, 2 / 3, "[0.333333, 0.666667]"), (280 + 1 / 3, 281, "[280.33333, 281]")]:
        q = on_ring(lambda x: 0)
        q.dat.data[:] = np.linspace(low, high, 8)
        assert f"the range is guaranteed, within {printed}\n" in report_after(Transport(q, 1.0), 0.01, 0.02).text


def test_it_covers_members_that_have_been_replaced():
    q = on_ring(lambda x: 3.0)
    stepper = StochasticStepper(Transport(q, 1.0, source=-q), SSP22(), 0.01)
    stepper.advance()
    stepper.set_member(0, on_ring(lambda x: 1.0))
    stepper.advance()
    assert printed_interval(stepper.report()) == (0, 3)


def test_bounds_that_the_flow_or_the_inflow_can_cross_are_named():
    q, t = field(shared_mesh("line"), 0.5), Constant(0.0)
    piling = Transport(q, 1.1 - fd.SpatialCoordinate(q.ufl_domain())[0], inflow=0.5)
    assert printed_interval(report_after(piling, "safe", 0.01, bounds=(0, None))) == (0, np.inf)
    for equation, words in [
        (piling, "the flow can cross the upper end of bounds, 1"),
        (Transport(q, 1.0, inflow=-1), "a value on the boundary can cross the lower end of bounds, 0"),
        (Transport(q, 1.0, inflow=0.5 + 60 * t, time=t), "not guaranteed"),
    ]:
        q.assign(0.5)
        report = report_after(equation, "safe", 0.01, bounds=(0, 1))
        assert not report.guaranteed and words in report.text


def test_dg1_corners_beyond_the_bounds_are_limited_and_the_mass_is_kept():
    mesh = shared_mesh("line")
    q = field(mesh, 1 - (1 - fd.SpatialCoordinate(mesh)[0]) ** 2, 1)
    mass, stepper = (
        fd.assemble(q * fd.dx),
        StochasticStepper(Transport(q, -1.0, inflow=1), SSP33(), 0.01, bounds=(0, 1)),
    )
    stepper.run(0)
    assert stepper.at([[1.0]]).item() == pytest.approx(1, abs=1e-15)
    assert fd.assemble(q * fd.dx) == pytest.approx(mass, abs=1e-15)
    stepper.run(0.3)
    assert printed_interval(stepper.report())[1] == 1 and stepper.report().maximum <= 1 + 1e-15


def test_forms_find_a_divergence_between_their_samples():
    results = []
    for compiled in (True, False):
        q = on_ring(lambda x: conditional(x < 0.5, 0.3, 0.0) + conditional(x > 0.8, 1.0, 0.0))
        bump = max_value(0.02 - abs(q - 0.3), 0) * sin(2 * pi * fd.SpatialCoordinate(q.ufl_domain())[0])
        report = report_after(ConservationLaw(q, bump, compiled=compiled), 0.01, 0.03)
        assert report.mass_drift < 1e-14 and "the range is guaranteed" not in report.text
        results.append(q.dat.data_ro)
    assert results[1] == pytest.approx(results[0], abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["source", "flux"])
def test_a_feature_between_the_samples_is_proved_by_its_exact_share_or_not_at_all(term, compiled):
    def equation():
        q = on_ring(lambda x: conditional(x < 0.125, 1.0, conditional(abs(x - 0.5) < 0.2, 0.004028, 0.0)))
        if term == "flux":
            return ConservationLaw(q, q / 100 + erf((q - 0.00208) / 1e-6) / 10, riemann="godunov", compiled=compiled)
        return Transport(q, 0.0, source=-5 * fd.exp(-(((q - 0.004028) / 1e-5) ** 2)), compiled=compiled)

    assert StochasticStepper(equation(), SSP33(), 0.02, bounds=(0, 1)).report().safe_dt > 1  # by the samples
    whole = report_after(equation(), 0.02, 0.02, bounds=(0, 1))
    assert whole.minimum < -1e-7 and not whole.guaranteed
    if compiled:
        divided = report_after(equation(), 0.02, 0.02, bounds=(0, 1), substeps="local")
        assert divided.minimum > -1e-15 and divided.substeps > 1
        assert "[0, 1]" in divided.text and "for the steps so far, since the slopes in q" in divided.text
        assert divided.guaranteed and divided.retries == 0


def test_data_that_depend_on_time_are_proved_step_by_step():
    q, t = on_ring(lambda x: 0.0), Constant(0.0)
    stepper = StochasticStepper(Transport(q, 1.0, source=max_value(t - 0.15, 0), time=t), SSP33(), 0.1, substeps="auto")
    assert not stepper.report().guaranteed and "not guaranteed yet" in stepper.report().text
    stepper.run(0.5)
    assert "positivity alone is guaranteed for the steps so far" in stepper.report().text
    tide = Transport(q, sin(t), time=t)  # whose future is known: it never has a divergence
    assert "is guaranteed, within" in (text := StochasticStepper(tide, SSP33(), 0.1, substeps="auto").report().text)
    assert "so far" not in text
