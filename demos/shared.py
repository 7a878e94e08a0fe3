"""What the demos share: their command-line flags, LeVeque's three bodies, and a current in the bay."""

import argparse
import sys
from pathlib import Path
from typing import Any

import firedrake as fd
from firedrake import And, PETSc, SpatialCoordinate, conditional, cos, max_value, min_value, pi, sqrt


def flags(description: str | None, **defaults: object) -> argparse.Namespace:
    """One --flag for each default, and --output. Options with a single dash are left to PETSc."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in {**defaults, "output": Path("results")}.items():
        if default is False:
            parser.add_argument(f"--{name}", action="store_true")
        else:
            parser.add_argument(f"--{name}", type=type(default), default=default, help=f"default: {default}")
    parsed, others = parser.parse_known_args()
    if unknown := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown flags: {' '.join(unknown)}")
    for word in sys.argv[1:]:
        if word.startswith("--"):
            PETSc.Options().delValue(word)  # or PETSc warns of an unused option
    return parsed


def leveque(mesh: Any) -> Any:
    """A slotted cylinder, a cone and a hump on the unit square, with values in [0, 1]."""
    x, y = SpatialCoordinate(mesh)
    cylinder, cone, hump = (
        sqrt((x - a) ** 2 + (y - b) ** 2) / 0.15 for a, b in [(0.5, 0.75), (0.5, 0.25), (0.25, 0.5)]
    )
    slot = conditional(And(And(x > 0.475, x <= 0.525), y < 0.85), 1.0, 0.0)
    return conditional(cylinder < 1, 1 - slot, 0.0) + max_value(1 - cone, 0) + (1 + cos(pi * min_value(hump, 1))) / 2


def bay_current(depth: Any) -> Any:
    """What another model might give for meshes/bay.msh: Darcy's law for the sea level, from west to east."""
    space, mesh = depth.function_space(), depth.function_space().mesh()
    level, trial, test, tags = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space), mesh.boundary_tags
    ends = [fd.DirichletBC(space, 1, tags["west"]), fd.DirichletBC(space, 0, tags["east"])]
    darcy = depth**2 * fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx
    fd.solve(darcy == fd.Constant(0) * test * fd.dx, level, bcs=ends)
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1), name="current").project(-150 * depth * fd.grad(level))
