"""Nonlinear runs: against a pseudo-spectral solver, against the invariants, and against the NumPy stages."""

from functools import cache, partial

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from problems import ISLANDS, PAIRS, distorted, final_values, path_sums, ripples, swirl, torus
from vortical_flows import MODELS, STRETCHING, Spectral, auto, mixed, rough

import sspfire
from sspfire import Eddies, LayeredQG

slow = pytest.mark.slow
UNTIL = 0.25


def smooth(model, x, y, lib):
    """The parts and the options of a smooth problem, in NumPy or in UFL."""
    x, y = 2 * np.pi * x, 2 * np.pi * y
    first, second = 3 * lib.sin(x) * lib.cos(y) + 2 * lib.cos(x + 2 * y), lib.sin(x + 1) + lib.cos(x - y) / 2
    if model == "ThermalQG":
        return [first, second], {"deformation_radius": 0.4, "background": lib.sin(y), "bathymetry": lib.cos(x + y) / 8}
    if model == "LayeredQG":
        return [first, 2 * second], {"stretching": STRETCHING, "beta": 5, "mean_flow": [0.2, -0.1], "drag": 1.5}
    return ([first, second] if model == "Boussinesq" else [first / 8]), {}


@cache
def spectral_solution(model, is_uniform):
    solver = Spectral()
    parts, options = smooth(model, solver.x, solver.y, np)
    options = without_fields(options) if is_uniform else options
    rate = dict(zip(MODELS, (solver.boussinesq, solver.thermal, solver.layered, solver.surface), strict=True))[model]
    return solver, solver.run(partial(rate, **options), parts, UNTIL)


def without_fields(options):
    """Fields that stay in place would spoil the symmetry under shifts."""
    return {name: 0 * value if name in ("background", "bathymetry") else value for name, value in options.items()}


@PAIRS
@pytest.mark.parametrize("has_noise", [False, True], ids=["plain", "shifted"])
@pytest.mark.parametrize("model", MODELS)
def test_a_run_converges_to_the_spectral_one_which_a_uniform_noise_shifts(model, has_noise, quadrilateral, degree):
    solver, exact = spectral_solution(model, has_noise)
    errors = []
    for n in (32, 64):
        x, y = fd.SpatialCoordinate(mesh := torus(n, quadrilateral))
        parts, options = smooth(model, x, y, fd)
        q, dt = mixed(mesh, parts, degree), UNTIL / 2
        noise = [0.2 * y, -0.1 * x] * has_noise
        auto(getattr(sspfire, model)(q, noise, **without_fields(options) if has_noise else options), dt).run(UNTIL)
        shift = has_noise * np.array([0.2, 0.1]) * path_sums(sspfire.Normal(0), dt, 2, modes=2)[0]
        means = [mixed(mesh, [each]).dat.data_ro for each in (x, y, *q.subfunctions)]
        there = means[0] - shift[0], means[1] - shift[1]
        errors.append(
            [
                np.abs(solver.at(f, *there) - found).mean() / np.abs(f).mean()
                for f, found in zip(exact, means[2:], strict=True)
            ]
        )
    # DG1's limiter flattens the buoyancy's extrema on triangles, and the coupling takes the derivative of that error.
    order = 1.6 if degree and not quadrilateral and model in MODELS[:2] and not has_noise else 1.8
    assert max(errors[1]) < 0.01 and np.log2(np.divide(*errors)).min() >= order, errors


def assert_ranges(model, report):
    for v, part in enumerate(report.parts):
        if not v and model in ("Boussinesq", "ThermalQG"):
            assert not part.guaranteed and "a: the buoyancy's" in report.text and "a: it has no bound" in report.text
        else:
            high = 1 if v else 6
            assert part.guaranteed and part.minimum >= -1e-14 and part.maximum <= high + 1e-14, report.text
            assert part.mass_drift < 1e-13
        assert part.mass_error < 1e-12
    assert report.violations == report.retries == 0 and report.substeps > 3


@pytest.mark.parametrize("model", MODELS)
def test_ranges_hold_under_normal_noise_at_long_steps(model):
    mesh = torus(12)
    stepper = auto(rough(model, mesh, noise=[4 * ripples(mesh)]), 0.5, 3)
    stepper.run(1)
    assert_ranges(model, stepper.report())


