"""Linear acoustics with transport noise, added from outside the package."""

import firedrake as fd
import numpy as np
import pytest
from acoustics import Acoustics
from firedrake import as_vector, pi, sin
from frames import cell_field, frames, read_frame
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import distorted, path_sums, torus
from scenarios import by_position

import sspfire
from sspfire.equations.conservation import SystemEquation

SOUND, WIND, NOISE, WAVE = 0.8, np.array([0.3, -0.1]), np.array([0.1, 0.05]), np.array([1, 1])


def plane_wave(mesh, t=0.0, W=0.0):
    """It runs along WAVE at the speed of sound, while the wind and the noise move the air."""
    shift = fd.Constant(WAVE @ (WIND * t + NOISE * W) + SOUND * np.hypot(*WAVE) * t)
    p = sin(2 * pi * (fd.dot(as_vector(WAVE), fd.SpatialCoordinate(mesh)) - shift))
    return p, p * fd.Constant(WAVE / np.hypot(*WAVE))


def sounding(mesh, degree=0, dt=0.01, members=3, sound=SOUND, compiled=True, inflow=None, **options):
    q = fd.Function(fd.FunctionSpace(mesh, "DG", degree) * fd.VectorFunctionSpace(mesh, "DG", degree))
    for part, name, wave in zip(q.subfunctions, ("pressure", "velocity"), plane_wave(mesh), strict=True):
        part.interpolate(wave).rename(name)
        part.dat.data[:] = part.dat.data_ro.round(9)  # Firedrake's last bits depend on the ranks
    equation = SystemEquation(
        q, Acoustics(sound), as_vector(WIND), [as_vector(NOISE)], compiled=compiled, inflow=inflow
    )
    return sspfire.StochasticStepper(equation, sspfire.SSP33(), dt, sspfire.Normal(3), members, **options)


def error(stepper):
    """The worst over members and parts."""
    errors = []
    for k, W in enumerate(path_sums(sspfire.Normal(3), stepper.dt, stepper.step, stepper.members)[:, 0]):
        parts = stepper.member(k).subfunctions
        for part, exact in zip(parts, plane_wave(parts[0].function_space().mesh(), stepper.t, W), strict=True):
            errors.append(fd.errornorm(fd.Function(part).interpolate(exact), part))
    return max(errors)


def in_order(stepper):
    """[member, variable, degree of freedom], the same on any ranks."""
    parts = (stepper.member(k).subfunctions for k in range(stepper.members))
    return np.array([[by_position(fd.Function(p).interpolate(each)) for each in (p, u[0], u[1])] for p, u in parts])


def after(stepper, steps, *outputs):
    stepper.run(steps * stepper.dt, outputs)
    return stepper


@pytest.mark.parametrize(("quadrilateral", "degree"), [(True, 0), pytest.param(False, 1, marks=pytest.mark.slow)])
def test_it_meets_its_plane_wave_path_by_path(quadrilateral, degree):
    coarse, fine = (after(sounding(torus(n, quadrilateral), degree, 0.1, substeps="auto"), 5) for n in (32, 64))
    assert np.log2(error(coarse) / error(fine)) > 1.7
    assert error(fine) < 0.01
    report = fine.report()
    assert "compiled, " in report.text and report.substeps > 20 and report.mass_drift < 1e-14
    assert not report.guaranteed and "u: the law has no bound for it" in report.text


@pytest.mark.slow
def test_both_engines_agree_where_sound_leaves_a_crooked_box(quadrilateral, degree):
    mesh = distorted(fd.UnitSquareMesh(5, 4, quadrilateral=quadrilateral), 0.03)
    ours, oracle = (
        after(sounding(mesh, degree, 0.03, compiled=way, inflow=0.2, substeps="auto"), 2) for way in (True, False)
    )
    assert_allclose(ours.values(), oracle.values(), atol=1e-12)
    for report in (ours.report(), oracle.report()):
        assert report.mass_drift > 1e-3 and report.mass_error < 1e-14
        assert report.substeps == ours.report().substeps > 1


