"""Ordinary UFL in a flux: what runs as forms runs by default, and agrees."""

import firedrake as fd
import numpy as np
import pytest
import scipy.special
import ufl
from firedrake import as_vector, conditional, max_value, min_value, sqrt
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, distorted, field, final_values, torus

import sspfire
from sspfire import SSP33, ConservationLaw, StochasticStepper, Transport

INF = float("inf")
# Each is defined on [0, 1] and stays there, so that they can be nested. The second of a pair is its value in NumPy.
UNARY = {
    "sqrt": (lambda a: sqrt(a) ** 3, lambda a: a**1.5),
    "power": (lambda a: a ** (5 / 3), lambda a: a ** (5 / 3)),
    "Constant power": (lambda a: (1 - a) ** fd.Constant(2.5), lambda a: (1 - a) ** 2.5),
    "whole Constant power": (lambda a: (a - 1) ** fd.Constant(2), lambda a: (a - 1) ** 2),
    "float power": (lambda a: (a - 1) ** 6.0, lambda a: (a - 1) ** 6),
    "negative power": (lambda a: (1 + a) ** -2.0, lambda a: (1 + a) ** -2),
    "exponent": (lambda a: 0.5**a, lambda a: 0.5**a),
    "reciprocal": (lambda a: 1 / (1 + a), lambda a: 1 / (1 + a)),
    "exp": (lambda a: fd.exp(-a), lambda a: np.exp(-a)),
    "ln": (lambda a: fd.ln(1 + a), np.log1p),
    "sin": (fd.sin, np.sin),
    "cos": (fd.cos, np.cos),
    "tan": (lambda a: fd.tan(a / 2), lambda a: np.tan(a / 2)),
    "sinh": (lambda a: fd.sinh(a) / 2, lambda a: np.sinh(a) / 2),
    "cosh": (lambda a: fd.cosh(a) / 2, lambda a: np.cosh(a) / 2),
    "tanh": (fd.tanh, np.tanh),
    "asin": (lambda a: fd.asin(a / 2), lambda a: np.arcsin(a / 2)),
    "acos": (lambda a: fd.acos(a / 2) / 2, lambda a: np.arccos(a / 2) / 2),
    "atan": (fd.atan, np.arctan),
    "atan2": (lambda a: fd.atan2(a, 1 + a), lambda a: np.arctan2(a, 1 + a)),
    "erf": (fd.erf, scipy.special.erf),
    "abs": (lambda a: abs(a - 0.37) ** 3, lambda a: abs(a - 0.37) ** 3),
    "sign": (lambda a: (1 + fd.sign(a - 0.37) * (a - 0.37) ** 2) / 2, lambda a: (1 + (a - 0.37) * abs(a - 0.37)) / 2),
    "infinity": (lambda a: max_value(-INF, min_value(a, INF)), lambda a: a),
    "infinite Constant": (lambda a: min_value(a, fd.Constant(INF)), lambda a: a),
    "real": (lambda a: ufl.real(ufl.conj(a)), lambda a: a),
    "logic": (
        lambda a: conditional(fd.Or(fd.Not(a <= 0.6), fd.And(fd.eq(a, 7), fd.ne(a, 8))), (a - 0.6) ** 3, 0),
        lambda a: np.maximum(a - 0.6, 0) ** 3,
    ),
    "untaken": (lambda a: conditional(a > -1, a, fd.ln(-1 - a)), lambda a: a),
    "variable": (lambda a: fd.diff((v := fd.variable(a)) ** 3, v) / 3, lambda a: a**2),
    "tensors": (
        lambda a: fd.det(m := fd.as_matrix([[a, 0], [1, a]])) * fd.tr(fd.inv(fd.sym(m) + 2 * fd.Identity(2))) / 2,
        lambda a: a**2 * (a + 2) / ((a + 2) ** 2 - 0.25),
    ),
    "vectors": (lambda a: fd.dot(fd.perp(as_vector([a, 1])), fd.elem_mult(*[as_vector([0, a])] * 2)), lambda a: a**3),
}
BINARY = {
    "mean": lambda a, b, x: (a + b) / 2,
    "product": lambda a, b, x: a * b,
    "quotient": lambda a, b, x: a / (1 + b),
    "region": lambda a, b, x: conditional(x < 0.55, a, b),
    "root in a region": lambda a, b, x: conditional(x < 0.55, a * sqrt(0.55 - x) ** 3, b),
}


