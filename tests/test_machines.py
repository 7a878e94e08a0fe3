"""What a machine may do otherwise: its limits on memory, its file systems, threads, and the scripts that set it up."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from problems import ROOT

import sspfire
from sspfire import host
from sspfire.inversion import modes


def walk(members, increments=None, modes=1):
    equation = sspfire.SDE(0.0, np.zeros_like, [np.ones_like] * modes)
    return sspfire.StochasticStepper(equation, sspfire.SSP22(), 0.1, increments or sspfire.Normal(0), members)


@pytest.mark.parametrize(
    ("group", "mount", "limited"),
    [
        ("0::/slurm/job_7/step_0", "/ {} rw - cgroup2 cgroup2 rw", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/pod/job/task", "/pod {} rw - cgroup cgroup rw,cpu,memory", "job/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_memory_above_the_process_is_seen(group, mount, limited, tmp_path, monkeypatch):
    (tmp_path / limited).parent.mkdir(parents=True)
    (tmp_path / limited).write_text(f"{2**24}\n")
    files, read_text = (
        {"cgroup": f"2:pids:/\n{group}\n", "mountinfo": f"35 24 0:30 {mount.format(tmp_path)}\n"},
        Path.read_text,
    )
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(path.name) or read_text(path))
    assert host.machine_memory() == 2**24
    with pytest.raises(MemoryError, match="1000000 members need"):
        walk(10**6)


def test_too_many_modes_are_refused_and_slow_ones_announced(monkeypatch):
    mesh = fd.UnitSquareMesh(12, 12)
    monkeypatch.setattr(modes, "_LONG", 0)
    with pytest.warns(UserWarning, match="count=100 modes on 121 vertices may take"):
        sspfire.smooth_modes(mesh, 100, length=1, diffusivity=1)
    monkeypatch.setattr(modes, "machine_memory", lambda: 10**5)
    with pytest.raises(MemoryError, match="count=100 modes .* Ask for fewer"):
        sspfire.smooth_modes(mesh, 100, length=1, diffusivity=1)


def test_threads_may_share_increments():
    def values(increments):
        (stepper := walk(300, increments, modes=12)).run(20)
        return stepper.values()

    expected, interval = values(sspfire.Normal(0)), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert_array_equal(list(pool.map(values, [sspfire.Normal(0)] * 2)), [expected] * 2)
    finally:
        sys.setswitchinterval(interval)


def test_a_far_observation_is_not_planned_step_by_step():
    def stop(stepper):
        if stepper.step == 2:
            raise KeyError

    with pytest.raises(KeyError):  # a list of 10^16 steps would not fit anywhere
        sspfire.TemperedFilter(walk(2)).run([sspfire.Observation(1e15, [0], [0.5], 0.1)], [stop])


@pytest.fixture
def machine(tmp_path):
    """A copy of the scripts, with commands that only note how they were called."""
    shutil.copytree(ROOT / "tools", tmp_path / "tools")
    (tmp_path / "bin").mkdir()

    def command(name, text):
        (path := tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)

    def run(*arguments):
        variables = {"PATH": f"{tmp_path}/bin:{os.defpath}", "HOME": str(tmp_path), "PYTHONPATH": str(tmp_path)}
        ended = subprocess.run(arguments, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=120)
        return ended.returncode, ended.stdout + ended.stderr

    command("apt-get", "exit 1"), command("dpkg-query", "echo install ok installed")
    run.command = command
    return run


def test_only_missing_requirements_are_installed_and_old_ones_are_named(machine, tmp_path):
    wanted = "[options]\ninstall_requires =\n numpy<1\n absent>=2\n[options.extras_require]\ntest = also-absent\n"
    (tmp_path / "setup.cfg").write_text(wanted)
    (tmp_path / "pip.py").write_text("import sys; print('pip', *sys.argv[1:])")
    (tmp_path / "fcntl.py").write_text("LOCK_EX = 2\ndef flock(*arguments): raise OSError(37, 'No locks available')")
    status, printed = machine(sys.executable, "tools/install_requirements.py")
    assert status == 0 and "pip install -q absent>=2\n" in printed and "it needs numpy<1" in printed
    assert (
        "pip install -q absent>=2 also-absent\n" in machine(sys.executable, "tools/install_requirements.py", "test")[1]
    )


def test_the_build_checks_python_and_its_environment_and_needs_no_locks(machine, tmp_path):
    machine.command("python3", '[ "$1" = -V ] && echo Python 3.10.1 || exit 1')
    status, printed = machine("tools/install-firedrake", "venv")
    assert status and "Python 3.11 or later, and this is Python 3.10.1" in printed
    machine.command("python3", '[ "$1" = -c ]'), machine.command("flock", "exit 65")
    status, printed = machine("tools/install-firedrake", "venv")
    assert status and "has no locks" in printed and "the step 'tools' failed" in printed
    for step in ("tools", "firedrake"):
        (tmp_path / "venv" / ".sspfire-build" / f"{step}.done").touch()
    status, printed = machine("tools/install-firedrake", "venv")
    assert status and "no longer runs" in printed


def built(folder):
    (folder / ".sspfire-build").mkdir(parents=True)
    (folder / ".sspfire-build" / "firedrake.done").touch()


def test_conda_forge_comes_first_and_a_built_environment_stays_in_use(machine):
    def where(*variables):
        return Path(machine("env", *variables, "tools/install-firedrake", "--where")[1].strip())

    conda, debian = where(), where("SSPFIRE_BUILD=debian")
    assert conda == where("SSPFIRE_BUILD=conda") != debian
    built(debian)
    assert (where(), where("SSPFIRE_BUILD=conda"), machine("tools/install-firedrake")) == (debian, conda, (0, ""))
    assert "must be conda or debian" in machine("env", "SSPFIRE_BUILD=spack", "tools/install-firedrake")[1]


def test_conda_runs_apart_from_the_users_own_and_is_resumed(machine, tmp_path):
    (tmp_path / ".condarc").write_text("channels: [defaults]")
    machine.command("micromamba", f'echo "$HOME $CONDARC $*" >> {tmp_path}/calls; mkdir -p "$HOME/.conda"')
    for _ in range(2):
        status, printed = machine("tools/install-firedrake")
        assert status and "the step 'tools' failed" in printed and "Debian" not in printed
    (call,) = (tmp_path / "calls").read_text().splitlines()
    assert "--override-channels --channel conda-forge" in call and f" {tmp_path}/.condarc " in call
    assert not (tmp_path / ".conda").exists() and (tmp_path / ".condarc").read_text() == "channels: [defaults]"


def test_without_conda_forge_the_build_falls_back_on_debian(machine):
    machine.command("micromamba", "exit 1"), machine.command("python3", '[ "$1" = -c ]')
    assert "[1/4] build tools" in machine("tools/install-firedrake")[1]
    assert "[1/4]" not in machine("env", "SSPFIRE_BUILD=conda", "tools/install-firedrake")[1]


def test_the_conda_build_leaves_a_folder_of_other_files_alone(machine, tmp_path):
    (tmp_path / "mine" / "conda-meta").mkdir(parents=True)
    (tmp_path / "mine" / "notes").touch()
    status, printed = machine("tools/install-firedrake", "mine")
    assert status and "holds other files" in printed and (tmp_path / "mine" / "notes").exists()
