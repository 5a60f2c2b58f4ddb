"""Shrinking an interval round its lowest point, from values of f alone."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch.loop import State
from ..batch.problem import Elements
from .intervals import between

GOLDEN = (3 - 5**0.5) / 2


def height(value: Tensor) -> Tensor:
    """Values to compare: outside f's domain is higher than anywhere inside."""
    return value.nan_to_num(torch.inf, torch.inf, -torch.inf)


@dataclass
class GoldenSection(State):
    """x is the lowest point seen between `lower` and `upper`."""

    x: Tensor
    fun: Tensor
    lower: Tensor
    f_lower: Tensor
    upper: Tensor
    f_upper: Tensor
    floor: Tensor
    ceiling: Tensor
    rtol: float

    @classmethod
    def begin(cls, start: "GoldenSection") -> "GoldenSection":
        """This method, on the interval of `start`."""
        return start

    def rise_above(self, value: Tensor) -> Tensor:
        """How far the lower end is above `value`; zero if that is not a positive number."""
        rise = height(self.f_lower).minimum(height(self.f_upper)) - value
        return rise.nan_to_num(0, 0, 0).clamp(min=0)

    def tolerance(self) -> Tensor:
        info, magnitude = torch.finfo(self.x.dtype), self.x.abs()
        wanted = self.floor + (self.rtol * magnitude).minimum(self.ceiling)
        return wanted.maximum(4 * info.eps * magnitude).clamp(min=info.tiny)

    def running(self) -> Tensor:
        return (self.upper - self.lower > self.tolerance()) & ~self.fun.isneginf()

    def further_end(self) -> Tensor:
        return self.upper.where(self.upper - self.x > self.x - self.lower, self.lower)

    def step(self, f: Elements, iteration: int) -> None:
        x = between(self.x, self.further_end(), GOLDEN)
        self.take(x, f(x))

    def take(self, x: Tensor, value: Tensor) -> Tensor:
        """Keep the better of x and the best point, make the other an end, and say which it was."""
        right = x > self.x
        # On a plateau, or where f overflows, head for the lower end, or else for zero.
        left_end, right_end = height(self.f_lower), height(self.f_upper)
        promising = torch.where(
            left_end == right_end, x.abs() < self.x.abs(), right == (right_end < left_end)
        )
        new, old = height(value), height(self.fun)
        better = (new < old) | ((new == old) & promising)
        end, f_end = self.x.where(better, x), self.fun.where(better, value)
        on_left = right == better
        self.lower, self.f_lower = (
            end.where(on_left, self.lower),
            f_end.where(on_left, self.f_lower),
        )
        self.upper, self.f_upper = (
            self.upper.where(on_left, end),
            self.f_upper.where(on_left, f_end),
        )
        self.x, self.fun = x.where(better, self.x), value.where(better, self.fun)
        return better


@dataclass
class Brent(GoldenSection):
    """Steps to the vertex of the parabola through the best three points x, w and v, when safe."""

    w: Tensor
    fw: Tensor
    v: Tensor
    fv: Tensor
    last: Tensor
    before_last: Tensor

    @classmethod
    def begin(cls, start: GoldenSection) -> "Brent":
        x, fun, zero = start.x, start.fun, torch.zeros_like(start.x)
        return cls(**vars(start), w=x, fw=fun, v=x, fv=fun, last=zero, before_last=zero)

    def step(self, f: Elements, iteration: int) -> None:
        x, fun, further = self.x, self.fun, self.further_end()
        to_w, to_v = self.w - x, self.v - x
        slope_w, slope_v = (self.fw - fun) / to_w, (self.fv - fun) / to_v
        move = (to_w - slope_w / (slope_w - slope_v) * (to_w - to_v)) / 2
        convex = (slope_w - slope_v).sign() == (to_w - to_v).sign()
        inside = (self.lower < x + move) & (x + move < self.upper)
        parabolic = convex & inside & (2 * move.abs() < self.before_last)

        # A point too near x or an end would teach nothing: step just beside x instead.
        margin = self.tolerance() / 3
        crowded = (x + move - self.lower).minimum(self.upper - x - move).minimum(
            move.abs()
        ) < margin
        move = margin.copysign(further - x).where(crowded, move)
        new = (x + move).where(parabolic, between(x, further, GOLDEN))
        self.before_last = self.last.where(parabolic, (further - x).abs())
        self.last = (new - x).abs()

        value = f(new)
        better = self.take(new, value)
        other, f_other = x.where(better, new), fun.where(better, value)
        second = better | (height(value) <= height(self.fw)) | (self.w == x)
        third = (height(value) <= height(self.fv)) | (self.v == x) | (self.v == self.w)
        self.v = self.w.where(second, other.where(third, self.v))
        self.fv = self.fw.where(second, f_other.where(third, self.fv))
        self.w, self.fw = other.where(second, self.w), f_other.where(second, self.fw)
