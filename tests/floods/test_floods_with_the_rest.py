"""Sinks, structures and local substeps, with the filters and the outputs."""

import firedrake as fd
import numpy as np
import pytest
import shapely
import xarray
from waters import auto, channel, part

import sspfire

pytestmark = pytest.mark.slow
FILTERS = {
    "kalman": lambda stepper, size: sspfire.KalmanFilter(stepper, None, learn=[size]),
    "local": lambda stepper, size: sspfire.LocalFilter(stepper, 200),
    "tempered": lambda stepper, size: sspfire.TemperedFilter(stepper, seed=0, learn=[size]),
}


def basin(sizes, substeps, **options):
    mesh, size = channel(10, 100, quadrilateral=True), fd.Constant(1.0)
    inlet = sspfire.Release((15, 20), rate=size, radius=5, part="depth")
    levees = [(shapely.LineString([(50, -1), (50, 41)]), 0.1)]
    q = sspfire.still_water(mesh, 0, None)
    water = sspfire.ShallowWater(q, 0, manning=0.1, releases=[inlet], levees=levees, infiltration=1e-4, **options)
    return auto(water, 60, None, len(sizes), None, substeps, parameters={size: sizes}), size


@pytest.mark.filterwarnings("ignore:.*values are left")
@pytest.mark.parametrize("name", FILTERS)
def test_a_gauge_draws_a_flood_towards_the_truth(name):
    (truth := basin([3], "local")[0]).run(300)
    depth = truth.at([(25, 15)])[0, 0]
    stepper, size = basin(np.linspace(0.5, 3.5, 8), "local")
    stepper.run(240)
    FILTERS[name](stepper, size).run([sspfire.Observation(300, [(25, 15)], depth, sigma=0.01, of="level")])
    assert stepper.at([(25, 15)])[0, 0].mean() == pytest.approx(depth[0], rel=0.1)
    stepper.run(420)
    assert stepper.report().guaranteed and stepper.report().parts[0].mass_error < 1e-12


def test_a_section_and_a_file_agree_with_the_water_behind_a_levee(folder):
    stepper, _ = basin([3], "local", soil=0.002)
    probes = sspfire.Probes(sections={"levee": [(50, -1), (50, 41)]})
    stepper.run(300, [probes, sspfire.NetCDF(folder / "flood.nc")])
    depth = stepper.member(0).sub(0)
    is_behind = fd.conditional(fd.SpatialCoordinate(depth.function_space().mesh())[0] > 50, 1, 0)
    behind = fd.assemble(is_behind * (depth + stepper.deposited().sub(0)) * fd.dx)
    assert probes.dataset().crossed[-1].item() == pytest.approx(behind, rel=1e-12) and behind > 100
    with xarray.open_dataset(folder / "flood.nc") as data:
        assert data.depth[-1].sum() == pytest.approx(part(stepper.member(0)).sum(), rel=1e-6)


def test_local_substeps_without_the_compiled_stage_are_those_of_auto():
    (found := basin([3], "local", compiled=False)[0]).run(60)
    (expected := basin([3], "auto")[0]).run(60)
    np.testing.assert_allclose(found.values(), expected.values(), atol=1e-10)
    assert found.report().guaranteed
