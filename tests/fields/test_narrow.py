"""Data that are narrower than a cell or a face, or shorter than a step."""

import math
import warnings

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import Constant, conditional, dx, exp, pi, sin
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import distorted, field, final_values
from random_laws import shared_mesh

import sspfire
from sspfire import SSP22, SSP33, StochasticStepper, Transport
from sspfire.fields.expressions import evaluate
from sspfire.fields.resolution.enclosure import Enclosure

U = Constant(0.0)
UNARY = [ufl.sin, ufl.cos, ufl.tan, ufl.exp, ufl.tanh, ufl.cosh, ufl.atan, abs, lambda a: a**2, lambda a: a**3]
UNARY += [lambda a: ufl.sqrt(abs(a)), lambda a: a ** Constant(2), lambda a: ufl.acos(ufl.sin(a)), lambda a: a * a]
BINARY = [lambda a, b: a - b, lambda a, b: a * b, lambda a, b: a / b, ufl.max_value, ufl.atan2]
BINARY += [lambda a, b: conditional(ufl.Or(a > b, ufl.Not(a >= -0.3)), a, b + 1)]
EXPRESSIONS = st.recursive(
    st.sampled_from([U, 3 * U - 1, 0.7 - U]),
    lambda parts: (
        st.builds(lambda f, a: f(a), st.sampled_from(UNARY), parts)
        | st.builds(lambda f, a, b: f(a, b), st.sampled_from(BINARY), parts, parts)
    ),
    max_leaves=4,
)


@given(EXPRESSIONS)
def test_an_enclosure_holds_every_value(expression):
    starts, widths = np.random.default_rng(0).uniform([-3, 0], [3, 1], (200, 2)).T
    values = evaluate(expression, {id(U): starts + widths**3 * np.linspace(0, 1, 50)[:, None]})
    found = Enclosure(expression, {id(U): (starts, starts + widths**3)})
    with np.errstate(invalid="ignore"):
        slack = 1e-9 * (1 + np.abs(values))
        assert not ((values < found.low - slack) | (values > found.high + slack)).any()


@pytest.fixture(scope="module")
def square():
    return distorted(fd.UnitSquareMesh(5, 5), 0.03)


def outfalls(mesh):
    """Each gives a unit of mass."""
    centre, radius = Constant([0.0, 0.0]), Constant(0.004)
    offset = fd.SpatialCoordinate(mesh) - centre
    squared = fd.dot(offset, offset) / radius**2
    return centre, [exp(-squared) / (pi * radius**2), conditional(squared < 1, 1 / (pi * radius**2), 0)]


@pytest.mark.parametrize(("quadrilateral", "degree", "shape"), [(False, 1, 0), (True, 0, 1)])
def test_an_outfall_gives_its_mass_wherever_it_is_moved(quadrilateral, degree, shape):
    mesh = distorted(fd.UnitSquareMesh(5, 5, quadrilateral=quadrilateral), 0.03)
    centre, sources = outfalls(mesh)
    stepper = StochasticStepper(Transport(field(mesh, 0.0, degree), (0, 0), source=sources[shape]), SSP22(), 1)
    for count, place in enumerate([(0.5, 0.5), (0.4137, 0.77), (0.9, 0.0041)], 1):
        centre.assign(place)
        stepper.advance()
        # The Gaussian's tail beyond the wall is lost.
        lost = (1 - math.erf(0.0041 / 0.004)) / 2 * (count == 3 and shape == 0)
        assert fd.assemble(stepper.member(0) * dx) == pytest.approx(count - lost, abs=2e-3)
    assert stepper.report().guaranteed


