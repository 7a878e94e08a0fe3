"""Scores, spectrum and multilevel against exact values."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, pi, sin
from matplotlib.image import imread
from mpi4py import MPI
from numpy.testing import assert_allclose
from problems import field, graded, stirred, torus

import sspfire
from sspfire import SSP22, Scores, Series, StochasticStepper, multilevel, spectrum

slow = pytest.mark.slow


def test_scores_of_brownian_motion(tmp_path):
    """The CRPS of a normal law at its own mean is (sqrt(2) - 1) / sqrt(pi) deviations."""
    equation = sspfire.SDE(np.zeros(1), lambda y: 0 * y, [lambda y: 1 + 0 * y])
    stepper = StochasticStepper(equation, SSP22(), 1.0, sspfire.Normal(0), 4000)
    stepper.run(4.5, [scores := Scores(Series([0, 9], [0.0, 0.0]), every=2)])
    assert scores.t.tolist() == [0, 2, 4, 4.5] and scores.ranks.sum() == 4
    assert_allclose(scores.spread, scores.t**0.5, rtol=0.04)
    assert_allclose(scores.crps, (2**0.5 - 1) * (scores.t / np.pi) ** 0.5, rtol=0.05)
    scores.plot(tmp_path / "scores.png")
    scores.save(tmp_path / "scores.csv")
    assert imread(tmp_path / "scores.png").std() > 0.05
    assert_allclose(np.loadtxt(tmp_path / "scores.csv", delimiter=",", skiprows=1)[:, 1], scores.crps)


@slow
@pytest.mark.parallel([1, 2])
def test_scores_are_weighted_by_area_on_any_ranks():
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    for options in ({}, {"ensemble": ensemble}):
        mesh = graded(8, comm=ensemble.comm if options else MPI.COMM_WORLD)
        truth = field(mesh, sin(pi * fd.SpatialCoordinate(mesh)[0]) ** 2)
        stepper = StochasticStepper(stirred(mesh), SSP22(), 0.1, sspfire.Normal(0), 3, substeps="auto", **options)
        scores, of_total = (
            Scores(Series([0, 1], [truth] * 2), of=of) for of in (None, lambda q: fd.assemble(q * fd.dx))
        )
        stepper.run(0.2, [scores, of_total])
        members = [stepper.member(k) for k in range(3)]
        crps = sum(abs(a - truth) / 3 - sum(abs(a - b) for b in members) / 18 for a in members)
        assert scores.crps[-1] == pytest.approx(fd.assemble(crps * fd.dx))
        assert scores.error[-1] == pytest.approx(fd.errornorm(truth, stepper.mean()))
        assert scores.spread[-1] == pytest.approx(fd.assemble(stepper.variance() * fd.dx) ** 0.5)
        assert scores.ranks.sum() == 3 * 64
        assert of_total.error[-1] == pytest.approx(abs(fd.assemble((truth - members[0]) * fd.dx)))


@slow
def test_a_truth_on_another_mesh_is_remapped_and_a_wrong_one_is_refused():
    stepper = StochasticStepper(stirred(torus(4), initial=0.25), SSP22(), 0.01, sspfire.Normal(0), 2)
    (scores := Scores(Series([0, 1], [field(torus(6), 1)] * 2)))(stepper)
    assert scores.error == pytest.approx([0.75]) and scores.outside == [1] and scores.ranks.tolist() == [0, 0, 16]
    with pytest.raises(ValueError, match="neither members nor what of= gives"):
        Scores(Series([0, 1], [0.0, 1.0]))(stepper)
    with pytest.raises(ValueError, match="no field 'velocity'"):
        Scores(Series([0, 1], [stepper.member(0)] * 2), of="velocity")(stepper)


def test_the_spectrum_of_known_waves():
    x, y = fd.SpatialCoordinate(mesh := torus(16))
    wavenumbers, variance = spectrum(field(mesh, 7 + 2 * sin(2 * pi * (3 * x + 4 * y)) + cos(4 * pi * y)))
    assert_allclose(wavenumbers[:5], 2 * np.pi * np.arange(1, 6))
    assert_allclose(variance, 2 * (wavenumbers == wavenumbers[4]) + 0.5 * (wavenumbers == wavenumbers[1]), atol=1e-13)
    with pytest.raises(ValueError, match="needs a grid"):
        spectrum(field(graded(4), 1))


@slow
@pytest.mark.parallel([1, 2])
def test_the_spectrum_of_a_vector_between_walls_and_on_an_interval():
    x, y = fd.SpatialCoordinate(mesh := fd.RectangleMesh(40, 20, 2, 1))
    u = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1)).interpolate(
        fd.as_vector([cos(1.5 * pi * x), 2 * cos(pi * y)])
    )
    wavenumbers, variance = spectrum(u)
    assert_allclose([wavenumbers[1:3], variance[1:3]], [[np.pi, 1.5 * np.pi], [2, 0.5]], rtol=0.01)
    line = fd.PeriodicIntervalMesh(12, 3.0)
    wavenumbers, variance = spectrum(field(line, sin(2 * pi * fd.SpatialCoordinate(line)[0])))
    assert (wavenumbers[variance.argmax()], variance.sum()) == pytest.approx((2 * np.pi, 0.5))


def growth(level, increments, members, **options):
    """dy = y dt + y o dW / 2, whose mean at t = 1 is exp(9/8)."""
    equation = sspfire.SDE(np.ones(1), lambda y: y, [lambda y: y / 2])
    return StochasticStepper(equation, SSP22(), 0.5 / 2**level, increments, members, **options)


def final(stepper):
    return stepper.values()[0]


def test_multilevel_errors_are_honest(tmp_path):
    estimates = [multilevel(growth, final, 1.0, 0.03, seed=seed) for seed in range(20)]
    misses = np.array([each.mean - np.exp(9 / 8) for each in estimates])
    assert all(each.error <= 0.03 for each in estimates)
    assert (np.abs(misses) <= [2 * each.error for each in estimates]).sum() >= 18 and 0.01 < np.sqrt(
        (misses**2).mean()
    ) < 0.04
    levels = estimates[0].levels
    assert levels[0].samples > 8 * levels[-1].samples and levels[-1].variance < levels[1].variance / 2
    estimates[0].plot(tmp_path / "levels.png")
    assert imread(tmp_path / "levels.png").std() > 0.05 and "samples" in str(estimates[0])


@pytest.mark.parametrize("seeds", [pytest.param(1, marks=slow), pytest.param(20, marks=pytest.mark.release)])
def test_multilevel_finds_the_mean_amplitude_of_a_wave(seeds):
    meshes = [fd.PeriodicUnitIntervalMesh(8 * 2**level) for level in range(5)]
    shared = [field(mesh, cos(2 * pi * fd.SpatialCoordinate(mesh)[0])) for mesh in meshes]
    profiles = {len(q.dat.data_ro): q.dat.data_ro.copy() for q in shared}

    def wave(level, increments, members):
        equation = sspfire.Transport(shared[level], 4, [0.3], limiter="range")
        return StochasticStepper(equation, sspfire.SSP104(), 1 / 16 / 4**level, increments, members, substeps="auto")

    def amplitude(stepper):
        return 2 * (profiles[len(values := stepper.values())] @ values) / len(values)

    estimates = [multilevel(wave, amplitude, 0.25, 0.01, seed=seed) for seed in range(seeds)]
    assert (
        np.mean([abs(each.mean - np.exp(-2 * np.pi**2 * 0.09 * 0.25)) <= 2 * each.error for each in estimates]) >= 0.9
    )


@slow
@pytest.mark.parallel(2)
def test_the_groups_of_an_ensemble_share_the_samples():
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    estimate = multilevel(lambda *given: growth(*given, ensemble=ensemble), final, 1.0, 0.05)
    assert MPI.COMM_WORLD.allgather(estimate.mean) == [estimate.mean] * 2
    assert abs(estimate.mean - np.exp(9 / 8)) < 2 * estimate.error


def test_multilevel_names_what_is_wrong():
    with pytest.warns(UserWarning) as caught:
        multilevel(lambda level, _, members: growth(level, sspfire.TwoPoint(level), members), final, 1.0, 0.3)
    assert all("does not use the increments" in str(each.message) for each in caught[:2]) and "do not fall" in str(
        caught[1].message
    )
    with pytest.warns(UserWarning, match="After 2 levels the bias is still"):
        multilevel(growth, final, 1.0, 0.05, most_levels=2)
    with pytest.warns(UserWarning, match="the same in all 64 samples"):
        multilevel(growth, lambda stepper: final(stepper) > 1e3, 1.0, 0.1)
    mistakes = {
        "one number for each of the 64 members": (growth, lambda stepper: 1.0),
        "NaN or infinity on level 0": (growth, lambda stepper: np.nan * final(stepper)),
        "asked for 64 members, and gave 3": (lambda level, increments, _: growth(level, increments, 3), final),
        "cannot follow one Brownian path": (lambda level, *rest: growth(level / 2, *rest), final),
    }
    for message, functions in mistakes.items():
        with pytest.raises(ValueError, match=message):
            multilevel(*functions, 1.0, 0.1)