def ramp(degree=0):
    """It has stretches at exactly 0 and 1, where roots are at the edge of their domains."""
    mesh = fd.UnitIntervalMesh(12)
    (x,) = fd.SpatialCoordinate(mesh)
    return field(mesh, max_value(0, min_value(1, 2.1 - 3 * x)), degree), x


def both_ways(q, flux, dt=2e-3, steps=3, **options):
    runs = [
        final_values(ConservationLaw(q, flux, inflow=1, compiled=compiled, **options), dt, steps, on_violation="record")
        for compiled in (True, False)
    ]
    assert np.isfinite(runs[0][0]).all()
    assert_allclose(runs[0][0], runs[1][0], rtol=0, atol=1e-11)
    return runs[0]


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, len(UNARY), 10))
def test_every_operator_is_compiled_and_has_its_value(first):
    """A uniform state in the flux x phi(q) changes at the rate -phi(q)."""
    q, x = ramp()
    operators = list(UNARY.values())[first : first + 10]
    phi = sum((k + 1) * operator(q) for k, (operator, _) in enumerate(operators)) / 55
    assert "compiled, " in both_ways(q, phi)[1].text
    q.assign(0.7)
    values, _ = final_values(ConservationLaw(q, x * phi, inflow=0.7), 0.01, 1, sspfire.EulerMaruyama())
    assert_allclose(values, 0.7 - 0.01 * sum((k + 1) * f(0.7) for k, (_, f) in enumerate(operators)) / 55, rtol=1e-13)


TREES = st.recursive(
    st.sampled_from(["q", "q", "x", "Constant", "Function"]),
    lambda parts: (
        st.tuples(st.sampled_from(list(UNARY)), parts) | st.tuples(st.sampled_from(list(BINARY)), parts, parts)
    ),
    max_leaves=4,
)


def built(tree, q, x):
    if isinstance(tree, str):
        return {"q": q, "x": x, "Constant": fd.Constant(0.3), "Function": field(x.ufl_domain(), x**2, 2, "CG")}[tree]
    parts = [built(part, q, x) for part in tree[1:]]
    if tree == ("erf", "Constant"):  # UFL cannot write this
        return parts[0]
    return BINARY[tree[0]](*parts, x) if tree[0] in BINARY else UNARY[tree[0]][0](*parts)


def check_drawn_flux(tree, other, degree, riemann):
    q, x = ramp(degree)
    both_ways(q, q * built(tree, q, x) + built(other, q, x) / 2, riemann=riemann)


DRAWN = given(TREES, TREES, st.sampled_from([0, 1]), st.sampled_from(["llf", "godunov"]))


@pytest.mark.slow
@settings(max_examples=4)
@example(("root in a region", ("power", "q"), "Function"), ("product", "q", "x"), 1, "llf")
@DRAWN
def test_drawn_fluxes_agree(tree, other, degree, riemann):
    check_drawn_flux(tree, other, degree, riemann)


@pytest.mark.release
@settings(max_examples=60)
@DRAWN
def test_many_drawn_fluxes_agree(tree, other, degree, riemann):
    check_drawn_flux(tree, other, degree, riemann)


@pytest.mark.slow
@pytest.mark.parametrize("riemann", ["llf", "godunov"])
def test_corey_curves_between_dry_and_full(riemann, degree):
    mesh = fd.UnitIntervalMesh(100)
    q = field(mesh, 0.0, degree)
    law = ConservationLaw(q, q**2.5 / (q**2.5 + (1 - q) ** 1.5), riemann=riemann, inflow=1)
    values, report = final_values(law, 0.001, 300, SSP33(), on_violation="raise")
    assert report.guaranteed
    assert_bounded(report, mass=None)
    assert values.mean() == pytest.approx(0.3, rel=0.02)  # what has come in


@pytest.mark.slow
def test_mannings_law_drains_as_its_characteristics_say(degree):
    mesh = fd.UnitIntervalMesh(200)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, 1.0, degree)
    StochasticStepper(ConservationLaw(q, q ** (5 / 3), inflow=0), SSP33(), 0.001).run(0.3)
    assert fd.assemble(abs(q - min_value(1, (2 * x) ** 1.5)) * fd.dx(degree=3)) < 3e-3


def test_data_well_outside_the_domain_are_refused(compiled):
    q, _ = ramp()
    stepper = StochasticStepper(ConservationLaw(q, q**1.5, inflow=1, compiled=compiled), SSP33(), 0.001)
    stepper.set_member(0, fd.Function(q.function_space()).assign(q - 1e-13))
    stepper.advance()
    q.assign(q - 0.1)
    with pytest.raises(ValueError, match=r"flux is NaN or infinite at q = -0.1.*max_value"):
        stepper.advance()


