"""Tests of whether an iteration has come to rest at a root.

Most serve one equation (rows are numbers) and systems (rows are vectors) alike. `step` is Newton's
correction, so the next point would be x - step.
"""

import torch
from torch import Tensor

from .derivative import Operator
from .function import Batch

# Steps between looks for a multiple root. Newton's method reaches most simple ones in fewer.
LOOK_AHEAD_EVERY = 8
# An entry of a limit that is under this share of the present one is taken to be zero.
_VANISHED = 1 / 64
# A tail that has underflowed is still zero this share of x away; a multiple root is not.
_ACROSS_A_ROOT = 1 / 128
# So many steps back from a root, |f| must be so many times larger. A simple root gives 64.
_STEPS_BACK, _GROWTH = 64, 8
# Multiples of a step over which to look for a line. The last spans stairs of 2^18 roundings.
_STRIDES = 2.0**4, 2.0**8, 2.0**12, 2.0**18
# A sum of terms is taken to be in error by up to so many epsilons of their size.
_ROUNDINGS = 256
# What doubling the distance from a root of multiplicity ten multiplies |f| by.
_MODEST_POWER = 2**10


def size(rows: Tensor) -> Tensor:
    """The max-norm of each row."""
    return rows.abs() if rows.ndim == 1 else rows.abs().amax(-1)


def is_minute(step: Tensor, x: Tensor) -> Tensor:
    """Whether a step is small enough for rounding in f to be its cause."""
    return size(step) <= torch.finfo(x.dtype).eps ** 0.5 * size(x).clamp(min=1)


def leap_to_multiple_root(f: Batch, x: Tensor, step: Tensor, moved: Tensor) -> Tensor:
    """The step to where the steps are heading, if f is exactly zero there; else `step`.

    Each step towards a root of multiplicity k is (k - 1) / k of the one that it `moved` before.
    At zero that goes on until x underflows, so the series is summed (Aitken, 1926).
    """
    ratio = step / moved
    limit = x - (step / (1 - ratio)).where((ratio > 0) & (ratio < 1), step)
    limit = limit.where(limit.abs() > _VANISHED * x.abs(), 0)
    is_root = size(f(limit)) == 0
    return (x - limit).where(is_root if x.ndim == 1 else is_root[:, None], step)


def is_flat(f: Batch, x: Tensor) -> Tensor:
    """Whether an equation vanishes all round x, as where a tail such as exp(-x) underflows."""
    offset = x.abs().clamp(min=1) * _ACROSS_A_ROOT
    if x.ndim > 1:  # unequal, lest an equation in differences see no change
        offset = offset * torch.linspace(0.7, 1.3, x.shape[-1], device=x.device).to(x.dtype)
    flat = f(x - offset).abs().maximum(f(x + offset).abs()) < torch.finfo(x.dtype).tiny
    return flat if x.ndim == 1 else flat.any(-1)


def is_touching(f: Batch, x: Tensor, value: Tensor, step: Tensor) -> Tensor:
    """Whether |f| grows fast back along the step, as from a root of any multiplicity.

    Beside a pole the step is as small, but there |f| falls.
    """
    info = torch.finfo(x.dtype)
    distance = _STEPS_BACK * size(step).maximum(info.eps * size(x)).clamp(min=info.tiny)
    if x.ndim == 1:
        back = distance.copysign(step)
    else:
        back = step / size(step)[:, None] * distance[:, None]
    return size(f(x + back)) >= _GROWTH * size(value)


def is_rounding(f: Batch, x: Tensor, value: Tensor, step: Tensor) -> Tensor:
    """Whether f is linear through zero over many steps' length, though one step did not lower it.

    Only rounding in f explains both. It may cut f into stairs, so several lengths are tried.
    """
    linear = torch.zeros_like(size(x), dtype=torch.bool)
    for multiple in _STRIDES:
        near = size(multiple * step) <= size(x).clamp(min=1) / 16
        for sign in (1, -1):
            error = f(x + sign * multiple * step) - (1 + sign * multiple) * value
            near &= size(error) <= multiple / 2 * size(value)
        linear |= near
        if linear.all():
            break
    return linear


def is_noise(f: Operator, x: Tensor, value: Tensor, nearby: Tensor) -> Tensor:
    """Whether one equation takes both signs round x, and is mere rounding there.

    That is so over a wide range round a multiple root of a sum of large terms. Their size shows in
    f at x / 2 and 3 x / 2, if it grows like a modest power. `nearby` is another value of f.
    """
    left, right = f(0.5 * x), f(1.5 * x)
    noise = (left.sign() != right.sign()) | (nearby.sign() != value.sign())
    noise &= value.abs() <= _ROUNDINGS * torch.finfo(x.dtype).eps * left.abs().minimum(right.abs())
    if noise.any():
        noise &= left.abs() < _MODEST_POWER * f(0.75 * x).abs()
        noise &= right.abs() < _MODEST_POWER * f(1.25 * x).abs()
    return noise
