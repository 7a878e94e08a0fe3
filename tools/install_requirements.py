"""Install what setup.cfg asks for and this environment lacks. Arguments name extras, such as test and lint."""

import configparser
import fcntl
import subprocess
import sys
from contextlib import ExitStack, suppress
from importlib import metadata
from pathlib import Path

try:
    from packaging.requirements import Requirement
except ImportError:
    from pip._vendor.packaging.requirements import Requirement  # type: ignore[assignment]


def requirements(extras: list[str]) -> list[Requirement]:
    config = configparser.ConfigParser()
    config.read(Path(__file__).parents[1] / "setup.cfg")
    lists = [config["options"]["install_requires"], *(config["options.extras_require"][extra] for extra in extras)]
    return [Requirement(line) for lines in lists for line in lines.split()]


def version(requirement: Requirement) -> str | None:
    try:
        return metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return None


def install_missing(wanted: list[Requirement]) -> None:
    with ExitStack() as stack:
        with suppress(OSError):  # two checkouts may share the environment, on a file system that may have no locks
            fcntl.flock(stack.enter_context(open(Path(sys.prefix, ".sspfire.lock"), "w")), fcntl.LOCK_EX)
        if missing := [str(each) for each in wanted if not version(each)]:
            print(f"sspfire: installing {' '.join(missing)} into {sys.prefix}", file=sys.stderr)
            if subprocess.run([sys.executable, "-m", "pip", "install", "-q", *missing], stdout=sys.stderr).returncode:
                sys.exit("sspfire: pip failed. Install those packages, or deactivate this environment, and try again.")


def main() -> None:
    wanted = requirements(sys.argv[1:])
    if not all(map(version, wanted)):
        install_missing(wanted)
    # Replacing a package could break the Firedrake that was built against it, so that is left to the user.
    for each in wanted:
        if (found := version(each)) and not each.specifier.contains(found, prereleases=True):
            cure = f"If it fails, run pip install '{each}', or deactivate this environment."
            print(f"sspfire: it needs {each}, and {sys.prefix} has {found}. {cure}", file=sys.stderr)


if __name__ == "__main__":
    main()
