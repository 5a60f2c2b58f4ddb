"""The best step of a quadratic model, inside a trust region and the bounds."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch.loop import Rows, worth_doing
from ..batch.products import combine, length, times
from .cost import Cost
from .model import LocalModel
from .quadratics import Quadratic

# A step may exceed the trust region by this factor, and the search for its damping has so many
# tries. It takes about one for each cluster of eigenvalues. Off the CPU all of them are made.
_RADIUS_SLACK = 1.1
_DAMPING_TRIES, _DAMPING_TRIES_OFF_CPU = 7, 3
# Bounds that one step can run into. Off the CPU each costs its work, whether or not it is met.
_BOUNDS_MET_OFF_CPU = 8


@dataclass
class Step(Rows):
    """A step that ends at `x`, found in variables of which 1 is a change of x by `units`.

    Attributes:
        weights: What turns the model's gradient into that of those variables.
        size: Its length.
        factor: That of the damped quadratic, for the parameters that met no bound.
        promised: The gain that the model predicts.
        decrement: Newton's, whose square is what the undamped step would gain without bounds.
        useful: Whether the factorization is to be trusted, and no tolerance is met yet.
        lands: Whether it brings a parameter onto a bound; None without bounds.
    """

    x: Tensor
    units: Tensor
    weights: Tensor
    size: Tensor
    factor: Tensor
    damped: Tensor
    promised: Tensor
    decrement: Tensor
    useful: Tensor | bool
    lands: Tensor | None

    def corrected(self, f: Cost, missed: Tensor, wanted: Tensor) -> Tensor | None:
        """The end of the step, with a second-order correction for the gradient that was `missed`.

        That follows a curved valley several times as far as a straight step can. The answer is
        None if no correction is both `wanted` and small enough to trust.
        """
        bend = combine(times(self.factor, missed * self.weights), self.factor)
        wanted = wanted & (length(bend) < self.size / 2)
        if not worth_doing(wanted):
            return None
        return f.project(self.x - (bend * self.units).where(wanted, 0).nan_to_num_(0, 0, 0))


def propose(f: Cost, point: LocalModel, diagonal: Tensor, radius: Tensor, careful: bool) -> Step:
    """The best step p for which |`diagonal` * p| is within `radius`."""
    x, box, free = point.x, f.box, point.scale.sign()
    if box:
        free.masked_fill_(point.active_set(f), 0)
    shrink = free / diagonal.clamp(min=torch.finfo(x.dtype).tiny)
    weights, units = point.scale * shrink, point.unit * shrink
    quadratic = point.quadratic(f, weights, careful)
    factor, slopes = quadratic.solve()
    step = combine(slopes, factor).neg_()
    unmet = ~point.satisfies(f, step * units) if f.stopping.has_tolerance else None
    step, size, factor, damped = _within_radius(quadratic, step, factor, radius / point.unit)
    useful = quadratic.is_reliable(factor * free.unsqueeze(-2))
    useful = useful if unmet is None else unmet & useful
    lands = None
    if box and quadratic.is_partial:
        fixed = (x + step * units) != f.project(x + step * units)
    elif box:
        below = ((box.lower - x) / units).where(units > 0, -torch.inf)
        above = ((box.upper - x) / units).where(units > 0, torch.inf)
        step, factor, fixed = _within_bounds(step, factor, below, above)
    end = x + (step * units).nan_to_num_(0, 0, 0)
    if box:
        end, size = box.nearer_bound(end).where(fixed, f.project(end)), length(step)
        lands = (fixed & (end != x)).any(-1, keepdim=True)
    promised = quadratic.gain((end - x).div_(units).nan_to_num_(0, 0, 0))
    return Step(end, units, weights, size, factor, damped, promised, length(slopes), useful, lands)


def _within_radius(
    quadratic: Quadratic, step: Tensor, factor: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From the undamped step, the least damped one within `radius`, with its size and factor."""
    size = length(step)
    long = damped = size > _RADIUS_SLACK * radius
    damping: Tensor | float = 0.0
    for _ in range(_DAMPING_TRIES if step.is_cpu else _DAMPING_TRIES_OFF_CPU):
        if not worth_doing(long):
            return step, size, factor, damped
        # Newton's method on 1/size = 1/radius, which approaches from one side (Moré, 1978).
        more = (size / radius - 1) / length(times(factor, step / size)).square_()
        damping = more.where(long, 0) + damping
        factor, slopes = quadratic.solve(damping)
        step = combine(slopes, factor).neg_()
        size = length(step)
        long = size > _RADIUS_SLACK * radius
    return (step * (radius / size)).where(long, step), radius.where(long, size), factor, damped


def _within_bounds(
    step: Tensor, factor: Tensor, below: Tensor, above: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Follow the step; at each bound on the way, fix that parameter and aim at the new minimum.

    Returns the step, the factor that is left, and which parameters were fixed.
    """
    n = step.shape[-1]
    here, fixed = torch.zeros_like(step), torch.zeros_like(step, dtype=torch.bool)
    for _ in range(n if step.is_cpu else min(n, _BOUNDS_MET_OFF_CPU)):
        way = step - here
        wall = above.where(way > 0, below)
        fractions = ((wall - here) / way).where((way != 0) & ~fixed, math.inf)
        fraction, first = fractions.min(-1, keepdim=True)
        meets = fraction < 1
        if not worth_doing(meets):
            break
        here = here + fraction.clamp(0, 1) * way
        normal = factor.take_along_dim(first.unsqueeze(-1), -1).squeeze(-1)
        normal = (normal / length(normal)).where(meets, 0).nan_to_num_(0, 0, 0)
        pushed = combine(normal, factor)  # how all parameters give way to a push on the first
        push = ((wall - step) / pushed).gather(-1, first).where(meets, 0).nan_to_num_(0, 0, 0)
        step, factor = step + push * pushed, factor - normal.unsqueeze(-1) * pushed.unsqueeze(-2)
        fixed = fixed | torch.zeros_like(fixed).scatter_(-1, first, meets)
    return step, factor.masked_fill(fixed.unsqueeze(-2), 0), fixed
