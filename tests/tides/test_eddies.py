"""Local noise."""

import firedrake as fd
import numpy as np
import pytest
from estuary import ran, stepper_of
from firedrake import Constant, as_vector, dx
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, distorted, field, square, torus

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
    engine = run_of(stepper_of(stirred(mesh, Eddies(3, 0.1)))).engine
    kappa = engine.eddies[0].sums(2, np.empty((0, 1))) * 40**2 / 2
    heights = engine.cells.points[1].mean(axis=0)[engine.faces.cells_beside[0]]
    assert_allclose(kappa[(abs(heights - 0.5) < 0.35) | (direction == "both")], 3, rtol=0.035)
    assert not kappa[engine.faces.boundary].any()


@pytest.mark.slow
def test_a_shelf_break_makes_no_fast_current():
    mesh = fd.UnitSquareMesh(40, 40)
    depth = field(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 30))
    engine = run_of(stepper_of(stirred(mesh, Eddies(1, 0.05), weight=depth))).engine
    shallower = (engine.cells.volume / engine.cells.area)[engine.faces.cells_beside].min(axis=0)
    kappa = engine.eddies[0].sums(2, np.empty((0, 1))) / (shallower * engine.eddies[0].vertices.lengths) ** 2 / 2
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