def assert_restarts(make_stepper, make_second, folder):
    whole = after(make_stepper(), 4)
    after(make_stepper(), 2, sspfire.Checkpoint(folder / "sound.h5"))
    (second := make_second()).restore(folder / "sound.h5")
    assert_array_equal(in_order(after(second, 4)), in_order(whole))
    assert second.report().text.split("\n")[2] == whole.report().text.split("\n")[2]  # each variable's range
    return whole


@pytest.mark.slow
def test_a_restart_has_the_same_bits_and_knows_the_law(degree, folder):
    mesh = torus(6, quadrilateral=not degree)
    assert_restarts(lambda: sounding(mesh, degree), lambda: sounding(mesh, degree), folder)
    with pytest.raises(ValueError, match="The law has other values"):
        sounding(mesh, degree, sound=0.7).restore(folder / "sound.h5")


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_and_an_ensemble_give_the_same_bits_through_a_restart(folder):
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    for degree in (0, 1):

        def on(comm, degree=degree, **options):
            return sounding(torus(9, quadrilateral=not degree, comm=comm), degree, 0.04, substeps="auto", **options)

        whole = assert_restarts(lambda: on(MPI.COMM_WORLD), lambda: on(ensemble.comm, ensemble=ensemble), folder)
        assert_array_equal(in_order(whole), in_order(after(on(MPI.COMM_SELF), 4)))


@pytest.mark.slow
def test_outputs_and_gauges_go_by_variable(tmp_path):
    history = sspfire.History()
    stepper = after(sounding(torus(6)), 2, history, sspfire.ParaView(tmp_path / "sound.pvd"))
    values, frame = in_order(stepper), read_frame(frames(tmp_path / "sound.pvd")[1][-1])
    assert_allclose(cell_field(frame, "pressure_mean"), values[:, 0].mean(axis=0), atol=1e-15)
    assert_allclose(cell_field(frame, "velocity_max")[:, :2], values[:, 1:].max(axis=0).T, atol=1e-15)
    assert_array_equal(history.maximum[-1], values.max(axis=(0, 2)))
    assert_array_equal(stepper.at([(0.05, 0.05)])[0], values[..., 0].T)


@pytest.mark.slow
@pytest.mark.parametrize("make_filter", [sspfire.TemperedFilter, lambda s: sspfire.LocalFilter(s, 0.5, keep_mass=True)])
def test_observing_the_pressure_corrects_the_velocity(make_filter):
    mesh, points = torus(16), np.random.default_rng(0).random((8, 2))
    truth = after(sounding(mesh, members=25), 30).at(points)[..., 24]
    seen = np.where([True, False, False], truth, np.nan)
    free, filtered = after(sounding(mesh, members=24), 30), sounding(mesh, members=24)
    make_filter(filtered).assimilate(sspfire.Observation(0.3, points, seen, 0.2))
    before, now = (np.abs(each.at(points)[:, 1:] - truth[:, 1:, None]).mean() for each in (free, filtered))
    assert now < before / 2
    assert filtered.report().mass_drift < 1e-13


def test_bounds_go_by_part_and_an_error_names_the_variable():
    stepper = sounding(torus(8), dt=2.0, bounds=[None, (-1, 1)], on_violation="raise")
    with pytest.raises(sspfire.BoundsError, match=r"Member 0's [uv] left \[-1, 1\]"):
        stepper.advance()
    with pytest.raises(ValueError, match="q has 2 parts"):
        sounding(torus(8), bounds=[None] * 2 + [(0, 1)])
    with pytest.raises(ValueError, match="q needs 3 components"):
        SystemEquation(fd.Function(fd.FunctionSpace(torus(8), "DG", 0)), Acoustics(1), as_vector(WIND))