@pytest.mark.slow
def test_both_engines_agree_on_it_and_its_terms_keep_their_balance(square):
    (centre, (leak, _)), results = outfalls(square), []
    centre.assign((0.31, 0.52))
    for compiled in (True, False):
        q, depth = field(square, 0.0), field(square, 1 + fd.SpatialCoordinate(square)[0], 1, "CG")
        equation = Transport(q, (0, 0), source=leak - (leak + 1e-9) * q, weight=depth, compiled=compiled)
        values, report = final_values(equation, 0.01, 20, bounds=(0, 1))
        assert report.guaranteed and values.max() > 0.99
        results.append(values)
    assert_allclose(*results, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_line_on_the_sphere_gives_its_mass():
    mesh = fd.UnitIcosahedralSphereMesh(2)
    band = conditional(abs(fd.SpatialCoordinate(mesh)[2] - 0.3) < 0.002, 1, 0)
    report = final_values(Transport(field(mesh, 0.0), (0, 0, 0), source=band), 1, 1)[1]
    assert report.source_mass == pytest.approx(2 * pi * 0.004, rel=0.02)  # the facets have 2% less area


def test_a_river_mouth_gives_its_load(square, degree):
    y, south, north = fd.SpatialCoordinate(square)[1], Constant(0.0), Constant(1.0)
    river = conditional(fd.And(y > south, y < north), 1, 0)
    for ends in [(0.45, 0.47), (0.39, 0.42), (0.4, 0.6)]:
        south.assign(ends[0]), north.assign(ends[1])
        report = final_values(Transport(field(square, 0.0, degree), (1, 0), inflow={1: river}), 0.01, 3)[1]
        assert report.boundary_mass == pytest.approx(0.03 * (ends[1] - ends[0]), rel=1e-3)
        assert report.guaranteed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weight", "diffusivity", "velocity"])
def test_other_narrow_data_get_a_warning(square, name):
    y, width = fd.SpatialCoordinate(square)[1], Constant(0.2)
    strip = 1 + 9 * exp(-(((y - 0.5) / width) ** 2))
    options = {"weight": {"weight": strip}, "diffusivity": {"diffusion": strip}}.get(name, {})
    equation = Transport(field(square, 0.0), (0 if options else strip, 0), inflow=0, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        StochasticStepper(equation, SSP22(), 1e-6)
    width.assign(0.003)
    with pytest.warns(UserWarning, match=f"The {name} has a feature near .* narrower than the cells.*Refine"):
        StochasticStepper(equation, SSP22(), 1e-6)


def pulses(t, x, start):
    """Each has the integral 1 over time and the ring."""
    return {
        "box": conditional(fd.And(t > start, t < start + 3), 1 / 3, 0),
        "bell": exp(-(((t - start) / 0.5) ** 2)) / (0.5 * np.sqrt(pi)),
        "in half the ring": conditional(fd.And(abs(t - start) < 1, x < 0.5), 1, 0),
        "bell in both": exp(-((t - start) ** 2 + (x - 0.5) ** 2 / 0.04) / 0.25) / (0.05 * pi),
    }


@pytest.mark.parametrize("shape", ["box", "bell", "in half the ring", "bell in both"])
def test_a_release_gives_its_mass_whatever_the_step(shape):
    mesh, t, start = shared_mesh("ring"), Constant(0.0), Constant(0.0)
    equation = Transport(field(mesh, 0.0), 0.0, source=pulses(t, fd.SpatialCoordinate(mesh)[0], start)[shape], time=t)
    for method, dt, when, substeps in [(SSP33(), 100, 314.1, "auto"), (SSP22(), 10, 20, None), (SSP22(), 2, 9.3, None)]:
        start.assign(when)
        report = final_values(equation, dt, 8, method, substeps=substeps)[1]
        assert report.source_mass == pytest.approx(1, rel=5e-3 if "bell" in shape else 1e-10)
        assert report.guaranteed == bool(substeps) and report.minimum >= 0


def test_a_pulse_in_the_inflow_or_in_a_weak_form_and_one_for_each_member():
    mesh, t, start = shared_mesh("line"), Constant(0.0), Constant(0.013)
    q, pulse = field(mesh, 0.0), conditional(abs(t - start) < 0.002, 1, 0)
    assert final_values(Transport(q, 1.0, inflow=pulse, time=t), 0.05, 1)[1].boundary_mass == pytest.approx(0.004)
    form = sspfire.WeakForm(q, pulse * fd.TestFunction(q.function_space()) * dx, time=t)
    assert_allclose(final_values(form, 0.05, 2, members=2, parameters={start: [0.013, 0.049]})[0], 0.004, rtol=1e-9)


def test_cut_steps_follow_the_noise_and_a_restart(tmp_path):
    def make():
        mesh, t = shared_mesh("ring"), Constant(0.0)
        q = field(mesh, 1.0)
        source = conditional(sin(40 * t) > 0.9, -q, 0)
        equation = Transport(q, 0.0, source=source, source_noise=[q / 10], time=t)
        return StochasticStepper(equation, sspfire.SSP104(), 0.25, sspfire.TwoPoint(0))

    (whole := make()).run(0.5, [sspfire.Checkpoint(tmp_path / "run.h5", every=2)])
    (resumed := make()).restore(tmp_path / "run.h5")
    whole.run(1), resumed.run(1)
    assert_array_equal(resumed.values(), whole.values())
    path = sum(sspfire.TwoPoint(0).draw(step, 0.25).item() for step in range(4))
    assert_allclose(whole.values(), np.exp(path / 10 - 7 * 2 * np.arccos(0.9) / 40), rtol=1e-6)


def test_data_that_no_cuts_resolve_get_a_warning():
    q, t = field(shared_mesh("ring"), 0.0), Constant(0.0)
    with pytest.warns(UserWarning, match="change too often within a step"):
        final_values(Transport(q, 0.0, source=conditional(sin(1e6 * t) > 0, 1, 0), time=t), 1, 1)


def test_the_search_takes_any_function_of_q():
    """UFL cannot make erf of a Constant."""
    mesh = fd.UnitIntervalMesh(4)
    q = field(mesh, 0.5)
    values, _ = final_values(
        sspfire.Transport(q, 0.0, source=-fd.erf(q), compiled=False), 0.1, 1, sspfire.EulerMaruyama()
    )
    assert values == pytest.approx(0.5 - 0.1 * math.erf(0.5))
