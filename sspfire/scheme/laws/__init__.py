"""What is conserved, how it crosses a face, and what it must stay within."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Comm
from ...bounds import Keeps
from ...loops import WithHeader
from ...parallel import anywhere

SAMPLES = 8
BISECTIONS = 48

Speeds = tuple[Array, Array]  # the least and the greatest


class Variable(NamedTuple):
    """One conserved scalar. A RANGE implies the limiter's local maximum principle. A divergence weakens it."""

    name: str
    keeps: Keeps = Keeps.NOTHING


class Face(NamedTuple):
    """What a law is told of all faces in a stage, each along its own normal. face_flux.h has the twin."""

    H: Callable[[Array, int], Array]  # what the drift and the noise carry of a scalar u[face], or a derivative of that
    data: Array  # [k, face]: the law's own, times dt
    comm: Comm


class Law(WithHeader):
    """A system of conservation laws: its variables with their admissible sets, and its face flux.

    Its header gives face_flux, flux_change, fastest_wave and wave_speeds. Arrays of states are [variable, face].
    """

    variables: tuple[Variable, ...]
    is_scalar = False  # whether H is the whole flux of each variable

    def face_data(self, normals: Array) -> Array:
        """[k, face], from normals[axis, face] that are as long as their faces. It must change sign with them."""
        return normals[:0]

    def face_flux(self, face: Face, q: Array) -> Array:
        """What crosses in this stage."""
        raise NotImplementedError

    def fastest_wave(self, face: Face, left: Array, right: Array) -> Array:
        """The greatest volume that a wave between two states sweeps in this stage."""
        raise NotImplementedError

    def wave_speeds(self, data: Array, of_flow: Speeds) -> Speeds:
        """The least and greatest that any wave sweeps along the normal, given those of H, for the CFL condition."""
        raise NotImplementedError


def greatest_between(f: Callable[[Array], tuple[Array, Array]], left: Array, right: Array, comm: Comm) -> Array:
    """The maximum of a function, given with its slope: sample it, and bisect wherever it turns down."""
    low, high = np.minimum(left, right), np.maximum(left, right)
    points = low + np.outer(np.arange(SAMPLES + 1) / SAMPLES, high - low)  # linspace rounds by what else is in it
    points[-1] = high
    values, slopes = np.array([f(point) for point in points]).swapaxes(0, 1)
    best = values.max(axis=0)
    peaks = (slopes[:-1] >= 0) & (slopes[1:] < 0)
    face = np.arange(len(low))
    while anywhere(comm, peaks.any()):
        first = peaks.argmax(axis=0)
        before, after = points[first, face], points[first + 1, face]
        for _ in range(BISECTIONS):
            middle = (before + after) / 2
            value, slope = f(middle)
            best = np.where(peaks[first, face], np.maximum(best, value), best)
            before, after = np.where(slope > 0, middle, before), np.where(slope > 0, after, middle)
        peaks[first, face] = False
    return best
