"""Twin experiments, in which one run is the truth and gives the observations. The benchmark uses them too."""

import firedrake as fd
import numpy as np
from firedrake import Constant, conditional, cos, curl, pi, sin

import sspfire

WAVES = [(1, 0), (0, 1), (1, 1), (1, -1), (2, 0), (0, 2), (2, 1), (1, -2)]


def grid(count):
    return (np.indices((count, count)).reshape(2, -1).T + 0.4) / count


class Tracer:
    """A front on the torus, which gauges see every eighth step."""

    def __init__(self, cells=32, degree=0, euler=False, comm=fd.COMM_WORLD, **options):
        self.mesh = mesh = fd.PeriodicUnitSquareMesh(cells, cells, quadrilateral=True, comm=comm)
        x, y = fd.SpatialCoordinate(mesh)
        pattern = sin(2 * pi * x + 1) * sin(2 * pi * y) + sin(2 * pi * y + 2) / 2
        space, streams = fd.FunctionSpace(mesh, "DQ", degree), fd.FunctionSpace(mesh, "CG", 1)
        self.first = fd.Function(space).interpolate(conditional(pattern > 0, 1.0, 0.0))
        phases = [(Constant(0.004 / np.hypot(*k)), 2 * pi * (Constant(k[0]) * x + Constant(k[1]) * y)) for k in WAVES]
        self.modes = [fd.Function(streams).interpolate(a * wave(phase)) for a, phase in phases for wave in (sin, cos)]
        self.drift = fd.Function(streams).interpolate(0.05 * sin(2 * pi * x) * sin(2 * pi * y))
        self.dt, self.euler, self.options = 0.5 / cells, euler, options

    def stepper(self, members, seed, **options):
        q = self.first.copy(deepcopy=True)
        if self.euler:
            self.equation = sspfire.SALTEuler(q, self.modes, **self.options)
        else:
            self.equation = sspfire.Transport(q, curl(self.drift), map(curl, self.modes), **self.options)
        increments = sspfire.ThreePoint(seed)
        return sspfire.StochasticStepper(self.equation, sspfire.SSP104(), self.dt, increments, members, **options)

    def truth(self, seed, windows=20, gauges=8, sigma=0.05):
        """The true states, and their observations."""
        truth, random, points, states, observations = (
            self.stepper(1, 1000 + seed),
            np.random.default_rng(seed),
            grid(gauges),
            [],
            [],
        )
        for _ in range(windows):
            truth.run(truth.t + 8 * truth.dt)
            states.append(truth.member(0))
            seen = truth.at(points)[:, 0]
            if self.euler:
                seen = fd.PointEvaluator(self.mesh, points).evaluate(self.equation.velocity())
            values = seen + sigma * random.standard_normal(seen.shape)
            observations.append(
                sspfire.Observation(truth.t, points, values, sigma, of="velocity" if self.euler else None)
            )
        return states, observations


def follow(stepper, assimilate, states, observations):
    """The error of the mean and the spread, averaged over the second half of the windows."""
    scores = []
    for state, observation in zip(states, observations, strict=True):
        assimilate(observation)
        values = stepper.values()
        scores.append([np.mean((values.mean(axis=1) - state.dat.data_ro) ** 2), values.var(axis=1).mean()])
    return np.sqrt(scores)[len(scores) // 2 :].mean(axis=0)
