"""One stage of shallow water, compiled and in NumPy, against the frozen stage that shares no physics with either."""

import firedrake as fd
import numpy as np
import pytest
import shallow_water_stage as oracle
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from waters import crooked_square, part, random_data, random_noise, random_terrain

import sspfire
from sspfire.engines.step import Batch, Register
from sspfire.stepping.stepper import run_of

MESHES = {}
DT = 2e-3


def frozen_forcing(fields, member, cells):
    """Return one member's data at the start of the step, under the oracle's names."""
    now = {name: values[0, :, member if values.shape[2] > 1 else 0] for name, values in fields.items()}
    now["bed"] = np.broadcast_to(now["bed"], cells)
    if "crests" in now:
        now["crests_of_cell"] = np.concatenate([now["crests"], now["highest_crest"]])
    renamed = {"swept": "noise_area", "stirred": "eddy_volume", "least_stirred": "eddy_depth"}
    renamed |= {"edge": "boundary_kind", "outside_along": "outside_tangential"}
    arrays = [now.get(renamed.get(name, name)) for name in oracle.Forcing._fields[:-1]]
    return oracle.Forcing(*arrays, (now["inflow 3"], now["inflow 4"]))


def check_stage(seed, compiled):
    rng = np.random.default_rng(seed)
    quadrilateral, members = bool(rng.integers(2)), int(rng.choice([1, 4]))
    mesh = MESHES.get(quadrilateral) or MESHES.setdefault(quadrilateral, crooked_square(12, quadrilateral))
    bed, q = random_terrain(mesh, rng, tracers=("dye", "salt"))
    q.sub(1).dat.data[:] = part(q)[:, None] * rng.normal(0, rng.choice([0.3, 3]), (len(part(q)), 2))
    k, x = fd.Constant(1.0), fd.SpatialCoordinate(mesh)[0]
    dike = 0.2 * fd.exp(-(((x - 0.503) / 0.01) ** 2)) if rng.random() < 0.5 else 0
    options = {name: value for name, value in random_data(mesh, rng, k).items() if name != "diffusion"}
    water = sspfire.ShallowWater(q, bed + dike + k / 100, random_noise(mesh, rng), compiled=compiled, **options)
    parameters = {k: rng.uniform(0.5, 2, members)}
    run = run_of(
        sspfire.StochasticStepper(
            water, sspfire.EulerMaruyama(), DT, sspfire.Normal(0), members, on_violation="record", parameters=parameters
        )
    )
    run.get_ready(DT)

    engine, state = run.engine, run.members.state
    dS = np.sqrt(DT) * rng.normal(size=(members, engine.modes))
    batch = Batch(state, run.members.records.ranges, run.parameters, 0.0, dS, DT, (0.0, DT), span=DT, checks_cfl=True)
    step = engine.begin(engine.enter(batch))
    registers = [Register(state), Register(engine.store.allocate(members))]
    step.run(registers, 0.0, DT)

    scheme, system = engine.scheme, engine.scheme.system
    frozen = oracle.WaterScheme(scheme.faces, scheme.stencil, scheme.storage, system.g, system.film)
    for member in range(members):
        before, after = (scheme.storage.owned(each.state, member)[0] for each in registers)
        forcing = frozen_forcing(step.fields, member, scheme.cells.count)
        values, cfl, budget = oracle.euler(frozen, before, forcing, DT, 1.0, 0.0)
        expected = oracle.averaged(frozen, values, [])
        assert np.abs(after - before).max() > 1e-3
        assert_allclose(after[:3], expected[:3], rtol=0, atol=1e-12)
        if cfl.max() <= 1:  # or else a depth may be negative, and its tracers mean nothing
            assert_allclose(after[0] * after[3:], expected[0] * expected[3:], rtol=0, atol=1e-12)
        assert step.cfl[1, member] == pytest.approx(cfl.max() / min(step.context.margins.diffusion, 0.9), rel=1e-12)
        assert_allclose(np.broadcast_to(registers[1].budget, (*budget.shape, members))[..., member], budget, atol=1e-14)


@pytest.mark.filterwarnings("ignore:.*Eddies")
@pytest.mark.parametrize(
    "examples", [3, pytest.param(30, marks=pytest.mark.slow), pytest.param(300, marks=pytest.mark.release)]
)
def test_a_stage_agrees_with_the_frozen_one(compiled, examples):
    settings(max_examples=examples)(given(st.integers(0, 10**6))(lambda seed: check_stage(seed, compiled)))()
