"""Quasi-geostrophic flow in layers, with transport noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ufl import classes

from ...aliases import Array, Expr, Function, Mesh
from ...engines.forcing.induced.terms import ByLayer
from ...fields.expressions import as_expression, can_evaluate, scalar_form
from ...inversion.vertical import vertical_modes
from ...mesh.points import periods
from .base import Model, Noise, VorticalFlow, for_each_layer, mesh_of


class LayeredQG(VorticalFlow):
    """Quasi-geostrophic flow in any number of layers. Each layer's potential vorticity keeps its range.

    Equations:
        dq_i + dX_i . grad(q_i) = 0
        dX_i = curl(psi_i) dt + sum of curl(noise[p]) dW_p
        -laplace(psi) + stretching @ psi = q - background

    A layer on which `beta`, `mean_flow` or `drag` acts as a source has no guaranteed range. The top layer carries any
    further tracers.

    The energy is half the integral of |u|^2 + psi . (stretching @ psi), as a mean over the depth. It and the velocity
    leave out `mean_flow`.

    Example:
        ocean = sspfire.LayeredQG(q, stretching=[[400, -400], [-100, 100]], beta=10, mean_flow=[1, 0], drag=0.5)

    Args:
        q: a mixed Function in DG0 or DG1: each layer's potential vorticity from the top down, and any further tracers.
        noise: for each mode, one stream function or a list by layer. Eddies, which are alike in all layers, may be
            among them, or stand alone.
        stretching: a square matrix in 1 / length^2, whose eigenvalues are one over the deformation radii squared.
        background: the part of q that induces no flow, such as beta * y: one for all layers, or a list.
        beta: on a torus, the northward gradient of the planetary vorticity. It may be a Constant, as may `mean_flow`
            and `drag`.
        mean_flow: on a torus, the eastward speed of each layer. q is then the departure from that flow's.
        drag: the rate in 1 / time at which the bottom layer's relative vorticity decays.
        options: SALTEuler's other keywords, such as `limiter`, `source` and `diffusion`. A value in `circulation` may
            be a list by layer.
    """

    def __init__(
        self,
        q: Function,
        noise: Noise = (),
        *,
        stretching: ArrayLike,
        background: Expr | Sequence[Expr | None] | None = None,
        beta: Expr = 0,
        mean_flow: Sequence[Expr] | Expr | None = None,
        drag: Expr = 0,
        **options: Any,
    ) -> None:
        mesh, modes = mesh_of(q), vertical_modes(stretching)
        beta, drag = _checked_number(beta, "beta"), _checked_number(drag, "drag")
        speeds = [_checked_number(each, "mean_flow") for each in for_each_layer(mean_flow, modes.layers, "mean_flow")]
        _require_torus(mesh, {"beta": [beta], "mean_flow": speeds})
        gradients = _without_zeros(dict(enumerate(_gradient(beta, row, speeds) for row in modes.stretching)))
        drags = _without_zeros({modes.layers - 1: drag})
        causes = dict.fromkeys(drags, "the bottom drag is a source")
        causes |= dict.fromkeys(gradients, "the mean gradient from beta and mean_flow is a source")
        model = Model(
            parts=[f"the potential vorticity of layer {layer}" for layer in range(modes.layers)],
            modes=modes,
            background=background,
            by_layer=ByLayer(_without_zeros(dict(enumerate(speeds))), gradients, drags),
            why_unbounded=causes,
            settings={"model": "LayeredQG", "stretching": modes.stretching.tolist()},
        )
        super().__init__(q, noise, model, **options)


def _checked_number(value: Expr | None, name: str) -> Expr:
    number = as_expression(0 if value is None else value, name)
    if number.ufl_shape or not can_evaluate(number := scalar_form(number)):
        raise ValueError(f"{name} must be a number or a Constant. For a field, use background= or source=.")
    return number


def _require_torus(mesh: Mesh, options: dict[str, list[Expr]]) -> None:
    given = [name for name, values in options.items() if _without_zeros(dict(enumerate(values)))]
    if given and not (mesh.geometric_dimension == len(periods(mesh)) == 2 and not _has_boundary(mesh)):
        raise ValueError(
            f"{given[0]} is for a torus, such as PeriodicRectangleMesh, on which beta * y cannot be part of q. On this "
            "mesh, put beta * y in q and in background=, and give a channel its mean flow with circulation=."
        )


def _has_boundary(mesh: Mesh) -> bool:
    return any(mesh.comm.allgather(mesh.exterior_facets.set.size))


def _gradient(beta: Expr, row: Array, speeds: list[Expr]) -> Expr:
    """Return one layer's mean gradient of potential vorticity, which is exactly zero if only rounding is left of it."""
    terms = [beta, *(entry * speed for entry, speed in zip(row.tolist(), speeds, strict=True))]
    total = sum(terms[1:], terms[0])
    is_known = all(isinstance(each, classes.ConstantValue) for each in terms)
    return 0 * beta if is_known and abs(float(total)) <= 1e-14 * np.abs([*map(float, terms)]).max() else total


def _without_zeros(numbers: dict[int, Expr]) -> dict[int, Expr]:
    return {layer: each for layer, each in numbers.items() if not isinstance(each, classes.Zero)}