def cases():
    """Models on every kind of mesh, with every limiter, and with a term or two more."""
    box, crooked = partial(fd.UnitSquareMesh, 9, 10), lambda: distorted(torus(10), 0.02)
    grid = partial(box, quadrilateral=True)
    k = {"source": [0.3, None, None], "diffusion": [2e-3, 1e-3, None]}
    return {
        "Boussinesq on a grid": ("Boussinesq", grid, 0, k),
        "Boussinesq with koren": ("Boussinesq", grid, 0, {"limiter": "koren"}),
        "Boussinesq with range": ("Boussinesq", grid, 0, {"limiter": "range"}),
        "Boussinesq with face": ("Boussinesq", box, 0, {"limiter": "face"}),
        "Boussinesq in DG1": ("Boussinesq", box, 1, k),
        "Boussinesq with nine parts": ("Boussinesq", grid, 0, {"tracers": 7}),
        "ThermalQG with mp5": ("ThermalQG", grid, 0, {"limiter": "mp5"}),
        "ThermalQG with vertex": ("ThermalQG", crooked, 0, {"limiter": "vertex"}),
        "ThermalQG in DG1": ("ThermalQG", crooked, 1, {}),
        "LayeredQG with differentiable": ("LayeredQG", grid, 0, {"limiter": "differentiable"} | k),
        "LayeredQG with range": ("LayeredQG", crooked, 0, {"limiter": "range"}),
        "LayeredQG in DG1": ("LayeredQG", box, 1, {}),
        "LayeredQG with drag": ("LayeredQG", box, 0, {"drag": 2}),
        "LayeredQG with beta": ("LayeredQG", crooked, 1, {"beta": 9, "mean_flow": [0.3, 0], "drag": 2}),
        "SurfaceQG in DG1": ("SurfaceQG", partial(torus, 9, False), 1, {}),
    }


@slow
@pytest.mark.parametrize("case", cases())
def test_the_kernels_agree_with_numpy_and_keep_the_ranges(case):
    model, make_mesh, degree, options = cases()[case]
    mesh = make_mesh()
    by_layer = [[swirl(mesh), -2 * swirl(mesh)]] if model == "LayeredQG" else []
    noise, results = [ripples(mesh), *by_layer, Eddies(1e-3, 0.16)], []
    for compiled in (True, False):
        equation = rough(model, mesh, degree, noise, compiled=compiled, **{"tracers": 1} | options)
        results.append(final_values(equation, 0.2, 1, sspfire.SSP33(), sspfire.Normal(1), 4, substeps="auto"))
    np.testing.assert_allclose(results[0][0], results[1][0], atol=1e-9)
    for _, report in results:
        assert report.substeps == results[0][1].substeps
        if {"source", "drag"} & set(options):
            assert report.parts[2].guaranteed and max(each.mass_error for each in report.parts) < 1e-12
        else:
            assert_ranges(model, report)


@slow
def test_the_report_names_the_layers_that_have_a_source():
    def report(**options):
        stepper = auto(rough("LayeredQG", torus(8), tracers=1, **options), 0.1)
        stepper.advance()
        return [each.guaranteed for each in stepper.report().parts], stepper.report().text

    proved, text = report(drag=1)
    assert proved == [True, False, True] and "b: the bottom drag is a source" in text
    proved, text = report(mean_flow=[1, 0])
    assert proved == [False, False, True] and "a: the mean gradient from beta and mean_flow is a source" in text
    assert report(mean_flow=[0.1, 0.1])[0] == [True, True, True]
    assert report(mean_flow=[1, 0], beta=10)[0] == [False, True, True]


@slow
@pytest.mark.parametrize("model", MODELS)
def test_the_energy_is_conserved_up_to_the_error_of_the_mesh(model):
    drifts = []
    for n in (16, 32):
        has_walls = model in ("Boussinesq", "LayeredQG")
        x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(n, n, quadrilateral=True) if has_walls else torus(n))
        parts, options = smooth(model, x, y, fd)
        options = {"stretching": STRETCHING} if model == "LayeredQG" else options
        equation = getattr(sspfire, model)(q := mixed(mesh, parts, 1), limiter=None, **options)
        casimir = q.subfunctions[0] * q.subfunctions[-1] * dx
        first = np.array([equation.energy(), fd.assemble(casimir)])
        sspfire.StochasticStepper(equation, sspfire.SSP104(), 0.5 / n).run(0.5)
        drifts.append(np.abs([equation.energy(), fd.assemble(casimir)] - first) / [first[0], fd.norm(q) ** 2])
    assert drifts[1][0] < min(2e-3, drifts[0][0] / 3), drifts
    assert model != "ThermalQG" or drifts[1][1] < min(2e-3, drifts[0][1] / 3), drifts


