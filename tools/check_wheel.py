"""Build the wheel, install it outside the checkout, and run the README's script from it."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
AFTERWARDS = """
assert sspfire.__file__.startswith(sys.argv[1]), sspfire.__file__
assert "compiled, " in stepper.report().text and stepper.report().guaranteed
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source, site = folder / "source", folder / "site"
        # From a copy, so that the build neither litters the checkout nor packs what an earlier one left there.
        shutil.copytree(CHECKOUT, source, ignore=shutil.ignore_patterns(".*", "build", "results", "*.egg-info"))
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

        def python(*arguments: str | Path, **variables: str) -> None:
            subprocess.run([sys.executable, *arguments], cwd=folder, env=environment | variables, check=True)

        python("-m", "pip", "wheel", "--quiet", "--no-deps", source)
        (wheel,) = folder.glob("sspfire-*.whl")
        python("-m", "pip", "install", "--quiet", "--no-deps", "--target", site, wheel)
        script = re.findall(r"```python\n(.*?)```", (CHECKOUT / "README.md").read_text("utf-8"), re.DOTALL)[0]
        python(
            "-c", f"import sys\n{script}{AFTERWARDS}", site, PYTHONPATH=str(site), SSPFIRE_CACHE=str(folder / "cache")
        )
        print(f"The README's script runs from {wheel.name}.")


if __name__ == "__main__":
    main()
