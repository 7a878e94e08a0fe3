"""Calibrated noise, and its file."""

import os

import firedrake as fd
import numpy as np

from ..aliases import Array, Function, Mesh
from .streams import Streams
from .tables import load_table, save_table

_KIND = "calibrated noise"


class CalibratedNoise:
    """Noise modes that stand for what a coarse model lacks.

    Attributes:
        modes: the stream functions in CG1, for an equation's `noise`, the strongest first. For several layers each mode
            is a list by layer.
        times: each mode's correlation time, for OrnsteinUhlenbeck.
        explained: the share of the unresolved flow's variance that the modes hold together.
        factor: what tuning to a lead time has multiplied the modes by, or 1.
    """

    def __init__(self, streams: Streams, modes: Array, times: Array, explained: float, factor: float = 1.0) -> None:
        """Make the Functions of modes[mode, layer, degree of freedom]."""
        self._streams, self._dofs = streams, modes
        by_layer = [[streams.function(each, f"mode {p}") for each in mode] for p, mode in enumerate(modes)]
        self.modes: list[Function | list[Function]] = [each if len(each) > 1 else each[0] for each in by_layer]
        self.times = times
        self.explained = np.float64(explained)
        self.factor = factor

    def __repr__(self) -> str:
        times = f"correlation times from {self.times.min():.3g} to {self.times.max():.3g}"
        tuned = f", tuned by a factor of {self.factor:.3g}" if self.factor != 1 else ""
        return f"{len(self.modes)} noise modes with {self.explained:.0%} of the variance and {times}{tuned}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the modes to a file, for read_noise.

        Args:
            path: the file, such as "noise.npz".
        """
        numbers = {"times": self.times, "explained": np.array(self.explained), "factor": np.array(self.factor)}
        save_table(path, _KIND, self._streams.cells, {"modes": self._streams.at_corners(self._dofs)}, **numbers)


def read_noise(path: str | os.PathLike[str], mesh: Mesh) -> CalibratedNoise:
    """Return noise that was calibrated and saved earlier, on any number of ranks.

    Args:
        path: the file that its `save` wrote.
        mesh: the coarse mesh, or a copy of it.
    """
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"read_noise needs a mesh, not {type(mesh).__name__}. For a space V, pass V.mesh().")
    streams = Streams(mesh)
    table = load_table(path, _KIND, streams.cells, ["modes"])
    modes = streams.from_corners(table["modes"])
    return CalibratedNoise(streams, modes, table["times"], float(table["explained"]), float(table["factor"]))
