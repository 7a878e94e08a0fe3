"""Scalars in one state each keep their own range and budget, and have the bits that they would have alone."""

import firedrake as fd
import pytest
from firedrake import as_vector, curl
from numpy.testing import assert_array_equal
from problems import field, final_values, ripples, square, stream, swirl

import sspfire
from sspfire.equations.conservation import SystemEquation
from sspfire.systems.scalar import Scalars

slow = pytest.mark.slow


def together_and_alone(mesh, degree, wind, **options):
    x, y = fd.SpatialCoordinate(mesh)
    scalars = [field(mesh, each, degree) for each in (square(mesh), 1e6 * (2 + fd.sin(9 * x * y)))]
    q = fd.Function(scalars[0].function_space() * scalars[1].function_space())
    for part, scalar in zip(q.subfunctions, scalars, strict=True):
        part.assign(scalar)
    flow = curl(stream(mesh, swirl(mesh))) + wind, [curl(stream(mesh, ripples(mesh)))]
    options |= {"inflow": 0.5, "diffusion": 1e-3}
    return SystemEquation(q, Scalars("dye", "salt"), *flow, **options), [
        sspfire.Transport(s, *flow, **options) for s in scalars
    ]


@pytest.mark.parametrize(
    ("quadrilateral", "degree", "members", "substeps", "options"),
    [
        (True, 0, 1, "auto", {"limiter": "koren"}),
        pytest.param(True, 0, 4, None, {"source": -1}, marks=slow),
        pytest.param(False, 0, 4, "local", {"limiter": "vertex"}, marks=slow),
        pytest.param(False, 1, 1, "local", {}, marks=slow),
        pytest.param(True, 1, 2, "auto", {"compiled": False}, marks=slow),
    ],
)
def test_each_has_the_bits_of_a_run_of_its_own(quadrilateral, degree, members, substeps, options):
    mesh = fd.UnitSquareMesh(7, 6, quadrilateral=quadrilateral)
    system, scalars = together_and_alone(mesh, degree, as_vector([0.3, 0]), **options)
    stepping = {"dt": 0.15 if substeps else 0.002, "steps": 3, "members": members, "substeps": substeps}
    values, report = final_values(system, **stepping)
    alone = [final_values(each, **stepping) for each in scalars]
    assert_array_equal(values, [*alone[0][0], *alone[1][0]])
    assert report.guaranteed and report.mass_error < 1e-14 and (report.substeps > 1) == bool(substeps)
    for name, (_, own) in zip(("dye", "salt"), alone, strict=True):
        assert f"{name:7} in [{own.minimum:.15g}, {own.maximum:.15g}]" in report.text
        assert own.text.split("mass    ")[1].splitlines()[0] in report.text
        assert f"{name}: {own.text.split('bounds  ')[1].splitlines()[0]}" in report.text


@slow
def test_one_variable_that_can_cross_its_bounds_ends_the_guarantee():
    mesh = fd.UnitSquareMesh(7, 6, quadrilateral=True)
    system, _ = together_and_alone(mesh, 0, as_vector([0.3, 0]), limiter="koren")
    assert final_values(system, 0.002, 2, bounds=[(0, 1), (0, None)])[1].guaranteed
    report = final_values(system, 0.002, 2, bounds=[(0, 1), (1, None)])[1]
    assert not report.guaranteed and "a value on the boundary can cross the lower end of bounds, 1" in report.text
