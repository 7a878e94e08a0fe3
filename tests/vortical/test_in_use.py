"""The flows with active tracers with ranks, restarts, parameters, outputs and filters, and with bad input."""

import firedrake as fd
import numpy as np
import pytest
import xarray as xr
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import ISLANDS, distorted, ripples, swirl, torus
from scenarios import by_position
from vortical_flows import MODELS, STRETCHING, auto, mixed, rough

import sspfire
from sspfire import Boussinesq, Eddies, LayeredQG, Observation, SurfaceQG, ThermalQG

slow = pytest.mark.slow


def in_order(stepper):
    return np.array([[*map(by_position, stepper.member(k).subfunctions)] for k in range(stepper.members)])


def after(stepper, steps, *outputs):
    stepper.run(steps * stepper.dt, outputs)
    return stepper


def stirred(model, comm=MPI.COMM_WORLD, has_walls=False, members=4, ensemble=None, **options):
    mesh = fd.PeriodicUnitSquareMesh(12, 12, "x" if has_walls else "both", quadrilateral=True, comm=comm)
    noise = [[ripples(mesh), 0] if model == "LayeredQG" else ripples(mesh), Eddies(1e-3, 0.16)]
    return auto(rough(model, mesh, noise=noise, **options), 0.1, members, ensemble=ensemble)


@slow
@pytest.mark.parametrize("model", MODELS)
def test_a_restart_has_the_same_bits(model, folder):
    after(stirred(model), 2, sspfire.Checkpoint(folder / "flow.h5"))
    (second := stirred(model)).restore(folder / "flow.h5")
    assert_array_equal(in_order(after(second, 4)), in_order(after(stirred(model), 4)))
    others = {
        "Boussinesq": [("ThermalQG", {}, "the model is 'Boussinesq'")],
        "ThermalQG": [
            (model, {"bathymetry": None}, "The bathymetry has"),
            (model, {"deformation_radius": 2}, "stretching"),
        ],
        "LayeredQG": [(model, {"drag": 1}, "drag has other"), (model, {"stretching": 2 * STRETCHING}, "stretching")],
        "SurfaceQG": [("SALTEuler", {"tracers": -1}, "the model is 'SurfaceQG'")],
    }
    for other, options, message in others[model]:
        with pytest.raises(ValueError, match=message):
            stirred(other, **options).restore(folder / "flow.h5")


@slow
@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:A tracer has come")
def test_two_ranks_and_an_ensemble_agree_with_one():
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    cases = [(model, {"has_walls": model != "SurfaceQG"}) for model in MODELS]
    cases += [("LayeredQG", {"beta": 9, "mean_flow": [0.2, 0], "drag": 1})]
    for model, options in cases:
        options["limiter"] = "koren"  # The default can amplify the Poisson solve's rounding, which varies by processor.
        alone = after(stirred(model, MPI.COMM_SELF, **options), 2)
        divided = after(stirred(model, **options), 2)
        assert_allclose(in_order(divided), in_order(alone), atol=1e-10)
        assert divided.report().substeps == alone.report().substeps
    assert_array_equal(in_order(after(stirred(model, ensemble.comm, ensemble=ensemble, **options), 2)), in_order(alone))

    def among_islands(comm):
        equation = rough(
            "LayeredQG", sspfire.read_mesh(ISLANDS, comm=comm), circulation={"west island": [0.2, 0]}, drag=1
        )
        return in_order(after(auto(equation, 0.05), 1)), equation.energy()

    for ours, theirs in zip(among_islands(MPI.COMM_WORLD), among_islands(MPI.COMM_SELF), strict=True):
        assert_allclose(ours, theirs, atol=1e-10)


@slow
def test_members_may_differ_in_beta_mean_flow_drag_and_a_layers_noise():
    mesh, constants = torus(10), [fd.Constant(0.0) for _ in range(4)]
    rows = np.array([[0, 4, 8, 2], [0.3, 0, -0.2, 0.1], [1, 0, 2, 3], [1, 2, 0, 3]])

    def run(beta, speed, drag, strength, **options):
        equation = rough(
            "LayeredQG", mesh, 0, [[0, strength * swirl(mesh)]], beta=beta, mean_flow=[speed, 0], drag=drag
        )
        return after(auto(equation, 0.1, 4, **options), 2).values()

    together = run(*constants, parameters=dict(zip(constants, rows, strict=True)))
    for member, column in enumerate(rows.T):
        assert_allclose(together[:, member], run(*map(fd.Constant, column))[:, member], atol=1e-11)


