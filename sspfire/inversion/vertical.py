"""The vertical modes of a stretching matrix, which turn coupled layers into separate Helmholtz problems."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from ..aliases import Array
from ..checks import finite_array

_ROUNDING = 1e-10  # as a fraction of the matrix's largest entry
_WORST_CONDITION = 1e6
_HINT = "Two layers have [[F1, -F1], [-F2, F2]], where F is f^2 / (reduced gravity * thickness) and is positive."


class VerticalModes(NamedTuple):
    """A stretching matrix, which is to_layers @ diag(screenings) @ to_modes."""

    stretching: Array
    screenings: Array  # [mode], ascending: one over each deformation radius squared
    to_modes: Array
    to_layers: Array

    @property
    def layers(self) -> int:
        return len(self.screenings)

    @property
    def thicknesses(self) -> Array:
        """Each layer's share of the depth: the weights that make the matrix symmetric, or equal ones if none do."""
        matrix, weights = self.stretching, np.zeros(self.layers)
        while not weights.all():
            order, parents = breadth_first_order(matrix * matrix.T > 0, int(weights.argmin()))
            weights[order[0]] = 1
            for layer, parent in zip(order[1:], parents[order[1:]], strict=True):
                weights[layer] = weights[parent] * matrix[parent, layer] / matrix[layer, parent]
        weighted = weights[:, None] * matrix
        if np.abs(weighted - weighted.T).max() > 1e-6 * np.abs(weighted).max():
            weights[:] = 1
        return weights / weights.sum()


def one_layer(screening: float = 0.0) -> VerticalModes:
    return VerticalModes(np.array([[screening]]), np.array([screening]), np.eye(1), np.eye(1))


def vertical_modes(stretching: Any) -> VerticalModes:
    """Return the modes of the user's matrix, or refuse one that describes no stable stratification."""
    matrix = finite_array("stretching", stretching)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise ValueError(
            f"stretching has the shape {matrix.shape}, but must be a square matrix with a row for each layer. {_HINT}"
        )
    values, vectors = np.linalg.eig(matrix)
    rounding = _ROUNDING * np.abs(matrix).max()
    if np.abs(values.imag).max() > rounding:
        raise ValueError(f"stretching has the complex eigenvalue {values[values.imag.argmax()]:.3g}. {_HINT}")
    if values.real.min() < -rounding:
        raise ValueError(
            f"stretching has the negative eigenvalue {values.real.min():.3g}. Its sign is that in "
            f"q = -laplace(psi) + stretching @ psi. {_HINT}"
        )
    order = np.argsort(values.real, kind="stable")
    # Rounding may split a repeated eigenvalue into a complex pair, whose real and imaginary parts span the same plane.
    vectors = np.where(values.imag < 0, vectors.imag, vectors.real)[:, order]
    if np.linalg.cond(vectors) > _WORST_CONDITION:
        raise ValueError(f"stretching has fewer independent eigenvectors than layers, so it has no modes. {_HINT}")
    if len(matrix) == 1:
        return one_layer(matrix.item())
    screenings = np.where(values.real > rounding, values.real, 0)[order]
    return VerticalModes(matrix, screenings, np.linalg.inv(vectors), vectors)
