"""Searches for a lower point: the trust-region iteration, and two that help it out of trouble."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch.loop import State, worth_doing
from .cost import Cost
from .model import LocalModel
from .step import Step, propose

# Fractions of the promised gain that a step needs to be taken, to keep the radius, and to widen it.
_ENOUGH, _POOR, _GOOD = 1e-4, 0.25, 0.75
# With less than this left to gain, Newton's method finishes in two or three steps.
_HAND_OVER = 1e-5
# Undamped steps that may go uphill in a row. Two or three bring them back to a valley's floor.
_PATIENCE = 5
_UNPLANNED: Any = None


@dataclass
class Progress(State):
    """An iteration that moves `point` to better points only.

    Attributes:
        nit: The steps taken.
        blocked: Whether the last trial was not finite.
        pending: Whether the problem wants another trial.
    """

    writes_in_place = False

    point: LocalModel
    nit: Tensor
    blocked: Tensor
    pending: Tensor

    def running(self) -> Tensor:
        return self.pending.squeeze(-1)

    def take(self, trial: LocalModel, wanted: Tensor) -> Tensor:
        """Move to `trial` where that is wanted and it is finite, and return where that was."""
        taken = wanted & trial.finite
        self.point, self.nit = trial.or_else(taken, self.point), self.nit + taken
        self.blocked = self.blocked | (wanted ^ taken)
        return taken

    def go_on(self, f: Cost, where: Tensor) -> None:
        """Stay pending `where` there is more to do, as far as the budgets allow."""
        self.pending = where & (self.nit < f.stopping.max_iter)
        if f.function.exhausted:
            self.pending = torch.zeros_like(where)


@dataclass
class TrustRegion(Progress):
    """Each iteration tries the step that the one before it `planned`.

    A `careful` search goes on until rounding hides what the model promises. Any other stops as
    soon as Newton's method can take over, or Cholesky's factorization is in doubt.

    Attributes:
        diagonal: The largest scale that each parameter has had.
        radius: The limit on the length of `diagonal` * step.
        noise: The gain that rounding hides at `point`.
        stalled: Whether it ended for want of gain, and not for want of budget.
    """

    diagonal: Tensor
    radius: Tensor
    careful: bool
    planned: Step = _UNPLANNED
    noise: Tensor = _UNPLANNED
    stalled: Tensor = _UNPLANNED

    def plan(self, f: Cost, wanted: Tensor) -> None:
        point = self.point
        f.rest_at(point.x)
        self.diagonal = self.diagonal.maximum(point.scale)
        self.planned = step = propose(f, point, self.diagonal, self.radius, self.careful)
        if self.careful:
            self.noise = point.noise_floor(f).gain
            worthwhile = step.decrement.square() > self.noise
        else:
            self.noise = point.noise_bound(f)
            worthwhile = step.promised > self.noise + _HAND_OVER
        if step.lands is not None:  # Newton's steps cannot take up a new bound
            worthwhile |= step.lands
        wanted = wanted & worthwhile & step.useful
        self.stalled = ~wanted
        self.go_on(f, wanted)

    def step(self, f: Cost, iteration: int) -> None:
        point, step, noise = self.point, self.planned, self.noise
        trial = f.record(step.x)
        gain = point.gain(f, trial.fun)
        short = (gain < _GOOD * step.promised) & (step.promised.fmax(-gain) > noise)
        missed = point.missed(f, step.x, trial.fun) if worth_doing(short) else None
        if missed is not None and (x := step.corrected(f, missed, short)) is not None:
            trial = f.record(x)
            gain = point.gain(f, trial.fun)

        taken = gain > _ENOUGH * step.promised.abs()
        if step.lands is not None:  # reaching a bound is progress, even if rounding hides its gain
            taken |= step.lands & (gain >= -noise)
        self.blocked = ~(gain > -torch.inf)
        if worth_doing(taken):
            taken = self.take(point.following(f, trial), taken)

        size, ratio = step.size * point.unit, (gain / step.promised).mul_(taken)
        wider = self.radius.maximum(size + size).where(ratio > _GOOD, self.radius)
        self.radius = wider.where(ratio >= _POOR, size / 4)
        self.plan(f, (step.promised.fmax(gain.abs()) > noise) | (taken & step.damped))


@dataclass
class Backtracking(Progress):
    """Shorten a step until it gains more than the `noise`, or changes the cost by less."""

    direction: Tensor
    noise: Tensor

    def step(self, f: Cost, iteration: int) -> None:
        point = self.point
        trial = f.record(f.project(point.x + self.direction))
        gain = point.gain(f, trial.fun)
        moved = (trial.x != point.x).any(-1, keepdim=True)
        self.blocked = (~(gain > -torch.inf)).where(moved, self.blocked)
        taken = gain > self.noise
        if worth_doing(taken):
            taken = self.take(point.following(f, trial), taken)
        self.direction = self.direction / 4
        self.go_on(f, moved & ~taken & ~(gain.abs() <= self.noise))


@dataclass
class Watchdog(Progress):
    """Undamped steps that may go uphill for a while (Chamberlain and others, 1982).

    Where rounding hides the gain of every short step, the slopes still tell which way a valley
    falls. A point on the way is taken if it is no higher, and has a much smaller Newton decrement.

    Attributes:
        ahead: Where the steps go next.
        decrement: That at `point`, times its unit.
        strikes: The steps since a point was taken.
    """

    ahead: Tensor
    decrement: Tensor
    strikes: Tensor

    @staticmethod
    def look(f: Cost, point: LocalModel) -> tuple[Tensor, Tensor]:
        step = propose(f, point, point.scale, point.first_radius(), careful=True)
        return step.x, step.decrement * point.unit

    def go_on(self, f: Cost, where: Tensor) -> None:
        above_rounding = self.decrement > self.point.noise_floor(f).slope * self.point.unit
        super().go_on(f, where & above_rounding & (self.strikes < _PATIENCE))

    def step(self, f: Cost, iteration: int) -> None:
        point = self.point
        trial = point.following(f, f.record(self.ahead))
        self.ahead, decrement = self.look(f, trial)
        level = point.gain(f, trial.fun) >= -point.noise_floor(f).gain
        taken = self.take(trial, level & (decrement < self.decrement / 2))
        self.decrement = decrement.where(taken, self.decrement)
        self.strikes = (self.strikes + 1) * ~taken
        self.go_on(f, trial.finite)
