"""A model that a reader adds needs no change to the engine."""

import firedrake as fd
import numpy as np
import pytest
from double_diffusion import DoubleDiffusion
from firedrake import pi, sin
from problems import ROOT
from vortical_flows import auto, mixed


@pytest.mark.slow
def test_heat_and_salt_share_an_internal_wave_and_keep_their_ranges(degree):
    x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(24, 24, quadrilateral=True))
    equation = DoubleDiffusion(q := mixed(mesh, [1e-4 * sin(pi * x) * sin(pi * y), 3 * y, y], degree))
    first = fd.assemble(q[0] * sin(pi * x) * sin(pi * y) * fd.dx)
    (stepper := auto(equation, 1.0)).advance()
    assert fd.assemble(q[0] * sin(pi * x) * sin(pi * y) * fd.dx) / first == pytest.approx(np.cos(1), rel=0.01)
    assert [part.guaranteed for part in stepper.report().parts] == [False, True, True]


def test_the_page_on_architecture_shows_this_very_class():
    source = (ROOT / "tests" / "laws" / "double_diffusion.py").read_text()
    assert source[source.index("class ") :] in (ROOT / "docs" / "architecture.md").read_text("utf-8")
