"""The heights of parametric vertical coordinates, by the formulas in appendix D of the CF conventions.

The surface is taken to be at rest, since it hardly changes the layers' shares of the depth.
"""

import re
from collections.abc import Callable, Mapping

import numpy as np

from ...aliases import Array
from ..variables.variable import Variable

Terms = Mapping[str, Array]  # each is [level or 1, point or 1]


def _sigma(terms: Terms) -> Array:
    return -np.abs(terms["sigma"]) * terms["depth"]


def _s_coordinate(terms: Terms) -> Array:
    s, a, b = terms["s"], terms["a"], terms["b"]
    curve = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return _generic_form_1({**terms, "C": curve})


def _generic_form_1(terms: Terms) -> Array:
    return terms["depth_c"] * terms["s"] + (terms["depth"] - terms["depth_c"]) * terms["C"]


def _generic_form_2(terms: Terms) -> Array:
    depth, critical = terms["depth"], terms["depth_c"]
    return depth * (critical * terms["s"] + depth * terms["C"]) / (critical + depth)


def _sigma_over_z(terms: Terms) -> Array:
    sigma, fixed = terms["sigma"], terms["zlev"]
    is_sigma = np.arange(len(sigma))[:, None] < terms["nsigma"] if "nsigma" in terms else np.isfinite(sigma)
    heights = np.where(is_sigma, sigma * np.minimum(terms["depth_c"], terms["depth"]), fixed)
    return np.maximum(heights, -terms["depth"])


def _double_sigma(terms: Terms) -> Array:
    sigma, depth, z1, z2 = (terms[name] for name in ("sigma", "depth", "z1", "z2"))
    middle = (z1 + z2) / 2 + (z1 - z2) / 2 * np.tanh(2 * terms["a"] / (z1 - z2) * (depth - terms["href"]))
    is_upper = np.arange(len(sigma))[:, None] < terms["k_c"]
    return -np.abs(np.where(is_upper, sigma * middle, middle + (sigma - 1) * (depth - middle)))


FORMULAS: dict[str, Callable[[Terms], Array]] = {
    "ocean_sigma_coordinate": _sigma,
    "ocean_s_coordinate": _s_coordinate,
    "ocean_s_coordinate_g1": _generic_form_1,
    "ocean_s_coordinate_g2": _generic_form_2,
    "ocean_sigma_z_coordinate": _sigma_over_z,
    "ocean_double_sigma_coordinate": _double_sigma,
}


def formula_of(levels: Variable) -> str | None:
    """Return the standard name of a variable's formula, if it has a known one."""
    name = re.sub(r"_at_\w+_location$", "", levels.standard_name)
    return name if name in FORMULAS else None


def terms_of(levels: Variable) -> dict[str, str]:
    """Return the names of the variables in its formula_terms, by term."""
    return dict(re.findall(r"(\w+):\s*(\S+)", levels.attribute("formula_terms")))
