"""Batches of small minimisations: likelihoods of simulated data, and many starts on a valley.

Each function takes an array library `xp` first, so that torch and JAX compute the same thing. It
maps parameters of shape (..., n) to shape (...).
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

TORCH = SimpleNamespace(
    exp=torch.exp, log1p=torch.log1p, lgamma=torch.lgamma, softplus=torch.nn.functional.softplus
)


@dataclass(frozen=True)
class Family:
    """`data` has one row a problem. `design` is shared, with a row for each observation."""

    function: Callable[..., Any]
    starts: np.ndarray
    design: np.ndarray
    data: np.ndarray

    def in_torch(self, dtype: torch.dtype = torch.float64, device: Any = "cpu") -> tuple[Any, ...]:
        """`minimize`'s function, its starts, and the one argument of that function."""
        starts, design, data = (
            torch.tensor(array, dtype=dtype).to(device)
            for array in (self.starts, self.design, self.data)
        )
        return lambda p, y: self.function(TORCH, p, design, y), starts, data


def _regression(count: int, m: int, n: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    """A design with an intercept, and a true linear predictor for each problem."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(m), rng.normal(size=(m, n - 1))])
    return rng, design, rng.normal(scale=0.4, size=(count, n)) @ design.T


def logistic(count: int) -> Family:
    def function(xp: Any, p: Any, design: Any, y: Any) -> Any:
        logit = p @ design.T
        return (xp.softplus(logit) - y * logit).sum(-1)

    rng, design, logit = _regression(count, 100, 5)
    return Family(function, np.zeros((count, 5)), design, rng.binomial(1, 1 / (1 + np.exp(-logit))))


def poisson(count: int) -> Family:
    def function(xp: Any, p: Any, design: Any, y: Any) -> Any:
        log_mean = p @ design.T
        return (xp.exp(log_mean) - y * log_mean).sum(-1)

    rng, design, log_mean = _regression(count, 60, 8)
    return Family(function, np.zeros((count, 8)), design, rng.poisson(np.exp(1.5 + log_mean)))


def negative_binomial(count: int) -> Family:
    """The last parameter is the logarithm of the size r. The variance is mean + mean^2 / r."""

    def function(xp: Any, p: Any, design: Any, y: Any) -> Any:
        logit, r = p[..., :-1] @ design.T - p[..., -1:], xp.exp(p[..., -1:])
        return (xp.lgamma(r) - xp.lgamma(y + r) + (y + r) * xp.softplus(logit) - y * logit).sum(-1)

    rng, design, log_mean = _regression(count, 50, 3)
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(3 + log_mean)))
    return Family(function, np.zeros((count, 4)), design, counts)


def weibull(count: int) -> Family:
    """Survival times, censored at 2. The last parameter is the logarithm of the shape."""

    def function(xp: Any, p: Any, design: Any, log_time: Any) -> Any:
        z = (log_time - p[..., :-1] @ design.T) * xp.exp(p[..., -1:])
        return (xp.exp(z) - (log_time < np.log(2)) * (z + p[..., -1:])).sum(-1)

    rng, design, log_scale = _regression(count, 80, 5)
    times = np.exp(log_scale) * rng.weibull(1.5, log_scale.shape)
    return Family(function, np.zeros((count, 6)), design, np.log(times.clip(max=2)))


def student(count: int) -> Family:
    """A line with Student's t errors of 3 degrees of freedom. It is not convex."""

    def function(xp: Any, p: Any, design: Any, y: Any) -> Any:
        z = (y - p[..., :-1] @ design.T) * xp.exp(-p[..., -1:])
        return (2 * xp.log1p(z * z / 3) + p[..., -1:]).sum(-1)

    rng, design, line = _regression(count, 40, 2)
    return Family(function, np.zeros((count, 3)), design, 5 * line + rng.standard_t(3, line.shape))


def rosenbrock(count: int, n: int = 4) -> Family:
    def function(xp: Any, x: Any, design: Any, centre: Any) -> Any:
        return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (centre - x[..., :-1]) ** 2).sum(-1)

    starts = np.random.default_rng(0).uniform(-2, 2, (count, n))
    return Family(function, starts, np.zeros(0), np.ones((count, 1)))
