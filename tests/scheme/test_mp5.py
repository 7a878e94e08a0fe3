"""limiter="mp5" for scalar laws: it keeps their range, finds the entropy solution, and has high order."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, pi, sin
from gases import auto, centres
from problems import assert_bounded, field, path_sums

import sspfire

pytestmark = pytest.mark.slow


def burgers_error(cells, limiter):
    """Return the error of the means of a smooth wave, half way to its shock, under a uniform noise."""
    mesh = fd.PeriodicUnitIntervalMesh(cells)
    q = field(mesh, fd.Constant(np.sinc(1 / cells)) * sin(2 * pi * fd.SpatialCoordinate(mesh)[0]))
    law = sspfire.ConservationLaw(q, as_vector([q**2 / 2]), [as_vector([q / 10])], limiter=limiter)
    auto(law, 0.02, bounds=(-1.5, 1.5)).run(0.08)
    points, weights = np.polynomial.legendre.leggauss(4)
    x = centres(mesh)[0] + points[:, None] / (2 * cells) - path_sums(sspfire.Normal(0), 0.02, 4)[0, 0] / 10
    exact = np.zeros_like(x)
    for _ in range(60):
        exact = np.sin(2 * np.pi * (x - 0.08 * exact))
    return np.abs(q.dat.data_ro - weights @ exact / 2).mean()


def test_a_smooth_wave_converges_at_high_order():
    coarse, fine = (burgers_error(cells, "mp5") for cells in (64, 128))
    assert coarse / fine > 2**4 and fine < burgers_error(128, "koren") / 30


def oil(q):
    return q**2 / (q**2 + (1 - q) ** 2)


def test_buckley_and_leveretts_front_converges_to_the_entropy_solution_within_its_range():
    behind, errors = np.linspace(1, 0.5**0.5, 1000), []
    speeds = 2 * behind * (1 - behind) / (behind**2 + (1 - behind) ** 2) ** 2
    for cells in (200, 800):
        mesh = fd.UnitIntervalMesh(cells)
        q = field(mesh, conditional(fd.SpatialCoordinate(mesh)[0] < 0.2, 1, 0))
        stepper = auto(sspfire.ConservationLaw(q, as_vector([oil(q)]), limiter="mp5", inflow={1: 1}), 0.1)
        stepper.run(0.5)
        errors.append(np.abs(q.dat.data_ro - np.interp((centres(mesh)[0] - 0.2) / 0.5, speeds, behind, right=0)).mean())
        assert stepper.report().guaranteed
        assert_bounded(stepper.report(), mass=None)
    assert errors[1] < min(errors[0] / 3, 2e-3)


def test_what_would_converge_to_a_wrong_shock_is_refused_or_warned_of():
    q = field(mesh := fd.UnitIntervalMesh(20), 0.0)
    with pytest.raises(ValueError, match='Use riemann="llf"'):
        sspfire.ConservationLaw(q, as_vector([oil(q)]), riemann="godunov", limiter="mp5", inflow=1)
    both = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2))
    system = sspfire.HyperbolicSystem(both, [oil(both[0]), both[1]], inflow={1: [1, 0]}, limiter="mp5", compiled=False)
    with pytest.warns(UserWarning, match="The flux is not convex"):
        auto(system, 0.1)
