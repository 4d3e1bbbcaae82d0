"""The sample plugin's own tests. Install the plugin, then run pytest on this file."""

import math

from deepcollo_sample import Ellipse, Screened, ScreenedEllipse, Sine, Tournament

from deepcollo_core import testing


def test_operator():
    testing.check_operator(Screened(), {"screened(x^3*y, 2)": "4*x^3*y - 6*x*y"})


def test_domain():
    testing.check_domain(Ellipse(radii=(2, 1)), measure=2 * math.pi)


def test_sampler():
    testing.check_sampler(Tournament())


def test_family():
    testing.check_family(Sine())


def test_problem():
    testing.check_problem(ScreenedEllipse(k=3))
