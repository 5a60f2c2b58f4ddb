"""Robust losses: the cost of a residual r is scale^2 rho(z) / 2, with z = (r / scale)^2."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

LossName = Literal["linear", "soft_l1", "huber", "cauchy"]

# rho(z), and the slope of the cost over r and its curvature: rho', and rho' + 2 z rho''.
Terms = tuple[Tensor, Tensor, Tensor]


def _soft_l1(z: Tensor) -> Terms:
    root = (1 + z).sqrt()
    return 2 * z / (1 + root), 1 / root, root**-3


def _huber(z: Tensor) -> Terms:
    inside = z <= 1
    root = z.where(~inside, 1).sqrt()
    return z.where(inside, 2 * root - 1), 1 / root, inside.to(z.dtype)


def _cauchy(z: Tensor) -> Terms:
    weight = 1 / (1 + z)
    return z.log1p(), weight, (1 - z) * weight * weight


ROBUST = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy}


@dataclass(frozen=True)
class RobustLoss:
    """A loss as a change of residuals, which leaves the solver an ordinary sum of squares."""

    rho: Callable[[Tensor], Terms]
    scale: float | Tensor

    def terms(self, r: Tensor) -> Terms:
        return self.rho((r / self.scale).square())

    def cost(self, r: Tensor) -> Tensor:
        return (self.scale**2 / 2 * self.terms(r)[0]).sum(-1)

    def slope(self, r: Tensor) -> Tensor:
        """The derivative of the cost."""
        return r * self.terms(r)[1]

    def softened(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals whose half squares are the costs, and their derivatives by r."""
        z = (r / self.scale).square().clamp(min=torch.finfo(r.dtype).eps ** 2)
        rho, weight, _ = self.rho(z)
        factor = (rho / z).sqrt()
        return r * factor, weight / factor

    def curvature(self, r: Tensor) -> Tensor:
        """The second derivative of the cost."""
        return self.terms(r)[2]
