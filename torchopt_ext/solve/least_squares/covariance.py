"""The uncertainty of fitted parameters."""

import torch
from torch import Tensor

from ..batch.loop import positions
from ..batch.products import combine, length, matmul, outer
from ..trust_region.quadratics import inverse_cholesky
from .gauss_newton import GaussNewton
from .residuals import SumOfSquares


def weighted_as_scipy(f: SumOfSquares, point: GaussNewton) -> GaussNewton:
    """With a robust loss, weight J so that J'J is the cost's curvature."""
    if not f.loss:
        return point
    softened, slope = f.loss.softened(point.fun)
    weights = f.loss.curvature(point.fun).clamp(min=f.eps).sqrt() / slope
    transposed = point.root * point.scale.unsqueeze(-1) * weights.unsqueeze(1)
    return GaussNewton.of(
        point.x, point.fun, softened, torch.cat([transposed, softened[:, None]], 1)
    )


def _inverse_of_gram(f: SumOfSquares, point: GaussNewton, free: Tensor) -> tuple[Tensor, ...]:
    """The factor of (J'J)^-1 for the `free` parameters, J's rank, and those that it leaves open."""
    n, m = point.root.shape[1:]
    weights = free.to(point.x.dtype)
    rank, undetermined = weights.sum(-1, keepdim=True), torch.zeros_like(free)
    if n <= m and point.curvature is not None:
        gram = point.curvature * outer(weights) + (1 - weights).diag_embed()
        factor, definite = inverse_cholesky(gram)
        # J'J loses digits in proportion to its inverse. A third of them can be spared.
        hard = positions(~(definite & (factor.square().sum((1, 2)) < f.eps ** (-1 / 3))))
    else:
        factor, hard = torch.empty_like(point.root.mT), torch.arange(len(free), device=free.device)
    if len(hard):
        model = point.select(hard).singular_values(f, weights[hard])
        factor[hard], rank[hard] = model.solve()[0], model.kept.sum(-1, keepdim=True).to(rank)
        # A parameter is determined only if it has no part in the null space of J.
        seen = combine(model.kept.to(rank), model.axes.square())
        undetermined[hard] = free[hard] & (1 - seen > f.eps**0.5)
    return factor * weights.unsqueeze(-2), rank, undetermined


def uncertainty(
    f: SumOfSquares, point: GaussNewton, active: Tensor, absolute_sigma: bool
) -> tuple[Tensor, Tensor | None]:
    """The standard errors, and the covariance s^2 (J'J)^-1 unless it would dwarf J."""
    factor, rank, undetermined = _inverse_of_gram(f, point, ~active)
    units = point.scale.reciprocal()
    if not absolute_sigma:
        count = point.fun.shape[-1] if f.missing is None else (~f.missing).sum(-1, keepdim=True)
        norm = point.unit * length(point.directions[:, -1]).sign()  # an exact fit has no scatter
        units = (norm / (count - rank).sqrt()).where(count > rank, torch.nan) / point.scale
    units = units.masked_fill(active, 0).masked_fill(undetermined, torch.inf)
    units = units.where(point.finite, torch.nan)
    errors = (length(factor.mT).squeeze(-1) * units).where(units.isfinite(), units)
    if point.curvature is None:
        return errors, None
    unknown = units.isinf()
    covariance = matmul(factor.mT, factor) * outer(units)
    return errors, covariance.masked_fill(unknown.unsqueeze(-1) | unknown.unsqueeze(-2), torch.inf)
