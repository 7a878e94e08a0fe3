"""Keep the C compiler from a fault of its own, in sspfire's kernels and in Firedrake's."""

import os
import re
import shlex
import subprocess
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from .parallel import rank_in_job

# With AVX2, gcc 15.3 and 16.2 vectorise some loops of sums wrongly, as in Firedrake's interpolation of RT 2.
_FIRST_FAULTY_GCC = 15
_CURE = "-fno-tree-vectorize"


def protective_flags(compiler: Sequence[str]) -> list[str]:
    """Return the flags that a compiler needs for right results.

    One that only poses as gcc, and refuses them, needs none.
    """
    probe = subprocess.run([*compiler, _CURE, "-dM", "-E", "-x", "c", os.devnull], capture_output=True)
    major = re.search(rb"#define __GNUC__ (\d+)", probe.stdout)
    return [_CURE] if major and int(major[1]) >= _FIRST_FAULTY_GCC else []


def protect_firedrake() -> None:
    """Give Firedrake's compiler the protective flags, without starting Firedrake or MPI.

    This runs at import, since a script makes its fields before its equation.
    """
    try:
        flags = protective_flags(_petsc_compiler())
    except (ImportError, OSError):  # Without a compiler, Firedrake compiles nothing either.
        return
    if flags and "pyop2" in sys.modules:
        _reconfigure_firedrake(flags)
    elif flags:
        os.environ["PYOP2_CFLAGS"] = _with_flags(os.environ.get("PYOP2_CFLAGS", ""), flags)


def _petsc_compiler() -> list[str]:
    """Return PETSc's C compiler, which Firedrake uses too. Asking petsctools would start MPI."""
    import petsc4py

    config = petsc4py.get_config()
    variables = Path(config["PETSC_DIR"], config["PETSC_ARCH"] or "", "lib/petsc/conf/petscvariables")
    commands = re.findall(r"(?m)^CC *=(.*)$", variables.read_text(errors="replace"))
    return shlex.split(commands[-1]) if commands else ["mpicc"]


def _reconfigure_firedrake(flags: list[str]) -> None:
    from firedrake import parameters
    from pyop2.caching import cache_filter

    options = parameters["pyop2_options"]
    given = options["cflags"]
    options["cflags"] = _with_flags(given, flags)
    if options["cflags"] != given and cache_filter(function="make_so") and rank_in_job() == 0:
        warnings.warn(
            f"Firedrake has already compiled kernels with gcc {_FIRST_FAULTY_GCC} or later, which gets some of them "
            "wrong. Import sspfire at the top of the script, before any mesh is made, and run it again.",
            stacklevel=4,
        )


def _with_flags(given: str, flags: list[str]) -> str:
    return " ".join([given, *(flag for flag in flags if flag not in shlex.split(given))]).strip()