@slow
@pytest.mark.parametrize("options", [{}, {"solver_parameters": {"pc_type": "gamg"}}])
def test_walls_keep_each_layers_mass_and_circulation(options):
    mesh = sspfire.read_mesh(ISLANDS)
    x, y = fd.SpatialCoordinate(mesh)
    stretching = np.array([[30, -30, 0], [-10, 25, -15], [0, -5, 5]])
    q = mixed(mesh, [8 * fd.sin(5 * x + 3 * y) + 2, 4 * fd.cos(4 * y), 3 * x])
    given = np.array([0.2, -0.1, 0])
    equation = LayeredQG(q, stretching=stretching, circulation={"west island": given}, **options)
    on_island = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    fd.DirichletBC(on_island.function_space(), 1, mesh.boundary_tags["west island"]).apply(on_island)

    def invariants():
        psi = equation.streamfunction()
        stretched = fd.as_matrix(stretching.tolist()) * psi
        weak = [fd.inner(fd.grad(psi[k]), fd.grad(on_island)) + (stretched[k] - q[k]) * on_island for k in range(3)]
        return np.array([[fd.assemble(each[k] * dx) for k in range(3)] for each in (stretched, weak)])

    first, before = invariants(), equation.velocity(layer=1)
    auto(equation, 0.5).run(1)
    assert fd.errornorm(before, equation.velocity(layer=1)) > 0.05 * fd.norm(before)
    np.testing.assert_allclose(invariants(), [first[0], given], atol=1e-8)


@slow
def test_layers_in_a_box_match_an_independent_solve_and_one_layer_matches_salt():
    x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(12, 12, quadrilateral=True))
    q = mixed(mesh, [fd.exp(x * y), fd.sin(4 * x)], 1)
    psi = LayeredQG(q, stretching=STRETCHING).streamfunction()
    tests = fd.TestFunction(psi.function_space())
    residual = fd.inner(fd.grad(psi), fd.grad(tests)) + fd.dot(fd.as_matrix(STRETCHING.tolist()) * psi - q, tests)
    for part, rows in zip(psi.subfunctions, fd.assemble(residual * dx).subfunctions, strict=True):
        wall = fd.DirichletBC(part.function_space(), 0, "on_boundary").nodes
        assert np.ptp(part.dat.data_ro[wall]) < 1e-15 and np.abs(np.delete(rows.dat.data_ro, wall)).max() < 1e-14
    assert abs(fd.assemble((psi[0] - psi[1]) * dx)) < 1e-15
    mesh = torus(12)
    one, salt = (
        LayeredQG(rough("SurfaceQG", mesh).q, stretching=[[4]]),
        sspfire.SALTEuler(rough("SurfaceQG", mesh).q, deformation_radius=0.5),
    )
    np.testing.assert_array_equal(*(final_values(each, 0.02, 3)[0] for each in (one, salt)))


@slow
@pytest.mark.parametrize("model", ["ThermalQG", "LayeredQG"])
def test_a_rossby_haurwitz_wave_on_the_sphere(model, degree):
    """A harmonic of degree 2 and order 1 turns west at 2 Omega / (6 + 1 / L^2), less what a buoyancy G z takes."""
    mesh = fd.IcosahedralSphereMesh(1, 3) if degree else fd.CubedSphereMesh(1, 4)
    x, y, z = fd.SpatialCoordinate(mesh)
    ripple = 1e-4 * x * z
    if model == "ThermalQG":
        speed = (6 - 2) / 10
        equation = sspfire.ThermalQG(
            mixed(mesh, [6 * z + 10 * ripple, 2 * z + 2 / speed * ripple], degree),
            background=6 * z,
            deformation_radius=0.5,
        )
    else:
        speed = 6 / 10
        equation = LayeredQG(
            mixed(mesh, [6 * z + ripple, 6 * z - ripple], degree), stretching=[[2, -2], [-2, 2]], background=6 * z
        )
    stepper = auto(equation, 2.0)
    stepper.advance()
    psi = equation.streamfunction(layer=0)
    assert np.arctan2(*(fd.assemble(psi * z * each * dx) for each in (-y, x))) == pytest.approx(2 * speed, rel=0.03)
    assert stepper.report().parts[1].guaranteed
