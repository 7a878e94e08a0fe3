import fcntl
import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import firedrake as fd
import h5py
import numpy as np
import pytest
from corrected_runs import READINGS, estuary
from numpy.testing import assert_array_equal
from problems import ROOT, distorted, field, torus
from scenarios import assert_same_run, make_stepper

import sspfire
from sspfire import SSP22, Checkpoint, Normal, StochasticStepper, TwoPoint

PLAIN = "DG0 on a torus"


def run(stepper, steps, *outputs):
    stepper.run(steps * stepper.dt, outputs)
    return stepper


def restored(stepper, path, **options):
    stepper.restore(path, **options)
    return stepper


def sde():
    equation = sspfire.SDE([0.5, 0.2], np.sin, [np.cos])
    return StochasticStepper(equation, SSP22(), 0.1, Normal(0), 3)


@pytest.mark.parametrize("name", [PLAIN, "DG1 on a torus", "DG1 by forms", "Euler in a channel", "weak form", "SDE"])
def test_a_restart_is_equal_bit_for_bit(name, tmp_path):
    first, second = (sde() if name == "SDE" else make_stepper(name) for _ in range(2))
    run(run(first, 2.5, Checkpoint(tmp_path / "run.h5", every=2)), 6)
    run(restored(second, tmp_path / "run.h5"), 6)
    assert_array_equal(second.values(), first.values())
    assert second.report() == first.report()
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def test_the_first_format_still_opens():
    """Never write this file again. It holds three steps of the scenario, on 4 x 4 squares."""
    name = "DG1 with inflow"
    stepper = restored(make_stepper(name, n=4), ROOT / "tests" / "checkpoints" / "format_1.h5")
    assert stepper.step == 3
    assert_same_run(run(stepper, 5), run(make_stepper(name, n=4), 5))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("file", "step", "total"),
    [("format_2_corrected.h5", 1, 28.531264294033484), ("format_3.h5", 2, 30.052401213202344)],
)
def test_a_stored_run_opens_although_its_terms_have_been_corrected(file, step, total):
    """Never write these files again. Each holds `estuary` after a LocalFilter has used READINGS."""
    stepper, gain = estuary(is_swapped=True)
    dt = stepper.dt
    stepper.restore(ROOT / "tests" / "checkpoints" / file)
    sspfire.LocalFilter(stepper, 0.5).run([READINGS])
    assert (stepper.step, stepper.t, stepper.dt) == (step, 0.05, dt)
    assert stepper.values().sum() == pytest.approx(total, rel=1e-13)
    assert stepper.parameters[gain].tolist() == [1, 2, 3]
    stepper.run(0.1)
    assert stepper.report().guaranteed


def test_each_constant_gets_its_own_parameters_whatever_the_script_gives_it(tmp_path):
    def make(order, values):
        constants = {name: fd.Constant(0.0) for name in order}
        q, (speed, gain, loss) = field(fd.PeriodicUnitIntervalMesh(4), 0.0), (constants[name] for name in "sgl")
        parameters = {constants[name]: values.get(name, [0, 0]) for name in order}
        equation = sspfire.Transport(q, speed, source=gain - loss * q)
        return StochasticStepper(equation, SSP22(), 0.01, members=2, parameters=parameters), constants

    values = {"s": [1, 2], "g": [3, 4], "l": [5, 6]}
    run(make("sgl", values)[0], 1, Checkpoint(tmp_path / "run.h5"))
    stepper, constants = make("lsg", {})
    stepper.restore(tmp_path / "run.h5")
    assert {name: stepper.parameters[constant].tolist() for name, constant in constants.items()} == values


def test_the_time_constant_follows_the_stepper(tmp_path, compiled):
    t, q = fd.Constant(0.0), field(fd.PeriodicUnitIntervalMesh(4), 0.0)
    stepper = StochasticStepper(sspfire.Transport(q, fd.cos(t), time=t, compiled=compiled), sspfire.SSP33(), 0.1)
    run(stepper, 2, Checkpoint(tmp_path / "run.h5"))
    assert float(t) == 0.2
    restored(run(stepper, 4), tmp_path / "run.h5")
    assert float(t) == 0.2


