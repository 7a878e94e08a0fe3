"""Shallow water with the rest: ranks, restarts, outputs and filters."""

import firedrake as fd
import numpy as np
import pytest
import xarray
from frames import frames, read_frame
from matplotlib.collections import PolyCollection
from mpi4py import MPI
from waters import auto, centres, part

import sspfire
from sspfire import Observation, ShallowWater, still_water

GAUGES = [(105, 190), (405, 110), (610, 260)]


def estuary(
    comm=fd.COMM_WORLD,
    quadrilateral=False,
    members=5,
    amplitudes=None,
    noise=True,
    bed_at=0.0,
    distribution=None,
    **options,
):
    """A tide on a beach, with a river. The tide's height is a parameter, and so is a part of the bed's."""
    mesh = fd.RectangleMesh(
        25, 12, 1000, 400, quadrilateral=quadrilateral, comm=comm, distribution_parameters=distribution
    )
    x, y = fd.SpatialCoordinate(mesh)
    t, height = fd.Constant(0.0), fd.Constant(0.5)
    bed = x / 250 - 3 + ((y - 200) / 200) ** 2 + bed_at
    q = still_water(mesh, bed, tracers=["salt"])
    q.sub(2).assign(30)
    bed += fd.conditional(x > 900, height / 10, 0)
    water = ShallowWater(
        q, bed, [sspfire.Eddies(0.5, 90), fd.as_vector([0, x / 2000])] * noise, manning=0.02 + x / 10**5, coriolis=1e-3,
        level={1: height * fd.sin(t / 100)}, discharge={2: sspfire.Series([0, 9000], [10, 30])}, time=t,
        inflow={1: 35, 2: 0}, diffusion=0.1 if noise else None,
    )  # fmt: skip
    parameters = {height: np.linspace(0.1, 1.2, members) if amplitudes is None else amplitudes}
    return water, auto(water, 20.0, sspfire.Normal(0), members, parameters=parameters, **options)


def everything(stepper):
    """[member, cell, variable], in an order that the ranks do not change."""
    members = [stepper.member(k) for k in range(stepper.members)]
    mesh = members[0].sub(0).function_space().mesh()
    mine = [np.column_stack([*centres(mesh).round(6), *(part(each, k) for k in range(3))]) for each in members]
    rows = np.concatenate(mesh.comm.allgather(np.array(mine)), axis=1)
    return rows[:, np.lexsort(rows[0, :, :2].T), 2:]


def after(stepper, until=100):
    stepper.run(until)
    return everything(stepper)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_ranks_an_ensemble_and_a_restart_give_the_same_bits(folder):
    for quadrilateral in (False, True):
        expected = after(estuary(MPI.COMM_SELF, quadrilateral)[1])
        assert np.ptp(expected, axis=0).max() > 0.1
        _, in_space = estuary(quadrilateral=quadrilateral)
        in_space.run(40, [sspfire.Checkpoint(folder / "water.h5")])
        np.testing.assert_array_equal(after(in_space), expected)
        ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
        _, shared_out = estuary(ensemble.comm, quadrilateral, ensemble=ensemble)
        shared_out.restore(folder / "water.h5")
        np.testing.assert_array_equal(after(shared_out), expected)
    all_on_one = {"partition": ([600, 0], list(range(600))) if MPI.COMM_WORLD.rank == 0 else (None, None)}
    lopsided, alone = estuary(distribution=all_on_one)[1], estuary(MPI.COMM_SELF)[1]
    np.testing.assert_array_equal(after(lopsided, 20), after(alone, 20))


@pytest.mark.slow
def test_a_restart_has_the_same_bits_and_knows_its_bed(folder):
    _, whole = estuary(members=2)
    whole.run(40, [sspfire.Checkpoint(folder / "water.h5")])
    _, resumed = estuary(members=2)
    resumed.restore(folder / "water.h5")
    np.testing.assert_array_equal(after(resumed, 80), after(whole, 80))
    assert resumed.report() == whole.report()
    with pytest.raises(ValueError, match="The bed"):
        estuary(members=2, bed_at=0.01)[1].restore(folder / "water.h5")


