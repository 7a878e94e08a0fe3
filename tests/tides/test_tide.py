"""A depth that changes."""

import firedrake as fd
import numpy as np
import pytest
from estuary import TIMES, Bay, basin, bump, level, ran, stepper_of
from firedrake import Constant, as_vector, pi, sin
from numpy.testing import assert_allclose
from problems import assert_bounded, field, l1, stream

import sspfire
from sspfire import SSP22, SSP104, Release, Series, Transport

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")


def basin_error(equation, substeps="auto"):
    report = ran(equation, 1.25, 1 / 48, 1, substeps=substeps).report()
    assert report.mass_error < 1e-14 and report.retries == 0, report.text
    mesh = equation.q.ufl_domain()
    exact = field(mesh, bump(fd.SpatialCoordinate(mesh)[0] * level(1.25) / level(0)), equation.q.ufl_element().degree())
    return l1(equation.q - exact) / l1(exact)


@pytest.mark.slow
def test_the_tidal_basin_is_as_accurate_as_an_independent_code():
    errors = np.array([basin_error(basin(cells, rows=16)) for cells in (16, 32, 64, 128)])
    assert (errors < 1.2 * np.array([0.338, 0.096, 0.028, 0.0079])).all()
    assert np.log2(errors[0] / errors[-1]) / 3 > 1.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degree", "quadrilateral", "divergence", "substeps"),
    [(0, True, "remove", "local"), (1, False, "remove", "local"), (1, True, "ignore", "auto")],
)
def test_records_lose_little_against_the_exact_current(degree, quadrilateral, divergence, substeps):
    t, equation = Constant(0), basin(48, degree, quadrilateral, divergence=divergence)
    x = fd.SpatialCoordinate(equation.q.ufl_domain())[0]
    current = as_vector([-3 * pi * fd.cos(2 * pi * t) / (3 + 1.5 * sin(2 * pi * t)) * x, 0])
    written = Transport(equation.q.copy(deepcopy=True), current, inflow={2: 0}, time=t, divergence="ignore")
    assert basin_error(equation, substeps) < 1.1 * basin_error(written)


@pytest.mark.slow
def test_range_and_mass_are_kept_for_ten_tides_over_drying_flats():
    bay = Bay()
    stepper = ran(bay.transport(), 10, substeps="local")
    assert_bounded(report := stepper.report(), mass=None)
    assert report.guaranteed and report.mass_error < 1e-12 and report.retries == 0 and report.boundary_mass < -0.01
    assert "multirate" in report.text and "fitting the fluxes to the depth changed the velocity by" in report.text
    assert len(bay.reads) <= 12 * 10 + 3  # once each time round
    assert (ran(bay.transport(1, inflow={2: 1}), 10, substeps="local").values() == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degree", "quadrilateral", "method", "substeps"),
    [(1, False, SSP22(), "local"), (1, True, SSP104(), "auto"), (0, True, sspfire.AdditiveSplitting(2, 1), "auto")],
    ids=str,
)
def test_the_same_holds_for_every_scheme_with_steps_that_miss_the_records(degree, quadrilateral, method, substeps):
    bay = Bay(quadrilateral=quadrilateral, crooked=bool(degree))
    options = {"dt": 0.0171, "method": method, "substeps": substeps}
    report = ran(bay.transport(degree=degree), 10, **options).report()
    assert_bounded(report, mass=None)
    assert report.guaranteed and report.mass_error < 1e-12 and report.retries == 0, report.text
    flat = ran(bay.transport(1, degree, inflow={2: 1}), 10, **options | {"dt": 0.2})
    assert (flat.values() == 1).all() and flat.report().mass_error < 1e-12


