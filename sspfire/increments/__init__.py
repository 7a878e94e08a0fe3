"""The random increments dS of a step."""

# Pickles from earlier releases look for the classes here.
from .base import sampler_of
from .recorded import Recorded
from .white import ClippedNormal, Normal, ThreePoint, TwoPoint

__all__ = ["ClippedNormal", "Normal", "Recorded", "ThreePoint", "TwoPoint", "sampler_of"]
