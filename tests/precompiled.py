"""A precompiled petsc.h. gcc spends half of its time for a small Firedrake kernel on reading that header."""

import subprocess
import tempfile
from pathlib import Path

import petsctools

# Those of PyOP2's flags that a precompiled header must share. Where they differ, gcc reads the plain header.
FLAGS = ["-fPIC", "-std=gnu11", "-march=native", "-ffast-math", "-O0"]


def precompile_petsc_header(folder):
    """Returns the flags with which the compiler takes it."""
    compiler = petsctools.get_petscvariables()["CC"]
    if "clang" in subprocess.check_output([compiler, "--version"], text=True):  # it would stop at a flag that differs
        return []
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:  # another run may be reading the old one
        plain, compiled = Path(scratch, "with_petsc.h"), Path(scratch, "with_petsc.h.gch")
        plain.write_text("#include <petsc.h>\n")
        includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
        subprocess.run([compiler, *FLAGS, *includes, "-c", plain, "-o", compiled], check=True)
        for path in (plain, compiled):
            path.replace(folder / path.name)
    return ["-include", str(folder / plain.name)]