@pytest.mark.parametrize("name", ["12:30/run.h5", "a${HOME}b.h5", "a folder with a long name/" * 10 + "run.h5"])
def test_a_path_is_taken_as_it_is_written(name, tmp_path):
    stepper = run(carried(), 2, Checkpoint(tmp_path / name))
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [tmp_path / name]
    assert_array_equal(restored(carried(), tmp_path / name).values(), stepper.values())


def test_a_link_is_written_through(tmp_path):
    (link := tmp_path / "run.h5").symlink_to(tmp_path / "scratch" / "kept.h5")
    run(sde(), 3, Checkpoint(link))
    assert link.is_symlink() and restored(sde(), tmp_path / "scratch" / "kept.h5").step == 3


def test_no_lock_is_needed(tmp_path):
    """HDF5 gives up on a file that it cannot lock, whether another holds the lock or the file system has none."""
    run(sde(), 3, Checkpoint(path := tmp_path / "run.h5"))
    with open(path, "r+b") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert restored(sde(), path).step == 3


@pytest.mark.slow
def test_the_file_grows_in_proportion_to_the_members(tmp_path):
    for members in (100, 400):
        run(carried(members=members), 1, Checkpoint(tmp_path / f"{members}.h5"))
    assert (tmp_path / "400.h5").stat().st_size < 4 * (tmp_path / "100.h5").stat().st_size
    with fd.CheckpointFile(str(tmp_path / "400.h5"), "r") as file:
        assert file.get_timestepping_history(file.load_mesh(), "member")["index"].tolist() == list(range(400))


def test_a_signal_during_the_last_save_stops_the_script(tmp_path, monkeypatch):
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (signal.raise_signal(signal.SIGTERM), replace(*paths)))
    with pytest.raises(SystemExit):
        run(sde(), 3, Checkpoint(tmp_path / "run.h5", every=100))
    assert restored(sde(), tmp_path / "run.h5").step == 3


def test_firedrake_reads_the_members(tmp_path):
    stepper = run(make_stepper(PLAIN), 2, Checkpoint(tmp_path / "run.h5"))
    with fd.CheckpointFile(str(tmp_path / "run.h5"), "r") as file:
        member = file.load_function(file.load_mesh(), "member", idx=3)
        assert (file.get_attr("sspfire", "t"), file.get_attr("sspfire", "step")) == (stepper.t, 2)
    assert_array_equal(np.sort(member.dat.data_ro), np.sort(stepper.values()[:, 3]))


def carried(mesh=None, degree=0, speed=1, method=None, dt=0.01, seed=0, members=2, **options):
    q = field(mesh or torus(4), 0.5, degree)
    equation = sspfire.Transport(q, fd.Constant([speed, 0]), [fd.Constant([0, 0.1])], **options)
    return StochasticStepper(equation, method or SSP22(), dt, TwoPoint(seed), members)


def test_another_run_is_refused_with_the_difference(tmp_path):
    run(carried(), 2, Checkpoint(path := tmp_path / "run.h5"))
    for change, message in [
        ({"mesh": torus(5)}, "mesh: .*16.*25"),
        ({"mesh": distorted(torus(4), 0.01)}, "mesh: "),
        ({"degree": 1}, "space: DG0 in the checkpoint, DG1 here"),
        ({"speed": 2}, "equation: The drift"),
        ({"speed": -1}, "equation: The drift"),
        ({"limiter": "koren"}, "limiter is 'neighbourhood' in the checkpoint"),
        ({"method": sspfire.SSP33()}, r"method: SSP22\(\)"),
        ({"dt": 0.02}, r"dt: 0.01(.|\n)*changed=\['dt'\]"),
        ({"seed": 1}, r"seed=0.*seed=1"),
        ({"members": 3}, "members: 2 in the checkpoint, 3 here"),
    ]:
        stepper = carried(**change)
        with pytest.raises(ValueError, match=message):
            stepper.restore(path)
        assert stepper.step == 0
    stepper = restored(carried(dt=0.005, speed=2), path, changed=["dt", "equation"])
    stepper.advance()
    assert (stepper.step, stepper.t) == (3, pytest.approx(0.025))