def test_the_mass_is_that_of_the_depth_with_its_film():
    bay = Bay()
    stepper = ran(bay.transport(1, inflow={2: 1}), 0.75)
    areas = fd.assemble(fd.TestFunction(fd.FunctionSpace(bay.mesh, "DG", 0)) * fd.dx).dat.data_ro

    def water(t):
        depths = fd.project(fd.max_value(bay.depth.at(t), 0), fd.FunctionSpace(bay.mesh, "DG", 0)).dat.data_ro
        assert (depths < 0.05).any()
        return areas @ np.maximum(depths, 0.05)

    assert stepper.report().boundary_mass == pytest.approx(water(0.75) - water(0), rel=2e-3)


@pytest.mark.slow
def test_the_guard_redoes_steps_under_a_tide():
    report = ran(Bay().transport(), 1, 0.05, substeps=None).report()
    assert_bounded(report, mass=None)
    assert report.retries > 0 and report.mass_error < 1e-13 and not report.guaranteed


@pytest.mark.slow
@pytest.mark.parametrize(("divergence", "degree"), [("remove", 0), ("remove", 1), ("keep", 1), ("ignore", 0)], ids=str)
def test_both_engines_agree_on_everything_at_once(divergence, degree):
    def run(compiled):
        bay, k = Bay(6), Constant(1)
        releases = [Release((0.6, 0.4), mass=k, start=0.03, radius=0.1), Release((0.5, 0.6), rate=k, end=0.045)]
        noise = [sspfire.Eddies(0.004 * k * (1 + bay.x), 0.3), as_vector([0, sin(pi * bay.y) / 20])]
        rate = Series([0, 1], [1, 3])
        options = {"diffusion": 0.003, "source": rate * bay.y, "releases": releases, "inflow": {2: rate / 4}}
        equation = bay.transport(None, degree, noise, divergence=divergence, compiled=compiled, **options)
        stepper = ran(equation, 0.1, 0.02, 2, SSP104(), parameters={k: [0.5, 2]})
        assert (report := stepper.report()).guaranteed and report.mass_error < 1e-14 and not report.retries, report.text
        return stepper.values(), report.substeps

    ours, oracle = run(True), run(False)
    assert_allclose(ours[0], oracle[0], rtol=1e-11, atol=1e-11)
    assert ours[1] == oracle[1]


@pytest.mark.slow
def test_keep_conserves_mass_and_ignore_the_range_when_the_flow_does_not_fit(degree):
    def still(**options):
        mesh = fd.UnitIntervalMesh(6)
        q = field(mesh, 1 + fd.SpatialCoordinate(mesh)[0], degree)
        first = q.dat.data_ro.copy()
        stepper = ran(Transport(q, 0, weight=Series([0, 1], [2, 0.5]), **options), 1, 0.3, 1)
        return q.dat.data_ro / first, stepper.report()

    ratios, report = still()
    assert_allclose(ratios, 4, rtol=1e-13)
    assert "positivity alone is guaranteed" in report.text and report.mass_drift < 1e-14 and not report.retries
    ratios, report = still(divergence="ignore")
    assert_allclose(ratios, 1, rtol=1e-14)
    assert "the range is guaranteed" in report.text and report.source_mass == pytest.approx(-2.25, rel=1e-13)


@pytest.mark.slow
def test_diffusion_and_decay_act_on_the_concentration_whatever_the_level(degree):
    mesh = fd.UnitIntervalMesh(64)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, 1 + fd.cos(pi * x), degree)
    depth = Series([0, 0.5, 1], [1, 4, 2])
    ran(Transport(q, 0, weight=depth, divergence="ignore", diffusion=0.05, source=-q / 2), 1, 0.01, 1)
    exact = (1 + fd.cos(pi * x) * np.exp(-0.05 * np.pi**2)) * np.exp(-0.5)
    assert l1(q - field(mesh, exact, degree)) < 1e-4


