"""The landmarks of a domain, found from a net of lines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from deepcollo_core._shapes.scan import lattice, placed
from deepcollo_core._types import Array

if TYPE_CHECKING:
    from deepcollo_core._components.domain import Domain


def landmarks(domain: Domain) -> Array:
    lower, upper = domain.bounds()
    found = []
    for axis in range(len(lower)):
        axes = [np.linspace(a, b, 1 if k == axis else 33) for k, (a, b) in enumerate(zip(lower, upper))]
        origins = lattice(axes)
        line, position, _ = domain.crossings(origins, axis)
        if len(line):
            found.append(placed(origins[line], axis, position)[[position.argmin(), position.argmax()]])
    return np.vstack(found)
