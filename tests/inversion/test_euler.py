import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, cos, dx, exp, grad, inner, ln, pi, sin
from numpy.testing import assert_allclose
from problems import ISLANDS, assert_bounded, distorted, field, final_values, ripples, square, stream, torus

import sspfire
from sspfire import SSP33, SALTEuler, StochasticStepper, TwoPoint


def on_torus(n, quadrilateral):
    x, y = fd.SpatialCoordinate(mesh := torus(n, quadrilateral))
    psi = sin(2 * pi * x) * cos(4 * pi * y)
    return mesh, psi, 20 * pi**2 * psi + 3, {}


def in_square(n, quadrilateral):
    x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral))
    psi = sin(pi * x) * sin(2 * pi * y)
    return mesh, psi, 5 * pi**2 * psi, {}


def in_channel(n, quadrilateral):
    """Anticlockwise round the upper wall is eastwards beneath it, where the velocity is 2."""
    mesh = fd.PeriodicUnitSquareMesh(n, n, direction="x", quadrilateral=quadrilateral)
    x, y = fd.SpatialCoordinate(mesh)
    wave = sin(2 * pi * x) * sin(pi * y)
    return mesh, wave + y**2, 5 * pi**2 * wave - 2, {"circulation": {4: 2.0}}


def in_annulus(n, quadrilateral):
    mesh = fd.PeriodicRectangleMesh(4 * n, n // 2, 2 * np.pi, 1, direction="x", quadrilateral=quadrilateral)
    angle, radius = mesh.coordinates.dat.data_ro.T + [[0], [1]]
    mesh.coordinates.dat.data[:] = np.transpose(radius * [np.cos(angle), np.sin(angle)])
    x, y = fd.SpatialCoordinate(mesh)
    return mesh, (4 - x**2 - y**2) / 4 - ln((x**2 + y**2) / 4), 1.0, {"circulation": {3: 5 * pi}}


def circulation(equation, tag):
    """By Stokes' theorem in weak form, with a test function that is 1 on the island."""
    psi = equation.streamfunction()
    island = fd.Function(psi.function_space())
    fd.DirichletBC(psi.function_space(), 1, tag).apply(island)
    return fd.assemble((inner(grad(psi), grad(island)) - equation.q * island) * dx)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "quadrilateral", "degree"),
    [(on_torus, True, 0), (on_torus, False, 1), (in_square, False, 0), (in_square, True, 1)]
    + [(in_channel, True, 0), (in_annulus, True, 0)],
)
def test_the_stream_function_converges_at_second_order(problem, quadrilateral, degree):
    errors = []
    for n in (16, 32):
        mesh, psi, vorticity, options = problem(n, quadrilateral)
        errors.append(fd.errornorm(psi, SALTEuler(field(mesh, vorticity, degree), **options).streamfunction()))
    assert np.log2(errors[0] / errors[1]) > 1.85


def test_diagnostics_of_a_known_flow():
    mesh, psi, vorticity, _ = in_square(48, True)
    equation = SALTEuler(field(mesh, vorticity, 1))
    assert equation.energy() == pytest.approx(5 * pi**2 / 8, rel=0.01)
    assert equation.enstrophy() == pytest.approx(25 * pi**4 / 8, rel=0.01)
    assert equation.energy(field(mesh, 2 * vorticity, 1)) == pytest.approx(4 * equation.energy())
    assert fd.errornorm(fd.curl(psi), equation.velocity()) < 0.15


