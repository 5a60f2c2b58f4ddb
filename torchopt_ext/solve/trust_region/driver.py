"""The course of a solve: one quick pass, and then careful rounds for what it leaves in doubt.

In both, the trust region goes as far as it can, and Newton's method checks and finishes. The quick
pass only ever finds success, and is how most problems end.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ...result import Status
from ..batch.loop import Judged, iterate, positions, statuses
from ..batch.products import length
from .certificate import certify, is_beyond_doubt
from .cost import Cost
from .descent import Backtracking, Progress, TrustRegion, Watchdog
from .model import LocalModel
from .newton import NewtonModel, finish, has_settled

# Gauss-Newton steps crawl when the residuals stay large, so Newton's gets a turn this often.
_TRIALS_A_ROUND = 16
# Trials that shorten a step fourfold cross the range of float64 in so many.
_SHORTENINGS = 1050
# A problem crawls if a whole round leaves more than this fraction of its model's unit.
_CRAWL = 0.25
# It then starts its next round cautiously, with steps of this fraction of each parameter.
_RELATIVE_CHANGE = 1 / 16
# One Hessian serves for several steps if the first would gain less than this.
_NEAR = 0.01
# A parameter is vanishing if a round leaves less than this fraction of it.
_VANISHING = 0.1
# How often the search starts again from a point that the probe has found.
_RESTARTS = 4
# A parameter runs away if, in so many rounds in a row, it grows while its effect falls tenfold, or
# grows a hundredfold.
_RUNAWAY = 4
# A valley is given up after so many rounds in a row that each gain less than this fraction of what
# the model promises (or of its unit, if a parameter grows tenfold), and do not speed up twofold.
_SLOW_ROUNDS, _SLOW = 8, 1e-3

M = TypeVar("M", bound=LocalModel)
P = TypeVar("P", bound=Progress)


def solve(f: Cost, start: M, nit: Tensor | None = None) -> tuple[M, Tensor, Tensor]:
    """Minimise each problem's cost. Returns where it ends, its status and its steps.

    `nit` counts the steps that led to `start`, if any did.
    """
    point, nit = start, torch.zeros_like(start.unit, dtype=torch.long) if nit is None else nit
    solved = torch.zeros_like(nit, dtype=torch.bool)
    if start.curvature is not None and start.finite.any():
        point, nit, solved = _quick_pass(replace(f, stragglers=None), start, nit)
    status, doubtful = statuses(point.x, Status.CONVERGED), positions(~solved.squeeze(-1))
    if len(doubtful) and not (f := f.select(doubtful)).defer():
        rounds = Rounds.at(point.select(doubtful), nit[doubtful])
        end = iterate(f, rounds, f.stopping.max_iter + 1)[0]
        point = point.map(torch.clone)  # it may share memory with the start
        point.write(doubtful, cast(M, end.point))
        status[doubtful], nit[doubtful] = end.status, end.nit
    return point, status, nit.squeeze(-1)


def _quick_pass(f: Cost, start: LocalModel, nit: Tensor) -> tuple[Any, Tensor, Tensor]:
    none = torch.zeros_like(nit, dtype=torch.bool)
    search = TrustRegion(start, nit, none, none, start.scale, start.first_radius(), careful=False)
    search.plan(f, ~none)
    search = iterate(f, search, start.quick_trials)[0]
    centre = search.point
    newton, noise = NewtonModel.at(f, centre, careful=False), centre.noise_floor(f)
    point, nit = finish(f, centre, search.nit, newton, noise, newton.definite & search.stalled)
    solved = has_settled(f, point, centre, newton, noise)
    solved &= is_beyond_doubt(f, point, newton, noise.slope * centre.unit)
    return point, nit, solved & (not f.function.exhausted)


@dataclass
class Rounds(Judged):
    """Most fields are those of `TrustRegion`, which each round takes up again.

    Attributes:
        fruitless: The rounds in which every trial was rejected. They count against `max_iter`.
        runaway: The last rounds in a row in which a parameter ran away.
        slow: Likewise those that gained next to nothing.
        pace: The root of the last round's gain, times its unit.
    """

    writes_in_place = False

    point: LocalModel
    nit: Tensor
    blocked: Tensor
    diagonal: Tensor
    radius: Tensor
    fruitless: Tensor
    restarts: Tensor
    runaway: Tensor
    slow: Tensor
    pace: Tensor

    @classmethod
    def at(cls, point: LocalModel, nit: Tensor) -> "Rounds":
        region, zero = (point.scale, point.first_radius()), torch.zeros_like(nit)
        state = cls(
            statuses(point.x), point, nit, zero.bool(), *region, zero, zero, zero, zero, point.unit
        )
        state.end(~point.finite.squeeze(-1), Status.NOT_FINITE)
        return state

    def step(self, f: Cost, iteration: int) -> None:
        f = replace(f, stragglers=None, careful=True)  # stragglers are set aside between rounds
        before, nit, radius = self.point, self.nit, self.radius
        stalled, unfinished, promise = self._descend(f)
        # With neither a step nor a smaller region, the next round would repeat this one.
        stalled = stalled | (unfinished & (self.nit == nit) & ~(self.radius < radius))

        centre = self.point
        newton, noise = NewtonModel.at(f, centre), centre.noise_floor(f)
        crawling = unfinished & (centre.unit > _CRAWL * before.unit) & ~newton.indefinite
        escaped = self._escape(f, newton, noise.gain, stalled, crawling, before)
        near = (length(newton.slopes(self.point)).square() < _NEAR) & ~newton.indefinite
        self._reshape_region(f, stalled, crawling & ~near & (self.nit > nit))
        stalled = stalled & ~escaped

        self.point, self.nit = finish(f, self.point, self.nit, newton, noise, near | stalled)
        ended = stalled | has_settled(f, self.point, centre, newton, noise)
        status, probe = certify(f, self.point, newton, self.blocked, ended)
        restarting = probe.found & (self.restarts < _RESTARTS) & (self.nit < f.stopping.max_iter)
        if restarting.any():
            self._move(f, probe.better, restarting)
            # A parameter that was idle has next to no scale, and a region of that shape no limit.
            self._reshape_region(f, torch.zeros_like(restarting), restarting)
            self.restarts = self.restarts + restarting
            status = status.masked_fill(restarting.squeeze(-1), Status.RUNNING)
        self.fruitless = self.fruitless + (self.nit == nit)
        self._conclude(f, status)
        self._end_runaways(before, unfinished)
        self._end_crawls(f, before, promise, unfinished & (self.nit > nit))

    def _progress(self, pending: Tensor) -> tuple[LocalModel, Tensor, Tensor, Tensor]:
        return self.point, self.nit, self.blocked, pending

    def _run(self, f: Cost, search: P, limit: int) -> P:
        search = iterate(f, search, limit)[0]
        self.point, self.nit, self.blocked = search.point, search.nit, search.blocked
        return search

    def _move(self, f: Cost, x: Tensor, where: Tensor) -> None:
        trial = self.point.following(f, f.record(x))
        taken = where & trial.finite
        self.point, self.nit = trial.or_else(taken, self.point), self.nit + taken

    def _descend(self, f: Cost) -> tuple[Tensor, Tensor, Tensor]:
        """Run the trust region. Return where it stalled, where it goes on, and its promise."""
        every = torch.ones_like(self.blocked)
        search = TrustRegion(*self._progress(every), self.diagonal, self.radius, careful=True)
        search.plan(f, every)
        search = self._run(f, search, _TRIALS_A_ROUND)
        self.diagonal, self.radius = search.diagonal, search.radius
        return search.stalled, search.pending, search.planned.decrement * search.point.unit

    def _escape(
        self,
        f: Cost,
        newton: NewtonModel,
        noise: Tensor,
        stalled: Tensor,
        crawling: Tensor,
        before: LocalModel,
    ) -> Tensor:
        """Look for a visibly lower cost along Newton's step, then along negative curvature."""
        point, nit = self.point, self.nit
        slopes, step = newton.slopes(point), newton.step(point)
        promising = (length(slopes).square() > noise) & ~point.satisfies(f, step)
        downhill = (newton.factor[:, 0] * point.unit.copysign(-slopes[:, :1])).nan_to_num(0, 0, 0)
        for where, direction in (
            (promising & (stalled | crawling), step),
            (stalled & newton.indefinite, downhill),
        ):
            search = Backtracking(*self._progress(where), direction, noise)
            search.go_on(f, where & (self.nit == nit))
            self._run(f, search, _SHORTENINGS)
        self._try_zeros(f, before)
        if (flat := stalled & ~newton.definite & (self.nit == nit)).any():
            watchdog = Watchdog(*self._progress(flat), *Watchdog.look(f, point), 0 * nit)
            watchdog.go_on(f, flat & ~point.satisfies(f, step))
            self._run(f, watchdog, _TRIALS_A_ROUND * 4)
        return self.nit > nit

    def _reshape_region(self, f: Cost, stalled: Tensor, crawling: Tensor) -> None:
        """Give a new trust region to the problems that the old one may be holding back.

        A region shaped by the scales lets the parameter with the least slope move furthest. If it
        is also the least linear, it keeps every step short. So a problem that crawls has the
        relative change of each parameter limited instead, which is as free of units.
        """
        point, size = self.point, f.sizes(self.point.x)
        strongest = (point.scale * size).amax(-1, keepdim=True)
        relative = (strongest / size).where(size > 0, point.scale)
        crawling = crawling & (strongest > 0)
        self.diagonal = point.scale.where(stalled, relative.where(crawling, self.diagonal))
        radius = (_RELATIVE_CHANGE * strongest).where(crawling, self.radius)
        self.radius = point.first_radius().where(stalled, radius)

    def _try_zeros(self, f: Cost, before: LocalModel) -> None:
        """Set the parameters that are vanishing to zero, if that is lower and has no slope at all.

        Each step towards a multiple root covers a fixed part of the way, which at zero never ends.
        """
        point = self.point
        vanishing = (point.x.abs() < _VANISHING * before.x.abs()) & (point.x != 0)
        wanted = vanishing.any(-1, keepdim=True) & (self.nit < f.stopping.max_iter)
        if wanted.any():
            x = f.project(point.x.masked_fill(vanishing, 0))
            wanted &= (f.gradient(x, point.unit) == 0).all(-1, keepdim=True)
            if wanted.any():
                self._move(f, x, wanted & (point.gain(f, f(x)) > 0))

    def _end_runaways(self, before: LocalModel, unfinished: Tensor) -> None:
        """Stop on the way to infinity, where the cost would go on falling until it underflows."""
        point = self.point
        growth = (point.x / before.x).nan_to_num(0, 0, 0)
        fading = (growth > 1 + _RELATIVE_CHANGE) & (growth * point.scale < before.scale / 10)
        fading = fading.any(-1, keepdim=True)
        soaring = (growth > 100).any(-1, keepdim=True) & (not point.is_bounded_below)
        self.runaway = ((self.runaway + 1) * (fading | soaring)).where(unfinished, self.runaway)
        self.end(((self.runaway >= _RUNAWAY) & fading).squeeze(-1), Status.SINGULAR)
        self.end((self.runaway >= _RUNAWAY).squeeze(-1), Status.UNBOUNDED)

    def _end_crawls(self, f: Cost, before: LocalModel, promise: Tensor, moving: Tensor) -> None:
        """Stop in a valley along which no budget would take the search far."""
        pace = before.gain(f, self.point.fun).abs().sqrt() * before.unit
        growing = (self.point.x / before.x > 10).any(-1, keepdim=True)
        expected = promise.maximum(before.unit * growing)
        slow = (pace < _SLOW**0.5 * expected) & (pace < 2**0.5 * self.pace)
        self.slow, self.pace = ((self.slow + 1) * slow).where(moving, self.slow), pace
        self.end((self.slow >= _SLOW_ROUNDS).squeeze(-1), Status.SINGULAR)

    def _conclude(self, f: Cost, status: Tensor) -> None:
        if f.function.exhausted:  # so some check lacked its evaluations
            self.end(self.point.is_exact(f).squeeze(-1), Status.CONVERGED)
            self.end(self.running(), Status.MAX_EVAL)
        limit = f.stopping.max_iter
        self.end(self.point.is_unbounded(f).squeeze(-1), Status.UNBOUNDED)
        self.end((self.nit >= limit).squeeze(-1) & (status != Status.CONVERGED), Status.MAX_ITER)
        self.status = status.where(self.running(), self.status)
        self.end((self.nit + self.fruitless > limit).squeeze(-1), Status.MAX_ITER)
