"""What the demos share: their command-line flags, and LeVeque's three bodies."""

import argparse
import sys
from pathlib import Path
from typing import Any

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
