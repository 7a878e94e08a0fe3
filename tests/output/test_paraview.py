import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, pi, sin
from frames import cell_field, frames, read_frame
from numpy.testing import assert_allclose
from problems import field, stirred, torus
from scenarios import MEMBERS, make_stepper, results

import sspfire
from sspfire import SSP22, Checkpoint, ParaView, StochasticStepper, TwoPoint


def first_frame(equation, path, **options):
    StochasticStepper(equation, SSP22(), 0.01, TwoPoint(0), on_violation="record").run(0, [ParaView(path, **options)])
    return read_frame(frames(path)[1][0])


def test_frames_hold_the_statistics_at_true_times(tmp_path):
    stepper = make_stepper("DG0 on a torus")
    stepper.run(4.5 * stepper.dt, [ParaView(tmp_path / "new" / "run.pvd", every=2, members=[1, 3])])
    times, paths = frames(tmp_path / "new" / "run.pvd")
    assert times == pytest.approx(stepper.dt * np.array([0, 2, 4, 4.5]), rel=1e-15)
    frame, members = read_frame(paths[-1]), results(stepper)[:MEMBERS]
    expected = {"q": members[0], "q_member_1": members[1], "q_member_3": members[3], "q_mean": members.mean(axis=0)}
    expected |= {"q_std": members.std(axis=0), "q_min": members.min(axis=0), "q_max": members.max(axis=0)}
    assert set(frame) == {*expected, "points"}
    for name, values in expected.items():
        assert_allclose(cell_field(frame, name), values, atol=1e-14)


def test_dg1_is_drawn_at_the_right_corners_of_a_periodic_mesh(tmp_path, quadrilateral):
    x, y = fd.SpatialCoordinate(mesh := torus(5, quadrilateral))
    q = field(mesh, field(mesh, sin(2 * pi * x) + cos(2 * pi * y), 1, "CG"), 1)
    frame = first_frame(sspfire.Transport(q, fd.as_vector([1, 0]), limiter=None), tmp_path / "run.pvd")
    points = frame["points"]
    assert_allclose(np.ptp(points[..., :2], axis=1), 0.2)  # no cell is stretched across the seam
    assert_allclose(frame["q"], np.sin(2 * np.pi * points[..., 0]) + np.cos(2 * np.pi * points[..., 1]), atol=1e-14)


def test_euler_adds_its_flow(tmp_path):
    _, y = fd.SpatialCoordinate(mesh := torus(32))
    equation = sspfire.SALTEuler(field(mesh, 4 * pi**2 * sin(2 * pi * y)))
    frame = first_frame(equation, tmp_path / "run.pvd", members=[0])
    angle = 2 * np.pi * frame["points"][..., 1]
    speed = 2 * np.pi * np.cos(angle.mean(axis=1))
    assert_allclose(frame["streamfunction_member_0"], np.sin(angle), atol=0.01)
    assert_allclose(frame["velocity"].mean(axis=1), np.outer(speed, [1, 0, 0]), atol=0.03)
    assert_allclose(frame["energy"].mean(axis=1), speed**2 / 2, rtol=0.01)
    assert_allclose(frame["enstrophy"], frame["q"] ** 2 / 2)


@pytest.mark.slow
def test_a_mixed_function_and_further_fields(tmp_path):
    mesh = fd.UnitSquareMesh(2, 2)
    q = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0), name="w")
    q.sub(0).interpolate(fd.SpatialCoordinate(mesh))
    q.sub(1).assign(3)
    equation = sspfire.WeakForm(q, fd.inner(q, fd.TestFunction(q.function_space())) * fd.dx)
    frame = first_frame(equation, tmp_path / "run.pvd", fields=[field(mesh, 7.0)])
    assert_allclose(frame["w_0"], frame["points"])
    assert_allclose([frame["w_1"].mean(), frame["q"].mean()], [3, 7])


def test_names_stay_text(tmp_path):
    equation, name = stirred(torus(4)), 'S & "T" <°C>'
    equation.q.rename(name)
    assert name in first_frame(equation, tmp_path / "a & b's <é>" / 'R&D "1".pvd')


@pytest.mark.parametrize("is_one_object", [True, False])
def test_a_second_run_continues_the_series(tmp_path, is_one_object):
    stepper, series = make_stepper("DG0 on a torus"), ParaView(tmp_path / "run.pvd", every=2)
    stepper.run(2 * stepper.dt, [series])
    stepper.run(4 * stepper.dt, [series if is_one_object else ParaView(tmp_path / "run.pvd", every=2)])
    assert frames(tmp_path / "run.pvd")[0] == pytest.approx(stepper.dt * np.array([0, 2, 4]))


def test_a_restart_loses_and_repeats_no_frame(tmp_path):
    def crash(stepper):
        if stepper.step == 7:
            raise RuntimeError("power cut")

    def outputs(name):
        return [ParaView(tmp_path / f"{name}.pvd", every=2), Checkpoint(tmp_path / f"{name}.h5", every=4)]

    whole, broken, resumed = (make_stepper("DG0 on a torus") for _ in range(3))
    whole.run(10 * whole.dt, outputs("whole"))
    with pytest.raises(RuntimeError, match="power cut"):
        broken.run(10 * whole.dt, [*outputs("run"), crash])
    resumed.restore(tmp_path / "run.h5")
    resumed.run(10 * whole.dt, outputs("run"))
    (times, paths), (expected_times, expected_paths) = frames(tmp_path / "run.pvd"), frames(tmp_path / "whole.pvd")
    assert times == expected_times
    np.testing.assert_equal([*map(read_frame, paths)], [*map(read_frame, expected_paths)])


def test_large_fields_do_not_pile_up(tmp_path, monkeypatch):
    monkeypatch.setattr("sspfire.mesh.functions._MOST_GARBAGE", 1000)  # as if the mesh were large
    stepper, means = make_stepper("DG0 on a torus"), weakref.WeakSet()
    gc.disable()
    try:
        stepper.run(4 * stepper.dt, [ParaView(tmp_path / "run.pvd"), lambda s: means.add(s.mean())])
        assert not means
    finally:
        gc.enable()


def test_mistakes(tmp_path):
    with pytest.raises(ValueError, match=".pvd"):
        ParaView(tmp_path / "run.vtu")
    with pytest.raises(ValueError, match="every"):
        ParaView(tmp_path / "run.pvd", every=0)
    with pytest.raises(IndexError, match="no member 5"):
        make_stepper("DG0 on a torus").run(1, [ParaView(tmp_path / "run.pvd", members=[5])])
    with pytest.raises(TypeError, match="on a mesh"):
        first_frame(sspfire.SDE(1.0, np.sin), tmp_path / "run.pvd")
