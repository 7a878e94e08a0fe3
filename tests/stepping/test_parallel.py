"""Under mpiexec. Starting the ranks is slow, so each test goes through several cases."""

import gc
import os
import subprocess
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from frames import cell_field, frames, read_frame
from mpi4py import MPI
from problems import ISLANDS, ROOT, field, stirred, torus
from scenarios import MEMBERS, SCENARIOS, assert_same_run, by_position, make_stepper, results

import sspfire
from sspfire import SSP22, StochasticStepper, TwoPoint

WORLD = MPI.COMM_WORLD
MAIN = ["DG0 on a torus", "DG1 on a torus", "DG0 with inflow", "DG1 with inflow", "Euler by FFT"]


def advanced(stepper, steps=4, outputs=()):
    stepper.run((stepper.step + steps) * stepper.dt, outputs)
    return stepper


def assert_as_in_serial(name, **layout):
    print(name, flush=True)  # pytest shows it if the case fails
    stepper, serial = advanced(make_stepper(name, **layout)), advanced(make_stepper(name, MPI.COMM_SELF))
    assert_same_run(stepper, serial, 1e-10 if "Euler" in name else 1e-12)
    assert stepper.report().safe_dt == pytest.approx(serial.report().safe_dt)
    assert serial.report().retries > 0 or name == "weak form"
    assert WORLD.allgather(bool(str(stepper.report()))) == [True] + [False] * (WORLD.size - 1)


def assert_paraview_shows_all(stepper, folder):
    advanced(stepper, outputs=[sspfire.ParaView(folder / "run.pvd", every=2, members=[MEMBERS - 1])])
    members = results(stepper)[:MEMBERS]
    WORLD.barrier()
    times, paths = frames(folder / "run.pvd")
    assert times == pytest.approx(stepper.dt * np.array([0, 2, 4]))
    expected = {"q": members[0], "q_mean": members.mean(0), "q_std": members.std(0), "q_member_4": members[4]}
    for name, values in (expected | {"q_min": members.min(0), "q_max": members.max(0)}).items():
        np.testing.assert_allclose(cell_field(read_frame(paths[-1]), name), values, atol=1e-14)


def owned_by(comm, ranks):
    """Firedrake's distribution parameters for a given owner of each cell."""
    sizes, order = np.bincount(ranks, minlength=comm.size), np.argsort(ranks, kind="stable")
    return {"partition": (sizes.tolist(), order.tolist()) if comm.rank == 0 else (None, None)}


def among_islands(comm):
    x, y = fd.SpatialCoordinate(mesh := sspfire.read_mesh(ISLANDS, comm=comm))
    equation = sspfire.SALTEuler(field(mesh, fd.sin(5 * x + 3 * y)), circulation={"west island": 0.2})
    return advanced(StochasticStepper(equation, SSP22(), 0.01))


@pytest.mark.slow
@pytest.mark.parallel([2, 3])
def test_in_space():
    for name in SCENARIOS if WORLD.size == 2 else MAIN:
        assert_as_in_serial(name)
    assert_same_run(among_islands(WORLD), among_islands(MPI.COMM_SELF), 1e-10)


