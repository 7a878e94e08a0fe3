"""Whatever the data, the noise and the step, a HyperbolicSystem stays admissible and keeps its totals."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, dot, outer
from gas import conserved, ideal_gas, ideal_mhd, state
from gases import auto, bubble, centres, pressure, stirring, table, totals
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import distorted, torus

import sspfire
from sspfire import HyperbolicSystem

slow = pytest.mark.slow


def assert_admissible(stepper, first_totals=None, kept=slice(None)):
    report = stepper.report()
    assert report.guaranteed and not report.violations and min(report.positive.values()) > 0, report.text
    for member in range(stepper.members) if first_totals is not None else ():
        found = totals(stepper.member(member))
        assert_allclose(found[kept], first_totals[kept], rtol=0, atol=1e-12 * np.abs(first_totals).max())
    return report


@slow
@pytest.mark.parametrize(("quadrilateral", "degree", "limiter"), [(True, 0, "mp5"), (False, 0, ...), (False, 1, ...)])
def test_a_point_blast_into_almost_no_pressure(quadrilateral, degree, limiter):
    mesh = fd.UnitSquareMesh(24, 24, quadrilateral=quadrilateral)
    x, y = fd.SpatialCoordinate(mesh)
    is_hot = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(abs(x - 0.52) + abs(y - 0.52) < 0.03, 1, 0)
    )
    q = state(mesh, conserved(1, [0, 0], 4e-13 + 100 * is_hot), degree)
    first = totals(q)
    stepper = auto(ideal_gas(q, stirring(mesh), walls="on_boundary", limiter=limiter), 0.1, members=4)
    stepper.run(0.8)  # The shock has then come back from the walls.
    report = assert_admissible(stepper, first, [0, 3])
    assert 0 < report.limited < 0.2 and report.positive["pressure"] <= 4.1e-13 < 1e-2 < pressure(q).min()
    assert report.mass_drift < 1e-13


@slow
@pytest.mark.parametrize(("degree", "limiter"), [(0, "mp5"), (1, ...)])
def test_a_blast_in_a_strong_magnetic_field(degree, limiter):
    mesh = torus(32, quadrilateral=not degree)
    x, y = fd.SpatialCoordinate(mesh)
    rho, m, energy = conserved(1, [0, 0], conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.01, 1000, 0.1))
    q = state(mesh, [rho, m, energy + 28.2**2 / 2, as_vector([28.2, 0])], degree)
    first = totals(q)
    stepper = auto(ideal_mhd(q, stirring(mesh, 0.5), limiter=limiter), 0.0025, members=2)
    stepper.run(0.01)
    assert assert_admissible(stepper, first).limited > 0
    assert table(q)[0].max() > 2 and table(q)[0].min() < 0.5


@slow
@pytest.mark.parametrize(("quadrilateral", "degree", "limiter"), [(True, 0, "mp5"), (False, 1, ...)])
def test_a_jet_at_mach_800(quadrilateral, degree, limiter):
    mesh = fd.RectangleMesh(40, 20, 1, 0.5, quadrilateral=quadrilateral)
    in_nozzle = conditional(abs(fd.SpatialCoordinate(mesh)[1] - 0.25) < 0.051, 1, 0)
    jet = conserved(0.14 + 1.26 * in_nozzle, [800 * in_nozzle, 0], 1)
    q = state(mesh, conserved(0.14, [0, 0], 1), degree)
    gas = ideal_gas(q, sspfire.Eddies(0.5, 0.1), inflow={1: jet}, limiter=limiter)
    stepper = auto(gas, 2.5e-4, members=2)
    stepper.run(1e-3)
    assert assert_admissible(stepper).mass_error < 1e-13
    # The jet's head moves at 800 / (1 + sqrt(0.14 / 1.4)) = 608.
    behind, ahead = stepper.at([(0.45, 0.251), (0.9, 0.251)])
    assert (behind[1] / behind[0] > 600).all() and (np.abs(ahead[1]) < 1e-3).all()


def isothermal(q, noise, **options):
    rho, m = fd.split(q)
    positive = {"rho": rho, "speed limit": 100 * rho - fd.sqrt(dot(m, m))}
    return HyperbolicSystem(q, [m, outer(m, m) / rho + rho * fd.Identity(len(m))], noise, positive=positive, **options)


def traffic(q, noise, **options):
    """Two kinds of car on one road, which is never overfull, and is faster in some places."""
    x = fd.SpatialCoordinate(q.subfunctions[0].function_space().mesh())
    way = as_vector([1 + fd.sin(2 * fd.pi * each) / 2 for each in x])
    slow_cars, fast_cars = fd.split(q)
    room = 1 - slow_cars - fast_cars
    positive = {"slow": slow_cars, "fast": fast_cars, "room": room}
    return HyperbolicSystem(
        q, [slow_cars * room * way, 2 * fast_cars * room * way], noise, positive=positive, **options
    )


def rough(kind, mesh, degree, random):
    """Return a system's maker and its data, whose values jump by many decades from each node to the next."""
    zero = as_vector([fd.Constant(0)] * mesh.geometric_dimension)
    q = state(mesh, {"gas": [1, zero, 1], "isothermal": [1, zero], "traffic": [1, 1]}[kind], degree)
    first, second, *energy = q.dat.data
    first[:] = 10 ** random.uniform(-4, 0, len(first))
    if kind == "traffic":
        first *= 0.999
        second[:] = (1 - first) * (1 - 10 ** random.uniform(-6, -0.01, len(first)))
        return traffic, q
    velocity = random.normal(0, 3, (len(first), mesh.geometric_dimension))
    second[:] = (first[:, None] * velocity).reshape(second.shape)
    for each in energy:
        each[:] = first * (10 ** random.uniform(-8, 1, len(first)) + (velocity**2).sum(axis=1) / 2)
    return (ideal_gas if energy else isothermal), q