def test_a_flux_that_jumps_in_q_is_not_guaranteed(compiled):
    q, _ = ramp()
    law = ConservationLaw(q, conditional(q > 0.4, q + 1, q), inflow=1, compiled=compiled)
    assert not StochasticStepper(law, SSP33(), 1e-4).report().guaranteed


@pytest.mark.slow
def test_a_branch_that_is_not_taken_may_be_undefined():
    q, x = ramp()
    assert "compiled, " in both_ways(q, conditional(x < 0.3, -0.1 / q + 1.1 * q, q), steps=1, dt=1e-4)[1].text


@pytest.mark.slow
@pytest.mark.parametrize("other", [lambda q: 1 / (1 + q), lambda q: 0.2**q])
def test_a_flux_is_not_taken_for_a_polynomial(other):
    q, x = ramp()
    both_ways(q, as_vector([q]) + as_vector([other(q) * (1 + x)]))


def test_an_affine_flux_is_treated_as_linear():
    q, _ = ramp()
    assert_allclose(both_ways(q, 2 * (q + 3), 0.01, 20)[0], both_ways(q, 2 * q, 0.01, 20)[0], rtol=0, atol=1e-13)


@pytest.mark.slow
def test_a_float_exponent_is_a_whole_one(compiled):
    mesh = distorted(fd.UnitSquareMesh(3, 3), 0.05)
    x, y = fd.SpatialCoordinate(mesh)
    q, hump = field(mesh, x), 16 * x * (1 - x) * y * (1 - y)
    (values, report), (expected, _) = (
        final_values(ConservationLaw(q, q**n * fd.curl(hump**n) / 20, compiled=compiled), 1e-3, 2) for n in (3.0, 3)
    )
    assert_array_equal(values, expected)
    assert "the range is guaranteed" in report.text


def test_a_root_that_rounding_makes_negative_on_a_wall():
    mesh = fd.RectangleMesh(3, 3, 0.7, 0.3)
    _, y = fd.SpatialCoordinate(mesh)
    wind = as_vector([(0.3 - 1e-16 - y) ** (1 / 7), 0])
    assert_bounded(final_values(Transport(field(mesh, 0.0), wind, inflow=1), 0.01, 5)[1], mass=None)


def _mixed(mesh, wind):
    w = fd.Function(fd.FunctionSpace(mesh, "CG", 1) * fd.VectorFunctionSpace(mesh, "CG", 2))
    w.subfunctions[1].interpolate(wind)
    return fd.split(w)[1]


def _in(family, degree, vector=False, **options):
    def convert(mesh, wind):
        space = (fd.VectorFunctionSpace if vector else fd.FunctionSpace)(mesh, family, degree, **options)
        return fd.Function(space).interpolate(wind)

    return convert


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quadrilateral", "convert"),
    [
        (False, _mixed),
        (False, _in("CG", 3, vector=True)),
        (False, _in("BDM", 2)),
        (False, _in("N2curl", 1)),
        (False, _in("CG", 1, vector=True, variant="iso")),
        (True, _in("DQ", 1, vector=True)),
        (True, _in("RTCF", 2)),
        (True, lambda mesh, wind: wind * field(mesh, 1.0, 0, "R") * fd.CellDiameter(mesh) * 4 / sqrt(2)),
        (True, lambda mesh, wind: fd.dot(wind, fd.FacetNormal(mesh)) * fd.FacetNormal(mesh)),
    ],
)
def test_a_velocity_in_any_space(quadrilateral, convert):
    """Each holds this flow exactly. A uniform state thins at the rate of its divergence."""
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=quadrilateral)
    x, y = fd.SpatialCoordinate(mesh)
    q, wind = field(mesh, 1 + x * y), as_vector([x + 2 * y - 1, y / 2 - x])
    equations = [Transport(q, velocity, inflow=1) for velocity in (convert(mesh, wind), wind)]
    assert_allclose(*(final_values(equation, 0.01, 2)[0] for equation in equations), rtol=0, atol=1e-13)
    q.assign(1)
    assert_allclose(final_values(equations[0], 0.01, 1, sspfire.EulerMaruyama())[0], 1 - 0.015, rtol=1e-13)


def test_a_bessel_function_runs_as_forms():
    q = field(torus(4), 0.5)
    _, report = final_values(ConservationLaw(q, as_vector([fd.bessel_J(1, q), 0])), 0.01, 1)
    assert "has no compiled form" in report.text
    assert_bounded(report, 0.5, 0.5)
