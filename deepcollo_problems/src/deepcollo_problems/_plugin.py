"""The hooks through which this package registers its components."""

import deepcollo_core as dc
from deepcollo_problems import Ball, Box, Difference, Implicit, Intersection, Polygon, Union
from deepcollo_problems._catalogue import PROBLEMS
from deepcollo_problems._operators import OPERATORS


@dc.hookimpl
def deepcollo_domains() -> list[type[dc.Domain]]:
    return [Box, Ball, Polygon, Implicit, Union, Difference, Intersection]


@dc.hookimpl
def deepcollo_operators() -> list[type[dc.Operator]]:
    return OPERATORS


@dc.hookimpl
def deepcollo_problems() -> list[type[dc.NamedProblem]]:
    return PROBLEMS
