"""gcc 15 and later must not vectorise. The tests' own compiler poses as them."""

import os
import subprocess
import sys

import pytest

from sspfire import compilers
from sspfire.kernels import build

CURE = "-fno-tree-vectorize"
MESH = "import firedrake as fd; fd.assemble(1 * fd.dx(fd.UnitIntervalMesh(2)))"


def posing_as(major, folder, real="cc"):
    """A compiler that says it is that gcc, and notes its other calls."""
    text = f"""#!/bin/sh
case " $* " in *" -dM "*) exec {real} -U__GNUC__ -D__GNUC__={major} "$@";; esac
echo "$*" >> "$0.calls"
exec {real} "$@"
"""
    (path := folder / "gcc").write_text(text)
    path.chmod(0o755)
    return path


def builds_by(compiler):
    return [call.split() for call in compiler.with_suffix(".calls").read_text().splitlines() if "-shared" in call]


@pytest.mark.parametrize(("major", "is_cured"), [(14, False), (15, True), (16, True)])
def test_our_kernels(major, is_cured, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", str(compiler := posing_as(major, tmp_path)))
    monkeypatch.setenv("SSPFIRE_CACHE", str(tmp_path))
    build.library("algebra.c", 2, 1)
    assert [CURE in call for call in builds_by(compiler)] == [is_cured]


def test_a_compiler_that_refuses_the_cure_is_not_given_it(tmp_path):
    assert compilers.protective_flags([posing_as(15, tmp_path, real="false")]) == []


def test_importing_starts_neither_firedrake_nor_mpi():
    script = "import sys, sspfire; print(*{'firedrake', 'petsc4py.PETSc', 'mpi4py.MPI'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("major", "script", "is_cured", "warns"),
    [
        (15, f"import sspfire; {MESH}", True, False),
        (15, f"import firedrake, sspfire; {MESH}", True, False),
        (15, f"{MESH}; import sspfire", False, True),
        (14, f"{MESH}; import sspfire; fd.assemble(1 * fd.ds(fd.UnitIntervalMesh(2)))", False, False),
    ],
    ids=["before Firedrake", "after Firedrake", "too late", "no need"],
)
def test_firedrakes_kernels(major, script, is_cured, warns, tmp_path):
    compiler = posing_as(major, tmp_path, real="gcc")
    variables = {"PYOP2_CACHE_DIR": str(tmp_path), "PYOP2_CFLAGS": "-O0 -DUSERS_OWN"}
    variables |= dict.fromkeys(["OMPI_CC", "MPICH_CC"], str(compiler))  # which mpicc calls
    ended = subprocess.run([sys.executable, "-c", script], env=os.environ | variables, capture_output=True, check=True)
    assert {(CURE in call, "-DUSERS_OWN" in call) for call in builds_by(compiler)} == {(is_cured, True)}
    assert (b"Import sspfire at the top" in ended.stderr) == warns


@pytest.mark.slow
def test_firedrakes_kernels_are_right_with_the_flags_that_users_have():
    """The other tests turn its optimiser off. Without sspfire, gcc 15.3 fails this on AVX2."""
    script = """
import firedrake as fd, sspfire
x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(3, 2))
exact = fd.as_vector([1 + y, 2 * x - y])
for family in ("RT", "N1curl"):
    field = fd.Function(fd.FunctionSpace(mesh, family, 2)).interpolate(exact)
    print(fd.errornorm(exact, fd.Function(fd.VectorFunctionSpace(mesh, "DG", 2)).interpolate(field)))
"""
    plain = {name: value for name, value in os.environ.items() if name != "PYOP2_CFLAGS"}
    errors = subprocess.check_output([sys.executable, "-c", script], env=plain, text=True).split()
    assert [float(each) < 1e-12 for each in errors] == [True, True]
