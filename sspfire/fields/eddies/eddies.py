"""The Eddies that users give as noise."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...aliases import Expr
from ...checks import finite_number, mode_list, positive_number
from ..expressions import as_expression


class EddyParameters(NamedTuple):
    """An Eddies, once it is checked."""

    diffusivity: Expr
    length: float
    is_filled: bool


class Eddies:
    """Transport noise that spreads the ensemble's mean as a diffusivity would, while each member stays sharp.

    It keeps the range and the mass, and fades within one length of a boundary.

    Example:
        eddies = sspfire.Eddies(diffusivity=10, length=6000)  # m^2/s and m

    Args:
        diffusivity: in length^2 / time: a number, or scalar UFL that does not depend on q.
        length: the size of the eddies, in the units of the mesh. Two cells or more are well resolved.
        fill: whether diffusion makes up for the eddies where they fade, so that a spill can reach a beach.
    """

    def __init__(self, diffusivity: Expr, length: float, *, fill: bool = False) -> None:
        if not isinstance(fill, bool | np.bool_):
            raise TypeError(f"fill must be True or False, not {fill!r}.")
        size = positive_number("length", length)
        self._stirring = EddyParameters(as_expression(diffusivity, "The diffusivity of Eddies"), size, bool(fill))
        if self._stirring.diffusivity.ufl_shape:
            raise ValueError("The diffusivity of Eddies must be a scalar. For a tensor, use the equation's diffusion=.")
        if not hasattr(diffusivity, "ufl_shape") and finite_number("diffusivity", diffusivity) < 0:
            raise ValueError(f"diffusivity must be zero or more, not {diffusivity!r}.")


def split_noise(noise: Iterable[Expr | Eddies] | Eddies) -> tuple[list[Expr], list[EddyParameters]]:
    """Return the modes in UFL, and apart from them the Eddies."""
    modes = mode_list([noise] if isinstance(noise, Eddies) else noise, "UFL expressions")
    eddies = [each._stirring for each in modes if isinstance(each, Eddies)]  # noqa: SLF001
    return [each for each in modes if not isinstance(each, Eddies)], eddies
