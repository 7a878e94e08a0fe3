"""Compile C sources for this processor, and keep the libraries in a cache that ranks and jobs can share."""

import ctypes
import fcntl
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from ..compilers import protective_flags

C_FILES = {path.name: path for path in sorted(Path(__file__).parents[1].rglob("*.[ch]"))}
# No -ffast-math and no implicit fused multiply-add: NaN must survive, and every layout must round alike.
_FLAGS = ("-O2", "-std=gnu11", "-fPIC", "-shared", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math")
_NATIVE: tuple[list[str], ...] = (["-march=native"], ["-mcpu=native"], [])


def vector_width() -> int:
    """Return the number of doubles in this processor's vectors."""
    macros = _toolchain()[1]
    return 8 if "__AVX512DQ__" in macros else 4 if "__AVX2__" in macros else 2


def compiler_command() -> list[str]:
    """Return the command that compiles C for this processor."""
    return _toolchain()[0]


def library(file: str, width: int, lanes: int, headers: Mapping[str, str] | None = None) -> ctypes.CDLL:
    """Return a C file compiled, from the cache if it is there.

    `headers` has the text of files that it includes, by name.
    """
    compiler, macros = _toolchain()
    command = [*compiler, *_FLAGS, f"-DWIDTH={width}", f"-DLANES={lanes}"]
    # The macros name the compiler's version and every instruction set that it will use.
    key = hashlib.sha256(repr((command, macros, _sources_digest(), headers)).encode()).hexdigest()[:32]
    path = _cache_folder() / f"{Path(file).stem}-{key}.so"
    try:
        return _load(path) or _build(command, file, headers or {}, path)
    except OSError as error:
        cure = "Set SSPFIRE_CACHE to a folder in which you may write and run files."
        warnings.warn(f"Kernels cannot be kept in {path.parent}, so each run compiles them again. {cure}", stacklevel=1)
        with tempfile.TemporaryDirectory() as folder, suppress(OSError):
            return _build(command, file, headers or {}, Path(folder, path.name))
        raise OSError(f"Kernels cannot be kept in {path.parent} ({error}). {cure}") from None


def _build(command: list[str], file: str, headers: Mapping[str, str], path: Path) -> ctypes.CDLL:
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        with suppress(OSError):  # the lock only saves work, and some network file systems have none
            fcntl.flock(stack.enter_context(open(path.with_suffix(".lock"), "w")), fcntl.LOCK_EX)
        if compiled := _load(path):
            return compiled
        work = stack.enter_context(tempfile.TemporaryDirectory(dir=path.parent))
        for name, text in headers.items():
            Path(work, name).write_text(text)
        folders = [f"-I{folder}" for folder in dict.fromkeys(path.parent for path in C_FILES.values())]
        arguments = ["-I", work, *folders, str(C_FILES[file]), "-o", f"{work}/kernel.so", "-lm"]
        result = subprocess.run(command + arguments, capture_output=True, text=True)
        if result.returncode:
            raise RuntimeError(
                f"The C compiler {command[0]} failed on {file}. Set CC to a recent gcc or clang, "
                f"or pass compiled=False.\n{result.stderr[-2000:]}"
            )
        with open(f"{work}/kernel.so", "r+b") as built:
            built.write(hashlib.sha256(built.read()).digest())
        os.replace(f"{work}/kernel.so", path)
    return ctypes.CDLL(str(path))


def _load(path: Path) -> ctypes.CDLL | None:
    """Return a cached library, or None unless it ends in its own digest.

    The loader would crash on one that a full disk has damaged.
    """
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[:-32]).digest() == content[-32:]:
            return ctypes.CDLL(str(path))
    return None


def _cache_folder() -> Path:
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("SSPFIRE_CACHE") or user_cache / "sspfire" / "kernels").absolute()


@cache
def _sources_digest() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in C_FILES.values())).hexdigest()


def _toolchain() -> tuple[list[str], str]:
    return _probe(os.environ.get("CC", ""), os.environ.get("PATH", ""))


@cache
def _probe(chosen: str, path: str) -> tuple[list[str], str]:
    """Return the compiler's command, and the macros that it defines for this processor."""
    for command in [shlex.split(chosen)] if chosen.strip() else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0], path=path):
            for native in [[]] if any(word.startswith(("-march", "-mcpu")) for word in command) else _NATIVE:
                result = subprocess.run([*command, *native, "-dM", "-E", "-x", "c", os.devnull], capture_output=True)
                if result.returncode == 0:
                    return [*command, *native, *protective_flags(command)], result.stdout.decode(errors="replace")
    tried = f"CC={chosen} does not run" if chosen else "none of cc, gcc and clang is on the PATH"
    cure = "Install one (on Debian: apt-get install gcc), or name it in CC."
    raise RuntimeError(f"No C compiler was found: {tried}. {cure}")
