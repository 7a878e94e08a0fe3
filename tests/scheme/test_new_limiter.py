"""A limiter is one Python file and its C, and its registration."""

import firedrake as fd
import numpy as np
import pytest
from minmod import Minmod
from numpy.testing import assert_allclose
from problems import assert_bounded, field, final_values, square, torus

import sspfire
from sspfire.scheme.limiters import LIMITERS


@pytest.fixture(autouse=True)
def registered():
    LIMITERS.append(Minmod())
    yield
    LIMITERS.pop()


def test_it_is_the_textbook_scheme_and_gets_its_guarantee(compiled):
    n, mesh = 16, torus(16)
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, square(mesh) * fd.sin(2 * x + y))
    i, j = ((n * field(mesh, axis).dat.data_ro).astype(int) for axis in (x, y))
    grid, courant = np.zeros((n, n)), 2 / 3
    grid[i, j] = q.dat.data_ro
    for _ in range(8):
        behind, ahead = grid - np.roll(grid, 1, 0), np.roll(grid, -1, 0) - grid
        trace = grid + np.where(behind * ahead > 0, np.sign(ahead) * np.minimum(abs(behind), abs(ahead)), 0) / 2
        grid = grid - courant * (trace - np.roll(trace, 1, 0))

    equation = sspfire.Transport(q, fd.as_vector([1, 0]), limiter="minmod", compiled=compiled)
    values, report = final_values(equation, courant / n, 8, sspfire.EulerMaruyama(), on_violation="raise")
    assert_allclose(values[:, 0], grid[i, j], rtol=0, atol=1e-14)
    assert report.guaranteed
    assert report.safe_dt == pytest.approx(courant / n)
    assert_bounded(report)
