"""The hooks through which this package registers its components."""

import deepcollo_core as dc
from deepcollo_problems import Ball, Box, Polygon
from deepcollo_problems._catalogue import PROBLEMS


@dc.hookimpl
def deepcollo_domains() -> list[type[dc.Domain]]:
    return [Box, Ball, Polygon]


@dc.hookimpl
def deepcollo_problems() -> list[type[dc.NamedProblem]]:
    return PROBLEMS