@slow
def test_noise_by_layer_moves_each_layer_by_its_own_amount():
    x, y = fd.SpatialCoordinate(mesh := torus(32))
    q = mixed(mesh, [1e-6 * fd.sin(2 * fd.pi * x)] * 3)
    equation = LayeredQG(q, [[0.1 * y, -0.3 * y], 0.2 * y], stretching=STRETCHING, limiter="range")
    sspfire.StochasticStepper(
        equation, sspfire.SSP104(), 1.0, sspfire.Recorded([[[0.5, 1.0]]]), substeps="auto"
    ).advance()
    for part, shift in zip(q.subfunctions, (0.25, 0.05, 0.25), strict=True):
        assert fd.errornorm(mixed(mesh, [1e-6 * fd.sin(2 * fd.pi * (x - shift))]), part) < 1e-8


@slow
def test_a_bathymetry_may_be_edited_or_follow_the_time():
    """b = sin(2 pi x) does not move in the flow along y that it makes over h = a y, so q = pi cos(2 pi x) int a dt."""
    x, y = fd.SpatialCoordinate(mesh := torus(32))
    time, gain = fd.Constant(0.0), fd.Constant(1.0)
    q = mixed(mesh, [0, fd.sin(2 * fd.pi * x)])
    stepper = auto(ThermalQG(q, bathymetry=gain * time * y, time=time, limiter="range"), 0.5)
    stepper.advance()
    gain.assign(3)
    stepper.advance()
    assert fd.assemble(2 * q[0] * fd.cos(2 * fd.pi * x) * fd.dx) == pytest.approx(1.25 * np.pi, rel=0.01)


@slow
def test_outputs_and_gauges_have_each_layers_flow(tmp_path):
    equation = rough("LayeredQG", mesh := torus(8), noise=[ripples(mesh)])
    stepper = after(
        auto(equation, 0.1, 2), 1, sspfire.NetCDF(tmp_path / "layers.nc"), sspfire.ParaView(tmp_path / "layers.pvd")
    )
    with xr.open_dataset(tmp_path / "layers.nc") as data:
        assert float(data.energy[-1].mean()) == pytest.approx(equation.energy(), rel=0.1)
        assert float(data.streamfunction_1[-1].max()) == pytest.approx(
            equation.streamfunction().sub(1).dat.data_ro.max(), rel=0.1
        )
    point, seen = (0.31, 0.43), []

    def note(predicted, values):
        seen.append(predicted.ravel())
        return 0 * predicted

    sspfire.TemperedFilter(stepper).assimilate(
        Observation(stepper.t, [point], [[0, 0]], None, of="velocity_1", log_likelihood=note)
    )
    expected = [
        fd.PointEvaluator(mesh, [point]).evaluate(equation.velocity(stepper.member(k), layer=1)) for k in (0, 1)
    ]
    assert_allclose(np.unique(np.concatenate(seen)), np.unique(expected), atol=1e-12)
    with pytest.raises(ValueError, match="'velocity_2' needs a LayeredQG with that layer"):
        sspfire.KalmanFilter(stepper, 0.4).assimilate(Observation(stepper.t, [point], [[0, 0]], 1, of="velocity_2"))


@slow
@pytest.mark.filterwarnings("ignore:At t = ")
@pytest.mark.parametrize(
    ("model", "make_filter"),
    [
        ("Boussinesq", lambda stepper: sspfire.KalmanFilter(stepper, 0.4)),
        ("ThermalQG", lambda stepper: sspfire.LocalFilter(stepper, 0.4)),
        ("LayeredQG", lambda stepper: sspfire.KalmanFilter(stepper, 0.4)),
        ("SurfaceQG", lambda stepper: sspfire.TemperedFilter(stepper, moves=1)),
    ],
)
def test_filters_learn_from_the_velocity(model, make_filter):
    x, y = fd.SpatialCoordinate(mesh := torus(12))
    points = np.indices((3, 3)).reshape(2, -1).T / 3 + 0.11
    gauges = fd.PointEvaluator(mesh, points)
    equations = [rough(model, mesh, noise=[0.3 * y, 0.3 * x]) for _ in range(3)]
    truth, free, stepper = (
        auto(each, 0.1, *rest) for each, rest in zip(equations, [(1, None, 5), (16,), (16,)], strict=True)
    )
    chosen = make_filter(stepper)
    for step in (1, 2, 3):
        after(truth, step)
        chosen.assimilate(
            Observation(
                truth.t,
                points,
                gauges.evaluate(equations[0].velocity(layer=0)),
                0.02 * (5 if model == "SurfaceQG" else 1),
                of="velocity",
            )
        )
    errors = [np.abs(each.values() - truth.values()).mean() for each in (stepper, after(free, 3))]
    assert errors[0] < 0.75 * errors[1], errors
    last = stepper.report().parts[-1]
    assert last.guaranteed and last.minimum >= -1e-14 and last.maximum <= (6 if model == "SurfaceQG" else 1) + 1e-14


