"""One problem solved over a grid of parameters."""

from deepcollo_core._sweep.running import sweep

__all__ = ["sweep"]