@pytest.mark.parametrize("limiter", ["differentiable", "koren"])
def test_one_stage_obeys_the_five_cell_maximum_principle(limiter, compiled):
    mesh = torus(16)
    i, j = ((16 * field(mesh, x).dat.data_ro).astype(int) for x in fd.SpatialCoordinate(mesh))
    before = np.random.default_rng(0).normal(size=(16, 16))
    q = field(mesh, 0.0)
    q.dat.data[:] = before[i, j]
    equation, euler = SALTEuler(q, [ripples(mesh) / 10], limiter=limiter, compiled=compiled), sspfire.EulerMaruyama()
    dt = StochasticStepper(equation, euler, 1, TwoPoint(0), on_violation="record").report().safe_dt
    values, _ = final_values(equation, dt, 1, euler, TwoPoint(0), 4, on_violation="record")
    five = np.array([before, *(np.roll(before, shift, axis) for shift in (1, -1) for axis in (0, 1))])[:, i, j, None]
    assert abs(values - five[0]).max() > 0.5
    assert (five.min(axis=0) - 1e-15 <= values).all()
    assert (values <= five.max(axis=0) + 1e-15).all()


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "quadrilateral"), [(0, True), (1, False)])
def test_a_steady_vortex_stays_steady(degree, quadrilateral):
    errors = []
    for n in (24, 48):
        x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral))
        r2 = ((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.15**2
        vortex = 10 * (1 - r2) * exp(-r2)  # without net circulation, so it does not feel the walls
        q = field(mesh, vortex, degree)
        StochasticStepper(SALTEuler(q), SSP33(), 0.25 / n).run(0.5)
        errors.append(fd.assemble(abs(q - field(mesh, vortex, degree)) * dx(degree=2)))
    assert errors[1] < errors[0] / 3 < 0.02


def test_a_vortex_pair_travels_the_right_way_at_the_right_speed():
    x, y = fd.SpatialCoordinate(mesh := torus(128))
    gap, core, until = 0.125, 0.025, 0.06
    blobs = [exp(-((x - 0.4) ** 2 + (y - 0.5 - side * gap / 2) ** 2) / core**2) / (pi * core**2) for side in (1, -1)]
    q = field(mesh, blobs[0] - blobs[1])
    StochasticStepper(SALTEuler(q, limiter="koren"), SSP33(), 4e-4).run(until)
    upper = fd.max_value(q, 0)
    travelled = fd.assemble(x * upper * dx) / fd.assemble(upper * dx) - 0.4
    # Two point vortices of unit circulation, slowed by the torus's zero mean flow.
    assert travelled == pytest.approx((1 / (2 * pi * gap) - gap / 2) * until, rel=0.02)


@pytest.mark.slow
def test_islands_keep_their_circulation(degree):
    mesh = sspfire.read_mesh(ISLANDS)
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, conditional((x + 0.1) ** 2 + y**2 < 0.04, 5.0, 0.0), degree)
    mode = stream(mesh, sin(3 * x) * cos(2 * y) / 1000)
    fd.DirichletBC(mode.function_space(), 0, "on_boundary").apply(mode)
    equation = SALTEuler(q, [mode], circulation={"east island": 0.3})
    stepper = StochasticStepper(equation, SSP33(), 0.005, TwoPoint(0), 2)
    for until in (0, 0.5):
        stepper.run(until)
        assert_allclose([circulation(equation, tag) for tag in (2, 3, 4)], [0, 0.3, 0], atol=1e-11)
    assert_bounded(stepper.report(), 0, 5)
    psi = equation.streamfunction()
    for tag in (1, 2, 3, 4):
        assert np.ptp(psi.dat.data_ro[fd.DirichletBC(psi.function_space(), 0, tag).nodes]) == 0


def test_disconnected_basins_do_not_feel_each_other():
    single = fd.UnitSquareMesh(8, 8)
    points, cells = single.coordinates.dat.data_ro, single.coordinates.cell_node_map().values
    lists = np.vstack([cells, cells + len(points)]), np.vstack([points, points + [2, 0]])
    energies = []
    for mesh in (single, fd.Mesh(fd.mesh.plex_from_cell_list(2, *lists, fd.COMM_WORLD))):
        x, y = fd.SpatialCoordinate(mesh)
        equation = SALTEuler(field(mesh, 10 * sin(pi * x) ** 3 * (y + sin(2 * pi * x))))
        StochasticStepper(equation, SSP33(), 0.02).run(0.4)
        energies.append(equation.energy())
    assert energies[1] == pytest.approx(2 * energies[0], rel=1e-10)


@pytest.mark.parametrize(
    ("mesh", "solver"),
    [
        (lambda: torus(8), "FFT"),
        (lambda: fd.PeriodicRectangleMesh(12, 5, 2, 1), "FFT"),
        (lambda: distorted(torus(8), 0.02), "cholesky"),
        (lambda: fd.UnitSquareMesh(8, 8), "sine transforms"),
        (lambda: fd.RectangleMesh(13, 6, 1, 3, quadrilateral=True), "sine transforms"),
        (lambda: fd.PeriodicRectangleMesh(9, 14, 2, 1, direction="x", quadrilateral=True), "FFT and sine transforms"),
        (lambda: fd.PeriodicRectangleMesh(9, 7, 1, 1, direction="y"), "FFT and sine transforms"),
        (lambda: fd.UnitSquareMesh(8, 8, diagonal="crossed"), "cholesky"),
        (lambda: fd.UnitSquareMesh(8, 2), "cholesky"),
    ],
)
def test_the_default_solver_agrees_with_a_krylov_method(mesh, solver):
    q = field(mesh := mesh(), 10 * square(mesh))
    values, report = final_values(SALTEuler(q), 0.02, 3)
    expected, krylov = final_values(SALTEuler(q, solver_parameters={"pc_type": "jacobi", "ksp_rtol": 1e-14}), 0.02, 3)
    assert f"stream function by {solver}" in report.text
    assert "stream function by cg with jacobi" in krylov.text
    assert_allclose(values, expected, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("radius", [None, 0.3])
def test_transforms_are_exact_between_walls(radius):
    """Long cells turn the sign of the short waves' coupling between rows."""
    for direction, members, compiled in [("x", 1, True), ("y", 4, True), ("x", 1, False), (None, 3, True)]:
        if direction:
            mesh = fd.PeriodicRectangleMesh(21, 5, 1, 1, direction=direction, quadrilateral=True)
        else:
            mesh = fd.UnitSquareMesh(5, 22, quadrilateral=True)
        q = field(mesh, 10 * square(mesh), int(members == 4))
        options = {
            "circulation": {{"x": 4, "y": 2}[direction]: 0.7} if direction else None,
            "deformation_radius": radius,
        }
        (values, report), (expected, _) = (
            final_values(SALTEuler(q, solver_parameters=solver, compiled=compiled, **options), 0.01, 2, members=members)
            for solver in (None, {"pc_type": "cholesky"})
        )
        assert "sine transforms" in report.text
        assert_allclose(values, expected, rtol=0, atol=1e-11)


def test_multigrid_is_chosen_where_a_factorisation_would_not_fit(monkeypatch):
    monkeypatch.setattr("sspfire.inversion.poisson.machine_memory", lambda: 1000)
    assert "gamg" in final_values(SALTEuler(field(distorted(fd.UnitSquareMesh(8, 8), 0.02), 1.0)), 0.01, 1)[1].text


def test_command_line_options_are_honoured():
    fd.PETSc.Options()["mine_pc_type"] = "sor"
    try:
        _, report = final_values(SALTEuler(field(torus(8), 1.0), options_prefix="mine_"), 0.01, 1)
    finally:
        fd.PETSc.Options().delValue("mine_pc_type")
    assert "cg with sor" in report.text


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"solver_parameters": {"pc_type": "none", "ksp_max_it": 2}}, RuntimeError, "DIVERGED"),
        ({"solver_parameters": {"pc_type": "jacobi", "ksp_type": "preonly"}}, RuntimeError, "does not solve"),
        ({"solver_parameters": {"pc_type": "nonsense"}}, ValueError, "solver_parameters"),
        ({"circulation": {1: 1.0}}, ValueError, "outer wall"),
        ({"circulation": {9: 1.0}}, ValueError, "does not have"),
        ({"inflow": 1.0}, ValueError, "wall"),
        ({"noise": [fd.as_vector([1, 0])]}, ValueError, "not curl"),
    ],
)
def test_failed_solves_and_mistakes_are_errors(options, error, message):
    mesh = fd.UnitSquareMesh(8, 8)
    with pytest.raises(error, match=message):
        final_values(SALTEuler(field(mesh, square(mesh)), **options), 0.01, 1)


def test_a_mode_through_a_wall_is_refused_by_its_number():
    mesh = fd.UnitSquareMesh(8, 8)
    modes = [ripples(mesh), stream(mesh, ripples(mesh)), fd.SpatialCoordinate(mesh)[0]]
    with pytest.raises(ValueError, match=r"noise\[2\] flows through the wall"):
        final_values(SALTEuler(field(mesh, 1.0), modes), 0.01, 1)
