"""Noise models, written once for NumPy (the search) and JAX (the public loss).

Each works on one vector: the measured values of all experiments, concatenated. To add a
model, subclass `AbstractNoise` and list the class in `reading._MODELS`.
"""

from .base import AbstractNoise
from .reading import read_noise

__all__ = ["AbstractNoise", "read_noise"]