MESHES = {
    "ring": lambda: fd.PeriodicUnitIntervalMesh(12),
    "crooked triangles": lambda: distorted(fd.UnitSquareMesh(4, 5), 0.05),
    "torus": lambda: torus(5),
    "crooked box": lambda: distorted(fd.UnitSquareMesh(5, 4, quadrilateral=True), 0.05),
}
# Each of these compiles a kernel: the system, the mesh, the degree and the limiter.
KINDS = [
    ("gas", "ring", 0, "mp5"),
    ("gas", "crooked triangles", 1, ...),
    ("gas", "crooked box", 1, None),
    ("isothermal", "crooked box", 1, ...),
    ("isothermal", "torus", 0, "koren"),
    ("traffic", "ring", 1, ...),
    ("traffic", "torus", 0, "vertex"),
]
METHODS = [sspfire.SSP22(), sspfire.SSP33(), sspfire.SSP104(), sspfire.SequentialSplitting(1, 2)]


def drawn_system(kind, seed, compiled=True):
    name, shape, degree, limiter = kind
    mesh, random = MESHES[shape](), np.random.default_rng(seed)
    make, q = rough(name, mesh, degree, random)
    x = fd.SpatialCoordinate(mesh)
    if len(x) > 1:
        noise = stirring(mesh, fd.Constant(0.3))
    else:  # A noise with a divergence could overfill the road, but only thins or thickens a gas.
        noise = [as_vector([0.3 + (name != "traffic") * 0.2 * fd.sin(2 * fd.pi * x[0])])]
    walls = "on_boundary" if "crooked" in shape else None
    return make(q, noise, limiter=limiter, walls=walls, compiled=compiled)


@pytest.mark.parametrize("kind", [KINDS[0], *(pytest.param(each, marks=slow) for each in KINDS[1:])], ids=str)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), method=st.sampled_from(METHODS), dt=st.sampled_from([1e-4, 3e-3, 0.1]))
def test_any_rough_data_stay_admissible(kind, seed, method, dt):
    system = drawn_system(kind, seed)
    first = totals(system.q)
    stepper = auto(system, dt, 4, method, sspfire.Normal(seed))
    stepper.run(2 * dt)
    has_walls = "crooked" in kind[1]
    assert_admissible(stepper, first, [0, 3][: len(first) - 2] if has_walls else slice(None))
    for member in map(stepper.member, range(4)):
        values = table(member)
        assert values[0].min() > 0
        assert kind[0] != "gas" or pressure(member).min() > 0
        assert kind[0] != "traffic" or (values[1].min() > 0 and values.sum(axis=0).max() < 1)


@pytest.mark.parametrize("kind", [KINDS[0], *(pytest.param(each, marks=slow) for each in KINDS[1:])], ids=str)
def test_the_compiled_stage_agrees_with_the_one_in_numpy(kind):
    runs = [auto(drawn_system(kind, 1, compiled), 1e-3, 4, sspfire.SSP22()) for compiled in (True, False)]
    for stepper in runs:
        stepper.advance()
    assert_allclose(runs[0].values(), runs[1].values(), rtol=1e-9, atol=1e-11)
    ours, twin = (each.report() for each in runs)
    assert "compiled, " in ours.text and "NumPy" in twin.text
    assert ours.substeps == twin.substeps and ours.limited == pytest.approx(twin.limited, rel=0.02)
    assert ours.limited > 0 or kind[0] != "gas"


@slow
def test_both_agree_with_every_term_at_once(quadrilateral, degree):
    def run(compiled):
        mesh, time, gamma = (
            distorted(fd.UnitSquareMesh(6, 5, quadrilateral=quadrilateral), 0.03),
            fd.Constant(0),
            fd.Constant(1),
        )
        x, y = fd.SpatialCoordinate(mesh)
        q = bubble(mesh, degree)
        rho, m, E = fd.split(q)
        wind = (1 + time) * as_vector([0, x * y * (1 - y)]) / 5
        noise = [as_vector([x * (1 - x), y * (1 - y)]) / 10, [rho * wind, outer(m, wind), E * wind]]
        gas = ideal_gas(
            q, [*noise, sspfire.Eddies(1e-4, 0.4)], gamma, source=[0, rho * wind, dot(m, wind)], time=time,
            source_noise=[[x * rho / 10, x * m / 10, x * E / 10]], diffusion=[1e-3, 2e-3, 1e-3], walls=[3, 4],
            inflow={1: conserved(1 + y, [1 + time, 0], 1)}, compiled=compiled,
        )  # fmt: skip
        stepper = auto(gas, 0.03, 3, sspfire.SSP33(), parameters={gamma: [1.2, 1.4, 1.6]})
        stepper.run(0.06)
        return stepper.values(), assert_admissible(stepper)

    (ours, report), (twin, other) = run(True), run(False)
    assert_allclose(ours, twin, atol=1e-11)
    assert report.mass_error < 1e-14 and other.mass_error < 1e-14 and report.substeps == other.substeps > 1