def test_outputs_show_depth_level_and_velocity_and_leave_dry_land_blank(folder):
    water, stepper = estuary(members=3, noise=False)
    flooded = sspfire.Exposure(above=0.1, part="depth")
    was_deep = part(water.q) > 0.1
    stepper.run(
        200, [flooded, sspfire.ParaView(folder / "w.pvd", 10, members=[2]), sspfire.NetCDF(folder / "w.nc", 10)]
    )
    assert {"depth_max", "level", "velocity_member_2", "salt_mean"} <= set(read_frame(frames(folder / "w.pvd")[1][-1]))
    last = stepper.member(2)
    x, y = centres(last.sub(0).function_space().mesh())
    bed = x / 250 - 3 + ((y - 200) / 200) ** 2 + 0.12 * (x > 900)
    np.testing.assert_allclose(water.level(last).dat.data_ro, part(last) + bed, atol=1e-14)
    is_wet = part(last) > 1e-3
    velocity = part(last, 1)[is_wet] / part(last)[is_wet, None]
    np.testing.assert_allclose(water.velocity(last).dat.data_ro[is_wet], velocity)
    with xarray.open_dataset(folder / "w.nc") as data:
        np.testing.assert_array_equal(np.isnan(data.level), data.depth <= 1e-3)
    arrival = flooded.arrival(0.1).dat.data_ro
    assert not arrival[was_deep].any() and np.isinf(arrival).any() and (arrival[np.isfinite(arrival)] > 20).any()
    assert [each.get_suptitle() for each in sspfire.plot_members(stepper).subfigs] == ["depth", "salt"]
    for field, dry in ((water.level(last), (~is_wet).sum()), (flooded.probability(), None)):
        _, drawn = (c for c in sspfire.plot_map(field).axes[0].collections if isinstance(c, PolyCollection))
        left_blank = len(x) - len(drawn.get_paths())
        assert left_blank == (dry or np.count_nonzero(flooded.peak(1).dat.data_ro <= 1e-3)) > 20


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, "2026-03-01"])
def test_one_runs_tide_carries_anothers_tracer(start, folder):
    water, stepper = estuary(members=2, amplitudes=[0.3, 0.6], noise=False, start=start)
    stepper.run(300, [sspfire.NetCDF(folder / "first.nc"), sspfire.NetCDF(folder / "both.nc", members=[1])])
    with pytest.raises(ValueError, match="Choose one"):
        sspfire.read_flow(folder / "both.nc")
    chosen = {"velocity": ("velocity_member_1_x", "velocity_member_1_y"), "depth": "depth_member_1"}
    for member, sea in enumerate(
        [sspfire.read_flow(folder / "first.nc"), sspfire.read_flow(folder / "both.nc", **chosen)]
    ):
        salt = sea.tracer("salt").assign(30)
        carried = sspfire.Transport(
            salt, sea, inflow={"sea": fd.conditional(fd.SpatialCoordinate(sea.mesh)[0] < 1, 35, 0)}
        )
        (offline := auto(carried, 20.0)).run(300)
        assert offline.report().guaranteed
        depth, _, own = fd.split(stepper.member(member))
        depths = sea.depth.at(sea.depth.times[-1])
        assert fd.assemble(depths * fd.dx) == pytest.approx(fd.assemble(depth * fd.dx), rel=1e-3)
        gained = fd.assemble(depths * fd.max_value(salt - 30, 0) * fd.dx)
        assert gained == pytest.approx(fd.assemble(depth * fd.max_value(own - 30, 0) * fd.dx), rel=0.15)


FILTERS = {
    "Kalman": lambda stepper: sspfire.KalmanFilter(stepper, 600, learn=list(stepper.parameters)),
    "local": lambda stepper: sspfire.LocalFilter(stepper, 600, ess=0.3),
    "tempered": sspfire.TemperedFilter,
}


@pytest.mark.parametrize("name", ["Kalman", *(pytest.param(k, marks=pytest.mark.slow) for k in ("local", "tempered"))])
def test_filters_assimilate_tide_gauges(name):
    def levels(water, stepper):
        return fd.PointEvaluator(water.level().function_space().mesh(), GAUGES).evaluate(water.level(stepper.mean()))

    truth = estuary(members=1, amplitudes=[0.95], noise=False)
    observations = []
    for t in (80, 120, 160):
        truth[1].run(t)
        observations.append(Observation(t, GAUGES, levels(*truth), 0.03, of="level"))
    free, (water, stepper) = (estuary(members=8, noise=name == "tempered") for _ in range(2))
    free[1].run(160)
    FILTERS[name](stepper).run(observations)
    assert np.abs(levels(water, stepper) - levels(*truth)).mean() < np.abs(levels(*free) - levels(*truth)).mean() / 2
    depth, *discharge, salt = everything(stepper).T
    assert depth.min() >= 0 and not np.array(discharge)[:, depth <= 1e-5].any() and (depth == 0).any()
    assert -1e-13 <= salt.min() <= salt.max() <= 35 + 1e-13
    stepper.run(200)
    assert stepper.report().guaranteed and stepper.report().mass_error < 1e-13


@pytest.mark.slow
def test_an_analysis_that_empties_cells_leaves_them_no_momentum():
    water, stepper = estuary(members=6, noise=False)
    stepper.run(240)
    before = everything(stepper)
    with pytest.warns(UserWarning, match="further from the forecast"):
        sspfire.KalmanFilter(stepper, None).assimilate(Observation(240, GAUGES, [-2] * 3, 0.001, of="level"))
    depth, *discharge, _ = everything(stepper).T
    assert depth.min() == 0 and np.count_nonzero(depth == 0) > np.count_nonzero(before[..., 0] == 0)
    assert not np.array(discharge)[:, depth <= 1e-3].any()
    with pytest.raises(ValueError, match="both the water and its tracers"):
        sspfire.KalmanFilter(stepper, None, keep_mass=True)


@pytest.mark.slow
def test_a_current_meter_reads_the_velocity():
    water, stepper = estuary(members=2, noise=False)
    stepper.run(60)
    mesh = water.level().function_space().mesh()
    seen = [fd.PointEvaluator(mesh, GAUGES).evaluate(water.velocity(stepper.member(k))) for k in (0, 1)]
    kalman = sspfire.KalmanFilter(stepper, None, relax=0)
    kalman.assimilate(Observation(60, GAUGES, seen[1], 1e-6, of="velocity"))
    np.testing.assert_allclose(fd.PointEvaluator(mesh, GAUGES).evaluate(water.velocity()), seen[1], atol=1e-4)
