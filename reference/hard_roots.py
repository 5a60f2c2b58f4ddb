"""Flat, steep and multiple roots, and the calls that `find_root` and `brentq` need for one."""

import math
import sys
from collections.abc import Callable

import torch
from scipy.optimize import brentq
from torch import Tensor

from torchopt_ext import find_root

Case = tuple[Callable[[Tensor], Tensor], float, float]

FAMILIES: dict[str, list[Case]] = {
    "Flat: x^n - 0.2": [(lambda x, n=n: x**n - 0.2, 0, 5) for n in (4, 8, 12, 20)],
    "Flat: x^n - 1e-9": [(lambda x, n=n: x**n - 1e-9, 0, 2) for n in (3, 7, 15)],
    "Flat: u exp(-1/u^2) - c, u = x - 0.3": [
        (lambda x, c=c: (x - 0.3) * torch.exp(-((x - 0.3) ** -2)) - c, -1, 4) for c in (1e-3, 1e-30)
    ],
    "Steep: tanh(k (x - 0.3)) - 0.1": [
        (lambda x, k=k: torch.tanh(k * (x - 0.3)) - 0.1, 0, 1) for k in (1e1, 1e3, 1e6, 1e10)
    ],
    "Steep: exp(k x) - 2": [(lambda x, k=k: torch.exp(k * x) - 2, -1, 3) for k in (5, 50, 200)],
    "Steep: nth root of x^2 - 2": [
        (lambda x, n=n: (x * x - 2).sign() * (x * x - 2).abs() ** (1 / n), 0, 3) for n in (2, 3, 9)
    ],
    "Steep: beside a pole, 1/(1 - x) - k": [
        (lambda x, k=k: 1 / (1 - x) - k, 0, 1 - 1e-12) for k in (3, 1e3, 1e8)
    ],
    "Multiple: (x - 0.7)^n": [(lambda x, n=n: (x - 0.7) ** n, -1, 3) for n in (3, 5, 9, 19)],
    "Smooth, for comparison": [
        (lambda x: x**3 + x - 1, 0, 1),
        (lambda x: x.exp() - 3 * x, 0, 1),
        (lambda x: x.cos() - x, 0, 2),
        (lambda x: x - 0.9 * x.sin() - 0.1, 0, math.pi),
    ],
}


def calls(f: Callable[[Tensor], Tensor], a: float, b: float) -> tuple[int, int]:
    """The calls that each solver makes to reach the same root, to rounding."""
    points = []

    def counted(x: Tensor | float) -> float:
        points.append(x)
        return f(torch.as_tensor(x, dtype=torch.float64)).item()

    found = find_root(counted, a, b)
    ours = len(points)
    root = brentq(counted, a, b, xtol=sys.float_info.min, maxiter=5000)
    assert found.success and math.isclose(found.x, root, rel_tol=1e-14), (found, root)
    return ours, len(points) - ours
