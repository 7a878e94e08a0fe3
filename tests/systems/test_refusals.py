"""Bad input to a HyperbolicSystem gets an error that names its cause, and its place if it has one."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, dot, outer
from gas import conserved, ideal_gas, state
from gases import auto, bubble, table

import sspfire
from sspfire import HyperbolicSystem

PLACE = r"at \(0\.\d+(, [\d.]+)?\)"


@pytest.fixture(scope="module")
def box():
    return fd.UnitSquareMesh(4, 4, quadrilateral=True)


def parts(q):
    rho, m, E = fd.split(q)
    p = 0.4 * (E - dot(m, m) / (2 * rho))
    return rho, m, E, p, [m, outer(m, m) / rho + p * fd.Identity(len(m)), (E + p) * m / rho]


def start(q, flux, **options):
    return auto(HyperbolicSystem(q, flux, compiled=False, **options), 0.01)


def test_arguments_of_the_wrong_kind(box):
    rho, m, E, p, flux = parts(q := bubble(box))
    x = fd.SpatialCoordinate(box)[0]
    for options, message in [
        ({"flux": flux[:2]}, "The flux has 2 entries, but q has 3 parts"),
        (
            {"flux": [m, m, m]},
            r"The flux of 'momentum' has the shape \(2,\), but on this mesh it needs the shape \(2, 2",
        ),
        ({"flux": outer(m, m)}, r"has the shape \(2, 2\), but on this mesh it needs the shape \(4, 2\)"),
        ({"noise": [[m, m, m]]}, r"noise\[0\] of 'momentum' has the shape"),
        ({"noise": [as_vector([1, 2, 3])]}, r"noise\[0\] has the shape \(3,\)"),
        ({"source": [0, rho, 0]}, "The source of 'momentum' has the shape"),
        ({"diffusion": [1, 2]}, "diffusion has 2 entries"),
        ({"diffusion": rho}, "must not depend on q"),
        ({"positive": [rho, p]}, "positive must be a dict"),
        ({"positive": {"m": m}}, "must be a scalar"),
        ({"positive": {"energy": p}}, "has the name of a part of q"),
        ({"positive": {"x": x}}, "does not depend on q"),
        ({"positive": {"level": rho - x}}, "the same everywhere"),
        ({"inflow": {1: [1, 0]}}, r"inflow\[1\] has 2 entries"),
        ({"inflow": {1: [rho, m, E]}}, "depends on q"),
        ({"inflow": {1: [1, (0, 0), 1]}, "walls": 1}, "in both walls and inflow"),
        ({"wave_speeds": (-1, 1)}, "wave_speeds must be a function of the unit normal"),
        ({"limiter": "range"}, 'use "mp5"'),
        ({"flux": [m, flux[1], fd.bessel_J(0, E) * m]}, "applies BesselJ to q"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            HyperbolicSystem(q, **({"flux": flux} | options))
    with pytest.raises(ValueError, match='no substeps="local"'):
        auto(ideal_gas(q), 0.1, substeps="local")


def test_spaces_that_cannot_serve(box):
    V = fd.FunctionSpace(box, "DG", 0)
    for space, options, message in [
        (V * fd.FunctionSpace(box, "DG", 1), {}, "all in DG0 or all in DG1"),
        (fd.VectorFunctionSpace(box, "CG", 1), {}, "Other spaces need a WeakForm"),
        (fd.VectorFunctionSpace(box, "DG", 0, dim=17), {}, "17 components, and the limit is 16"),
        (V * V, {"walls": 1}, "Walls reflect the parts of q that are vectors"),
        (fd.VectorFunctionSpace(fd.UnitSquareMesh(2, 2), "DG", 0), {"limiter": "mp5"}, "on triangles, limiter must be"),
        (fd.VectorFunctionSpace(fd.UnitIcosahedralSphereMesh(0), "DG", 0), {}, "needs a flat mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            HyperbolicSystem(fd.Function(space), [0] * space.value_size, **options)
    _, m, _, _, flux = parts(q := bubble(box, degree=1))
    with pytest.raises(ValueError, match="holds a derivative of q"):
        HyperbolicSystem(q, [m, flux[1] - fd.grad(m), flux[2]])


def test_data_that_are_not_admissible(box):
    with pytest.raises(ValueError, match=f"The initial data are not admissible: 'pressure' is -0.1 {PLACE}"):
        auto(ideal_gas(bubble(box, outside=-0.1), compiled=False), 0.1)
    with pytest.raises(ValueError, match=r"The inflow data are not admissible: 'density' is 0 at \(1, 0\.\d+\)"):
        auto(ideal_gas(bubble(box), inflow={2: [0, (0, 0), 1]}, compiled=False), 0.1)
    fading = conserved(1, [1, 0], sspfire.Series([0, 1], [1, -1]))
    stepper = auto(ideal_gas(q := bubble(box), inflow={1: fading}, compiled=False), 0.2)
    with pytest.raises(ValueError, match=r"The inflow data at t = 0\.[56]\d* are not admissible: 'pressure'"):
        stepper.run(1)
    before = stepper.values()
    with pytest.raises(ValueError, match="not admissible: 'density' is -1"):
        stepper.set_member(0, fd.Function(q.function_space()).assign(-1))
    assert stepper.t == pytest.approx(0.4) and (stepper.values() == before).all()


def test_an_edit_of_a_constant_that_makes_the_members_inadmissible(box):
    rho, _, _, p, flux = parts(q := bubble(box))
    stepper = start(q, flux, positive={"density": rho, "margin": p - (least := fd.Constant(0.0))})
    least.assign(0.5)
    with pytest.raises(ValueError, match=f"With the present Constants.*'margin' is -0.4 {PLACE}"):
        stepper.advance()


def test_constraints_that_are_not_concave(box):
    rho, m, E, p, flux = parts(q := bubble(box))
    for positive, culprit in [
        ({"density": rho, "temperature": p / rho}, "temperature"),
        ({"pressure": p, "density": rho}, "pressure"),
        ({"square": rho**2}, "square"),
    ]:
        with pytest.raises(ValueError, match=rf"positive\['{culprit}'\] is not concave: it is .* at q = "):
            start(q, flux, positive=positive)
    entropy, slower_than_light = rho * fd.ln(100 * p / rho**1.4), 10 * rho - fd.sqrt(dot(m, m))
    stepper = start(q, flux, positive={"density": rho, "pressure": p, "entropy": entropy, "speed": slower_than_light})
    stepper.advance()
    assert stepper.report().guaranteed


def test_systems_that_are_not_hyperbolic(box):
    rho, m, E, p, flux = parts(q := bubble(box))
    with pytest.raises(ValueError, match=f"The flux is not hyperbolic {PLACE}"):
        start(q, [m, outer(m, m) / rho - p * fd.Identity(2), flux[2]])
    line = fd.UnitIntervalMesh(8)
    q = fd.Function(fd.VectorFunctionSpace(line, "DG", 0, dim=4)).assign(1)
    with pytest.raises(ValueError, match=r"noise\[0\] is not hyperbolic"):  # Its traces alone would not show that.
        start(q, [0] * 4, noise=[[q[1], -q[0], 9 * q[3], 9 * q[2]]])
    with pytest.raises(ValueError, match="The flux, or one of its wave speeds, is NaN or infinite"):
        start(q, [1 / (q[0] - 1), 0, 0, 0])


def test_a_system_that_stops_being_hyperbolic_is_warned_of():
    q = fd.Function(fd.VectorFunctionSpace(fd.PeriodicUnitIntervalMesh(8), "DG", 0, dim=2)).assign(1)
    stepper = start(q, [q[1], q[0] ** 2], source=[-30, 0])
    with pytest.warns(
        UserWarning, match="At t = 0.04, the results have lost their meaning. The flux is not hyperbolic"
    ):
        stepper.run(0.05)


@pytest.mark.parametrize("substeps", ["auto", None])
def test_a_source_that_leaves_the_set(substeps):
    mesh = fd.PeriodicUnitIntervalMesh(8)
    q = state(mesh, conserved(1, [0], 1))
    cooling = conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, -40, 0)
    stepper = auto(ideal_gas(q, source=[0, 0, cooling]), 0.05, method=sspfire.SSP22(), substeps=substeps)
    with pytest.raises(sspfire.BoundsError, match=f"the source itself leaves .* drives 'pressure' to zero {PLACE}"):
        stepper.run(1)
    assert stepper.t == 0.05 and np.isfinite(table(q)).all()


def test_a_flux_through_a_wall_is_warned_of(box):
    rho, m, E, _, flux = parts(q := bubble(box))
    wind = as_vector([1, 0])
    with pytest.warns(UserWarning, match=r"carries density through the wall at \([01], "):
        start(q, [flux[0] + rho * wind, flux[1] + outer(m, wind), flux[2] + E * wind], walls="on_boundary")


def test_bounds_are_guarded_but_not_claimed(box):
    stepper = auto(ideal_gas(bubble(box), compiled=False), 0.01, bounds=[(0, 5), None, None])
    stepper.advance()
    assert not stepper.report().guaranteed and "write it as a constraint in `positive`" in stepper.report().text
