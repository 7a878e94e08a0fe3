"""SALTEuler with a background and a deformation radius."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dx, pi, sin
from problems import field, torus

import sspfire
from sspfire import SALTEuler, StochasticStepper


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "degree"), [(None, 0), (0.3, 0), (0.3, 1)])
def test_a_rossby_wave_drifts_west_at_its_speed(radius, degree):
    mesh, beta = fd.PeriodicUnitSquareMesh(64, 64, direction="x", quadrilateral=True), 10
    x, y = fd.SpatialCoordinate(mesh)
    total = 5 * pi**2 + (radius**-2 if radius else 0)
    q = field(mesh, beta * y + 0.02 * total * sin(2 * pi * x) * sin(pi * y), degree)
    equation = SALTEuler(q, background=beta * y, deformation_radius=radius)
    StochasticStepper(equation, sspfire.SSP33(), 0.02).run(1)
    psi = equation.streamfunction()
    phase = np.arctan2(*(fd.assemble(psi * wave(2 * pi * x) * sin(pi * y) * dx) for wave in (cos, sin)))
    assert phase == pytest.approx(beta * 2 * pi / total, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"solver_parameters": {"pc_type": "cholesky"}}])
def test_a_torus_has_no_null_space_under_a_deformation_radius(options):
    x, y = fd.SpatialCoordinate(mesh := torus(32))
    psi = 3 + sin(2 * pi * x) * cos(2 * pi * y)
    q = field(mesh, 4 * psi - fd.div(fd.grad(psi)) + cos(2 * pi * x), 1)
    equation = SALTEuler(q, background=cos(2 * pi * x), deformation_radius=0.5, **options)
    assert fd.errornorm(psi, equation.streamfunction()) < 5e-3
    assert equation.energy() == pytest.approx((2 * pi**2 + 4 * 9.25) / 2, rel=0.01)
    assert ("FFT" in StochasticStepper(equation, sspfire.SSP22(), 0.01).report().text) == (not options)


@pytest.mark.slow
def test_forcing_drag_and_diffusion_reach_their_balance(compiled):
    """A zonal flow does not carry its own vorticity, so the balance is linear."""
    _, y = fd.SpatialCoordinate(mesh := fd.PeriodicUnitSquareMesh(3, 32, direction="x", quadrilateral=True))
    q, beta = field(mesh, y), fd.Constant(1.0)
    terms = {"source": sin(pi * y) - 2 * (q - beta * y), "diffusion": 0.1, "fixed": {(3, 4): beta * y}}
    equation = SALTEuler(q, background=beta * y, compiled=compiled, **terms)
    StochasticStepper(equation, sspfire.SSP104(), 0.02).run(3)
    # The upper wall keeps its circulation, so the flow there is zero.
    assert fd.errornorm((sin(pi * y) / pi**2 + y / pi) / (2 + 0.1 * pi**2), equation.streamfunction()) < 1e-4
    beta.assign(0)
    assert fd.errornorm(y / 2 - y**3 / 6, equation.streamfunction(field(mesh, y))) < 1e-3