def tank(mesh, leak=0.0, degree=0, **options):
    """Its water sloshes, so that the depth is 1 + tilt cos(pi x)."""
    x, times, t = fd.SpatialCoordinate(mesh)[0], np.linspace(0, 1, 49), Constant(0)
    depths = [
        stream(mesh, 1 + Constant(0.5 * np.sin(2 * np.pi * s)) * fd.cos(pi * x) + Constant(leak * s)) for s in times
    ]
    depth = Series(times, depths)
    velocity = -fd.cos(2 * pi * t) * sin(pi * x) / depth
    q = field(mesh, fd.cos(pi * x), degree)
    return Transport(q, velocity, weight=depth, time=t, divergence="remove", **options)


def test_a_closed_tank_keeps_its_volume_and_each_parcel_its_value():
    mesh = fd.UnitIntervalMesh(64)
    (x,) = fd.SpatialCoordinate(mesh)
    equation = tank(mesh, leak=0.002)
    report = ran(equation, 0.75, 0.02, 1).report()
    assert l1(equation.q - field(mesh, fd.cos(pi * x - sin(pi * x) / 2))) < 1e-3
    assert report.mass_drift < 1e-14 and "a closed basin's depth by up to 0.1" in report.text
    stepper = stepper_of(tank(mesh, leak=0.2))
    with pytest.raises(
        ValueError, match=r"basin at \(.*\) has no open boundary, but by t = 0.2\d+ .* by 5.\d%. Name its"
    ):
        stepper.run(1)
    assert stepper.step == 0


@pytest.mark.slow
def test_a_flow_that_is_changed_much_warns_and_names_the_cure():
    bay = Bay(6)
    with pytest.warns(
        UserWarning, match="Fitting the fluxes to the depth has changed the velocity by .* mean over the"
    ):
        ran(bay.transport(weight=bay.depth * 0.2 + 5, noise=[]), 0.1)
    with pytest.warns(UserWarning, match="Removing the divergence has changed .* with a tide, as a sspfire.Series"):
        stepper_of(Transport(field(bay.mesh, 1), bay.velocity, walls="on_boundary", divergence="remove"))
    with pytest.warns(UserWarning, match="a cell under dry=0.05 counts as dry. Give a smaller dry"):
        stepper_of(bay.transport(weight=bay.depth / 20, noise=[], divergence="ignore"))


@pytest.mark.slow
def test_an_inflow_that_the_ebb_leaves_unused_is_in_the_promise():
    bay = Bay(6)
    ebb = Series(TIMES, lambda k: bay.depth_record((k + 6) % 12), period=1)
    equation = Transport(field(bay.mesh, 0), -bay.velocity, weight=ebb, divergence="remove", inflow=2, walls=[1, 3, 4])
    stepper = stepper_of(equation)
    assert "the range is guaranteed, within [0, 2]\n" in stepper.report().text
    stepper.run(0.7)
    assert stepper.report().maximum > 1


@pytest.mark.slow
def test_a_local_analysis_keeps_the_mass_at_the_present_depth():
    stepper = ran(Bay().transport(), 0.3, members=6)
    before = stepper.values()
    sspfire.LocalFilter(stepper, 0.3, keep_mass=True).assimilate(sspfire.Observation(0.3, [(0.3, 0.5)], [0.6], 0.1))
    assert np.abs(stepper.values() - before).max() > 0.01 and abs(stepper.report().source_mass) < 1e-15


@pytest.mark.slow
def test_only_transport_lets_cells_dry():
    mesh = fd.UnitIntervalMesh(6)
    q = field(mesh, 1)
    law = sspfire.ConservationLaw(q, 0 * q, weight=Series([0, 1, 2], [1, 1, -1]))
    with pytest.raises(ValueError, match=r"not a positive number at \(.*\) at t = 2. .* or use Transport"):
        ran(law, 2, 0.5)
    with pytest.raises(ValueError, match="change through a sspfire.Series"):
        Transport(q, 0, time=(t := Constant(0)), weight=1 + t)
    with pytest.raises(ValueError, match="dry must be"):
        Transport(q, 0, dry=0)
