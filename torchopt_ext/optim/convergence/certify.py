"""What a quadratic model says of a point. Nothing here evaluates the loss."""

import math

from torch import Tensor

from ...result import Status
from ..curvature.quadratic_model import QuadraticModel
from .precision import Precision
from .stop import Stop

MOST_GROUPS = 8  # more insensitive variables than this are probed in groups


def certify(model: QuadraticModel, precision: Precision, why: Stop, may_succeed: bool) -> Status:
    """By the Newton decrement: success if x, or the loss, is as good as rounding lets it be."""
    value, gain = model.point.value, model.gain
    noise, scale = max(precision.noise(value), precision.zero), precision.scale(value)
    # No curvature bounds the gain of a variable in which the loss is linear.
    linear = model.point.grad * model.point.x * model.free * (model.influence == 0)
    may_succeed &= float(model.layout.max_norm(linear)) <= precision.visible * scale
    if may_succeed and gain <= precision.zero + model.rise(precision.tight):
        if gain <= precision.visible * scale:
            return Status.CONVERGED
        # As a variance collapses, the mean's rounding comes to outweigh any gain.
        x = model.point.x
        collapses = precision.collapsed(x) & (model.step.abs() > precision.visible * x.abs())
        return Status.SINGULAR if model.layout.total(collapses.sum()) else Status.CONVERGED
    if may_succeed and gain <= min(noise, precision.rounding * scale):
        # A large constant in the loss hides a gain that slopes, or Newton's steps, can follow.
        is_hidden = gain > precision.rounding * precision.fall(value)
        can_follow = why is Stop.SMALL or (why is Stop.STALLED and model.complete)
        goes_on = is_hidden and can_follow and model.reach > precision.visible
        return Status.RUNNING if goes_on else Status.CONVERGED
    if why is Stop.SMALL:
        return Status.RUNNING
    half_the_digits = math.sqrt(precision.compute_eps) * abs(value)
    near = gain <= noise + half_the_digits + model.rise(math.sqrt(precision.eps))
    return Status.PRECISION_LIMIT if near else Status.LINE_SEARCH_FAILED


class Doubts:
    """Where the model promises no rise, even if x changes by its own size, or by 1.

    Attributes:
        insensitive: The variables of which that is true, each alone.
        others: The model in the remaining variables.
        soft: Its axes of which that is true.
        is_plateau: Whether every free variable is insensitive.
        is_firm: Whether some variable is far from insensitive.
        is_exact: Whether the loss has also vanished. Such a fit has nothing left to gain, whatever
            has become of a term that it can spare.
        is_held: Whether some variable is not free, as on a bound.
        diverged: The variables that have run off towards infinity, or towards zero.
        directions: What to probe. Each comes with whether it is made of those.
    """

    def __init__(self, model: QuadraticModel, precision: Precision) -> None:
        x, value = model.point.x, model.point.value
        sizes, unseen = x.abs().clamp(min=1), precision.margin(value)
        if precision.has_vanished(value):  # its own size then says nothing of what is negligible
            unseen = max(unseen, precision.rounding * precision.unit(value))
        rises = model.influence * sizes.square()
        self.insensitive = (rises <= unseen) & (model.free > 0)
        self.is_firm = float(rises.max()) > precision.visible * precision.unit(value)
        self.is_exact = self.is_firm and precision.has_vanished(value)
        self.others = model.holding(self.insensitive)
        self.soft = self.others.soft(sizes, unseen)
        self.is_plateau = bool(self.insensitive.sum() == model.free.sum())
        self.is_held = not model.free.all()
        self.diverged = precision.diverged(x, (x / model.scale).square() > precision.margin(value))

        group = self.insensitive.cumsum(0) % MOST_GROUPS
        members = [self.insensitive & (group == k) for k in group[self.insensitive].unique()]
        flat = [sizes.copysign(x) * each for each in members]
        # A mixture, since a higher-order saddle may be flat along each axis alone.
        signs = (model.axes / model.scale) @ (x / model.scale)
        flat.append(model.soft(sizes, unseen).to(x).copysign(signs) @ model.axes)
        # Towards infinity Newton's step stays long, and at an inflection it meets little curvature.
        length, scale = float((model.step / sizes).abs().max()), precision.scale(value)
        is_soft = model.gain < precision.visible * scale * length * length
        onward = [model.step, x * model.free] if model.reach > precision.visible or is_soft else []
        self.directions: list[tuple[Tensor, bool]] = []
        for k, direction in enumerate(flat + onward):
            if 0 < (length := float((direction / sizes).abs().max())) < math.inf:
                self.directions.append((direction / length, k < len(flat)))