@pytest.mark.slow
@pytest.mark.parallel([2, 4])
def test_over_members_and_both_at_once(folder):
    ensemble = fd.Ensemble(WORLD, WORLD.size // 2)
    for name in MAIN + ["weak form"] * (WORLD.size == 2):
        layout = {}
        if WORLD.size == 4 and ensemble.ensemble_rank:  # the groups divide the mesh differently
            cells = 81 if SCENARIOS[name][1] else 162
            layout["distribution_parameters"] = owned_by(ensemble.comm, np.arange(cells) < cells // 3)
        assert_as_in_serial(name, ensemble=ensemble, **layout)
    assert_paraview_shows_all(make_stepper("DG0 on a torus", ensemble=fd.Ensemble(WORLD, WORLD.size // 2)), folder)


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_a_rank_without_cells():
    """Not on a periodic mesh, which Firedrake cannot make then."""
    for name in ["DG0 with inflow", "DG1 with inflow", "DG1 by forms", "Euler in a basin", "weak form"]:
        assert_as_in_serial(name, distribution_parameters=owned_by(WORLD, 1 + (np.arange(162) < 81)))


@pytest.mark.slow
@pytest.mark.parallel(4)
def test_a_restart_on_any_layout(folder):
    layouts = [{}, {"ensemble": fd.Ensemble(WORLD, 2)}, {"ensemble": fd.Ensemble(WORLD, 1)}, {"comm": MPI.COMM_SELF}]
    # The default partitioner divides a mesh differently each time that one process asks it.
    layouts = [layout | {"distribution_parameters": {"partitioner_type": "simple"}} for layout in layouts]
    for name, written_on in [("DG0 on a torus", 0), ("DG1 with inflow", 1)]:
        whole = advanced(make_stepper(name, **layouts[written_on]), 2, [sspfire.Checkpoint(folder / "run.h5", 2)])
        advanced(whole, 2)
        for number, layout in enumerate(layouts):
            restored = make_stepper(name, **layout)
            restored.restore(folder / "run.h5")
            assert_same_run(advanced(restored, 2), whole, 0 if number == written_on else 1e-12)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_an_error_on_one_rank_is_raised_on_all(folder):
    def fails_on_one(stepper):
        if WORLD.rank == 1 and stepper.step == 2:
            raise KeyError("one rank")

    def exits_on_one(stepper):
        if WORLD.rank == 0:
            raise SystemExit(3)
        with suppress(SystemExit):  # the other rank is in a call of its own meanwhile, and even goes on
            stepper.mean()
        stepper.variance()

    for layout in ({}, {"ensemble": fd.Ensemble(WORLD, 1)}):
        stepper = make_stepper("DG0 on a torus", **layout)
        with pytest.raises(SystemExit, match="3"):
            advanced(stepper, outputs=[exits_on_one])
        with pytest.raises(KeyError, match="one rank"):
            advanced(stepper, outputs=[fails_on_one])
        assert stepper.step == 2
        for output in (sspfire.ParaView("/dev/null/run.pvd"), sspfire.Checkpoint("/dev/null/run.h5")):
            with pytest.raises(OSError):
                advanced(stepper, outputs=[output])
        with pytest.raises(FileNotFoundError):
            stepper.restore(folder / "nothing.h5")
        spoilt = stepper.member(0)
        spoilt.dat.data[: WORLD.rank] = np.nan
        with pytest.raises(ValueError, match="NaN"):
            stepper.set_member(MEMBERS - 1, spoilt)
        assert np.isfinite(by_position(advanced(stepper).mean())).all()

    ensemble = fd.Ensemble(WORLD, 1)
    jolt = sspfire.Recorded([[[0.0], [9.0]]])
    equation = stirred(torus(8, comm=ensemble.comm))
    with pytest.raises(sspfire.BoundsError, match="Member 1"):
        StochasticStepper(equation, SSP22(), 1e-3, jolt, 2, ensemble, on_violation="raise").advance()
    with pytest.raises(ValueError, match="comm=ensemble.comm"):
        StochasticStepper(stirred(torus(8)), SSP22(), 1e-3, jolt, 2, ensemble)
    with pytest.raises(ValueError, match="2 groups"):
        StochasticStepper(equation, SSP22(), 1e-3, TwoPoint(0), 1, ensemble)
    with pytest.raises(FileNotFoundError):
        sspfire.read_mesh(folder / "nothing.msh")

    # Without an Ensemble, each rank runs all of an SDE, and knows nothing of the other.
    first, second = (StochasticStepper(sspfire.SDE(1.0, np.sin), SSP22(), 0.1) for _ in range(2))
    advanced(first, 50, [sspfire.Checkpoint(folder / "sde.h5")])
    WORLD.barrier()
    second.restore(folder / "sde.h5")
    assert second.values() == first.values()
    stepper = advanced(make_stepper("DG0 on a torus"), 2, [sspfire.Checkpoint(folder / "a:b" / "run.h5", every=2)])
    (again := make_stepper("DG0 on a torus")).restore(folder / "a:b" / "run.h5")
    assert_same_run(again, stepper, 0)


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", ["None", "fd.Ensemble(fd.COMM_WORLD, 1)"], ids=["in space", "over members"])
def test_a_job_ends_although_its_ranks_drop_their_objects_differently(ensemble):
    script = f"""
import gc, firedrake as fd, sspfire
ensemble = {ensemble}
q = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(4, 4, comm=ensemble.comm if ensemble else fd.COMM_WORLD), "DG", 0))
stepper = sspfire.StochasticStepper(sspfire.Transport(q, (1, 0), inflow=0), sspfire.SSP22(), 0.01, None, 2, ensemble)
stepper.advance()
vector = fd.PETSc.Vec().createMPI(4)
if fd.COMM_WORLD.rank:
    vector.destroy()
del q, stepper, vector
gc.collect()
"""
    subprocess.run([ROOT / "run", "-n", "2", "-c", script], check=True, timeout=300)


@pytest.mark.slow
def test_an_error_that_the_other_ranks_cannot_hear_of_ends_the_job():
    script = """
import numpy as np, firedrake as fd, sspfire
sspfire.parallel._PATIENCE, world = 0.5, fd.COMM_WORLD
equation, ensemble = sspfire.SDE(0.0, np.sin), fd.Ensemble(world, 1)
stepper = sspfire.StochasticStepper(equation, sspfire.SSP22(), 1, members=2, ensemble=ensemble)
try:
    stepper.run(1, [lambda stepper: world.allreduce(1 // world.rank)])
except ZeroDivisionError:
    pass
"""
    ended = subprocess.run([ROOT / "run", "-n", "2", "-c", script], capture_output=True, text=True, timeout=600)
    assert ended.returncode and "ZeroDivisionError" in ended.stderr and "ends the job" in ended.stderr


@pytest.mark.release
@pytest.mark.parallel(2)
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads the resident size from /proc")
def test_memory_is_flat_over_ten_thousand_steps(folder):
    def megabytes():
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6

    mesh = torus(9)
    equation = sspfire.SALTEuler(stirred(mesh).q, limiter="differentiable")
    stepper = StochasticStepper(equation, sspfire.EulerMaruyama(), 0.002, members=2)
    outputs = [sspfire.ParaView(folder / "run.pvd", every=250), sspfire.Checkpoint(folder / "run.h5", every=1000)]
    # The Functions of old frames wait for Python's next full collection, which may come before the end or after it.
    outputs.append(lambda stepper: stepper.step % 250 or gc.collect())
    advanced(stepper, 2000, outputs)
    before = megabytes()
    advanced(stepper, 8000, outputs)
    assert megabytes() - before < 2  # 250 bytes a step
