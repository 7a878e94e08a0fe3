"""Python that is traced to C gives what NumPy gives."""

import ctypes
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sspfire.codegen.c_function import CFunctions
from sspfire.codegen.tracing import Trace, when
from sspfire.kernels import build

HARNESS = """#include "simd.h"
typedef struct { struct { const double *constant; } mesh; } Work;
%s
void apply(const double *constant, const double *x, const double *y, double *results, long count) {
  const Work work = {{constant}};
  for (long i = 0; i < count; i += WIDTH) {
    vec out[%d];
    traced(&work, load(x + i), load(y + i), out);
    for (unsigned k = 0; k < sizeof out / sizeof(vec); k++) store(results + k * count + i, out[k]);
  }
}
"""


def formulas(x, y, g):
    shared = x * y

    def rare():
        inner = when(y > 1.5, lambda: [np.log(y) + shared], [shared])
        return np.sqrt(x - 1) + inner[0], y / x

    total = 0
    total += x
    return [
        g * x + y / g - (g / 2) * shared,
        1 - x * x,
        np.clip(x, -0.5, np.abs(y)) - np.minimum(x, y) * np.maximum(0, y),
        np.hypot(x, y) ** 7 + (1 + x**2) ** (-1 / 3) + np.abs(x) ** 1.3 + np.exp(-y) + np.abs(y) ** 0.5,
        np.where((x >= y) & (x < 1) | (y == 0), -x, 2.0),
        np.float64(3) * total,
        np.minimum(x, np.inf) + 0 * y,
        *when((x > 1) & (y > 0), rare, [shared, 0.0]),
    ]


def traced(g):
    trace, functions = Trace(), CFunctions()
    results = formulas(trace.record("x"), trace.record("y"), trace.parameter("g", g))
    functions.add("traced", "const Work *w, vec x, vec y", results)
    return functions


def test_traced_c_gives_what_numpy_gives(tmp_path):
    x, y = np.random.default_rng(0).normal(size=(2, 4096))
    y[::7] = 0
    with np.errstate(all="ignore"):
        expected = np.array(formulas(x, y, 9.81))
    functions = traced(9.81)
    (tmp_path / "a.c").write_text(HARNESS % (functions.code, len(expected)))
    flags = ["-shared", "-fPIC", "-O1", f"-DWIDTH={build.vector_width()}", f"-I{build.C_FILES['simd.h'].parent}"]
    subprocess.run([*build.compiler_command(), *flags, "a.c", "-o", "a.so", "-lm"], cwd=tmp_path, check=True)
    arrays = np.array(functions.constants), x, y, np.empty(expected.shape)
    ctypes.CDLL(tmp_path / "a.so").apply(*(ctypes.c_void_p(each.ctypes.data) for each in arrays), ctypes.c_long(len(x)))
    assert_allclose(arrays[-1], expected, rtol=1e-13, atol=1e-14)


def test_another_value_of_a_parameter_needs_no_other_code():
    assert traced(9.81).code == traced(1.0).code
    assert traced(9.81).constants != traced(1.0).constants


@pytest.mark.parametrize(
    ("function", "message"), [(lambda x: max(x, 0), "cannot branch"), (np.spacing, "np.spacing cannot")]
)
def test_what_cannot_be_traced_is_named(function, message):
    with pytest.raises(TypeError, match=message):
        function(Trace().record("x"))
