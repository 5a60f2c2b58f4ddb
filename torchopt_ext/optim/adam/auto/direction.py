"""Adam's direction in the eigenbasis of the gradient's covariances, as in SOAP."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....torch_compat import add_adam_direction
from .eigenbasis import Rotation
from .state import Scalars

# A gradient is clipped at this multiple of the peak, so that a spike cannot fill the moments.
SPIKE = 10
# Rounding in a rotation leaks into all of a block's entries, which Adam would magnify to the size
# of the few that hold a gradient of low rank. So v has a floor this far above the leak.
ABOVE_ROUNDING = 12


class Moments(NamedTuple):
    """The averages of the rotated gradient and of its square, as stacks of matrices."""

    mean: Tensor
    square: Tensor


class AdamOptions(NamedTuple):
    beta: float
    eps: float
    age: Tensor  # for the bias correction: the steps in which a plain average gets the same mass
    skip: Tensor | None  # if true, the moments stay as they are and the direction is zero


def normaliser(norms: Tensor, scalars: Scalars) -> Tensor:
    """The factors that put gradients with these max-norms in units of their peak.

    No scale of the loss can then overflow a square, and `eps` is a share of the peak.
    """
    unit = torch.where(scalars.peak > 0, scalars.peak.maximum(norms / SPIKE), norms)
    return unit.clamp_min_(torch.finfo(unit.dtype).tiny).reciprocal_()


def follow_peak(norms: Tensor, scalars: Scalars, steps: int) -> None:
    """The peak decays as 1 / t, and only two large norms in a row raise it. Zero is ignored."""
    peak, last, seen = scalars.peak, scalars.last_norm, norms > 0
    clipped = torch.where(peak > 0, norms.minimum(SPIKE * peak), norms)
    decayed = peak.addcdiv(peak, scalars.updates + steps, value=-steps)
    torch.where(seen, decayed.maximum(clipped.minimum(last)), peak, out=peak)
    torch.where(seen, clipped, last, out=last)


def forgetting(updates: Tensor, beta: float, steps: int) -> Tensor:
    """The factor on the moments that lowers beta to 1 - 1 / sqrt(t) for some steps.

    Early gradients go stale sooner. The fused kernel takes beta from the host, which cannot know t.
    """
    return (1 - updates.rsqrt()).div_(beta).clamp_(0, 1).pow_(steps)


def rotated_adam(rotated: Tensor, moments: Moments, basis: Rotation, adam: AdamOptions) -> Tensor:
    """Add a rotated gradient to the moments, and return m / (sqrt(v) + eps), rotated back."""
    direction = torch.zeros(rotated.shape, dtype=rotated.dtype, device=rotated.device)
    add_adam_direction(direction, rotated, moments.mean, moments.square, *adam)
    return basis(direction)


def rounding_floor(basis: Rotation, covariance: Rotation, shape: tuple[int, int, int]) -> Tensor:
    """The least v for a stack of this whole `shape`. It matters only under TF32.

    The rounding is measured, as the distance of one block of the basis from an orthogonal matrix.
    """
    count, rows, columns = shape
    sides = zip(basis.sides(), covariance.sides(), strict=True)
    blocks, grams = max(sides, key=lambda pair: pair[0].shape[-1])
    block = blocks.unflatten(0, (count, -1))[:, 0]
    error = block.mT @ block
    error.diagonal(dim1=1, dim2=2).sub_(1)
    mean_square = grams.diagonal(dim1=1, dim2=2).reshape(count, 1, -1).sum(2, True) / (
        rows * columns
    )
    return ABOVE_ROUNDING**2 * error.square_().sum((1, 2), keepdim=True) * mean_square


def slope(rotated: Tensor, moments: Moments, eps: float) -> Tensor:
    """The inner product of a rotated gradient with the last direction, which the moments give."""
    last = moments.square.sqrt().add_(eps)
    torch.div(moments.mean, last, out=last)
    return last.mul_(rotated).sum((1, 2), keepdim=True)


def change_basis(moments: Moments, change: Rotation) -> None:
    """With one beta, v - m^2 is a variance, and variances add with squared weights."""
    mean, square = moments
    variance = change.each(torch.square)(square.addcmul_(mean, mean, value=-1).clamp_min_(0))
    mean.copy_(change(mean))
    torch.addcmul(variance, mean, mean, out=square)
