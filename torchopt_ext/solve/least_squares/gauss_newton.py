"""The model |r + Jp|^2 of a sum of squares, with which a trust region is Levenberg-Marquardt."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...calculus.jacobians import hessian_of_sum
from ..batch.derivative import Record, filled_by_differences
from ..batch.products import length, matmul, times
from ..trust_region.cost import Cost
from ..trust_region.model import LocalModel, NoiseFloor
from ..trust_region.quadratics import Quadratic, SingularValues, rank_cutoff
from .losses import RobustLoss
from .residuals import SumOfSquares

# An n x n matrix is formed only if it is no larger than J, or n is at most this.
FEW_PARAMETERS = 1000
# Residuals with this fraction of rounding in them are rounding and nothing else.
_ALL_NOISE = 0.25
# A change counts as clear if it is this many times the rounding.
_CLEARLY = 100
# The rank of J is compared with that at the start, and at these multiples of x, where rates and
# exponents that have saturated act again.
_SHRINKINGS = 1 / 16, 1 / 256


def _loss_of(f: Cost) -> RobustLoss | None:
    assert isinstance(f, SumOfSquares)
    return f.loss


def _normalize(rows: Tensor) -> Tensor:
    """Scale each row to a length of 1 or 0, in place, and return the lengths."""
    lengths, info = length(rows), torch.finfo(rows.dtype)
    if rows.is_cpu:
        least, most = lengths.aminmax()
        if float(least) > info.tiny**0.5 / info.eps and float(most) < math.inf:
            rows.mul_(lengths.reciprocal())
            return lengths
    # The squares may be out of range. Dividing by a power of two changes no digit.
    power = rows.abs().amax(-1, keepdim=True).clamp_(min=info.tiny).log2_().floor_().exp2_()
    lengths = length(rows.div_(power))
    rows.mul_(lengths.clamp(min=info.tiny).reciprocal_())
    return lengths * power


@dataclass
class GaussNewton(LocalModel):
    """`scale` holds the lengths of J's columns and `unit` that of r, so `gradient` holds cosines.

    Attributes:
        softened: With a robust loss, the residuals whose squares make up the cost. r and J are then
            theirs.
        directions: The columns of J, and then r, each as a row of length 1 or 0.
    """

    is_bounded_below = True

    softened: Tensor | None
    directions: Tensor

    @classmethod
    def at(cls, f: Cost, recorded: Record, may_sync: bool = True) -> Self:
        transposed, r, softened = f.jacobian(recorded, may_sync=may_sync), recorded.fun, None
        if loss := _loss_of(f):
            r, slope = loss.softened(r)
            transposed, softened = transposed * slope.unsqueeze(1), r
        return cls.of(
            recorded.x, recorded.fun, softened, torch.cat([transposed, r.unsqueeze(1)], 1)
        )

    @classmethod
    def of(cls, x: Tensor, fun: Tensor, softened: Tensor | None, rows: Tensor) -> Self:
        """The model whose `rows` are the columns of J, and then r. They are scaled in place."""
        n = x.shape[1]
        scale, unit = _normalize(rows).squeeze(-1).split_with_sizes((n, 1), 1)
        if n <= max(fun.shape[1], FEW_PARAMETERS):
            curvature, gradient = matmul(rows[:, :n], rows.mT).split_with_sizes((n, 1), 2)
        else:
            curvature, gradient = None, matmul(rows[:, :n], rows[:, n:].mT)
        unit = unit.clamp(min=torch.finfo(x.dtype).tiny)
        return cls(x, fun, scale, unit, gradient.squeeze(-1), curvature, softened, rows)

    def following(self, f: Cost, recorded: Record) -> Self:
        return self.at(f, recorded, may_sync=False)

    @property
    def root(self) -> Tensor:
        return self.directions[:, :-1]

    @property
    def finite(self) -> Tensor:
        return self.scale.amax(-1, keepdim=True).maximum(self.unit) < math.inf

    def change(self, f: Cost, fun: Tensor) -> Tensor:
        """How far other residuals are from these, over |r|."""
        if loss := _loss_of(f):
            assert self.softened is not None
            return (loss.softened(fun)[0] - self.softened).div_(self.unit)
        return (fun - self.fun).div_(self.unit)

    def predicted_change(self, x: Tensor) -> Tensor:
        step = (x - self.x).mul_(self.scale).div_(self.unit)
        return matmul(step.unsqueeze(1), self.root).squeeze(1)

    def gain(self, f: Cost, fun: Tensor) -> Tensor:
        change = self.change(f, fun)
        return change.add(self.directions[:, -1], alpha=2).mul_(change).sum(-1, True).neg_()

    def missed(self, f: Cost, x: Tensor, fun: Tensor) -> Tensor:
        change = self.change(f, fun).unsqueeze(1)
        if f.careful or self.curvature is None:  # J'J has too few digits
            return matmul(change - self.predicted_change(x).unsqueeze(1), self.root.mT).squeeze(1)
        step = (x - self.x).mul_(self.scale).div_(self.unit)
        return matmul(change, self.root.mT).squeeze(1) - times(self.curvature, step)

    def noise_bound(self, f: Cost) -> Tensor:
        """A bound on the rounding error of r, over |r|. It is rounded as its terms are."""
        terms = (self.scale * self.x).abs_().sum(-1, keepdim=True)
        return terms.mul_(f.eps).add_(f.function.precision.tiny).div_(self.unit).add_(f.eps)

    def noise_floor(self, f: Cost) -> NoiseFloor:
        sizes = self.directions.abs()
        slopes, size = sizes[:, :-1], sizes[:, -1]
        terms = (self.scale * self.x.abs() / self.unit).unsqueeze(1)
        acting, inherited = matmul(torch.cat([torch.ones_like(terms), terms], 1), slopes).unbind(1)
        # A constant residual cancels in `change`.
        errors = inherited.addcmul(size, acting.sign()).mul_(f.eps)
        errors += f.function.precision.tiny / self.unit
        noise = 4 * (f.eps**2 + length(size * errors))
        return NoiseFloor(noise, noise)

    def is_exact(self, f: Cost) -> Tensor:
        return self.noise_bound(f) >= _ALL_NOISE

    def first_radius(self) -> Tensor:
        """Softened residuals bend, so their model overshoots, into a bound or another basin."""
        return super().first_radius() / (1 if self.softened is None else 4)

    def quadratic(self, f: Cost, weights: Tensor, careful: bool) -> Quadratic:
        return (
            self.singular_values(f, weights) if careful else super().quadratic(f, weights, careful)
        )

    def singular_values(self, f: Cost, weights: Tensor) -> SingularValues:
        return SingularValues(self.root * weights.unsqueeze(-1), self.directions[:, -1], f.eps)

    def remainder(self, f: Cost) -> Tensor | None:
        """The sum of each residual times its Hessian, if autograd can give it."""
        if self.curvature is None:
            return None
        recorded, loss, by_differences = f.record(self.x), _loss_of(f), f.function.needs_differences
        fun = recorded.fun

        def weights(r: Tensor) -> Tensor:
            """The w for which J'w has the derivative that is sought."""
            if not loss:
                return fun / self.unit
            lacking = loss.curvature(fun) - loss.softened(fun)[1].square()
            return torch.addcmul(loss.slope(fun), lacking, r - fun) / self.unit

        def product(recorded: Record) -> Tensor:
            return times(f.jacobian(recorded), weights(recorded.fun))

        try:
            _, _, r, leaf = recorded
            rest = hessian_of_sum(r, leaf, weights(r), apart=by_differences).detach()
        except RuntimeError:
            return None
        if not by_differences:
            return rest
        # J may itself be a difference, with half its digits.
        return filled_by_differences(
            rest, lambda x: product(f.record(x)), self.x, product(recorded), f.eps**0.25, f.box
        )

    def is_confirmed(self, f: Cost, step: Tensor) -> Tensor:
        """Rounding may lie in terms that J does not show, as in (1000 + x) - y."""

        def follows(multiple: float) -> Tensor:
            x = f.project(self.x + multiple * step)
            predicted = self.predicted_change(x)
            return length(self.change(f, f(x)) - predicted) < length(predicted) / 2

        near, far = (follows(each) & follows(-each) for each in (_CLEARLY, _CLEARLY**2))
        return near | far

    def has_escaped(self, f: Cost) -> Tensor:
        """Whether parameters that act as one here can be told apart elsewhere.

        If they cannot, as with a * b, the model is redundant and this is one of its many minima.
        """
        free = self.scale.sign().masked_fill(self.active_set(f), 0)
        rank = self.singular_values(f, free).kept.sum(-1, keepdim=True)
        deficient = rank < free.sum(-1, keepdim=True).clamp(max=self.fun.shape[-1])
        lost = torch.zeros_like(deficient)
        for x in f.start, *(f.project(factor * self.x) for factor in _SHRINKINGS):
            if not (deficient & ~lost).any():
                break
            values = GaussNewton.at(f, f.record(x)).singular_values(f, free).values
            lost |= (values > _CLEARLY * rank_cutoff(self.root, f.eps)).sum(-1, True) > rank
        return lost & deficient
