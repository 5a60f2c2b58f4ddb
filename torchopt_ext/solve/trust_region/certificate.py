"""Whether a point at which no step makes progress is a minimum, and if not, why."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...calculus.jacobians import pull_back
from ...result import Status
from ..batch.loop import on_rows, settle, statuses
from ..batch.products import length
from .cost import Cost
from .model import LocalModel
from .newton import SLACK, NewtonModel
from .probe import Ladder
from .step import propose

_SINGLE = torch.finfo(torch.float32).eps
# A probe aims to change the cost by this many times its rounding, in root.
_CLEARLY = 100
# A step may miss zero by this many epsilons of the start.
_ROUNDINGS = 16


def is_beyond_doubt(f: Cost, point: LocalModel, newton: NewtonModel, noise: Tensor) -> Tensor:
    """Whether a point that has settled needs none of the checks in `certify`.

    On a plateau, `noise` in the slopes alone would move a parameter by a large part of itself.
    """
    blur = newton.factor.abs().sum(-2).mul_(noise)
    sure = newton.definite & (blur <= f.eps ** (1 / 3) * f.sizes(point.x)).all(-1, keepdim=True)
    return sure & point.satisfies(f, newton.step(point)) if f.stopping.has_tolerance else sure


def certify(
    f: Cost, point: LocalModel, newton: NewtonModel, blocked: Tensor, ended: Tensor
) -> tuple[Tensor, Ladder]:
    """The status of each problem that has `ended`, and `RUNNING` for the others.

    The first rule that applies gives the status, and a problem that breaks none has converged.
    Where the probe has found a way further down, the status holds only if that is not taken.
    """
    status, eps, noise = statuses(point.x), f.eps, point.noise_floor(f)

    def undecided(mask: Tensor) -> Tensor:
        return mask & ended & (status == Status.RUNNING).unsqueeze(-1)

    def passing(mask: Tensor, test: Callable[..., Tensor], *data: Tensor) -> Tensor:
        """Run `test(point, f, *data)`, which evaluates f, on those that still need a status."""

        def run(f: Cost, point: LocalModel, *data: Tensor) -> Tensor:
            return test(point, f, *data).squeeze(-1)

        return on_rows(undecided(mask).squeeze(-1), run, f, point, *data).unsqueeze(-1)

    def rule(outcome: Status, mask: Tensor) -> None:
        nonlocal status
        status = settle(status, (mask & ended).squeeze(-1), outcome)

    anywhere = partial(torch.any, dim=-1, keepdim=True)
    step, decrement = newton.step(point), length(newton.slopes(point))
    size, start, free = point.x.abs(), f.start.abs(), ~newton.active
    bound, satisfied, exact = point.noise_bound(f), point.satisfies(f, step), point.is_exact(f)
    # An answer with two thirds of the dtype's digits is a success, and one with a third is near.
    accurate, rough = eps ** (2 / 3), eps ** (1 / 3)

    def moves(fraction: float) -> Tensor:
        """Which parameters Newton's step would change by more than this fraction."""
        return ~(step.abs() <= fraction * size + _ROUNDINGS * eps * start)

    # 1. Autograd must see all that acts.
    unseen = anywhere((point.scale == 0) & free) & ~exact
    rule(Status.LINE_SEARCH_FAILED, passing(unseen, _hides_a_parameter))

    # 2. No parameter may have ceased to act. But where the cost is exact to rounding, the point is
    # a minimum whatever acts, unless it is leaving for infinity.
    visible = ~((decrement.square() <= noise.gain) | satisfied)
    sloping = visible & ~(decrement <= bound) & anywhere(moves(accurate)) & ~exact
    coarser_than_it_seems = passing(sloping & newton.definite, type(point).is_confirmed, step)
    sloping &= ~coarser_than_it_seems
    exact = exact | (visible & ~coarser_than_it_seems)
    reach = _CLEARLY * (noise.gain + eps).sqrt() * point.unit / newton.sensitivity
    grown = (size > 2 * start) & (size > rough * start.amax(-1, keepdim=True))
    receding = grown & (moves(rough) | (point.scale == 0))
    rule(Status.SINGULAR, passing(anywhere(grown), type(point).is_lost_in_rounding, grown))
    suspect = undecided(receding.where(exact, (reach >= size) & free))
    probe = Ladder.at(point, SLACK * noise.gain)
    if suspect.any():
        probe.parameters(f, suspect & _connected(f, point.x), reach, exact)
    level = probe.weakest_direction(f, undecided(~newton.definite & ~exact))
    rule(Status.SINGULAR, probe.plateau)

    # 3. What is left of the gradient must be rounding.
    rule(Status.NOT_FINITE, sloping & blocked)
    rule(Status.PRECISION_LIMIT, sloping & ~anywhere(moves(rough)))
    rule(Status.LINE_SEARCH_FAILED, sloping)
    rule(Status.SINGULAR, probe.found)

    # 4. The wall of a curved valley must not pass for its lowest point. In float64 such a valley
    # leads to infinity; in float32 it may just be too narrow.
    far = anywhere(eps**0.5 * size > 1 + start)
    may_escape = far.where(exact, anywhere(grown) | level) & ~newton.definite
    if point.root is not None:  # which can be singular where the Hessian is not
        may_escape |= anywhere(suspect & grown) & ~exact
    rule(Status.SINGULAR, may_escape & ~exact & anywhere(eps**2 * size > 1 + start))
    rule(Status.SINGULAR, passing(may_escape, type(point).has_escaped))
    unsure, coarse = ~(exact | satisfied | coarser_than_it_seems), bound > accurate
    unsure &= point.root is not None  # or else the model knows no more than Newton's
    unsettled = ~newton.definite | ((decrement > SLACK * noise.slope) & anywhere(moves(eps**0.5)))
    if eps < _SINGLE:
        rule(Status.SINGULAR, passing(unsure & unsettled, _has_valley, noise.gain))
    floor = noise.gain.minimum(bound.square()).where(coarse, noise.gain)
    rule(Status.PRECISION_LIMIT, passing(unsure & (coarse | unsettled), _has_valley, floor))

    # 5. A tolerance that was given must be met.
    if f.stopping.has_tolerance:
        rule(Status.PRECISION_LIMIT, ~satisfied)
    rule(Status.CONVERGED, ended)
    return status, probe


def _connected(f: Cost, x: Tensor) -> Tensor:
    """Which parameters the value is computed from at x: NaN survives a product with zero."""
    _, fun, value, leaf = f.record(x)
    with torch.autograd.set_detect_anomaly(False):
        return pull_back(value, leaf, torch.full_like(fun, torch.nan)).isnan()


def _hides_a_parameter(point: LocalModel, f: Cost) -> Tensor:
    """Whether a parameter acts on the value, yet autograd sees it neither here nor beside here."""
    nudge = point.x.abs().where(point.x != 0, 1) / 64 * ~_connected(f, point.x)
    moved = f.nudged(point.x, nudge * ~_connected(f, f.nudged(point.x, nudge)))
    return (moved != point.x).any(-1, True) & (f(moved) != point.fun).any(-1, True)


def _has_valley(point: LocalModel, f: Cost, noise: Tensor) -> Tensor:
    """Whether the model still promises a visible gain, which no straight step delivers."""
    return propose(f, point, point.scale, point.first_radius(), True).decrement.square() > noise
