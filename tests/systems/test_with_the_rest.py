"""A HyperbolicSystem with ranks, restarts, outputs and filters."""

import firedrake as fd
import numpy as np
import pytest
import xarray as xr
from frames import cell_field, frames, read_frame
from gas import conserved, ideal_gas, state, tube
from gases import auto, bubble, bubbling, centres, pressure, table, totals
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import torus
from scenarios import by_position

import sspfire
from sspfire import Exposure, Observation

slow = pytest.mark.slow


def in_order(stepper):
    """[member, variable, degree of freedom], the same on any ranks."""
    parts = (stepper.member(k).subfunctions for k in range(stepper.members))
    return np.array(
        [[by_position(fd.Function(rho).interpolate(v)) for v in (rho, m[0], m[1], E)] for rho, m, E in parts]
    )


def after(stepper, steps, *outputs):
    stepper.run(steps * stepper.dt, outputs)
    return stepper


def assert_restarts(make_first, make_second, folder):
    seen, continued = Exposure(0.3, part="pressure"), Exposure(0.3, part="pressure")
    whole = after(make_first(), 4, seen)
    after(make_first(), 2, Exposure(0.3, part="pressure"), sspfire.Checkpoint(folder / "gas.h5"))
    (second := make_second()).restore(folder / "gas.h5")
    assert_array_equal(in_order(after(second, 4, continued)), in_order(whole))
    assert_array_equal(by_position(continued.dose()), by_position(seen.dose()))
    assert (second.report().positive, second.report().limited) == (whole.report().positive, whole.report().limited)
    return whole


@slow
def test_a_restart_has_the_same_bits_and_knows_the_system(degree, folder):
    mesh = torus(18, quadrilateral=not degree)
    assert_restarts(lambda: bubbling(mesh, degree), lambda: bubbling(mesh, degree), folder)
    other = auto(ideal_gas(bubble(mesh, degree), sspfire.Eddies(1e-3, 0.165), fd.Constant(1.3)), 0.02, 3)
    with pytest.raises(ValueError, match="The flux of mode 0, positive has other values"):
        other.restore(folder / "gas.h5")


@slow
@pytest.mark.parallel(2)
def test_two_ranks_and_an_ensemble_give_the_same_bits(folder):
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    for degree in (0, 1):

        def on(comm, degree=degree, **options):
            mesh = fd.UnitSquareMesh(11, 9, quadrilateral=not degree, comm=comm)
            terms = {"walls": [3, 4], "inflow": {1: conserved(1, [2, 0], 1)}, "limiter": ... if degree else "mp5"}
            return auto(ideal_gas(bubble(mesh, degree, 1e-6), sspfire.Eddies(1e-3, 0.3), **terms), 0.02, 4, **options)

        whole = assert_restarts(lambda: on(MPI.COMM_WORLD), lambda: on(ensemble.comm, ensemble=ensemble), folder)
        alone = after(on(MPI.COMM_SELF), 4)
        assert_array_equal(in_order(whole), in_order(alone))
        assert (
            whole.report().positive == alone.report().positive and whole.report().limited == alone.report().limited > 0
        )
    with pytest.raises(ValueError, match="'pressure' is -0.2 at"):
        auto(ideal_gas(bubble(torus(6), outside=-0.2)), 0.1)


