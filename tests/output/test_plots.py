import firedrake as fd
import numpy as np
import pytest
from matplotlib.image import imread
from problems import field, stirred, torus

import sspfire


def share_of(colour, path):
    return (abs(imread(path)[..., :3] - colour).max(axis=-1) < 0.01).mean()


@pytest.mark.parametrize(("value", "colour"), [(1 + 1e-9, (1, 0, 0)), (-1e-9, (0, 0, 1)), (0.5, (0.5, 0.5, 0.5))])
def test_overshoots_are_red_undershoots_blue_and_the_rest_grey(value, colour, tmp_path):
    mesh = fd.UnitSquareMesh(4, 4)
    half = field(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, fd.Constant(value), 0.0))
    sspfire.plot_members([half], tmp_path / "plot.png", bounds=(0, 1), titles=["$5 or $\\"])
    assert share_of(colour, tmp_path / "plot.png") > 0.2
    assert share_of((0, 0, 0), tmp_path / "plot.png") > 0.2


def test_a_stepper_is_drawn_with_its_history():
    stepper = sspfire.StochasticStepper(stirred(torus(8)), sspfire.SSP22(), 0.01, sspfire.TwoPoint(0), 3)
    stepper.run(0.05, [history := sspfire.History()])
    titled = {axes.get_title(): axes for axes in sspfire.plot_members(stepper, history=history).axes}
    assert {"member 0", "member 1", "member 2"} < set(titled)
    np.testing.assert_array_equal(titled["maximum − 1"].lines[0].get_xydata().T, [history.t, history.maximum - 1])


def test_a_region_is_drawn_to_scale():
    heun = sspfire.SSP22().A, sspfire.SSP22().b
    (axes,) = sspfire.plot_region(sspfire.AdditiveRungeKutta(heun, heun)).axes
    assert axes.collections[0].get_array().mean() * axes.get_xlim()[1] * axes.get_ylim()[1] == pytest.approx(0.5, 0.03)
    with pytest.raises(TypeError, match="additive"):
        sspfire.plot_region(sspfire.SSP22())