def plain_stage(q, courant, shift):
    """One stage of a gas on a ring, cell by cell, with Koren's limiter and the speeds u +- sqrt(4/3) c."""

    def constraints(U):
        return np.array([U[0], 0.4 * (U[2] - U[1] ** 2 / (2 * U[0]))])

    def moved(U):
        u, p = U[1] / U[0], constraints(U)[1]
        return courant * np.array([U[1], U[1] * u + p, (U[2] + p) * u]) + shift * U

    def trace(behind, own, ahead):
        near, far = ahead - own, own - behind
        third = np.sign(near) * np.min([abs(near), abs(far), abs(near / 3 + far / 6)], axis=0)
        return own + np.where(near * far > 0, third, 0)

    def speeds(U):
        sound = np.sqrt(4 / 3 * 1.4 * constraints(U)[1] / U[0])
        return shift + courant * (U[1] / U[0] + np.array([-sound, sound]))

    def face_flux(far_left, left, right, far_right):
        low, high = min(*speeds(left), *speeds(right), 0), max(*speeds(left), *speeds(right), 0)
        alpha = max(-low, high)
        bar = (left + right) / 2 - (moved(right) - moved(left)) / (2 * alpha)

        def is_calm(U):
            return min(constraints(U)) > 0 and np.abs(speeds(U) - (low + high) / 2).max() <= 0.55 * (high - low)

        pair = trace(far_left, left, right), trace(far_right, right, left)
        agree = (
            np.min([*map(constraints, pair)]) > 0 and np.ptp([*map(speeds, pair)], axis=0).max() <= (high - low) / 20
        )
        inner, outer = (
            U if agree or is_calm(U) or (constraints(U) > constraints(bar) / 2).all() else mean
            for U, mean in zip(pair, (left, right), strict=True)
        )
        hll = (high * moved(inner) - low * moved(outer) + low * high * (outer - inner)) / (high - low)
        rusanov, theta = (moved(left) + moved(right) - alpha * (right - left)) / 2, 1
        for k, value in enumerate(constraints(bar)):
            worst = min(constraints(bar + sign * theta * (hll - rusanov) / alpha)[k] for sign in (-1, 1))
            theta *= 0.9 * value / (value - worst) if worst < 0.1 * value else 1
        if theta < 1 and not all(is_calm(bar + sign * theta * (hll - rusanov) / alpha) for sign in (-1, 1)):
            return rusanov
        return rusanov + theta * (hll - rusanov)

    fluxes = np.array([face_flux(*q.take(range(i - 2, i + 2), axis=1, mode="wrap").T) for i in range(q.shape[1])]).T
    return q - (np.roll(fluxes, -1, axis=1) - fluxes)


def test_a_stage_agrees_with_the_textbook_formulas():
    mesh, dt, dS = fd.PeriodicUnitIntervalMesh(40), 1e-4, -0.02
    _, q = rough("gas", mesh, 0, np.random.default_rng(2))
    q.dat.data[2][:] += 1e-3 * q.dat.data[0]  # The formulas above have no floor for rounding.
    order = np.argsort(centres(mesh)[0])
    expected = plain_stage(table(q)[:, order], dt * 40, 0.1 * dS * 40)
    gas = ideal_gas(q, [as_vector([0.1])], limiter="koren")
    stepper = sspfire.StochasticStepper(
        gas, sspfire.EulerMaruyama(), dt, sspfire.Recorded([[[dS]]]), on_violation="raise"
    )
    stepper.advance()
    assert_allclose(table(q)[:, order], expected, rtol=1e-10, atol=1e-13)
    assert stepper.report().limited > 0.1


@slow
def test_without_substeps_the_guard_repairs_a_long_step_and_claims_nothing():
    mesh = torus(8)
    stepper = auto(ideal_gas(bubble(mesh, outside=1e-6), stirring(mesh)), 1.0, 2, substeps=None)
    stepper.run(2)
    report = stepper.report()
    assert not report.guaranteed and report.retries == 4 and min(report.positive.values()) > 0
    with pytest.raises(sspfire.BoundsError, match="CFL number|NaN"):
        auto(ideal_gas(bubble(mesh), stirring(mesh)), 1.0, 2, substeps=None, on_violation="raise").advance()
    safe = auto(ideal_gas(bubble(mesh), stirring(mesh)), "safe", 2, increments=sspfire.TwoPoint(0), substeps=None)
    assert 0.02 < safe.dt < 0.2
