"""The second-order Taylor model, with which a trust region is Newton's method."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...calculus.jacobians import generic_weights, pull_back
from ...calculus.spectrum import scaled
from ..batch.derivative import Record
from ..batch.loop import worth_doing
from ..batch.products import length, outer
from ..trust_region.cost import Cost
from ..trust_region.model import LocalModel, NoiseFloor
from ..trust_region.quadratics import Cholesky, Quadratic
from .function import ScalarCost

# A value that is summed from many terms is wrong by a few roundings.
_ROUNDINGS = 4
# Rounding has grown beyond doubt if it is this many times what it was at the start.
_NOISIER = 16
# Values locate a parameter if a change by its own size would cost this many times their rounding.
_RESOLVED = 2000
# Fractions of how far Gershgorin's discs reach below zero. The last is sure to be enough.
_SHIFTS = 1 / 64, 1 / 8, 1.1


@dataclass
class ScalarModel(LocalModel):
    """A model of a cost that has any sign, and no known lower bound.

    Attributes:
        magnitude: The root of how large the cost's terms may be, whether or not they cancel: its
            value, and its change if each parameter went to zero alone.
    """

    magnitude: Tensor

    @staticmethod
    def units(
        f: Cost, recorded: Record, gradient: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The `unit`, the `gradient` in it, and the `magnitude`.

        The unit is what a step along each axis alone would gain. Near a minimum that vanishes, so
        a small part of the magnitude keeps it well above rounding.
        """
        slopes = gradient / scale.where(scale > 0, 1)
        magnitude = torch.hypot(recorded.fun.abs().sqrt(), length(scale * recorded.x))
        unit = torch.hypot(length(slopes), f.eps ** (1 / 8) * magnitude)
        # Where all terms are zero, the curvatures still tell how large the cost is nearby.
        unit = unit.where(unit != 0, length(scale)).clamp(min=f.function.precision.tiny**0.5)
        return unit, slopes / unit, magnitude

    def gain(self, f: Cost, fun: Tensor) -> Tensor:
        return (self.fun - fun).div_(self.unit).div_(self.unit).mul_(2)

    def noise_bound(self, f: Cost) -> Tensor:
        return (self.magnitude / self.unit).square_().mul_(2 * _ROUNDINGS * f.eps)

    def noise_floor(self, f: Cost) -> NoiseFloor:
        # Rounding x changes the slopes by `blur`, and the value through the slopes.
        blur = length(self.scale * self.x).mul_(_ROUNDINGS * f.eps).div_(self.unit)
        value = (self.fun.abs() * f.eps + f.function.precision.tiny) / self.unit / self.unit
        slope = blur + (f.eps**0.5 * value).sqrt()
        gain = 2 * _ROUNDINGS * value + blur * (blur + length(self.gradient))
        if f.careful:
            gain = gain.maximum(2 * _measured_rounding(f, self.x, self.fun) / self.unit / self.unit)
        return NoiseFloor(gain, slope)


def _measured_rounding(f: Cost, x: Tensor, fun: Tensor, samples: int = 2) -> Tensor:
    """The largest second difference over a few roundings of x, which holds nothing but noise.

    The terms of a likelihood may be far larger than its value and its derivatives show.
    """
    noise = torch.zeros_like(fun)
    for k in range(samples):
        step = (2 + 3 * k) * f.eps * (1.5 + generic_weights(x)) * x
        fits = (f.project(x + step) == x + step) & (f.project(x - step) == x - step)
        ahead, behind = (f(x + sign * step.where(fits, 0)) - fun for sign in (1, -1))
        noise = noise.maximum((ahead + behind).abs().nan_to_num(0, 0))
    return noise


def _scale(sizes: Tensor, slopes: Tensor) -> Tensor:
    """The root of each parameter's curvature, raised until no scaled entry of `sizes` exceeds 1.

    Where the cost is nearly straight, as on a saturated logit, the curvature that would cancel the
    slope over the parameter's own size stands in: that is `slopes`.
    """
    own = sizes.diagonal(0, -2, -1).maximum(slopes)
    root = own.where(own > 0, sizes.amax(-1)).sqrt_()
    excess = scaled(sizes, root.reciprocal().masked_fill_(root == 0, 0)).amax(-1)
    return excess.clamp_(min=1).sqrt_().mul_(root)


