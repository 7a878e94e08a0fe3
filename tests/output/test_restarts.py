"""A restart keeps the state's date and its budget, and does not depend on automatic names."""

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import field

import sspfire
from sspfire import SSP22, Checkpoint, Exposure, StochasticStepper, Transport


def filling(start):
    return StochasticStepper(
        Transport(field(fd.UnitIntervalMesh(2), 0), 0, source=1 / 3600), SSP22(), 3600, start=start
    )


def test_a_state_keeps_its_date_under_a_later_start(tmp_path):
    filling("2026-03-01").run("2026-03-01 06:00", [Exposure(4.5), Checkpoint(path := tmp_path / "run.h5")])
    later = filling("2026-03-01 04:00")
    with pytest.warns(UserWarning, match="keeps its date, which is t = 7200 here"):
        later.restore(path, changed=["equation"])
    assert later.date == np.datetime64("2026-03-01T06:00")
    later.run("2026-03-01 08:00", [reached := Exposure(4.5)])
    assert_allclose(later.values(), 8)
    assert_allclose(reached.arrival().dat.data_ro, 1800)

    next_year = filling("2027-03-01")  # as after a spin-up
    with pytest.warns(UserWarning, match=r"keeps its t and is taken for .*2027-03-01 06:00.*start="):
        next_year.restore(path, changed=["equation"])
    assert next_year.t == 6 * 3600


@pytest.mark.parametrize("kind", ["tracers", pytest.param("water", marks=pytest.mark.slow)])
def test_a_checkpoint_does_not_depend_on_automatic_names(kind, tmp_path):
    mesh = fd.UnitSquareMesh(3, 3)
    space = fd.FunctionSpace(mesh, "DG", 0)

    def stepper(names=()):
        water = [space, fd.VectorFunctionSpace(mesh, "DG", 0)] * (kind == "water")
        q = fd.Function(fd.MixedFunctionSpace([*water, space, space])).assign(1)
        for part, name in zip(q.subfunctions[::-1], names, strict=False):
            part.rename(name)
        terms = {"diffusion": [0.001, 0.002]}
        equation = sspfire.ShallowWater(q, 0, **terms) if water else Transport(q, fd.as_vector([0, 0]), **terms)
        return StochasticStepper(equation, SSP22(), 0.01, substeps="auto")

    stepper().run(0.02, [Checkpoint(path := tmp_path / "run.h5")])
    (again := stepper()).restore(path)
    assert again.step == 2
    with pytest.raises(ValueError, match="list of variables"):
        stepper(["salt"]).restore(path)


def test_the_parts_of_a_budget_go_on_through_a_restart(tmp_path):
    def stepper():
        equation = Transport(field(fd.UnitIntervalMesh(4), 0), 1, inflow=2, releases=[sspfire.Release(0.3, rate=5)])
        return StochasticStepper(equation, SSP22(), 0.1)

    stepper().run(1, [Checkpoint(path := tmp_path / "run.h5")])
    (later := stepper()).restore(path)
    later.run(2)
    assert "+10 released, 0 from other sources and sinks, +4 in through the boundary" in later.report().text
