"""Small waves have the frequencies, growth rates and thresholds of the linearised equations."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dx, pi, sin
from problems import PAIRS, torus
from vortical_flows import auto, mixed

import sspfire
from sspfire import Boussinesq, LayeredQG, SurfaceQG, ThermalQG

SMALL = 1e-5
K, K2 = 2 * np.pi, 5 * np.pi**2  # of a wave sin(2 pi x) sin(pi y)


@cache
def channel(n, quadrilateral=True, length=1.0):
    return fd.PeriodicRectangleMesh(n, n, length, 1, direction="x", quadrilateral=quadrilateral)


def wave(mesh, amplitude, k=K, across=pi):
    """The real part of amplitude * exp(i k x) sin(across y), made small."""
    x, y = fd.SpatialCoordinate(mesh)
    real, imaginary, k = (fd.Constant(each) for each in (SMALL * np.real(amplitude), SMALL * np.imag(amplitude), k))
    return (real * cos(k * x) - imaginary * sin(k * x)) * sin(across * y)


def growth(equation, until, k=K, across=pi, steps=16, method=None):
    """The complex factor by which the top layer's wave grows."""
    mesh = equation.q.function_space().mesh()

    def amplitude():
        psi = equation.streamfunction(layer=0)
        return complex(*(fd.assemble(psi * wave(mesh, part, k, across) * dx(degree=4)) for part in (1, 1j)))

    first = amplitude()
    auto(equation, until / steps, method=method or sspfire.SSP104()).run(until)
    return amplitude() / first


def assert_converges(measure, exact, sizes=(20, 40)):
    errors = [abs(measure(n) / exact - 1) for n in sizes]
    # Where the error of second order happens to be tiny, the upwinding's damping of third order spoils the ratio.
    assert errors[1] < 0.03 and (np.log2(errors[0] / errors[1]) >= 1.8 or max(errors) < 5e-5), errors


@PAIRS
@pytest.mark.parametrize("N2", [4.0, -4.0])
def test_an_internal_wave_oscillates_or_grows(N2, quadrilateral, degree):
    def rate(n):
        _, y = fd.SpatialCoordinate(mesh := channel(n, quadrilateral))
        equation = Boussinesq(mixed(mesh, [wave(mesh, 1, across=K), fd.Constant(N2) * y], degree))
        factor = growth(equation, 0.8, across=K).real
        return (np.arccos if N2 > 0 else np.arccosh)(factor) / 0.8

    assert_converges(rate, 2 / 2**0.5, sizes=(20, 40) if degree else (64, 128))


@PAIRS
def test_convection_starts_at_rayleighs_number(quadrilateral, degree):
    k, exact = np.pi / 2**0.5, 27 * np.pi**4 / 4

    def threshold(n):
        """The growth rate is linear in the diffusivity, which is also the viscosity."""
        _, y = fd.SpatialCoordinate(mesh := channel(n, quadrilateral, 2 * np.pi / k))
        diffusivities, rates, total = np.array([0.98, 1.02]) * exact**-0.5, [], k**2 + np.pi**2
        for each in diffusivities:
            q = mixed(mesh, [wave(mesh, total, k), wave(mesh, -1j * total**0.5, k) - y], degree)
            plates = Boussinesq(q, diffusion=fd.Constant(each), fixed={"on_boundary": [0, -y]})
            rates.append(np.log(abs(growth(plates, 2.0, k))))
        assert rates[0] > 0 > rates[1] or n < 40
        return np.interp(0, [-1, 1], np.polyval(np.polyfit(rates, diffusivities, 1), [-1, 1])) ** -2

    assert_converges(threshold, exact)


@PAIRS
@pytest.mark.parametrize(("U", "G", "beta"), [(0.3, 2.0, 12.0), (0.3, -8.0, -6.0)], ids=["stable", "unstable"])
def test_thermal_rossby_waves(U, G, beta, quadrilateral, degree):
    C = max(np.roots([K2 + 1, -(beta + U - G), -U * G]), key=lambda root: (-root.imag, root.real))

    def speed(n):
        _, y = fd.SpatialCoordinate(mesh := channel(n, quadrilateral))
        flow, slope, planet = (fd.Constant(each) * y for each in (U, G, beta))
        q = mixed(mesh, [flow + planet + wave(mesh, K2 + 1), slope + wave(mesh, G / C)], degree)
        equation = ThermalQG(q, background=planet, circulation={4: U})
        assert fd.errornorm(flow, equation.streamfunction()) < 2e-4
        return U - 1j * np.log(growth(equation, 0.5)) / (K * 0.5)

    assert_converges(speed, C)


