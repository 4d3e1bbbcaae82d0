"""What to solve with: neuron families, samplers and strategies."""

from deepcollo_neurons._auto.strategy import Auto
from deepcollo_neurons._cell import Cell
from deepcollo_neurons._localized import Localized
from deepcollo_neurons._paper import Paper
from deepcollo_neurons._samplers import ResidualSampler, Uniform
from deepcollo_neurons._singular import Singular
from deepcollo_neurons._tanh import Tanh

__all__ = [
    "Auto",
    "Cell",
    "Localized",
    "Paper",
    "ResidualSampler",
    "Singular",
    "Tanh",
    "Uniform",
]
