"""Whole runs that can be made on any layout of ranks, and their results in an order that no layout changes."""

import firedrake as fd
import numpy as np
from firedrake import as_vector, cos, curl, pi, sin
from problems import distorted, field, ripples, stream, swirl, torus

import sspfire
from sspfire import Normal, StochasticStepper

MEMBERS = 5
# Periodic or not, quadrilaterals or not, degree, equation, and its options.
SCENARIOS = {
    "DG0 on a torus": (True, True, 0, "transport", {}),
    "DG1 on a torus": (True, True, 1, "transport", {}),
    "DG0 with inflow": (False, False, 0, "inflow", {}),
    "DG1 with inflow": (False, False, 1, "inflow", {}),
    "face limiter": (False, False, 0, "transport", {"limiter": "face"}),
    "vertex limiter": (False, False, 0, "transport", {"limiter": "vertex"}),
    "DG0 by forms": (True, True, 0, "transport", {"compiled": False, "limiter": "koren"}),
    "DG1 by forms": (False, False, 1, "inflow", {"compiled": False}),
    "Euler by FFT": (True, True, 0, "euler", {"limiter": "differentiable"}),
    "Euler in a channel": ("x", False, 1, "euler", {"circulation": {4: 0.1}}),
    "Euler in a basin": (False, False, 0, "euler", {}),
    "Euler by multigrid": (False, False, 0, "euler", {"solver_parameters": {"pc_type": "gamg", "ksp_rtol": 1e-14}}),
    "weak form": (False, False, 1, "weak", {}),
}


def make_stepper(name, comm=fd.COMM_WORLD, ensemble=None, n=9, seed=0, **mesh_options):
    periodic, quadrilateral, degree, kind, options = SCENARIOS[name]
    mesh_options |= {"quadrilateral": quadrilateral, "comm": ensemble.comm if ensemble else comm}
    if periodic:
        mesh = torus(n, direction="both" if periodic is True else periodic, **mesh_options)
    else:
        mesh = distorted(fd.UnitSquareMesh(n, n, **mesh_options), 0.15 / n)
    x, y = fd.SpatialCoordinate(mesh)
    q, dt = field(mesh, fd.tanh(4 * sin(2 * pi * x + 1) * cos(2 * pi * y + 2) + 1), degree), 0.4 / n
    if kind == "euler":
        equation = sspfire.SALTEuler(q, [2 * ripples(mesh)], **options)
    elif kind == "weak":
        v = fd.TestFunction(q.function_space())
        equation = sspfire.WeakForm(q, -fd.jump(q) * fd.jump(v) / 50 * fd.dS, [sin(q) * x * v * fd.dx])
    else:
        wind = as_vector([0.3 * (kind == "inflow"), 0])
        options = options | ({"inflow": {1: sin(5 * y)}} if kind == "inflow" else {})
        noise = [curl(stream(mesh, 2 * ripples(mesh)))]
        equation = sspfire.Transport(q, curl(stream(mesh, swirl(mesh))) + wind, noise, **options)
    return StochasticStepper(equation, sspfire.SSP22(), dt, Normal(seed), MEMBERS, ensemble)


def by_position(function):
    """The values of a discontinuous Function on all ranks, sorted by their cell's centre and their own place."""
    space = function.function_space()
    mesh = space.mesh()
    places = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(mesh.coordinates).dat.data_ro
    nodes = space.cell_node_map().values
    if mesh.extruded:
        nodes = np.vstack([nodes + layer * space.cell_node_map().offset for layer in range(mesh.layers - 1)])
    centres = np.repeat(places[nodes].mean(axis=1), nodes.shape[1], axis=0)
    rows = np.column_stack([centres, places[nodes.ravel()], function.dat.data_ro[nodes.ravel()]])
    rows = np.vstack(mesh.comm.allgather(rows))
    return rows[np.lexsort((rows[:, :-1] + 0.1234567).round(7).T), -1]


def results(stepper):
    functions = [*map(stepper.member, range(stepper.members)), stepper.mean(), stepper.variance()]
    return np.array([by_position(function) for function in functions])


def assert_same_run(stepper, expected, tolerance=1e-12):
    np.testing.assert_allclose(results(stepper), results(expected), rtol=0, atol=tolerance)
    ours, theirs = stepper.report(), expected.report()
    assert (stepper.t, stepper.step, ours.retries) == (expected.t, expected.step, theirs.retries)
    np.testing.assert_allclose(
        *([report.minimum, report.maximum, report.mass_drift] for report in (ours, theirs)), rtol=0, atol=tolerance
    )
