"""Each patch of water takes its own substeps."""

import firedrake as fd
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from waters import auto, bowl, centres, dam_break, part

import sspfire


def graded(cells, comm=fd.COMM_WORLD):
    mesh = fd.RectangleMesh(cells, 6, 1, 12, comm=comm)
    mesh.coordinates.dat.data[:, 0] = 100 * (20 ** mesh.coordinates.dat.data[:, 0] - 1) / 19
    return mesh


def flood(comm=fd.COMM_WORLD, members=3, dt=4, substeps="local"):
    mesh, size = graded(24, comm), fd.Constant(1)
    x, y = centres(mesh).round(6)  # Firedrake's interpolation rounds differently on different ranks.
    bed = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    bed.dat.data[:] = (y - 6) ** 2 / 200 - x / 100
    q = sspfire.still_water(mesh, bed, None, tracers=["dye"])
    q.sub(0).dat.data[:], q.sub(2).dat.data[:] = (x < 5) / 2, y / 12
    works = {
        "releases": [sspfire.Release((30, 6), rate=size, radius=3, part="depth")],
        "levees": [(shapely.LineString([(12, -1), (17, 13)]), 0.1)],
        "level": {2: "normal"},
    }
    water = sspfire.ShallowWater(q, bed, [(0.05, 0)], manning=0.02, infiltration=0.002, soil=0.01, **works)
    sizes = {size: [0.5, 2, 1][:members]}
    return auto(water, dt, sspfire.Normal(1), members, None, substeps, parameters=sizes)


def by_place(stepper):
    mesh = stepper.member(0).sub(0).function_space().mesh()
    rows = [*centres(mesh), part(stepper.deposited())]
    for k in range(3):
        rows += [part(stepper.member(k)), *part(stepper.member(k), 1).T, part(stepper.member(k), 2)]
    everywhere = np.hstack(mesh.comm.allgather(np.array(rows)))
    return everywhere[2:, np.lexsort(everywhere[:2].round(6))]


@pytest.mark.slow
@pytest.mark.parametrize("shallow", [0, 0.1])
def test_a_dam_break_is_as_accurate_as_in_uniform_substeps(shallow):
    (local, stepper), (uniform, _) = (dam_break(100, shallow, substeps=each) for each in ("local", "auto"))
    assert local < 1.2 * uniform and stepper.report().guaranteed and '"local"' in str(stepper.report())


@pytest.mark.slow
def test_the_bowl_with_noise_is_as_accurate_as_in_uniform_substeps():
    local, uniform = (bowl(40, members=2, substeps=each)[0] for each in ("local", "auto"))
    assert (local < 1.2 * uniform).all()


@pytest.mark.slow
def test_a_lake_stays_at_rest_across_the_levels_in_a_fraction_of_the_substeps():
    mesh = graded(40)
    x, y = fd.SpatialCoordinate(mesh)
    bed, counts = fd.sin(x / 7) + fd.cos(y) / 3 - 0.7, {}
    for substeps in ("local", "auto"):
        depth = part(q := sspfire.still_water(mesh, bed))
        (stepper := auto(sspfire.ShallowWater(q, bed), 5, substeps=substeps)).run(10)
        assert_allclose(part(q), depth, atol=1e-13)
        assert np.abs(part(q, 1)).max() < 1e-12
        counts[substeps] = stepper.report().substeps
    assert counts["local"] < 0.7 * counts["auto"]


@pytest.mark.slow
def test_a_flood_on_dry_ground_is_that_of_uniform_substeps_whatever_dt():
    found = []
    for dt, substeps in (0.5, "auto"), (0.5, "local"), (20, "local"):
        mesh = graded(24)
        bed = -fd.SpatialCoordinate(mesh)[0] / 100
        inlet = sspfire.Release((2, 6), rate=3, radius=2, part="depth")
        water = sspfire.ShallowWater(q := sspfire.still_water(mesh, bed, None), bed, manning=0.02, releases=[inlet])
        auto(water, dt, substeps=substeps).run(40, [wet := sspfire.Exposure(0.02, part="depth")])
        found.append((part(q), wet.arrival().dat.data_ro.clip(0, 40)))
    for depth, arrival in found[1:]:
        assert np.abs(depth - found[0][0]).sum() < 0.02 * depth.sum()
        assert np.abs(arrival - found[0][1]).mean() < 0.5


@pytest.mark.slow
def test_a_restart_and_the_other_members_change_no_bit(folder):
    (whole := flood()).run(8, [sspfire.Checkpoint(folder / "flood.h5")])
    whole.run(16)
    (resumed := flood()).restore(folder / "flood.h5")
    resumed.run(16)
    assert_array_equal(by_place(resumed), by_place(whole))
    (alone := flood(members=1)).run(16)
    assert_array_equal(alone.values()[:, 0], whole.values()[:, 0])


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_give_the_bits_of_one():
    steppers = [flood(comm) for comm in (fd.COMM_WORLD, fd.COMM_SELF)]
    for each in steppers:
        each.run(16)
    assert_array_equal(*map(by_place, steppers))
