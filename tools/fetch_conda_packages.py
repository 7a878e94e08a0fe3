"""Install conda-forge's packages without conda. The arguments are a prefix, a cache folder and the packages."""

import asyncio
import sys
from pathlib import Path

import rattler


async def fetch(prefix: Path, cache: Path, packages: list[str]) -> None:
    specs = [rattler.MatchSpec(each, strict=False) for each in packages]
    gateway = rattler.Gateway(cache_dir=cache / "repodata")
    records = await rattler.solve(["conda-forge"], specs, gateway, virtual_packages=rattler.VirtualPackage.detect())
    await rattler.install(records, prefix, cache_dir=cache / "pkgs", show_progress=False)


if __name__ == "__main__":
    asyncio.run(fetch(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]))
