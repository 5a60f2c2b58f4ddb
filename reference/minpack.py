"""The 55 standard runs of MINPACK's equation solver.

The systems are from Moré, Garbow and Hillstrom, "Testing unconstrained optimization software"
(1981). Each is started from x0, and most also from 10 x0 and 100 x0.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


def count(n: int) -> Tensor:
    return torch.arange(1, n + 1, dtype=torch.float64)


def grid(n: int) -> Tensor:
    return count(n) / (n + 1)


def rosenbrock(x: Tensor) -> Tensor:
    return torch.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x
    return torch.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x: Tensor) -> Tensor:
    return torch.stack([1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001])


def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    first, second = b - a**2, d - c**2
    return torch.stack(
        [
            -200 * a * first - (1 - a),
            200 * first + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * second - (1 - c),
            180 * second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x: Tensor) -> Tensor:
    turns = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return torch.stack([10 * (x[2] - 10 * turns), 10 * (x[:2].norm() - 1), x[2]])


def watson(x: Tensor) -> Tensor:
    """The gradient of half of Watson's sum of squares."""
    t, degree = count(29)[:, None] / 29, count(len(x)) - 1
    powers, slopes = t**degree, degree * t ** (degree - 1)
    value, last = powers @ x, x[1] - x[0] ** 2 - 1
    gradient = (slopes @ x - value**2 - 1) @ (slopes - 2 * value[:, None] * powers)
    return gradient + pad(torch.stack([x[0] * (1 - 2 * last), last]), (0, len(x) - 2))


def chebyquad(x: Tensor) -> Tensor:
    polynomials = [torch.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    degree = count(len(x))
    return torch.stack(polynomials[1:]).mean(1) + (1 / (degree**2 - 1)).where(degree % 2 == 0, 0)


def brown_almost_linear(x: Tensor) -> Tensor:
    return torch.cat([x[:-1] + x.sum() - (len(x) + 1), (x.prod() - 1)[None]])


def boundary_value(x: Tensor) -> Tensor:
    t = grid(len(x))
    return t[0] ** 2 * (x + t + 1) ** 3 / 2 - pad(x, (1, 1)).diff(n=2)


def integral_equation(x: Tensor) -> Tensor:
    t = grid(len(x))
    kernel = t.minimum(t[:, None]) * (1 - t.maximum(t[:, None]))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def trigonometric(x: Tensor) -> Tensor:
    return len(x) - x.cos().sum() + count(len(x)) * (1 - x.cos()) - x.sin()


def variably_dimensioned(x: Tensor) -> Tensor:
    total = count(len(x)) @ (x - 1)
    return x - 1 + count(len(x)) * total * (1 + 2 * total**2)


def broyden_tridiagonal(x: Tensor) -> Tensor:
    padded = pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: Tensor) -> Tensor:
    band = x.new_ones(len(x), len(x)).tril(1).triu(-5).fill_diagonal_(0)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


class Run(NamedTuple):
    name: str
    f: Callable[[Tensor], Tensor]
    start: Tensor


def runs() -> Iterator[Run]:
    arch = [grid(n) * (grid(n) - 1) for n in (1, 10)]
    systems = [  # with x0, and the number of starts
        (rosenbrock, [-1.2, 1], 3),
        (powell_singular, [3, -1, 0, 1], 3),
        (powell_badly_scaled, [0, 1], 2),
        (wood, [-3, -1, -3, -1], 3),
        (helical_valley, [-1, 0, 0], 3),
        *[(watson, [0] * n, 2) for n in (6, 9)],
        *[(chebyquad, grid(n), 3 if n < 8 else 1) for n in (5, 6, 7, 8, 9)],
        *[(brown_almost_linear, [0.5] * n, 3 if n == 10 else 1) for n in (10, 30, 40)],
        (boundary_value, arch[1], 3),
        *[(integral_equation, x0, 3) for x0 in arch],
        (trigonometric, [0.1] * 10, 3),
        (variably_dimensioned, 1 - count(10) / 10, 3),
        (broyden_tridiagonal, [-1] * 10, 3),
        (broyden_banded, [-1] * 10, 3),
    ]
    for f, given, starts in systems:
        x0 = torch.as_tensor(given, dtype=torch.float64)
        for factor in (1, 10, 100)[:starts]:
            start = factor * x0 if x0.any() or factor == 1 else x0 + factor
            yield Run(f"{f.__name__}, n = {len(x0)}, {factor} x0", f, start)
