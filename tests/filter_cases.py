"""A filter of each kind, and readings and a model to try them on."""

import firedrake as fd
import numpy as np
from problems import field, torus
from twins import grid

import sspfire
from sspfire import KalmanFilter, LocalFilter, Observation, StochasticStepper, TemperedFilter

FILTERS = {"tempered": TemperedFilter, "local": lambda stepper: LocalFilter(stepper, 0.15, keep_mass=True)}
FILTERS["Kalman"] = lambda stepper: KalmanFilter(stepper, 0.15, keep_mass=True)
POINTS = np.vstack([grid(3), [(0.5, 0.5), (0, 0.25)]])


def readings(times=(0.15, 0.4, 0.47), sigma=0.03):
    return [Observation(t, POINTS, (1 + np.sin(7 * t + 5 * POINTS.sum(axis=1))) / 2, sigma) for t in times]


def decay(members=24, comm=fd.COMM_WORLD, ensemble=None):
    mesh, rate = torus(4, comm=comm), fd.Constant(0.0)
    q = field(mesh, 1.0)
    equation = sspfire.Transport(q, fd.Constant([0, 0]), [fd.Constant([0.1, 0])], source=-rate * q)
    parameters = {rate: np.linspace(0, 2, members)}
    stepper = StochasticStepper(
        equation, sspfire.SSP104(), 0.1, sspfire.TwoPoint(0), members, ensemble, parameters=parameters
    )
    return stepper, rate
