"""Install whatever setup.cfg asks for and this environment lacks."""

import configparser
import fcntl
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path


def missing(config: configparser.ConfigParser) -> list[str]:
    wanted = config["options"]["install_requires"].split()
    for extra in ("test", "lint"):
        wanted += config["options.extras_require"][extra].split()
    return [requirement for requirement in wanted if not installed(re.split(r"[<>=~]", requirement)[0])]


def installed(name: str) -> bool:
    try:
        metadata.distribution(name)
    except metadata.PackageNotFoundError:
        return False
    return True


def main() -> None:
    config = configparser.ConfigParser()
    config.read(Path(__file__).parents[1] / "setup.cfg")
    if not missing(config):
        return
    with open(sys.executable, "rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # two checkouts may share the environment
        if requirements := missing(config):
            print(f"sspfire: installing {' '.join(requirements)} into {sys.prefix}", file=sys.stderr)
            pip = subprocess.run([sys.executable, "-m", "pip", "install", "-q", *requirements], stdout=sys.stderr)
            if pip.returncode:
                sys.exit("sspfire: pip failed. Install those packages, or deactivate this environment, and try again.")


if __name__ == "__main__":
    main()