@slow
def test_outputs_write_each_constraint_with_its_own_members_parameters(tmp_path):
    mesh, gamma, gammas = torus(12), fd.Constant(1.0), [1.2, 1.4, 1.6]
    stepper = auto(ideal_gas(bubble(mesh), gamma=gamma), 0.02, 3, parameters={gamma: gammas})
    least = sspfire.History(p=lambda s: min(pressure(s.member(k), each).min() for k, each in enumerate(gammas)))
    after(stepper, 3, least, sspfire.ParaView(tmp_path / "gas.pvd"), sspfire.NetCDF(tmp_path / "gas.nc", members=[2]))
    pressures = np.array([pressure(stepper.member(k), each) for k, each in enumerate(gammas)])
    frame = read_frame(frames(tmp_path / "gas.pvd")[1][-1])
    assert_allclose(np.sort(cell_field(frame, "pressure_mean")), np.sort(pressures.mean(axis=0)), rtol=1e-13)
    with xr.open_dataset(tmp_path / "gas.nc") as data:
        assert_allclose(np.sort(data.pressure_member_2[-1]), np.sort(pressures[2]), rtol=1e-13)
        assert [name for name in data if name.startswith("density") and "_of_" in name] == []
    assert stepper.report().positive["pressure"] == pytest.approx(least.p.min(), rel=1e-13)
    assert len(sspfire.plot_members(stepper, part="pressure").axes) >= 3


@slow
def test_exposure_follows_a_constraint_through_the_substeps(degree):
    """Behind Sod's shock, which moves at 1.7522, the pressure is 0.30313."""
    mesh = fd.UnitIntervalMesh(200)
    x = centres(mesh)[0]
    is_passed = (x > 0.6) & (x < 0.8)
    for dt in (0.2, 0.004):
        reached, dense = Exposure(0.2, part="pressure"), Exposure(0.2, part="density")
        auto(ideal_gas(state(mesh, tube(mesh, (1, 0, 1), (0.125, 0, 0.1)), degree)), dt).run(0.2, [reached, dense])
        arrival = (x[is_passed] - 0.5) / 1.7522
        assert_allclose(reached.arrival().dat.data_ro[is_passed], arrival, atol=0.004)
        assert_allclose(dense.arrival().dat.data_ro[is_passed], arrival, atol=0.004)
        assert_allclose(reached.peak().dat.data_ro[is_passed], 0.30313, rtol=0.03)
        assert_allclose(reached.dose().dat.data_ro[is_passed], 0.1 * arrival + 0.30313 * (0.2 - arrival), rtol=0.03)
    assert "pressure" in reached.peak().name()


FILTERS = {
    "Kalman": lambda stepper: sspfire.KalmanFilter(stepper, 0.3, relax=0),
    "Kalman with masses": lambda stepper: sspfire.KalmanFilter(stepper, 0.3, keep_mass=True),
    "local": lambda stepper: sspfire.LocalFilter(stepper, 0.3),
    "local with masses": lambda stepper: sspfire.LocalFilter(stepper, 0.3, keep_mass=True),
    "tempered": lambda stepper: sspfire.TemperedFilter(stepper, moves=1),
}


@slow
@pytest.mark.filterwarnings("ignore:At t = ")
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_leaves_the_members_admissible(name, degree):
    mesh, points = fd.PeriodicUnitIntervalMesh(60), np.linspace(0.04, 0.96, 12)[:, None]

    def blast(members, seed):
        gas = ideal_gas(bubble(mesh, degree, outside=1e-5), [fd.as_vector([0.4])])
        return auto(gas, 0.02, members, increments=sspfire.Normal(seed))

    def pressures(stepper):
        rho, m, energy = stepper.at(points).swapaxes(0, 1)
        return 0.4 * (energy - m**2 / (2 * rho))

    truth, free, stepper = blast(1, 5), blast(12, 0), blast(12, 0)
    first, chosen = totals(stepper.member(0)), FILTERS[name](stepper)
    for step in (2, 4, 6):
        seen = pressures(after(truth, step))[:, 0]
        chosen.assimilate(Observation(truth.t, points, seen, 0.02, of="pressure"))
        for member in map(stepper.member, range(12)):
            assert table(member)[0].min() > 0 and pressure(member).min() > 0
            assert "masses" not in name or totals(member) == pytest.approx(first, rel=1e-11)
    errors = [np.abs(pressures(each) - seen[:, None]).mean() for each in (stepper, after(free, 6))]
    print(name, errors)
    assert errors[0] < 0.75 * errors[1] and stepper.report().guaranteed
    assert "Kalman" not in name or "moved back within bounds" in stepper.report().text
