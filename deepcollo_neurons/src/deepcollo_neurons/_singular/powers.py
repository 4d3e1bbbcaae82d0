"""Sums of c z^a conj(z)^b, some times log z, and their derivatives in closed form.

Each singular point has its own z: a complex linear function of position that vanishes at the
point and is negative along the branch cut.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev, polynomial
from torch import Tensor

from deepcollo_core.engine import Array, Order, Parameters

# Nearer than this, in patch sizes, is the point itself. Every neuron and derivative is zero there:
# that is the limit wherever one exists.
_AT_THE_POINT = 1e-30


class Power(NamedTuple):
    """The function factor * z^a * conj(z)^b, times log z if `log`."""

    factor: complex
    a: complex
    b: complex = 0
    log: bool = False


Shape = tuple[Power, ...]
"""A real function: the real part of a sum of powers of one degree."""


def degree(shape: Shape) -> float:
    return (shape[0].a + shape[0].b).real


def shape_values(shape: Shape, log_z: Array) -> Array:
    terms = (
        p.factor * np.exp(p.a * log_z + p.b * log_z.conj()) * (log_z if p.log else 1) for p in shape
    )
    return np.asarray(sum(terms)).real


class Table(NamedTuple):
    """The neurons of one singular point, over the distinct powers that they share."""

    exponents: Array  # [powers, 2], complex
    logs: Array  # [powers]
    mix: Array  # [powers, neurons], complex
    time_degrees: Array  # [neurons]


def tabulate(neurons: Sequence[tuple[Shape, int]]) -> Table:
    """Gather shapes, each with the degree of its polynomial in time."""
    keys = list(dict.fromkeys(power[1:] for shape, _ in neurons for power in shape))
    mix = np.zeros((len(keys), len(neurons)), dtype=complex)
    for column, (shape, _) in enumerate(neurons):
        for power in shape:
            mix[keys.index(power[1:]), column] += power.factor
    return Table(
        np.array([key[:2] for key in keys], dtype=complex),
        np.array([key[2] for key in keys], dtype=float),
        mix,
        np.array([time_degree for _, time_degree in neurons], dtype=float),
    )


def pack(origins: Array, slopes: Array, tables: Sequence[Table], like: Tensor) -> Parameters:
    """The parameters of a block: z = (point - origin) . slope for each table."""
    counts = [len(table.logs) for table in tables]
    mixes = [torch.as_tensor(table.mix) for table in tables]
    arrays = {
        "origins": origins,
        "slopes": _pairs(slopes),
        "owners": np.repeat(np.arange(len(tables), dtype=float), counts),
        "exponents": _pairs(np.concatenate([table.exponents for table in tables])),
        "logs": np.concatenate([table.logs for table in tables]),
        "mix": _pairs(torch.block_diag(*mixes).numpy()),  # type: ignore[no-untyped-call]
        "time_degrees": np.concatenate([table.time_degrees for table in tables]),
    }
    return {name: like.new_tensor(array) for name, array in arrays.items()}


def derivatives(parameters: Parameters, points: Tensor, orders: Sequence[Order]) -> list[Tensor]:
    """One [n, neurons] matrix for each multi-index."""
    owners = parameters["owners"].long()
    offsets = points[:, None, :2] - parameters["origins"]
    x, y = (offsets[..., None] * parameters["slopes"]).sum(dim=2).unbind(dim=2)
    away = x.abs() + y.abs() > _AT_THE_POINT
    x, y = torch.where(away, x, 1.0), torch.where(away, y, 0.0)
    log_r, angle = (x * x + y * y).log() / 2, torch.atan2(y, x)
    # A product with this matrix gives each power its own point's column, faster than indexing.
    spread = (owners == torch.arange(x.shape[1], device=x.device)[:, None]).to(x.dtype)
    polar = torch.cat([log_r, angle], dim=1)
    a, b = torch.view_as_complex(parameters["exponents"].contiguous()).unbind(dim=1)
    # Real exp, cos and sin are vectorised; the complex exp is not.
    size = (polar @ torch.cat([spread * (a + b).real, spread * (b - a).imag])).exp()
    size = size * (away.to(x.dtype) @ spread)
    phase = polar @ torch.cat([spread * (a + b).imag, spread * (a - b).real])
    powers = torch.complex(size * phase.cos(), size * phase.sin())
    log_z, inverse = torch.complex(log_r, angle), 1 / torch.complex(x, y)
    # On interleaved real and imaginary parts, this gives the real part of the complex product.
    mix = (parameters["mix"] * x.new_tensor([1, -1])).transpose(1, 2).flatten(0, 1)

    # inverses[m][:, point, j] is z^-j conj(z)^(j - m).
    inverses = [torch.ones_like(inverse)[..., None]]
    for _ in range(max(order[0] + order[1] for order in orders)):
        last, step = inverses[-1], inverse[..., None]
        inverses.append(torch.cat([last[..., :1] * step.conj(), last * step], dim=2))

    in_space = {}
    for order in dict.fromkeys(order[:2] for order in orders):
        plain = inverses[sum(order)]
        factors = torch.cat([plain, plain * log_z[..., None]], dim=1).flatten(1)
        terms = powers * (factors @ _factors(parameters, order))
        in_space[order] = torch.view_as_real(terms).flatten(1) @ mix
    if points.shape[1] == 2:
        return [in_space[order] for order in orders]
    degrees = parameters["time_degrees"].long()
    return [in_space[order[:2]] * _in_time(points[:, 2], degrees, order[2]) for order in orders]


def _factors(parameters: Parameters, order: Order) -> Tensor:
    """What a derivative multiplies each power by: rows for inverse powers, then times log z."""
    # Lists, because a tensor has no NumPy view while forward-mode differentiation is running.
    slopes, exponents, owners, logs = (
        np.array(parameters[name].tolist()) for name in ("slopes", "exponents", "owners", "logs")
    )
    slopes, exponents, owners = slopes @ [1, 1j], exponents @ [1, 1j], owners.astype(int)
    # Column j of `chain` weighs j derivatives by z and the rest by conj(z).
    chain = np.zeros((len(slopes), sum(order) + 1), dtype=complex)
    chain[:, 0] = 1
    for axis in np.repeat([0, 1], order):
        slope = slopes[:, axis, None]
        chain = chain * slope.conj() + np.roll(chain, 1, axis=1) * slope
    falling = [np.ones_like(exponents)]
    by_exponent = [np.zeros(len(exponents), dtype=complex)]
    for count in range(sum(order)):
        by_exponent.append(by_exponent[-1] * (exponents[:, 0] - count) + falling[-1][:, 0])
        falling.append(falling[-1] * (exponents - count))
    in_z, in_conjugate = np.array(falling).transpose(2, 1, 0)
    common = chain[owners] * in_conjugate[:, ::-1]
    tables = np.zeros((2, *chain.shape, len(owners)), dtype=complex)
    each = np.arange(len(owners))
    tables[0][owners, :, each] = common * np.where(logs[:, None], np.transpose(by_exponent), in_z)
    tables[1][owners, :, each] = common * in_z * logs[:, None]
    return torch.as_tensor(tables, device=parameters["mix"].device).flatten(0, 2)


def _in_time(times: Tensor, degrees: Tensor, order: int) -> Tensor:
    """A derivative of the Chebyshev polynomials of the given degrees."""
    count = int(degrees.max()) + 1
    table = np.zeros((count, count))
    for index, unit in enumerate(np.eye(count)):
        coefficients = polynomial.polyder(chebyshev.cheb2poly(unit), order)
        table[: len(coefficients), index] = coefficients
    monomials = torch.stack([times**power for power in range(count)], dim=1)
    return (monomials @ times.new_tensor(table))[:, degrees]


def _pairs(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=-1)
