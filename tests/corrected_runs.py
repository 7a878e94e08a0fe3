"""Runs whose results were corrected after format 2, for the checkpoints that hold them."""

import firedrake as fd
from problems import field

import sspfire


def estuary(is_swapped=False):
    """With a narrow outfall and a narrow river, a depth under "remove", two parameters, and the safe step in DG1."""
    mesh, gain, loss = fd.UnitSquareMesh(3, 3), fd.Constant(1.0), fd.Constant(1.0)
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, x * y, 1)
    source = gain * fd.exp(-((x - 0.4) ** 2 + (y - 0.45) ** 2) / 0.02**2) - loss * q
    options = {"inflow": {1: fd.conditional(abs(y - 0.5) < 0.1, 1, 0)}, "walls": [3, 4], "divergence": "remove"}
    equation = sspfire.Transport(q, (1 + x / 9, 0), source=source, weight=1 + y, **options)
    parameters = [(gain, [1, 2, 3]), (loss, [4, 5, 6])]
    parameters = dict(parameters[::-1] if is_swapped else parameters)
    return sspfire.StochasticStepper(equation, sspfire.SSP22(), "safe", members=3, parameters=parameters), gain


READINGS = sspfire.Observation(0.05, [(0.3, 0.4), (0.8, 0.7)], [0.1, 0.4], 0.3)
