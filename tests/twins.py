"""Twin experiments, in which one run is the truth and gives the observations. The benchmark uses them too."""

from statistics import NormalDist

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


class Plume:
    """A leak of unknown rate in a channel, which twelve gauges see every fourth step."""

    POINTS = np.array([(x, y) for x in (0.65, 1.05, 1.45) for y in (0.27, 0.44, 0.56, 0.73)])

    def __init__(self, current=0.25, diffusivity=0.004, points=POINTS, sigma=0.05):
        self.mesh = mesh = fd.RectangleMesh(48, 24, 2, 1, quadrilateral=True)
        x, y = fd.SpatialCoordinate(mesh)
        waves = np.array([(j / 2, k) for j in range(1, 9) for k in range(1, 5)])
        squares = (waves**2).sum(axis=1)
        sizes = (1 + squares / 4) ** -1.5
        sizes *= np.sqrt(diffusivity / (sizes**2 * np.pi**2 * squares / 16).sum())  # a quarter of the mean square speed
        streams = fd.FunctionSpace(mesh, "CG", 1)
        modes = (
            Constant(a) * sin(Constant(j * np.pi) * x) * sin(Constant(k * np.pi) * y)
            for a, (j, k) in zip(sizes, waves, strict=True)
        )
        self.modes = [curl(fd.Function(streams).interpolate(each)) for each in modes]
        self.current, self.points, self.sigma, self.rate = current, points, sigma, Constant(1.0)

    def stepper(self, members, seed, log_rates=None):
        q = fd.Function(fd.FunctionSpace(self.mesh, "DQ", 0))
        leak = sspfire.Release((0.3, 0.5), rate=0.05 * self.rate, radius=0.042)
        equation = sspfire.Transport(
            q, Constant([self.current, 0]), self.modes, limiter="koren", inflow=0, releases=[leak]
        )
        parameters = {self.rate: np.exp(log_rates or np.random.default_rng(seed).normal(0, 0.7, members))}
        method, increments = sspfire.SSP104(), sspfire.Normal(seed)
        return sspfire.StochasticStepper(
            equation, method, 1 / 16, increments, members, parameters=parameters, substeps="auto"
        )

    def truths(self, count):
        """Their rates are the prior's quantiles, so that a few stand for it."""
        return [self._truth(k, NormalDist(0, 0.7).inv_cdf((k + 0.5) / count)) for k in range(count)]

    def _truth(self, seed, log_rate):
        """Its states, their observations, and its rate."""
        truth, random = self.stepper(1, 1000 + seed, [log_rate]), np.random.default_rng([seed, 1])
        states, observations = [], []
        for report in range(1, 33):
            truth.run(report / 4)
            states.append(truth.values()[:, 0])
            values = random.normal(truth.at(self.points)[:, 0], self.sigma)
            observations.append(sspfire.Observation(truth.t, self.points, values, self.sigma))
        return states, observations, truth.parameters[self.rate].item()

    def scores(self, make_filter, truths, members=32):
        """Over all cells, the later half of the reports, and the truths. Without a filter, those of no data."""
        rows, lowest = [], 0
        for seed, (states, observations, rate) in enumerate(truths):
            stepper = self.stepper(members, seed)
            tracker = make_filter and make_filter(stepper)
            for state, observation in zip(states, observations, strict=True):
                tracker.assimilate(observation) if tracker else stepper.run(observation.t)
                if observation.t > 4:
                    rows.append(_sums(stepper.values(), state, np.log(stepper.parameters[self.rate] / rate)))
            lowest = min(lowest, stepper.report().minimum)
        error, spread, crps, missed, polluted, rate_error, rate_spread = np.mean(rows, axis=0)
        found = {
            "error": error**0.5,
            "spread over error": (spread / error) ** 0.5,
            "CRPS": crps,
            "missed": missed / polluted,
        }
        return found | {"least value": lowest, "error of ln r": rate_error**0.5, "spread of ln r": rate_spread**0.5}


def _sums(values, state, log_rates):
    count = values.shape[1]
    errors = np.sort(values, axis=1) - state[:, None]
    crps = np.abs(errors).mean() - (errors @ (2 * np.arange(count) + 1 - count)).mean() / count**2
    missed = (state > 0.2) & (values.max(axis=1) <= 0.2)
    spreads = values.var(axis=1, ddof=1).mean(), log_rates.var(ddof=1)
    return (
        np.mean(errors.mean(axis=1) ** 2),
        spreads[0],
        crps,
        missed.sum(),
        (state > 0.2).sum(),
        log_rates.mean() ** 2,
        spreads[1],
    )
