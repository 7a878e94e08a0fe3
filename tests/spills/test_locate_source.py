"""Backward runs, and the search for a spill's source."""

import numpy as np
import pytest
from gases import auto
from numpy.testing import assert_allclose
from spill_files import START, at, gyre, read, sea

import sspfire
from sspfire import Observation, Release, Transport
from sspfire.assimilation.source.backward import sensitivities
from sspfire.dates import Calendar
from sspfire.mesh.points import locate

pytestmark = pytest.mark.filterwarnings("ignore:Fitting")
HOUR = 3600.0
FLOWS = {
    "surface": lambda: read(sea(gyre), refine=1),
    "wind": lambda: read(sea(gyre), wind=(sspfire.Series([0, 1e5], [2.0, 6.0]), 0), refine=1),
    "tide": lambda: read(sea(gyre, depth=lambda x, y, t: 8 + x / 2 + np.sin(t / 4)), refine=1),
}


def readings(flow, place, start, mass, times, points, diffusion):
    stepper = auto(
        Transport(flow.tracer(), flow, diffusion=diffusion, releases=[Release(place, mass=mass, start=start)]), 900
    )
    return [(stepper.run(t), stepper.at(points)[:, 0])[1] for t in times]


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("surface", marks=pytest.mark.release),
        *(pytest.param(k, marks=pytest.mark.slow) for k in ("wind", "tide")),
    ],
)
def test_forward_and_backward_readings_agree(kind):
    flow, place = FLOWS[kind](), at(8.1, 3.1)
    points = np.transpose(at([9.1, 10.6, 11.9, 9.6], [6.1, 5.4, 6.6, 7.6]))
    (forward,) = readings(flow, place, 2 * HOUR, 1, [10 * HOUR], points, 40)
    times = HOUR * np.linspace(10, 2, 33)
    *_, backward = sensitivities(flow, 0, 40, Calendar(START), np.full(4, times[0]), points, times)
    cell = flow.tracer().function_space().cell_node_map().values[locate(flow.mesh, place).cells[0], 0]
    assert forward.min() > 0.05 * forward.max()
    assert_allclose(backward[cell], forward, rtol=0.05)


@pytest.mark.parametrize(
    "twins", [pytest.param(2, marks=pytest.mark.slow), pytest.param(20, marks=pytest.mark.release)]
)
def test_the_true_place_lies_in_the_region_that_is_found(twins, tmp_path):
    flow, fine, random = read(sea(gyre), wind=(1, 0)), read(sea(gyre), wind=(1, 0), refine=1), np.random.default_rng(0)
    points = np.transpose(at(*np.reshape(np.meshgrid([2.6, 5.1, 7.6, 10.1], [2.6, 5.1, 7.6]), (2, -1))))
    times, hits, areas, masses = HOUR * np.array([10, 12, 14]), 0, [], []
    for _ in range(twins):
        place, start = at(*random.uniform([3, 2], [9, 5])), random.uniform(0, 5 * HOUR)
        values = np.array(readings(fine, place, start, 500, times, points, 30))
        sigma = 0.03 * values.max()
        seen = [
            Observation(t, points, each + random.normal(0, sigma, len(each)), sigma)
            for t, each in zip(times, values, strict=True)
        ]
        found = sspfire.locate_source(flow, seen, diffusion=30, since=START)
        assert found.probability().dat.data_ro.sum() == pytest.approx(1)
        assert float(found.times.sum()) == pytest.approx(1)
        region = found.region().dat.data_ro
        hits += (
            region[found.region().function_space().cell_node_map().values[locate(flow.mesh, place).cells[0], 0]] < 0.9
        )
        areas.append((region < 0.9).mean())
        masses.append(found.mass)
    print(
        f"{hits} of {twins}, in regions of {np.mean(areas):.1%} of the sea; masses {np.quantile(masses, [0, 0.5, 1])}"
    )
    assert hits >= 0.75 * twins
    assert np.mean(areas) < 0.05
    assert np.median(masses) == pytest.approx(500, rel=0.15)
    found.plot(tmp_path / "source.png")


def test_readings_that_cannot_have_a_source():
    flow, point = read(), [at(5, 5)]
    for seen, options, message in [
        (Observation(HOUR, point, [0.1], 1), {}, "nothing has been found"),
        (Observation(HOUR, point, [9], 1), {"since": 2 * HOUR}, "since must lie before"),
        (Observation(HOUR, point, [9], 1), {"since": "2026-02-01"}, "beyond the records"),
        (Observation(HOUR, point, [9], 1), {"diffusion": 0}, "must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            sspfire.locate_source(flow, [seen], **({"diffusion": 10, "since": 0} | options))
