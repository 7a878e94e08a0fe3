"""Install outside the checkout, from the wheel and from a git URL, and run the three tutorials from each."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
TUTORIALS = "equation_tutorial.md", "tutorial.md", "flood_tutorial.md"
AFTERWARDS = """
assert sspfire.__file__.startswith(sys.argv[1]), sspfire.__file__
assert "compiled, " in stepper.report().text and stepper.report().guaranteed
assert min(os.path.getsize(name) for name in ("members.png", "arrival.png", "flood_depth.png")) > 10**4
import firedrake as fd
mesh = fd.SquareMesh(12, 12, 1000)
q = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh)[0] / 1000)
euler = sspfire.SALTEuler(q, sspfire.smooth_modes(mesh, 2, length=100, diffusivity=4))
flow = sspfire.StochasticStepper(euler, sspfire.SSP22(), 0.01, sspfire.TwoPoint(0), 4, substeps="auto")
sspfire.TemperedFilter(flow).assimilate(sspfire.Observation(0.02, [(400, 500)], [0.5], 0.5))
assert flow.report().guaranteed
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = folder / "source"
        # From a copy, so that the build neither litters the checkout nor packs what an earlier one left there.
        shutil.copytree(CHECKOUT, source, ignore=shutil.ignore_patterns(".*", "build", "results", "*.egg-info"))
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

        def python(*arguments: str | Path, **variables: str) -> None:
            subprocess.run([sys.executable, *arguments], cwd=folder, env=environment | variables, check=True)

        for command in ("init -q", "add .", "-c user.name=sspfire -c user.email= commit -q -m check"):
            subprocess.run(["git", "-C", source, *command.split()], check=True)
        python("-m", "pip", "wheel", "--quiet", "--no-deps", source)
        for name in ("made_up_bay.py", "made_up_town.py"):
            python(source / "demos" / name)
        (wheel,) = folder.glob("sspfire-*.whl")
        text = "".join((CHECKOUT / "docs" / name).read_text("utf-8") for name in TUTORIALS)
        script = "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
        for way, origin in {"wheel": str(wheel), "git": f"git+{source.as_uri()}"}.items():
            site, cache = folder / way, str(folder / f"{way} cache")
            python("-m", "pip", "install", "--quiet", "--no-deps", "--target", site, origin)
            python("-c", f"import os, sys\n{script}{AFTERWARDS}", site, PYTHONPATH=str(site), SSPFIRE_CACHE=cache)
            print(f"The tutorials and a filter run from the {way} installation.")


if __name__ == "__main__":
    main()
