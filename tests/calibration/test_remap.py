"""remap keeps the integral and the range, and is accurate."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, pi, sin
from mpi4py import MPI
from numpy.testing import assert_allclose
from problems import distorted, field, square, torus
from scenarios import by_position

from sspfire import remap
from sspfire.remapping import overlaps

slow = pytest.mark.slow


def space(mesh, degree=0):
    return fd.FunctionSpace(mesh, "DG", degree)


def assert_kept(f, g):
    assert fd.assemble(g * dx(degree=4)) == pytest.approx(fd.assemble(f * dx(degree=4)), rel=1e-12)
    assert f.dat.data_ro.min() <= g.dat.data_ro.min() and g.dat.data_ro.max() <= f.dat.data_ro.max()


def test_nested_squares_give_the_plain_means_and_are_prepared_once(monkeypatch):
    fine, coarse = torus(12), torus(4)
    f = field(fine, 0)
    f.dat.data[:] = np.random.default_rng(0).random(144)
    places = [[field(mesh, x).dat.data_ro for x in fd.SpatialCoordinate(mesh)] for mesh in (fine, coarse)]
    of_fine, of_coarse = ((4 * x).astype(int) * 4 + (4 * y).astype(int) for x, y in places)
    expected = (np.bincount(of_fine, f.dat.data_ro) / 9)[of_coarse]
    assert_allclose(remap(f, space(coarse)).dat.data_ro, expected, rtol=1e-14)
    monkeypatch.setattr(overlaps, "Overlaps", None)
    assert_allclose(remap(f.assign(2 * f), space(coarse)).dat.data_ro, 2 * expected, rtol=1e-14)


@slow
@pytest.mark.parametrize("given", [("DG", 0), ("DG", 1), ("CG", 1), ("CG", 2)])
def test_rough_data_between_crooked_meshes(given, quadrilateral, degree):
    first = distorted(fd.UnitSquareMesh(13, 11, quadrilateral=quadrilateral), 0.02)
    f = field(first, square(first), given[1], given[0])
    for n in (5, 24):
        second = distorted(fd.UnitSquareMesh(n, n, quadrilateral=n == 5), 0.2 / n, seed=1)
        assert_kept(f, g := remap(f, space(second, degree)))
        x = fd.SpatialCoordinate(second)[0]
        assert fd.assemble(x * g * dx) == pytest.approx(fd.assemble(fd.SpatialCoordinate(first)[0] * f * dx), rel=0.06)


@slow
def test_a_plane_is_exact_and_a_wave_converges_at_second_order(quadrilateral):
    errors = []
    for n in (16, 32):
        first, second = fd.UnitSquareMesh(n, n + 1), fd.UnitSquareMesh(n + 3, n - 3, quadrilateral=quadrilateral)
        plane, wave = (
            [f(*fd.SpatialCoordinate(mesh)) for mesh in (first, second)]
            for f in (lambda x, y: 2 * x - y, lambda x, y: sin(2 * pi * x + y))
        )
        assert fd.errornorm(plane[1], remap(field(first, plane[0], 1), space(second, 1))) < 1e-12
        errors.append(fd.errornorm(wave[1], remap(field(first, wave[0], 1), space(second, 1))))
    assert errors[1] < min(2e-3, errors[0] / 3.5)


@slow
def test_intervals_vectors_mixed_spaces_and_a_mesh_that_moves():
    first, second = fd.IntervalMesh(7, 3.0), fd.IntervalMesh(10, 3.0)
    f = field(first, fd.SpatialCoordinate(first)[0], 1)
    assert fd.errornorm(fd.SpatialCoordinate(second)[0], remap(f, space(second, 1))) < 1e-13
    first, second = fd.UnitSquareMesh(5, 4), fd.UnitSquareMesh(3, 7, quadrilateral=True)
    q = fd.Function(space(first) * fd.VectorFunctionSpace(first, "DG", 1))
    q.sub(0).interpolate(square(first)).rename("dye")
    q.sub(1).interpolate(fd.SpatialCoordinate(first))
    for _ in range(2):
        dye, position = remap(q, space(second) * fd.VectorFunctionSpace(second, "DG", 0)).subfunctions
        assert_kept(q.sub(0), dye)
        assert (
            dye.name() == "dye"
            and abs(fd.assemble((position - fd.SpatialCoordinate(second))[0] * position[0] * dx)) < 1e-14
        )
        second.coordinates.dat.data[:, 0] **= 2


@slow
def test_coasts_that_differ_a_little():
    fine, coarse = fd.UnitDiskMesh(4), fd.UnitDiskMesh(2)
    x, y = fd.SpatialCoordinate(fine)
    f = field(fine, fd.max_value(x + y / 3, 0))
    assert_kept(f, g := remap(f, space(coarse)))
    assert not g.dat.data_ro[field(coarse, fd.SpatialCoordinate(coarse)[0]).dat.data_ro < -0.6].any()
    assert_kept(g, remap(g, space(fine, 1)))
    with pytest.warns(UserWarning, match="has kept the range, and the integral has changed from 3.1"):
        assert (remap(field(fine, 1), space(coarse)).dat.data_ro == 1).all()


@slow
@pytest.mark.parallel(2)
def test_two_ranks_agree_with_one():
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        first, second = fd.UnitDiskMesh(2, comm=comm), fd.UnitDiskMesh(3, comm=comm)
        x, y = fd.SpatialCoordinate(first)
        results.append(by_position(remap(field(first, fd.exp(-9 * (x * x + y * y)), 1), space(second, 1))))
    assert_allclose(*results, atol=1e-13)


def test_bad_input_is_named():
    f, sphere = field(mesh := torus(4), 1), fd.CubedSphereMesh(1, 1)
    mistakes = {
        "cover different regions: they share 100% of the first and 50% of the second": (
            f,
            space(fd.RectangleMesh(2, 2, 2, 1)),
        ),
        "flat meshes": (f, space(sphere)),
        "same dimension": (f, space(fd.UnitIntervalMesh(3))),
        "needs DG0 or DG1": (f, fd.FunctionSpace(mesh, "CG", 1)),
        "shapes": (f, fd.VectorFunctionSpace(mesh, "DG", 0)),
        "NaN": (field(mesh, fd.Constant(np.nan)), space(torus(3))),
        "must be a Function": (2 * f, space(mesh)),
        "must be a function space": (f, mesh),
    }
    for message, arguments in mistakes.items():
        with pytest.raises((ValueError, TypeError), match=message):
            remap(*arguments)
