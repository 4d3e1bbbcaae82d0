"""What to solve with: neuron families, samplers and strategies."""

from deepcollo_neurons._localized import Localized
from deepcollo_neurons._samplers import ResidualSampler, Uniform
from deepcollo_neurons._singular import Singular
from deepcollo_neurons._tanh import Tanh

__all__ = [
    "Localized",
    "ResidualSampler",
    "Singular",
    "Tanh",
    "Uniform",
]
