"""The operators, on functions whose derivatives are known."""

import pytest
import torch

import deepcollo_core as dc
from deepcollo_problems import Box

MODEL = dc.Problem(
    domain=Box(lower=[0, 0], upper=[4, 4]),
    time=[0, 9],
    equations="laplace(u) = 0",
    let={"f": "x**4*y**2*t**2", "v": ["x*y", "y**3"]},
).compile()
POINT = torch.tensor([[1, 2, 3]], dtype=torch.float64)
NORMAL = torch.tensor([[0.6, 0.8, 0]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("diff(f, t)", 24),
        ("diff(f, x, 0)", 36),
        ("diff(f, x, 2, y)", 432),
        ("dot(grad(f), [1, 10])", 144 + 360),
        ("div(v)", 14),
        ("laplace(f)", 432 + 18),
        ("biharmonic(f)", 864 + 2 * 216),
        ("laplace(v)[1]", 12),
        ("dot([1, 10], grad(v))[0]", 12),
        ("div(grad(v) + transpose(grad(v)))[1]", 12 + 13),
        ("dn(f)", 0.6 * 144 + 0.8 * 36),
        ("dn(dn(f))", 0.36 * 432 + 2 * 0.48 * 144 + 0.64 * 18),
        ("dn(laplace(f))", 0.6 * (864 + 72) + 0.8 * 432),
        ("diff(dn(x*t), t) + dot(v, normal)", 0.6 + 1.2 + 6.4),
    ],
)
def test_values(text, expected):
    assert MODEL.form(text).residual(POINT, normals=NORMAL).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("div(f)", "vector of 2, not a scalar"),
        ("div([x, y, t])", "not a vector of 3"),
        ("diff(f)", "cannot take 1 argument"),
        ("diff(f, u)", "needs a coordinate"),
        ("diff(f, x, 0.5)", "whole number"),
        ("diff(dn(u), y)", "put dn outermost"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(dc.InputError, match=message):
        MODEL.form(text)


def test_the_normal_is_needed():
    with pytest.raises(dc.InputError, match="only on the boundary"):
        MODEL.form("dn(u)").residual(POINT)
