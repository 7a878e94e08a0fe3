"""Unresolved recovers known modes, respects walls, tunes itself, and is saved."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dx, grad, inner, pi, sin
from mpi4py import MPI
from numpy.testing import assert_allclose
from problems import field, torus, with_land
from scenarios import by_position
from vortical_flows import MODELS, auto, rough

import sspfire
from sspfire import SALTEuler, Unresolved
from sspfire.calibration.eofs import leading_eofs

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The snapshots")


def autoregressive(times, count, spacing=1.0):
    """Exact samples [time, process] of Ornstein-Uhlenbeck processes with unit variance."""
    memory, values = np.exp(-spacing / np.array(times)), np.random.default_rng(1).standard_normal((count, len(times)))
    for k in range(1, count):
        values[k] = memory * values[k - 1] + np.sqrt(1 - memory**2) * values[k]
    return values


def test_correlation_times_are_found_across_gaps():
    values = autoregressive([3.0, 1.0], 1500) * [4, 1]
    is_kept = np.arange(1500) % 100 < 80
    values = values[is_kept] - values[is_kept].mean(axis=0)
    eofs = leading_eofs(values @ values.T, 0.1 * np.arange(1500)[is_kept], 0.99)
    assert_allclose(eofs.times, [0.3, 0.1], rtol=0.2)
    assert_allclose(np.abs(eofs.weights @ values).diagonal(), [4, 1], rtol=0.1)


@slow
def test_known_modes_and_times_are_recovered():
    """The coarse means of cos(2 pi 8 x) sin(2 pi y) vanish, and its stream function at the coarse vertices is known."""
    fine, coarse = torus(32), torus(8)
    waves = [lambda x, y: cos(16 * pi * x) * sin(2 * pi * y), lambda x, y: cos(16 * pi * y) * cos(2 * pi * x)]
    parts = np.array([field(fine, each(*fd.SpatialCoordinate(fine))).dat.data_ro for each in waves])
    equation, unresolved = SALTEuler(field(fine, 0)), Unresolved(SALTEuler(field(coarse, 0)))
    stepper, sizes, times = sspfire.StochasticStepper(equation, sspfire.SSP22(), 1e-3), np.array([3.0, 1.0]), [2.5, 1.2]
    for amplitudes in autoregressive(times, 600) * sizes:
        stepper.advance()
        equation.q.dat.data[:] = amplitudes @ parts
        unresolved(stepper)
    noise = unresolved.noise(0.99)
    assert len(noise.modes) == 2 and noise.explained == pytest.approx(1)
    assert_allclose(noise.times, 1e-3 * np.array(times), rtol=0.25)
    for mode, wave, part, size, time in zip(noise.modes, waves, parts, sizes, noise.times, strict=True):
        equation.q.dat.data[:] = size * np.sqrt(2 * time) * part
        exact = field(coarse, wave(*fd.SpatialCoordinate(coarse)), 1, "CG")
        exact *= equation.streamfunction().dat.data_ro.max()
        assert min(fd.errornorm(sign * exact, mode) for sign in (1, -1)) < 0.2 * fd.norm(exact)


def gathered(model, fine, coarse, steps=24, **options):
    unresolved = Unresolved(equation := rough(model, coarse, **options))
    auto(rough(model, fine, **options), 0.1).run(0.1 * steps, [unresolved])
    return unresolved, equation


@slow
@pytest.mark.parametrize("model", MODELS)
def test_every_model_gives_noise_that_it_takes_and_a_truth_to_score(model, tmp_path):
    degree = int(model == "ThermalQG")
    coarse = torus(6) if model == "SurfaceQG" else fd.UnitSquareMesh(6, 6, quadrilateral=model == "LayeredQG")
    fine = torus(15) if model == "SurfaceQG" else fd.UnitSquareMesh(15, 14, quadrilateral=True)
    unresolved, equation = gathered(model, fine, coarse, degree=degree)
    unresolved.noise(0.7).save(tmp_path / "noise.npz")
    noise = sspfire.read_noise(tmp_path / "noise.npz", coarse)
    assert noise.explained >= 0.7 and len(noise.times) == len(noise.modes)
    forecast = rough(model, coarse, degree, noise.modes)
    forecast.q.assign(unresolved.truth.at(1.0))
    stepper = sspfire.StochasticStepper(
        forecast, sspfire.SSP33(), 0.1, sspfire.OrnsteinUhlenbeck(0, noise.times), 4, substeps="auto"
    )
    stepper.run(0.3, [scores := sspfire.Scores(unresolved.truth, of="velocity", offset=1.0)])
    assert stepper.report().parts[-1].guaranteed
    assert scores.error[0] < 0.5 * scores.error[-1] and 0 < scores.spread[-1] < 3 * scores.error[-1]


def round_an_island(n, quadrilateral, comm):
    """The unit square without a disc, whose coast is a staircase that differs from mesh to mesh."""
    x, y = (np.indices((n, n)) + 0.5) / n
    return with_land(np.hypot(x - 0.42, y - 0.5) > 0.17, quadrilateral, comm)


def at_corners(function):
    return by_position(field(function.function_space().mesh(), function, 1))


@slow
@pytest.mark.filterwarnings("ignore:The two meshes cover different regions")
@pytest.mark.parallel([1, 2])
def test_islands_ranks_and_files(folder):
    def on(comm):
        coarse, fine = round_an_island(9, False, comm), round_an_island(25, True, comm)
        x, y = fd.SpatialCoordinate(fine)
        unresolved = Unresolved(SALTEuler(field(coarse, 0)))
        auto(SALTEuler(field(fine, 40 * sin(11 * x) * sin(13 * y))), 0.02).run(0.24, [unresolved])
        return unresolved, coarse

    unresolved, coarse = on(MPI.COMM_WORLD)
    unresolved.save(folder / "snapshots.npz")
    noise = unresolved.noise(0.95)
    normal = fd.FacetNormal(coarse)
    for mode in noise.modes:
        assert fd.assemble(inner(fd.curl(mode), normal) ** 2 * fd.ds) < 1e-24 * fd.assemble(
            inner(grad(mode), grad(mode)) * dx
        )
    restored = Unresolved(SALTEuler(field(round_an_island(9, False, MPI.COMM_SELF), 0)))
    restored.restore(folder / "snapshots.npz")
    for other in (restored, on(MPI.COMM_SELF)[0])[: MPI.COMM_WORLD.size]:
        assert_allclose(other.noise(0.95).times, noise.times, rtol=1e-7)
        assert_allclose(at_corners(other.noise(0.95).modes[0]), at_corners(noise.modes[0]), atol=1e-10)
        assert_allclose(by_position(other.truth.at(0.1)), by_position(unresolved.truth.at(0.1)), atol=1e-9)


@slow
@pytest.mark.filterwarnings("ignore:Upwinding")
@pytest.mark.parametrize("coloured", [False, True])
def test_tuning_makes_the_spread_equal_the_error_and_leaves_q_alone(coloured):
    def model(mesh, noise=()):
        x, y = fd.SpatialCoordinate(mesh)
        q = field(mesh, sin(4 * pi * x) * sin(3 * pi * y + x))
        return SALTEuler(q, noise, source=0.1 * sin(4 * pi * x) - 0.01 * q, limiter="range")

    coarse = model(mesh := fd.UnitSquareMesh(10, 10, quadrilateral=True))
    first, unresolved = coarse.q.copy(deepcopy=True), Unresolved(coarse, every=2)
    fine = auto(model(fd.UnitSquareMesh(30, 30, quadrilateral=True)), 0.25)
    fine.run(30)
    fine.run(90, [unresolved])
    noise = unresolved.noise(lead=2, dt=0.5, coloured=coloured)
    assert (coarse.q.dat.data_ro == first.dat.data_ro).all() and noise.factor != 1
    fine.run(120, [unresolved])
    forecast, found = model(mesh, noise.modes), []
    for start in range(91, 118, 3):
        forecast.q.assign(unresolved.truth.at(start))
        increments = sspfire.OrnsteinUhlenbeck(start, noise.times) if coloured else sspfire.Normal(start)
        stepper = sspfire.StochasticStepper(forecast, sspfire.SSP33(), 0.5, increments, 16, substeps="auto")
        stepper.run(2)
        (scores := sspfire.Scores(unresolved.truth, of="velocity", offset=start))(stepper)
        found.append([scores.spread[0], scores.error[0]])
    assert 0.8 < np.divide(*np.linalg.norm(found, axis=0)) < 1.25


@slow
def test_bad_input_is_named(tmp_path):
    few, _ = gathered("SurfaceQG", torus(12), coarse := torus(6), steps=4)
    with pytest.raises(ValueError, match="There are 5 snapshots, and variance=0.9 needs at least 10"):
        few.noise()
    more, _ = gathered("SurfaceQG", torus(12), coarse, steps=11)
    more.save(tmp_path / "saved.npz")
    (tmp_path / "text.npz").write_text("no table")
    mistakes = {
        "There are 12 snapshots, and variance=1 needs at least 2[13]": lambda: more.noise(1),
        "share above 0": lambda: more.noise(90),
        "lead=1 cannot be tuned on snapshots that are 0.1 apart and span 1.1": lambda: more.noise(0.5, lead=1),
        "does not vary": lambda: gathered("SurfaceQG", torus(6), coarse, steps=11)[0].noise(),
        "fine run is a Boussinesq of 2 parts": lambda: auto(rough("Boussinesq", coarse), 0.1).run(1, [more]),
        "coarse_equation must be": lambda: Unresolved(sspfire.Transport(field(coarse, 0), fd.as_vector([1, 0]))),
        "is for a mesh of 36 cells": lambda: Unresolved(rough("SurfaceQG", torus(5))).restore(tmp_path / "saved.npz"),
        "is for a SurfaceQG": lambda: Unresolved(SALTEuler(field(coarse, 0))).restore(tmp_path / "saved.npz"),
        "holds snapshots": lambda: sspfire.read_noise(tmp_path / "saved.npz", coarse),
        "not a whole file": lambda: more.restore(tmp_path / "text.npz"),
        "There is no file": lambda: more.restore(tmp_path / "absent.npz"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
            mistake()
