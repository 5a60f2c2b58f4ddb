"""Truncated Newton steps, for problems too large to form and factorize a Hessian at each step.

Lanczos's process builds the subspace that conjugate gradients would search, from products with the
Hessian, and the trust region is solved exactly within it (Gould, Lucidi, Roma and Toint, 1999).
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...calculus.jacobians import pull_back
from ..batch.derivative import Operator, Record
from ..batch.loop import iterate, worth_doing
from ..batch.products import length, matmul
from ..trust_region.cost import Cost
from ..trust_region.descent import TrustRegion
from ..trust_region.model import LocalModel, NoiseFloor
from ..trust_region.quadratics import Eigenvalues, Quadratic
from .exact_hessian import ScalarModel
from .function import ScalarCost, hessian_product

# CUDA decomposes a batch of larger matrices one at a time.
_MOST_PRODUCTS = 32
# A step is good enough once it leaves this fraction of the gradient.
_FORCING = 0.03


class Lanczos(Eigenvalues):
    """The quadratic within the Krylov subspace of its gradient."""

    is_partial = True

    def __init__(self, product: Operator, gradient: Tensor, eps: float) -> None:
        count, n = gradient.shape
        basis = gradient.new_zeros(count, min(n, _MOST_PRODUCTS), n)
        projected = gradient.new_zeros(count, basis.shape[1], basis.shape[1])
        vector, size = gradient, length(gradient)
        # The pivot of the tridiagonal matrix, and the part of the gradient that CG would leave.
        pivot, residual, going = torch.full_like(size, torch.inf), torch.ones_like(size), size > 0
        for k in range(basis.shape[1]):
            basis[:, k] = (vector / size).where(going, 0)
            known, image = basis[:, : k + 1], product(basis[:, k]).unsqueeze(1)
            parts = matmul(image, known.mT)
            projected[:, k, : k + 1] = projected[:, : k + 1, k] = parts.squeeze(1)
            pivot = parts[:, :, k] - size.square() / pivot
            vector = (image - matmul(parts, known)).squeeze(1)
            size = length(vector)
            residual = residual * size / pivot
            going = going & (pivot > 0) & (residual > _FORCING)
            if not worth_doing(going):
                break
        slopes = pad(length(gradient), (0, k))
        super().__init__(projected[:, : k + 1, : k + 1], slopes, eps)
        self.axes = matmul(self.axes, basis[:, : k + 1])
        self.product, self.whole_gradient = product, gradient

    def solve(self, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The factor is padded to one size, whatever the subspace's."""
        factor, slopes = super().solve(damping)
        spare = min(factor.shape[2], _MOST_PRODUCTS) - factor.shape[1]
        return pad(factor, (0, 0, 0, spare)), pad(slopes, (0, spare))

    def gain(self, u: Tensor) -> Tensor:
        """A bound may have turned the step out of the subspace."""
        return -(u * (2 * self.whole_gradient + self.product(u))).sum(-1, keepdim=True)


@dataclass
class KrylovModel(ScalarModel):
    """A model without `curvature`. It keeps the `scale` of the start."""

    @classmethod
    def at(cls, f: Cost, recorded: Record, scale: Tensor | None = None) -> Self:
        x, fun, value, leaf = recorded
        scale = torch.ones_like(x) if scale is None else scale
        gradient = pull_back(value, leaf, torch.ones_like(fun))
        unit, gradient, magnitude = cls.units(f, recorded, gradient, scale)
        return cls(x, fun, scale, unit, gradient, None, magnitude)

    def following(self, f: Cost, recorded: Record) -> Self:
        return self.at(f, recorded, self.scale)

    def quadratic(self, f: Cost, weights: Tensor, careful: bool) -> Quadratic:
        product, units = hessian_product(f.record(self.x)), weights / self.scale
        return Lanczos(lambda u: units * product(units * u), self.gradient * weights, f.eps)

    def noise_floor(self, f: Cost) -> NoiseFloor:
        """Exact steps come after these, so these may stop where rounding could first matter."""
        return super().noise_floor(f)._replace(gain=self.noise_bound(f))


def approach(f: ScalarCost, start: LocalModel) -> tuple[Tensor, Tensor]:
    """A point near each minimum, and the steps to it. Half of the budget is left for exact ones."""
    # A parameter that does not act at the start may do so later.
    scale, f = start.scale.where(start.scale > 0, start.unit), replace(f, stragglers=None)
    point = KrylovModel.at(f, f.record(start.x), scale)
    nit = torch.zeros_like(point.unit, dtype=torch.long)
    search = TrustRegion(point, nit, nit > 0, nit > 0, point.scale, point.first_radius(), True)
    search.plan(f, point.finite)
    search = iterate(f, search, f.stopping.max_iter // 2)[0]
    return search.point.x, search.nit