class ShiftedCholesky(Cholesky):
    """An indefinite H gets the least damping of a short list that makes it definite.

    That costs far less than eigenvalues. The hard case is left to them, since no step gains there.
    """

    shift: Tensor | float = 0.0

    def solve(self, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if damping is not None:
            return super().solve(damping + self.shift)
        found, diagonal, deficit = super().solve(), self.hessian.diagonal(0, -2, -1), None
        for fraction in _SHIFTS:
            if not worth_doing(indefinite := ~self.definite.unsqueeze(-1)):
                break
            if deficit is None:
                deficit = (self.hessian.abs().sum(-1) - diagonal.abs() - diagonal).amax(-1, True)
            self.shift = (fraction * deficit).where(indefinite, self.shift)
            found = super().solve(self.shift)
        return found


@dataclass
class ExactHessian(ScalarModel):
    """`curvature` is the function's own Hessian."""

    # Its quick trials cope with any Hessian, so they may follow a curved valley to its end.
    quick_trials = 60

    @classmethod
    def at(cls, f: Cost, recorded: Record, may_sync: bool = True) -> Self:
        assert isinstance(f, ScalarCost)
        return cls.of(f, recorded, *f.derivatives(recorded, may_sync))

    def following(self, f: Cost, recorded: Record) -> Self:
        return self.at(f, recorded, may_sync=False)

    @classmethod
    def to_start_from(cls, f: ScalarCost) -> Self:
        """A start without a gradient may be the tip of a cone, where curvature means nothing."""
        _, fun, value, leaf = recorded = f.first_record()
        point = cls.at_start(f, recorded)
        if not f.function.needs_differences:
            return point
        smooth = pull_back(value, leaf, torch.ones_like(fun)).isfinite().all(-1)
        gradient, hessian = f.derivatives(recorded)
        return cls.of(f, recorded, gradient, hessian.where(smooth[:, None, None], 0))

    @classmethod
    def of(cls, f: Cost, recorded: Record, gradient: Tensor, hessian: Tensor) -> Self:
        hessian = (hessian + hessian.mT).mul_(0.5)
        scale = _scale(hessian.abs(), gradient.abs() / f.sizes(recorded.x).clamp_(min=1))
        unit, gradient, magnitude = cls.units(f, recorded, gradient, scale)
        curvature = scaled(hessian, scale.reciprocal().masked_fill_(scale == 0, 0))
        return cls(recorded.x, recorded.fun, scale, unit, gradient, curvature, magnitude)

    def is_lost_in_rounding(self, f: Cost, grown: Tensor) -> Tensor:
        """As when a negative binomial's size goes to infinity, and takes two lgammas with it."""
        noise, first = _measured_rounding(f, self.x, self.fun, samples=8), f(f.start)
        before = _measured_rounding(f, f.start, first).maximum(f.eps * first.abs())
        expected = self.noise_bound(f) * self.unit * self.unit
        blurred = grown & ((self.scale * self.x).square() < _RESOLVED * noise)
        return (noise > expected.maximum(_NOISIER * before)) & blurred.any(-1, keepdim=True)

    def is_unbounded(self, f: Cost) -> Tensor:
        """Whether it is close to overflow, or falls into a pole at 0, as a variance's log does."""
        assert self.curvature is not None
        overflows = self.fun < -(f.function.precision.max**0.75)
        concave = (self.curvature.diagonal(0, -2, -1) < 0) & ~self.active_set(f)
        sinking = concave & (self.x.abs() < f.eps**0.5 * f.start.abs())
        if not sinking.any():
            return overflows
        # At a pole, each halving of x gains as much as the last, until rounding ends the descent.
        gain, first = self.gradient * self.scale * self.x / self.unit, f(f.start)
        sinking &= gain > f.eps**0.5 * (first - self.fun + self.fun.abs()) / self.unit / self.unit
        at_end = self.x.abs() < f.eps**2 * f.start.abs()
        at_end |= gain < _NOISIER**2 * self.noise_floor(f).gain
        return overflows | (sinking & at_end).any(-1, keepdim=True)

    def quadratic(self, f: Cost, weights: Tensor, careful: bool) -> Quadratic:
        if careful:
            return super().quadratic(f, weights, careful)
        assert self.curvature is not None
        return ShiftedCholesky(self.curvature * outer(weights), self.gradient * weights, f.eps)
