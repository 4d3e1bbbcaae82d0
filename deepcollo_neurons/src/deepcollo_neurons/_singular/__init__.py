"""Neurons that carry the solution's known behaviour at corners and changes of condition."""

from deepcollo_neurons._singular.atlas import singular_points
from deepcollo_neurons._singular.family import Singular

__all__ = ["Singular", "singular_points"]
