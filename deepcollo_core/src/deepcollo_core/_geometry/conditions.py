"""Where along the boundary the conditions change."""

from functools import cached_property

import numpy as np

from deepcollo_core._geometry.panels import Probe
from deepcollo_core._geometry.scene import WALL, Scene, Segments
from deepcollo_core._types import Array


class Conditions:
    """Tells apart the stretches of the boundary that have different conditions."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.moving = False

    @cached_property
    def marks(self) -> Array:
        return self.scene.landmarks

    def codes(self, points: Array) -> Array:
        code = np.zeros(len(points), dtype=np.int64)
        for condition in self.scene.model.boundary:
            code = (3 * code + condition.select(points)) % 1_000_000_007
        return code

    def marking(self, probe: Probe) -> Probe:
        """The probe, with a kind of wall for each set of conditions."""

        def marked(job: Array, origins: Array, axis: int, spans: Array) -> Segments:
            seen = probe(job, origins, axis, spans)
            wall = seen.kind == WALL
            if wall.any():
                seen.kind[wall] -= self.codes(seen.end_points(origins, axis)[wall])
            return seen

        return marked
