"""What DeepCollo solves: domains, operators and a catalogue of named problems."""

from deepcollo_problems._domains.ball import Ball
from deepcollo_problems._domains.box import Box
from deepcollo_problems._domains.implicit import Implicit
from deepcollo_problems._domains.polygon import Polygon
from deepcollo_problems._domains.sets import Difference, Intersection, Union

__version__ = "0.1.0"

__all__ = ["Ball", "Box", "Difference", "Implicit", "Intersection", "Polygon", "Union"]
