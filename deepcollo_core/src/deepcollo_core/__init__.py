"""DeepCollo: an equation, a domain and a tolerance in; a function out."""

from typing import TYPE_CHECKING

from deepcollo_core._lazy import lazy_exports

__version__ = "0.1.0"

_HOMES = {
    "Calculus": "_language.calculus",
    "Corner": "_components.domain",
    "Crossings": "_components.domain",
    "Domain": "_components.domain",
    "Family": "_components.family",
    "InputError": "_errors",
    "NamedProblem": "_components.named_problem",
    "Neurons": "_components.family",
    "Operator": "_components.operator",
    "Problem": "_problem",
    "Request": "_components.family",
    "Sampler": "_components.sampler",
    "Solution": "_solution",
    "Solver": "_solver",
    "Stage": "_report",
    "Strategy": "_components.strategy",
    "ToleranceNotReached": "_errors",
    "Truth": "_components.named_problem",
    "hookimpl": "_hooks",
    "load": "_storage",
    "read_table": "_tables",
    "solve": "_solver",
    "sweep": "_sweep",
}

if TYPE_CHECKING:
    from deepcollo_core._components.domain import Corner, Crossings, Domain
    from deepcollo_core._components.family import Family, Neurons, Request
    from deepcollo_core._components.named_problem import NamedProblem, Truth
    from deepcollo_core._components.operator import Operator
    from deepcollo_core._components.sampler import Sampler
    from deepcollo_core._components.strategy import Strategy
    from deepcollo_core._errors import InputError, ToleranceNotReached
    from deepcollo_core._hooks import hookimpl
    from deepcollo_core._language.calculus import Calculus
    from deepcollo_core._problem import Problem
    from deepcollo_core._report import Stage
    from deepcollo_core._solution import Solution
    from deepcollo_core._solver import Solver, solve
    from deepcollo_core._storage import load
    from deepcollo_core._sweep import sweep
    from deepcollo_core._tables import read_table
else:
    __getattr__ = lazy_exports(__name__, _HOMES)

__all__ = [
    "Calculus",
    "Corner",
    "Crossings",
    "Domain",
    "Family",
    "InputError",
    "NamedProblem",
    "Neurons",
    "Operator",
    "Problem",
    "Request",
    "Sampler",
    "Solution",
    "Solver",
    "Stage",
    "Strategy",
    "ToleranceNotReached",
    "Truth",
    "hookimpl",
    "load",
    "read_table",
    "solve",
    "sweep",
]
