"""The hooks through which this package registers its components."""

import deepcollo_core as dc
from deepcollo_problems import Ball, Box, Polygon


@dc.hookimpl
def deepcollo_domains() -> list[type[dc.Domain]]:
    return [Box, Ball, Polygon]