@PAIRS
@pytest.mark.parametrize("has_walls", [False, True], ids=["torus", "channel"])
def test_baroclinic_instability_of_two_layers(has_walls, quadrilateral, degree):
    F, U, across = 100.0, 0.2, pi if has_walls else 2 * pi
    total, stretching = K**2 + across**2, F * np.array([[1, -1], [-1, 1]])
    exact = K * U * np.sqrt((2 * F - total) / (2 * F + total))
    psi = np.array([1, (total + F - 2 * F * U / (U - 1j * exact / K)) / F])

    def rate(n):
        _, y = fd.SpatialCoordinate(mesh := channel(n, quadrilateral) if has_walls else torus(n, quadrilateral))
        waves = [wave(mesh, each, across=across) for each in total * psi + stretching @ psi]
        mean = 2 * F * U * y if has_walls else 0
        options = {"circulation": {4: [U, -U]}} if has_walls else {"mean_flow": [U, -U]}
        equation = LayeredQG(mixed(mesh, [waves[0] + mean, waves[1] - mean], degree), stretching=stretching, **options)
        return np.log(abs(growth(equation, 0.5, across=across))) / 0.5

    assert_converges(rate, exact, sizes=(64, 128))


@PAIRS
def test_surface_waves_of_one_wavenumber_are_steady(quadrilateral, degree):
    errors = []
    for n in (48, 96):
        x, y = fd.SpatialCoordinate(mesh := torus(n, quadrilateral))
        theta = sin(2 * pi * (x + 2 * y)) + 0.7 * cos(2 * pi * (2 * x - y)) + 0.4 * sin(2 * pi * (2 * x + y))
        equation = SurfaceQG(q := mixed(mesh, [theta], degree))
        first = q.copy(deepcopy=True)
        assert fd.errornorm(theta / (2 * pi * 5**0.5), equation.streamfunction()) < 0.03 * fd.norm(theta) / 14
        auto(equation, 0.05).run(0.1)
        errors.append(fd.errornorm(first, q) / fd.norm(first))
    assert errors[1] < 0.03 and np.log2(errors[0] / errors[1]) >= 1.8, errors


def at_rest(name, mesh):
    """A flow at rest but for a small wave, whose frequency is near 2."""
    _, y = fd.SpatialCoordinate(mesh)
    ripple = wave(mesh, K2, across=2 * pi if name == "beta" else pi)
    return {
        "internal": lambda: Boussinesq(mixed(mesh, [ripple, 5 * y])),
        "thermal": lambda: ThermalQG(mixed(mesh, [ripple, 16 * y])),
        "background": lambda: LayeredQG(mixed(mesh, [ripple + 16 * y]), stretching=[[1]], background=16 * y),
        "beta": lambda: LayeredQG(mixed(mesh, [ripple]), stretching=[[1]], beta=25),
        "SALTEuler": lambda: sspfire.SALTEuler(mixed(mesh, [ripple + 16 * y]), background=16 * y),
    }[name]()


@pytest.mark.parametrize(
    "name",
    [
        "internal",
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("thermal", "background", "beta", "SALTEuler")),
    ],
)
def test_a_flow_at_rest_is_stable_and_hardly_depends_on_dt(name):
    mesh = torus(24) if name == "beta" else channel(24)
    results = []
    for dt in (20.0, 0.05):
        first = fd.norm((equation := at_rest(name, mesh)).velocity())
        auto(equation, dt, method=sspfire.SSP22() if dt > 1 else sspfire.SSP33()).run(20)
        results.append(equation.velocity())
        assert fd.norm(results[-1]) < 1.02 * first
    assert fd.errornorm(*results) < 0.12 * first


def test_a_step_that_is_too_long_for_the_waves_is_warned_of_or_avoided():
    equation = at_rest("internal", channel(12))
    with pytest.warns(UserWarning, match="internal or Rossby waves, whose frequency can reach 2.24.*substeps"):
        sspfire.StochasticStepper(equation, sspfire.SSP22(), 1.0).advance()
    chosen = sspfire.StochasticStepper(at_rest("internal", channel(12)), sspfire.SSP22(), "safe", substeps="auto")
    assert chosen.dt == pytest.approx(0.125 / 5**0.5, rel=0.1)
