"""A flow from outside the package that changes the volumes: water that sloshes in a closed tank."""

from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, curl, pi, sin
from numpy.testing import assert_allclose
from problems import assert_bounded, distorted, field, final_values, l1, ripples, square, stream

import sspfire
from sspfire.engines.law.flows import StageFlow
from sspfire.scheme.discretisation import Volumes


def tilt(t):
    """The depth is 1 + tilt cos(pi x)."""
    return 0.8 * np.sin(2 * np.pi * t)


class Sloshing(StageFlow):
    changes_volume = True

    def __init__(self, rate, *arguments):
        super().__init__(*arguments)
        self.rate = rate
        self.spreading = self.scheme.cells.halo.extend(self.scheme.faces.divergence(self.flux.terms[0].integral))

    def volumes(self, t):
        return self.scheme.cells.volume + tilt(t) * self.spreading

    def start_step(self, t, length):
        self.rate.assign((tilt(t) - tilt(t + length)) / length)
        self.flux.refresh(time_moved=False, look_for_edits=True)
        return Volumes(self.volumes(t), self.volumes(t + length) - self.volumes(t))


class Tank(sspfire.Transport):
    def __init__(self, q, noise=(), **options):
        x, rate = fd.SpatialCoordinate(q.ufl_domain()), fd.Constant(1.0)
        super().__init__(q, rate * as_vector([sin(pi * x[0]) / pi, 0][: len(x)]), noise, **options)
        self._problem = replace(self._problem, flow=partial(Sloshing, rate))


def stirred_tank(quadrilateral, degree, initial=square, **options):
    mesh = distorted(fd.UnitSquareMesh(6, 5, quadrilateral=quadrilateral), 0.02 * (not quadrilateral))
    return Tank(field(mesh, initial(mesh), degree), [curl(stream(mesh, ripples(mesh)))], **options)


def test_each_parcel_keeps_its_value(degree):
    def error(cells):
        mesh = fd.UnitIntervalMesh(cells)
        (x,) = fd.SpatialCoordinate(mesh)
        tank = Tank(field(mesh, fd.cos(pi * x), degree))
        sspfire.StochasticStepper(tank, sspfire.SSP33(), 0.1, substeps="auto").run(0.7)
        return l1(tank.q - field(mesh, fd.cos(pi * x + fd.Constant(tilt(0.7)) * sin(pi * x)), degree))

    assert np.log2(error(32) / error(64)) > 1.8


@pytest.mark.slow
@pytest.mark.parametrize("method", [sspfire.SSP22(), sspfire.SSP104(), sspfire.AdditiveSplitting(2, 1)], ids=repr)
def test_range_and_mass_are_kept_for_three_periods_and_a_constant_to_the_bit(method, degree):
    report = final_values(stirred_tank(not degree, degree), 0.13, 24, method, members=3, substeps="auto")[1]
    assert_bounded(report, mass=1e-13)
    assert report.guaranteed and report.substeps > 1 and report.retries == 0
    flat = stirred_tank(not degree, degree, lambda mesh: 0.7)
    values = final_values(flat, 0.13, 3, method, members=3, substeps="auto")[0]
    assert (values == flat.q.dat.data_ro[:, None]).all()


@pytest.mark.slow
def test_both_engines_agree_and_close_the_budget_with_a_source_and_diffusion(degree):
    tanks = (stirred_tank(not degree, degree, compiled=way, source=1, diffusion=0.01) for way in (True, False))
    ours, oracle = (final_values(tank, 0.04, 3, sspfire.SSP104(), members=2, substeps="auto") for tank in tanks)
    assert_allclose(ours[0], oracle[0], atol=1e-12)
    for _, report in (ours, oracle):
        assert report.mass_error < 1e-14 and report.source_mass == pytest.approx(0.12, rel=1e-13)
