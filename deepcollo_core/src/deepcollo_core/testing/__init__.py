"""Conformance checks for plugins. Each returns None, or raises an AssertionError that says why."""

from deepcollo_core.testing._domain import check_domain
from deepcollo_core.testing._equations import check_operator, check_problem
from deepcollo_core.testing._family import check_family
from deepcollo_core.testing._sampler import check_sampler

__all__ = ["check_domain", "check_family", "check_operator", "check_problem", "check_sampler"]
