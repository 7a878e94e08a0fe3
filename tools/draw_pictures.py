"""Draw the manual's pictures again, with the scripts and pages that make them. Arguments name only some of them.

All of them take about 15 minutes, and peers.png needs the benchmarks' rivals.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
IMAGES = CHECKOUT / "docs" / "images"
DEMOS = "advection bloom burgers calibration convergence euler flood forecast layers limiters planet vortices"

# For each script with its flags, or each page, the pictures that it draws.
PICTURES = {
    **{f"demos/{name}.py": [name] for name in DEMOS.split()},
    "demos/kelvin_helmholtz.py": ["kelvin_helmholtz", "kelvin_helmholtz_variance"],
    "demos/twin.py": ["twin", "twin_scores"],
    "demos/active_tracers.py --model plume": ["plume"],
    "demos/active_tracers.py --model layers": ["layered_qg"],
    "benchmarks/accuracy.py": ["accuracy"],
    "benchmarks/peers.py": ["peers"],
    "docs/equation_tutorial.md": ["members"],
    "docs/tutorial.md": ["arrival"],
    "docs/flood_tutorial.md": ["flood_depth"],
    "docs/tides.md": ["tide"],
}
DRAWN_AS = {"layered_qg": "layers"}


def run(source: str, folder: Path) -> None:
    """Run a script, or the Python blocks of a page, in that folder."""
    path, *flags = source.split()
    commands = [[str(CHECKOUT / path), *flags]]
    if path.endswith(".md"):
        blocks = re.findall(r"^```python\n(.*?)^```", (CHECKOUT / path).read_text("utf-8"), re.MULTILINE | re.DOTALL)
        inputs = [[str(CHECKOUT / "demos" / name)] for name in ("made_up_bay.py", "made_up_town.py")]
        commands = [*inputs, ["-c", "\n".join(blocks)]]
    for command in commands:
        subprocess.run([sys.executable, *command], cwd=folder, check=True)


def main(wanted: set[str]) -> None:
    if unknown := wanted.difference(*PICTURES.values()):
        sys.exit(f"No picture is called {', '.join(sorted(unknown))}. Name those in {IMAGES}, without .png.")
    for source, names in PICTURES.items():
        if not wanted or wanted.intersection(names):
            with tempfile.TemporaryDirectory() as folder:
                run(source, Path(folder))
                for name in names:
                    (drawn,) = Path(folder).rglob(f"{DRAWN_AS.get(name, name)}.png")
                    shutil.copy(drawn, IMAGES / f"{name}.png")


if __name__ == "__main__":
    main(set(sys.argv[1:]))
