"""Noisy spectra of one Gaussian peak on a baseline, with the model in torch and in NumPy."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

T = torch.linspace(-5, 5, 50, dtype=torch.float64)
NOISE = 0.05
# Height, centre, width and baseline. The true baseline is near its bound, which often holds it.
START = [1.0, 0.0, 1.0, 0.1]
LOWER, UPPER = [0.0, -3.0, 0.2, 0.0], [10.0, 3.0, 4.0, 1.0]


def peak(p: Tensor, y: Tensor | float) -> Tensor:
    height, centre, width, baseline = p[..., None].unbind(-2)
    return height * torch.exp(-0.5 * ((T - centre) / width) ** 2) + baseline - y


def numpy_peak(t: np.ndarray, height: float, centre: float, width: float, baseline: float) -> Any:
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + baseline


def numpy_jacobian(t: np.ndarray, height: float, centre: float, width: float, _: float) -> Any:
    z = (t - centre) / width
    bell = np.exp(-0.5 * z * z)
    slope = height / width * bell * z
    return np.array([bell, slope, slope * z, np.ones_like(t)]).T


def spectra(count: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    low, high = T.new_tensor([[0.5, -1, 0.6, 0], [3, 1, 1.6, 0.05]])
    truth = low + (high - low) * torch.rand(count, 4, dtype=T.dtype, generator=generator)
    y = torch.randn(count, len(T), dtype=T.dtype, generator=generator).mul_(NOISE)
    for rows, p in zip(y.split(1000), truth.split(1000), strict=True):  # keeps the peak memory low
        rows += peak(p, 0.0)
    return y
