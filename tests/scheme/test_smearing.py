"""Every kind of equation warns when short steps let upwinding of the noise smear it, and only then."""

import warnings

import firedrake as fd
import pytest

import sspfire

SHIFT = fd.as_vector([0.5, 0])


def shifted_wave(law):
    """An equation whose noise only shifts a wave, and the Function that holds the wave."""
    mesh = fd.PeriodicRectangleMesh(8, 3, 1, 3 / 8, quadrilateral=True)
    wave = 1 + 0.01 * fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0])
    space = fd.FunctionSpace(mesh, "DG", 0)
    if law == "burgers":
        q = fd.Function(space).interpolate(wave)
        return sspfire.ConservationLaw(q, fd.as_vector([q**2 / 200, 0]), [SHIFT * q]), q
    if law == "second tracer":
        q = fd.Function(space * space)
        return sspfire.Transport(q, (0, 0), [SHIFT]), q.sub(1).interpolate(wave)
    q = sspfire.still_water(mesh, 0, wave if law == "water" else 1, tracers=["dye"])
    return sspfire.ShallowWater(q, 0, [SHIFT], g=1e-6), q.sub(0) if law == "water" else q.sub(2).interpolate(wave)


@pytest.mark.parametrize(
    "law", ["burgers", "water", *(pytest.param(each, marks=pytest.mark.slow) for each in ("second tracer", "dye"))]
)
@pytest.mark.parametrize(("dt", "is_smeared"), [(2.0**-14, True), (2.0**-6, False)])
def test_the_warning_comes_with_the_smearing(law, dt, is_smeared):
    equation, wave = shifted_wave(law)
    before = wave.dat.data_ro.var()
    stepper = sspfire.StochasticStepper(equation, sspfire.SSP22(), dt, sspfire.TwoPoint(0), substeps="auto")
    with warnings.catch_warnings(record=True, action="always") as told:
        stepper.run(1 / 32)
        assert (wave.dat.data_ro.var() < 0.5 * before) == is_smeared
        stepper.run(max(stepper.t, 16 * dt))
    assert any("smears" in str(each.message) for each in told) == is_smeared
