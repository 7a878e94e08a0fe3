"""Every demo at a small size, on one rank and on two."""

import runpy
import sys

import numpy as np
import pytest
from frames import frames, read_frame
from matplotlib.image import imread
from mpi4py import MPI
from problems import ROOT, assert_bounded

from sspfire.mesh.functions import part_names

SMALL = {
    "advection": "--cells 16 --members 3 --until 0.1",
    "bloom": "--cells 20 --members 2 --until 0.1",
    "burgers": "--cells 16 --members 2 --until 0.05",
    "convergence": "--members 20 --levels 2",
    "euler": "--cells 16 --members 2 --until 0.25",
    "flood": "--cells 30 --members 3 --hours 0.25",
    "forecast": "--members 2 --hours 1 --refine 0",
    "islands": "--members 2 --until 0.03",
    "jets": "--cells 12 --until 0.1",
    "kelvin_helmholtz": "--cells 24 --members 2 --until 0.1",
    "layers": "--layers 3 --members 2 --hours 0.5",
    "outfall": "--members 2 --until 1800",
    "planet": "--level 2 --members 2 --until 3600",
    "spill": "--members 3 --until 9000",
    "splitting": "--cells 16 --members 2 --until 0.02",
    "twin": "--cells 8 --members 6 --until 0.5",
    "vortices": "--members 2 --until 0.1",
}
RANGES = {
    "kelvin_helmholtz": (-1.2, 7),
    "flood": (0, 4),
    "bloom": (-4.5, 4.5),
    "vortices": (-8, 8),
    "jets": (0, 120),
    "planet": (-1.5e-4, 2.1e-4),
}


@pytest.fixture
def run_demo(folder, monkeypatch):
    def run(name, *flags):
        script = str(ROOT / "demos" / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [script, *SMALL.get(name, "").split(), *flags, "--output", str(folder)])
        names = runpy.run_path(script)
        MPI.COMM_WORLD.barrier()
        return names

    return run


def check(name, names, folder):
    assert imread(folder / f"{name}.png").std() > 0.1
    assert_bounded(names["stepper"].report(), *RANGES.get(name, (0, 1)), mass=None)
    if name != "convergence":
        times, paths = frames(folder / f"{name}.pvd")
        assert (times[0], times[-1]) == (0, names.get("until") or names["args"].until)
        assert read_frame(paths[-1])[part_names(names["q"])[0] + "_std"].max() > 0


def test_no_demo_is_left_out():
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == {
        *SMALL,
        "shared",
        "made_up_bay",
        "made_up_town",
        "gas",
        "shock_tube",
        "active_tracers",
        "calibration",
        "limiters",
    }


@pytest.mark.slow
def test_limiters(run_demo, folder):
    assert_bounded(run_demo("limiters", "--cells", "16")["stepper"].report(), 0, 1)
    assert imread(folder / "limiters.png").std() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_on_one_rank(name, run_demo, folder, capfd):
    check(name, names := run_demo(name), folder)
    assert names["stepper"].report().guaranteed == (name not in ("burgers", "convergence", "jets"))
    assert (
        f"bounded increments: {'not needed' if name in ('bloom', 'forecast', 'kelvin_helmholtz', 'layers') else 'yes'}"
        in capfd.readouterr().out
    )


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_on_two_ranks(run_demo, folder):
    for name in SMALL:
        check(name, run_demo(name), folder)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["plume", "thermal", "layers", "surface"])
def test_active_tracers(model, run_demo, folder):
    names = run_demo("active_tracers", "--model", model, "--cells", "16", "--until", "0.6")
    assert imread(folder / f"{model}.png").std() > 0.1
    assert names["stepper"].report().parts[-1].guaranteed == (model != "layers")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The snapshots", "ignore:Upwinding")
def test_calibration(run_demo, folder):
    names = run_demo(
        "calibration", *["--cells", "8", "--members", "8", "--spin_up", "20", "--training", "60", "--lead", "2"]
    )
    assert imread(folder / "calibration.png").std() > 0.05
    assert 0.4 < names["scores"].spread[-1] / names["scores"].error[-1] < 2.5


@pytest.mark.slow
def test_islands_in_dg0(run_demo, folder):
    check("islands", run_demo("islands", "--degree", "0"), folder)


@pytest.mark.slow
def test_the_euler_demo_restarts(run_demo):
    whole = run_demo("euler", "--until", "0.5")
    run_demo("euler")
    resumed = run_demo("euler", "--until", "0.5", "--restart")
    assert resumed["histories"]["euler"].step[0] == 4
    np.testing.assert_array_equal(*([f.dat.data_ro for f in run["fields"]] for run in (whole, resumed)))