def test_files_that_are_no_checkpoint(tmp_path):
    run(sde(), 1, Checkpoint(path := tmp_path / "run.h5"))
    content = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file["sspfire"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        sde().restore(path)
    for damaged in (content[: len(content) // 2], b"", b"text"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="not a whole sspfire checkpoint"):
            sde().restore(path)


def test_a_full_disk_is_noticed_before_the_write(tmp_path, monkeypatch):
    stepper = run(make_stepper(PLAIN), 1, Checkpoint(path := tmp_path / "run.h5"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(OSError, match="previous checkpoint is unchanged"):
        run(stepper, 2, Checkpoint(path))
    assert restored(make_stepper(PLAIN), path).step == 1


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("setpriv"), reason="./run then leaves signals to mpiexec")
def test_ctrl_c_saves_a_parallel_run(tmp_path):
    script = """
import sys, numpy as np, firedrake as fd, sspfire
equation, ensemble = sspfire.SDE(0.0, np.ones_like), fd.Ensemble(fd.COMM_WORLD, 1)
stepper = sspfire.StochasticStepper(equation, sspfire.SSP22(), 1, members=2, ensemble=ensemble)
stepper.run(1e6, [sspfire.Checkpoint(sys.argv[1], every=10**7), lambda s: s.step == 3 and print("going", flush=True)])
"""
    command = [ROOT / "run", "-n", "2", "-c", script, tmp_path / "run.h5"]
    # A shell starts its background jobs deaf to Ctrl-C, and they hand that on.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True, preexec_fn=listen) as job:
        assert job.stdout.readline().startswith(b"going")
        os.killpg(job.pid, signal.SIGINT)
        assert job.wait() != 0
    stepper = restored(StochasticStepper(sspfire.SDE(0.0, np.ones_like), SSP22(), 1, members=2), tmp_path / "run.h5")
    assert 3 <= stepper.step == stepper.member(1) < 1e6


SABOTAGE = {
    "kill": """
save_function = fd.CheckpointFile.save_function
def save_and_die(file, *args, **options):
    save_function(file, *args, **options)
    file.h5pyfile.flush()
    os.kill(os.getpid(), signal.SIGKILL)
fd.CheckpointFile.save_function = save_and_die
""",
    "quota": """
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(sys.argv[1]) * 3 // 4,) * 2)
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("how", SABOTAGE)
def test_a_write_that_is_cut_off_leaves_the_previous_checkpoint(how, tmp_path):
    script = f"""
import os, resource, signal, sys, firedrake as fd, scenarios, sspfire
stepper, outputs = scenarios.make_stepper({PLAIN!r}), [sspfire.Checkpoint(sys.argv[1], every=2)]
stepper.run(2 * stepper.dt, outputs)
{SABOTAGE[how]}
stepper.run(4 * stepper.dt, outputs)
"""
    path, environment = tmp_path / "run.h5", os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    ended = subprocess.run([sys.executable, "-c", script, path], env=environment, capture_output=True)
    if how == "kill":
        assert ended.returncode == -signal.SIGKILL
        assert (tmp_path / "run.h5.partial").stat().st_size > 0
    else:
        assert ended.returncode != 0
        assert b"the previous one is unchanged" in ended.stderr
    stepper = restored(make_stepper(PLAIN), path)
    assert stepper.step == 2
    assert_array_equal(run(stepper, 4, Checkpoint(path)).values(), run(make_stepper(PLAIN), 4).values())
