"""The compiled stage on other processors, and its cache."""

import os
import platform
import shutil
import subprocess
import sys

import firedrake as fd
import pytest
from firedrake import conditional, exp, ln, max_value, sqrt, tanh
from numpy.testing import assert_allclose
from problems import distorted, field, final_values, stirred, torus

import sspfire
from sspfire.kernels import build


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 instruction sets")
@pytest.mark.parametrize(("architecture", "width"), [("x86-64", 2), ("haswell", 4)])
@pytest.mark.parametrize(("degree", "limiter", "members"), [(0, "differentiable", 1), (0, ..., 5), (1, ..., 5)])
def test_narrower_vectors_give_the_same_result(architecture, width, degree, limiter, members, monkeypatch):
    if width > build.vector_width():
        pytest.skip("this processor cannot run that code")
    equation = stirred(torus(10), degree, limiter=limiter)
    expected, _ = final_values(equation, 0.01, 5, members=members)
    monkeypatch.setenv("CC", f"cc -march={architecture}")
    assert build.vector_width() == width
    assert_allclose(final_values(equation, 0.01, 5, members=members)[0], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("degree", "limiter"), [(0, "differentiable"), (0, ...), (1, ...)])
def test_limiters_divide_as_numpy_does_whatever_the_size_of_q(degree, limiter):
    mesh = torus(10)
    expected, _ = final_values(stirred(mesh, degree, limiter=limiter, compiled=False), 0.01, 5, members=5)
    for size in (1e-200, 1e100):
        equation = stirred(mesh, degree, limiter=limiter, compiled=True)
        equation.q.dat.data[:] *= size
        assert_allclose(final_values(equation, 0.01, 5, members=5)[0] / size, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("members", [1, 8])
def test_many_tiles_agree_with_forms(degree, members):
    mesh = distorted(fd.UnitSquareMesh(70, 50), 0.003)
    x, y = fd.SpatialCoordinate(mesh)
    equations = [stirred(mesh, degree, fd.sin(40 * x * y), compiled=compiled) for compiled in (True, False)]
    assert_allclose(*(final_values(law, 2e-4, 2, members=members)[0] for law in equations), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_functions_of_q_are_printed_as_c():
    mesh = fd.PeriodicUnitIntervalMesh(20)
    q = field(mesh, 1 + fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0]) / 2)
    flux = q**1.5 + sqrt(q) * exp(-q) + ln(q) * tanh(q) + fd.atan(q) / q + max_value(q - 1, 0) ** 3
    flux += conditional(fd.And(q > 0.9, q < 9), (q - 0.9) ** 3, 0) + abs(q - 1.1) ** 3 + fd.Constant(2) ** q
    (values, report), (expected, _) = (
        final_values(sspfire.ConservationLaw(q, flux, compiled=compiled), 1e-3, 2) for compiled in (True, False)
    )
    assert "compiled, " in report.text
    assert_allclose(values, expected, rtol=0, atol=1e-12)


def test_jobs_share_a_cache_and_mend_a_damaged_one(tmp_path):
    folder = tmp_path / "a cache; $(of) 'kernels'"
    command = [sys.executable, "-c", "from sspfire.kernels import build; build.library('algebra.c', 2, 1).measure"]
    environment = os.environ | {"SSPFIRE_CACHE": str(folder)}
    assert [job.wait() for job in [subprocess.Popen(command, env=environment) for _ in range(4)]] == [0] * 4
    (library,) = folder.glob("*.so")
    whole = library.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:4096] + bytes(4096) + whole[8192:]):
        library.write_bytes(damaged)
        subprocess.run(command, env=environment, check=True)
    subprocess.run(command, env=environment | {"CC": "cc -DANOTHER_PROCESSOR"}, check=True)
    assert len(list(folder.glob("*.so"))) == 2


def test_a_cache_that_cannot_be_written_is_done_without(monkeypatch):
    monkeypatch.setenv("SSPFIRE_CACHE", os.devnull + "/kernels")
    with pytest.warns(UserWarning, match="each run compiles them again. Set SSPFIRE_CACHE"):
        assert build.library("algebra.c", 2, 1).measure


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("clang"), reason="needs clang")
def test_clang_gives_the_same_result(monkeypatch):
    equation = stirred(torus(10))
    expected = [final_values(equation, 0.2, 2, members=3, substeps=way)[0] for way in (None, "local")]
    monkeypatch.setenv("CC", "clang")
    values = [final_values(equation, 0.2, 2, members=3, substeps=way)[0] for way in (None, "local")]
    assert_allclose(values, expected, rtol=0, atol=1e-13)