@slow
def test_a_torque_round_an_island_is_warned_of(recwarn):
    x, y = fd.SpatialCoordinate(mesh := sspfire.read_mesh(ISLANDS))
    auto(Boussinesq(mixed(mesh, [0, y])), 0.01).advance()
    assert not recwarn
    with pytest.warns(UserWarning, match="b exerts a torque round an island"):
        auto(Boussinesq(mixed(mesh, [0, x])), 0.01).advance()


BAD_STRETCHING = {
    "must be a square matrix": [[1, -1]],
    "shape \\(\\)": 4,
    "rectangular array": [[1, -1], [1]],
    "negative eigenvalue -2": [[-1, 1], [1, -1]],
    "complex eigenvalue": [[1, -1], [1, 1]],
    "fewer independent eigenvectors": [[1, 1], [0, 1]],
    "NaN": [[np.nan, 0], [0, 1]],
    "needs 3 parts in q.*but q has 2": np.eye(3),
}


def test_bad_input_is_named():
    x, y = fd.SpatialCoordinate(mesh := torus(4))
    box, sphere = fd.UnitSquareMesh(4, 4, quadrilateral=True), fd.CubedSphereMesh(1, 1)
    channel = fd.PeriodicUnitSquareMesh(4, 4, "x")
    one, two = mixed(mesh, [0]), mixed(mesh, [0, 0])

    def layers(on=mesh, **options):
        return LayeredQG(mixed(on, [0, 0]), **{"stretching": STRETCHING} | options)

    mistakes = [(text, lambda each=each: layers(stretching=each)) for text, each in BAD_STRETCHING.items()]
    mistakes += [
        ("Boussinesq needs 2 parts in q \\(the vorticity, the buoyancy\\), but q has 1", lambda: Boussinesq(one)),
        ("ThermalQG needs 2 parts", lambda: ThermalQG(one)),
        ("Boussinesq needs a flat", lambda: Boussinesq(mixed(sphere, [0, 0]))),
        ("beta is for a torus", lambda: layers(box, beta=1)),
        ("beta is for a torus", lambda: layers(sphere, beta=1)),
        ("mean_flow is for a torus", lambda: layers(channel, mean_flow=[1, 0])),
        ("mean_flow has 3 entries, but the flow has 2 layers", lambda: layers(mean_flow=[1, 0, 0])),
        ("noise\\[0\\] has 1 entries", lambda: layers(noise=[[x]])),
        ("background has 3 entries", lambda: layers(background=[0, 0, 0])),
        ("drag must be a number or a Constant", lambda: layers(drag=x)),
        ("drag is negative", lambda: auto(layers(drag=-1), 1)),
        ("NaN or infinite", lambda: auto(layers(beta=np.nan), 1)),
        ("layer=2, but", lambda: layers().velocity(layer=2)),
        ("not in the space of q", lambda: layers().energy(one)),
        ("only source and source_noise may depend on q", lambda: ThermalQG(two, bathymetry=two[1])),
        ("The bathymetry jumps at", lambda: auto(ThermalQG(two, bathymetry=mixed(mesh, [fd.sin(2 * fd.pi * y)])), 1)),
        ("Every boundary of ThermalQG is a wall", lambda: ThermalQG(two, inflow=0)),
        ("takes no solver_parameters", lambda: SurfaceQG(one, solver_parameters={"pc_type": "lu"})),
    ]
    others = box, channel, sphere, distorted(torus(6), 0.02), fd.PeriodicUnitIntervalMesh(4)
    mistakes += [("SurfaceQG needs a periodic grid", lambda each=each: SurfaceQG(mixed(each, [0]))) for each in others]
    for text, mistake in mistakes:
        with pytest.raises(ValueError, match=text):
            mistake()
