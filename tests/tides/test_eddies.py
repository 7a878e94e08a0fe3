"""Local noise."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from estuary import ran, stepper_of
from firedrake import Constant, as_vector, dx
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, distorted, field, final_values, square, torus

import sspfire
from sspfire import Eddies, Series, Transport
from sspfire.stepping.stepper import run_of

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")


def stirred(mesh, eddies, initial=0, degree=0, **options):
    return Transport(field(mesh, initial, degree), as_vector([0] * mesh.geometric_dimension), eddies, **options)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["triangles", "sloping bed", "tide", "sphere"])
def test_the_mean_spreads_at_the_given_diffusivity(case):
    """What a member's own variance loses is the scheme's spreading. The rest of the mean's is the eddies'."""
    mesh = fd.IcosahedralSphereMesh(0.5, 4) if case == "sphere" else distorted(fd.UnitSquareMesh(40, 40), 0.004)
    x = fd.SpatialCoordinate(mesh)
    offset = x - as_vector([0.3, 0, 0.4] if case == "sphere" else [0.5, 0.5])
    depth = {"sloping bed": 10 + 10 * x[0], "tide": 10}.get(case, 1)
    options = {"weight": Series([0, 1], [10, 10]), "divergence": "remove"} if case == "tide" else {"weight": depth}
    squared, kappa = fd.dot(offset, offset), 1e-3
    equation = stirred(mesh, Eddies(kappa, 0.1), fd.exp(-squared / (2 * 0.05**2)), 1, **options)

    def spread(q):
        return fd.assemble(depth * q * squared * dx(degree=4)) / fd.assemble(depth * q * dx(degree=4))

    first = spread(equation.q)
    stepper = ran(equation, 0.5, 0.1, 200, sspfire.SSP33())
    assert (spread(stepper.mean()) - first) / (4 * 0.5) == pytest.approx(kappa, rel=0.1)
    assert stepper.report().guaranteed and stepper.report().mass_drift < 1e-13


@pytest.mark.parametrize("direction", ["both", "x"])
def test_the_diffusivity_is_even_across_seams(direction):
    mesh = torus(40, direction=direction)
    scheme = run_of(stepper_of(stirred(mesh, Eddies(3, 0.1)))).engine.scheme
    kappa = scheme.eddies[0].sums(2, np.empty((0, 1))) * 40**2 / 2
    heights = scheme.cells.points[1].mean(axis=0)[scheme.faces.cells_beside[0]]
    assert_allclose(kappa[(abs(heights - 0.5) < 0.35) | (direction == "both")], 3, rtol=0.035)
    assert not kappa[scheme.faces.boundary].any()


@pytest.mark.slow
def test_a_shelf_break_makes_no_fast_current():
    mesh = fd.UnitSquareMesh(40, 40)
    depth = field(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 30))
    scheme = run_of(stepper_of(stirred(mesh, Eddies(1, 0.05), weight=depth))).engine.scheme
    shallower = (scheme.cells.volume / scheme.cells.area)[scheme.faces.cells_beside].min(axis=0)
    kappa = scheme.eddies[0].sums(2, np.empty((0, 1))) / (shallower * scheme.faces.sizes) ** 2 / 2
    assert 1 < kappa.max() < 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Euler", "Burgers"])
def test_other_equations_take_eddies_among_their_modes(kind):
    def run(compiled, eddies):
        mesh = torus(12)
        q, x = field(mesh, square(mesh)), fd.SpatialCoordinate(mesh)[0]
        if kind == "Euler":
            equation = sspfire.SALTEuler(q, [*eddies, fd.sin(2 * fd.pi * x) / 99], compiled=compiled)
        else:
            equation = sspfire.ConservationLaw(q, as_vector([q**2, 0]), eddies, compiled=compiled)
        stepper = ran(equation, 0.1, 0.02, 2)
        assert_bounded(report := stepper.report())
        assert report.guaranteed and not report.retries
        return stepper.values()

    eddies = [Eddies(0.003, 0.15), Eddies(0.001, 0.1)]
    assert_allclose(ours := run(True, eddies), run(False, eddies), atol=1e-12)
    assert np.abs(ours - run(True, eddies[:1])).max() > 0.01


@pytest.mark.slow
def test_the_safe_step_needs_no_retry_and_members_do_not_feel_each_other():
    mesh = distorted(fd.UnitSquareMesh(10, 10), 0.02)
    k, runs = Constant(1), []
    for values in ([0.01, 0] * 4, [0.01]):
        equation = stirred(mesh, Eddies(k, 0.2), square(mesh))
        first = equation.q.dat.data_ro.copy()
        stepper = stepper_of(equation, "safe", len(values), substeps=None, parameters={k: values})
        stepper.run(20 * stepper.dt)
        assert stepper.report().guaranteed and not stepper.report().retries
        runs.append(stepper.values())
    assert_array_equal(runs[0][:, :1], runs[1])
    assert (runs[0][:, 1] == first).all() and (runs[0][:, 0] != first).any()


@pytest.mark.slow
def test_a_diffusivity_may_change_in_time():
    mesh = fd.UnitSquareMesh(8, 8)
    equation = stirred(mesh, Eddies(Series([0, 1, 2], [0, 0, 0.01]), 0.25), square(mesh))
    first = equation.q.dat.data_ro.copy()
    stepper = ran(equation, 1, 0.25)
    assert (equation.q.dat.data_ro == first).all()
    stepper.run(2)
    assert np.abs(equation.q.dat.data_ro - first).max() > 0.1 and not stepper.report().retries


def test_bad_eddies_are_refused(monkeypatch):
    mesh = torus(8)
    for make, message in [
        (lambda: Eddies(-1, 1), "diffusivity must be zero or more"),
        (lambda: Eddies(1, 0), "length must be"),
        (lambda: Eddies(as_vector([1, 1]), 1), "must be a scalar"),
        (lambda: stirred(fd.UnitIntervalMesh(4), Eddies(1, 1)), "need a two-dimensional mesh"),
        (lambda: sspfire.WeakForm(field(mesh, 0), 0, [Eddies(1, 1)]), "A WeakForm has no transport for Eddies"),
        (lambda: stepper_of(stirred(mesh, Eddies(1, 0.01))), "cannot resolve .* at all. .* which is about 0.25"),
        (lambda: stepper_of(stirred(mesh, Eddies(1, 0.3))), "Give a length of 0.167 or less"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
    with pytest.warns(UserWarning, match=r"resolves only [67]\d% of the diffusivity"):
        stepper_of(stirred(mesh, Eddies(1, 0.08)))
    monkeypatch.setattr("sspfire.fields.eddies.modes.machine_memory", lambda: 10**5)
    with pytest.raises(MemoryError, match="have 36 modes, for which 100 members need .* Give a longer length"):
        stepper_of(stirred(mesh, Eddies(1, 0.15)), members=100)


def outfall_by_a_beach(members, **mixing):
    """Return the mean concentration at a beach 2 km downstream of an outfall that lies 450 m offshore."""
    q = field(fd.RectangleMesh(30, 24, 3000, 2400, quadrilateral=True), 0)
    options = {"inflow": {1: 0, 2: 0}, "walls": [3, 4], "releases": [sspfire.Release((550, 450), rate=1)]}
    equation = sspfire.Transport(q, fd.as_vector([0.2, 0]), limiter="range", **options, **mixing)
    stepper = sspfire.StochasticStepper(equation, sspfire.SSP104(), 600, sspfire.Normal(0), members, substeps="auto")
    stepper.run(36000, [history := sspfire.History(beach=lambda stepper: stepper.at([(2550, 50)]))])
    return history.beach[30:].mean()


def test_filled_eddies_bring_to_a_beach_what_their_diffusivity_would():
    with warnings.catch_warnings(action="error"):
        filled = outfall_by_a_beach(32, noise=sspfire.Eddies(5, 600, fill=True))
        outfall_by_a_beach(1, noise=sspfire.Eddies(5, 600), diffusion=5)
    assert filled == pytest.approx(outfall_by_a_beach(1, diffusion=5), rel=0.15)
    with pytest.warns(UserWarning, match=r"within 600 of a coast.*fill=True"):
        outfall_by_a_beach(1, noise=sspfire.Eddies(5, 600))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["DG0", "DG1", "tensor", "water"])
def test_filling_is_the_diffusion_that_the_eddies_have_lost(kind, quadrilateral):
    """Two cells from the wall, eddies of that length are whole, so the first cells lose 15/16 and the next 7/16."""
    mesh = fd.PeriodicRectangleMesh(12, 8, 12, 8, direction="x", quadrilateral=quadrilateral)
    y, kappa = fd.SpatialCoordinate(mesh)[1], fd.Constant(0.1)
    lost = field(mesh, 1 - fd.min_value(fd.min_value(y, 8 - y) / 2, 1) ** 2)
    own = fd.as_matrix([[0.01, 0], [0, 0.02]]) if kind == "tensor" else None
    by_hand = kappa * lost if own is None else own + kappa * lost * fd.Identity(2)
    found = []
    for terms in ({"diffusion": own, "fill": True}, {"diffusion": by_hand, "fill": False}):
        eddies = sspfire.Eddies(kappa, 2, fill=terms.pop("fill"))
        if kind == "water":
            q = sspfire.still_water(mesh, -1, tracers=["dye"])
            q.sub(2).interpolate(fd.exp(-y))
            equation = sspfire.ShallowWater(q, -1, eddies, **terms)
        else:
            equation = sspfire.Transport(
                field(mesh, fd.exp(-y), int(kind == "DG1")), fd.as_vector([0, 0]), eddies, **terms
            )
        options = {} if kind == "tensor" else {"parameters": {kappa: [0.1, 0.3]}}
        found.append(final_values(equation, 0.5, 2, members=2, substeps="auto", **options)[0])
    np.testing.assert_allclose(*found, atol=1e-12)
