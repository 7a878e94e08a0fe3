"""Solid meshes against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, curl, exp, pi, sin
from gas import conserved, ideal_gas, state
from gases import auto, centres, pressure, table, totals
from numpy.testing import assert_allclose
from problems import assert_bounded, field, final_values, projected
from solid_meshes import KINDS, ball, crooked, cube, pairs, potential

import sspfire
from sspfire import SSP104, StochasticStepper


def error_of(q, exact):
    mesh, degree = q.ufl_domain(), int(np.max(q.ufl_element().degree()))
    return fd.assemble(abs(q - (exact if degree else projected(mesh, exact, 0))) * fd.dx(degree=3))


@pairs(slow=[("tetrahedra", 1)])
def test_a_smooth_field_under_noise_converges_path_by_path(kind, degree):
    is_periodic = (kind, degree) == ("tetrahedra", 0)  # Their slopes at an open boundary are cruder: see limits.md.
    drift, noise, end = np.array([0.5, 0.3, -0.2]), np.array([-0.1, 0.15, 0.2]), 0.25
    path = np.random.default_rng(0).normal(0, np.sqrt(end / 8), (8, 1, 1))

    def wave(mesh, shift):
        x, y, z = fd.SpatialCoordinate(mesh) - shift
        if is_periodic:
            return sin(2 * pi * x) * sin(2 * pi * y) + cos(2 * pi * z)
        return sin(1.1 * x + 0.9 * y - 0.7 * z - 0.6) + exp(x + z / 2) / 2

    errors = []
    for n in (24, 48) if is_periodic else (8, 16):
        mesh, t = fd.PeriodicUnitCubeMesh(n, n, n) if is_periodic else cube(kind, n), fd.Constant(0.0)
        shifts = np.outer(np.arange(9) * end / 8, drift) + np.outer(np.append(0, path.cumsum()), noise)
        shift = as_vector([sspfire.Series(np.arange(9) * end / 8, each) for each in shifts.T])
        q = projected(mesh, wave(mesh, fd.Constant([0, 0, 0])), degree)
        law = sspfire.Transport(q, fd.Constant(drift), [fd.Constant(noise)], inflow=wave(mesh, shift), time=t)
        parts = n // 4  # Each increment is shared between shorter steps, which keeps the path.
        increments = sspfire.Recorded(np.repeat(path / parts, parts, axis=0))
        StochasticStepper(law, SSP104(), end / 8 / parts, increments, substeps="auto").run(end)
        errors.append(error_of(q, wave(mesh, fd.Constant(shifts[-1]))))
    assert np.log2(errors[0] / errors[1]) > 1.8


@pairs(slow=[("hexahedra", 0)])
def test_the_deforming_flow_keeps_its_range_and_comes_back(kind, degree):
    mesh, t = cube(kind, 10 if degree else 20), fd.Constant(0.0)
    x, y, z = fd.SpatialCoordinate(mesh)
    along_y = -(sin(pi * x) ** 2) * sin(2 * pi * y) * sin(pi * z) ** 2
    along_z = sin(pi * x) ** 2 * sin(pi * y) ** 2 * sin(2 * pi * z)
    velocity = cos(pi * t / 0.75) * curl(as_vector([0, along_y, along_z]) / pi)  # LeVeque (1996), example 11.2
    q = field(mesh, fd.conditional(x < 0.5, 1.0, 0.0))
    first, q = q, field(mesh, q, degree)
    stepper = StochasticStepper(sspfire.Transport(q, velocity, time=t), SSP104(), 0.025, substeps="auto")
    stepper.run(0.375)
    furthest = fd.assemble(abs(q - first) * fd.dx)
    stepper.run(0.75)
    report = stepper.report()
    assert report.guaranteed
    assert -1e-14 <= report.minimum <= report.maximum <= 1 + 1e-14
    assert report.mass_error < 1e-13
    assert fd.assemble(abs(q - first) * fd.dx) < 0.4 * furthest


@pairs(slow=[("tetrahedra", 0)])
def test_a_spherical_blast_stays_admissible_and_has_sedovs_radius(kind, degree):
    mesh = cube(kind, 12 if degree else 14)
    distance = fd.sqrt(sum(each**2 for each in fd.SpatialCoordinate(mesh)))
    is_hot = field(mesh, fd.conditional(distance < 0.2, 1.0, 0.0))
    energy, end = 0.851072, 0.35  # With this energy, the front is at t^0.4.
    q = state(mesh, conserved(1, [0, 0, 0], 1e-9 + 0.4 * energy / 8 / fd.assemble(is_hot * fd.dx) * is_hot), degree)
    before, stepper = totals(q), auto(ideal_gas(q, walls="on_boundary"), 0.05)
    stepper.run(end)
    assert stepper.report().guaranteed
    assert min(stepper.report().positive.values()) > 0
    assert pressure(q).min() > 0
    assert_allclose(totals(q)[[0, 4]], before[[0, 4]], rtol=1e-13)
    density = field(mesh, q.sub(0)).dat.data_ro
    shell = np.linalg.norm(centres(mesh), axis=0)[density > 0.8 * density.max()]
    assert shell.mean() == pytest.approx(0.95 * end**0.4, abs=0.06)  # The densest gas lies just behind the front.


@pairs(slow=[("hexahedra", 1)])
def test_a_gas_at_rest_stays_so_in_crooked_cells(kind, degree):
    mesh = crooked(kind, 3)
    q = state(mesh, conserved(1, [0, 0, 0], 2), degree)
    before = table(q)
    auto(ideal_gas(q, sspfire.Eddies(1e-3, 0.4), walls="on_boundary"), 0.05).run(0.1)
    assert_allclose(table(q), before, atol=1e-13)


@pairs(slow=[("tetrahedra", 0)])
def test_diffusion_with_a_tensor_converges_in_crooked_cells(kind, degree):
    kappa, waves, errors = np.array([[2, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1]]) / 20, np.array([2, 1.5, 1]), []
    for n in (5, 10):
        mesh, t = crooked(kind, n), fd.Constant(0.0)
        exact = exp(-(waves @ kappa @ waves) * t) * sin(fd.dot(as_vector(waves), fd.SpatialCoordinate(mesh)))
        q = projected(mesh, exact, degree)
        law = sspfire.Transport(q, as_vector([0, 0, 0]), diffusion=fd.Constant(kappa), fixed=exact, time=t)
        StochasticStepper(law, SSP104(), 0.02, substeps="auto").run(0.4)
        errors.append(error_of(projected(mesh, q, 0), exact))
    assert errors[1] < min(errors[0] / 2.5, 2e-3)


@pytest.mark.release
@pytest.mark.parametrize("kind", KINDS[:3])
def test_eddies_spread_the_mean_by_their_diffusivity(kind):
    mesh, kappa, end = cube(kind, 16), 0.004, 0.25
    offsets = fd.SpatialCoordinate(mesh) - as_vector([0.5] * 3)
    q = field(mesh, exp(-fd.dot(offsets, offsets) / 0.02))
    law = sspfire.Transport(q, as_vector([0, 0, 0]), sspfire.Eddies(kappa, 0.14))
    before = np.array([fd.assemble(q * each**2 * fd.dx) for each in offsets])
    stepper = auto(law, end / 4, 320)
    stepper.run(end)
    after = np.array([fd.assemble(stepper.mean() * each**2 * fd.dx) for each in offsets])
    spreading = (after - before) / fd.assemble(q * fd.dx) / (2 * kappa * end)
    assert spreading == pytest.approx([1, 1, 0 if mesh.extruded else 1], rel=0.25, abs=1e-9)
    assert stepper.report().guaranteed


@pairs(slow=[("tetrahedra", 1)])
def test_a_curl_and_a_removed_divergence_keep_a_constant(kind, degree):
    mesh = crooked(kind, 4)
    x, y, z = fd.SpatialCoordinate(mesh)
    rough = as_vector([0, 0, exp(-300 * ((x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.6) ** 2)) / 9])
    for velocity, divergence in [(curl(potential(mesh) + rough), "keep"), (as_vector([x * y, z, sin(x)]), "remove")]:
        law = sspfire.Transport(field(mesh, 1.0, degree), velocity, divergence=divergence, walls="on_boundary")
        values, report = final_values(law, 0.1, 3, substeps="auto")
        assert report.guaranteed
        assert_allclose(values, 1, atol=1e-13)
        law.q.interpolate(ball(mesh))
        assert_bounded(final_values(law, 0.1, 3, substeps="auto")[1])


@pytest.mark.parametrize("base", ["interval", pytest.param("square", marks=pytest.mark.slow)])
def test_what_enters_through_the_bottom_and_the_top(base):
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(3) if base == "interval" else fd.UnitSquareMesh(2, 2), 5)
    up = as_vector(np.eye(mesh.geometric_dimension)[-1])
    for side, velocity in (("bottom", up), ("top", -up)):
        q = field(mesh, 0.0)
        with pytest.raises(ValueError, match=f"inflow={{'{side}': value}}"):
            auto(sspfire.Transport(q, velocity), 0.1)
        auto(sspfire.Transport(q, velocity, inflow={side: 2}), 0.01).run(0.05)
        assert fd.assemble(q * fd.dx) == pytest.approx(0.1, rel=1e-6)
        assert fd.assemble(q * fd.dot(fd.SpatialCoordinate(mesh) - up / 2, velocity) * fd.dx) < -0.03
