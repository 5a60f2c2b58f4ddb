"""From a problem to checked statuses: scale, solve, check, and try again where the check fails."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, inf

from ..result import Status
from ..solve.batch.loop import positions
from .certify import certify, default_rtol, margin, rounding
from .ellipsoid import ellipsoid
from .interior_point import interior_point
from .problem import Answer, LinearProgram
from .refinement import Zoom, dual_near
from .scaling import Scaling
from .simplex.pivoting import PivotRules, ZeroTolerance
from .simplex.tableau import Tableau
from .simplex.trace import Recorder
from .simplex.two_phase import Observer, simplex
from .simplex.warm_start import guess

# Matrix entries solved at a time. On a CPU they should fit the cache; a GPU wants far more.
CPU_CHUNK, GPU_CHUNK = 2**20, 2**25
# Entries of the tableau that crossover may update, lest it run for hours on a large problem.
CROSSOVER_WORK = 2 * 10**10
# A zoom settles some 30 bits of magnitude, and float64 spans 2,100.
MAX_ZOOMS = 200


@dataclass(frozen=True)
class LinprogOptions:
    method: str  # one of `linprog`'s, or "dual" for its last resort
    bland: bool
    rtol: float
    max_iter: int | None
    recorder: Recorder | None

    @property
    def budget(self) -> int:
        return sys.maxsize if self.max_iter is None else self.max_iter


def solve(problem: LinearProgram, options: LinprogOptions) -> Answer:
    """A checked status for each problem, or else `MAX_ITER` or `NUMERICAL_FAILURE`."""
    if not len(problem):
        return Answer.start(problem)
    entries = problem.m * (problem.n + problem.m * (options.method == "interior-point"))
    size = max(1, (CPU_CHUNK if problem.c.is_cpu else GPU_CHUNK) // entries)
    return Answer.join([_solve_chunk(chunk, options) for chunk in problem.split(size)])


def solve_rounded(problem: LinearProgram, options: LinprogOptions, eps: float) -> Answer:
    """`solve` for right-hand sides whose rounding, `eps`, is too coarse to serve as a tolerance.

    A problem is infeasible only if it stays so when each right-hand side gives way by that much.
    """
    answer = solve(problem, options)
    if len(again := positions(answer.status == Status.INFEASIBLE)):
        spent = answer.nit[again]
        left = options.max_iter and options.max_iter - int(spent.max())
        found = solve(problem[again].widened(eps), replace(options, max_iter=left))
        answer[again] = replace(found, nit=found.nit + spent)
    return answer


def _solve_chunk(problem: LinearProgram, options: LinprogOptions) -> Answer:
    # Limits that no number meets are infeasible on sight: the row, or the empty box, is the proof.
    empty = ~((problem.upper - problem.lower).amin(1) >= 0)  # inf - inf is NaN
    if empty.any():
        too_high, too_low = problem.lower == inf, problem.upper == -inf
        answer = Answer.start(problem)
        answer.status = answer.status.masked_fill(empty, Status.INFEASIBLE)
        answer.y = (too_high.to(answer.y.dtype) - too_low.to(answer.y.dtype))[:, problem.n :]
        if len(rest := positions(~empty)):
            answer[rest] = _solve_chunk(problem[rest], options)
        return answer

    answer = Answer.start(problem)
    done = torch.zeros_like(empty)
    plain = options.method == "simplex" and not (options.bland or options.recorder)
    if plain:
        # A guess starts from the lower bounds, and far out `rtol` would hide a contradiction.
        rtol = min(options.rtol, 256 * torch.finfo(problem.c.dtype).eps)
        answer, done = certify(problem, guess(problem, options.budget), rtol)
    for maxima_only in (False, True):  # two ways to scale
        if len(open_ := positions(~done)):
            found = _solve_scaled(problem[open_], answer.nit[open_], options, maxima_only)
            answer[open_] = found
            failed = (found.status == Status.NUMERICAL_FAILURE) | (found.status == Status.MAX_ITER)
            done[open_] = ~failed | _is_spent(found, options)
    if not options.recorder and len(open_ := positions(~done)):
        answer[open_] = _solve_dual(problem[open_], answer[open_], options)
    return answer


def _solve_dual(problem: LinearProgram, failed: Answer, options: LinprogOptions) -> Answer:
    """The last resort: an optimum by pivoting on the dual problem, or else the `failed` answer."""
    dual, origin = dual_near(problem, failed.x)
    found = _solve_scaled(dual, failed.nit, replace(options, method="dual"), maxima_only=False)
    failed = replace(failed, nit=found.nit)
    optimal = torch.full_like(found.status, Status.CONVERGED)
    claim = replace(failed, status=optimal, x=problem.clamp(origin - found.y), y=found.x)
    claim, holds = certify(problem, claim, options.rtol)
    return claim.where(holds, failed)


def _solve_scaled(
    problem: LinearProgram, spent: Tensor, options: LinprogOptions, maxima_only: bool
) -> Answer:
    """Run the method on the scaled problem, which has had `spent` iterations already."""
    rtol, left = options.rtol, options.budget - int(spent.max())
    scaling = Scaling.of(problem, maxima_only)
    scaled = scaling.apply(problem)

    answer, done = Answer.start(scaled), torch.zeros_like(spent, dtype=torch.bool)
    if options.method == "interior-point":
        answer, done = certify(problem, interior_point(scaled, rtol, left), rtol, scaling.restore)
    elif options.method == "ellipsoid":
        answer = ellipsoid(scaled, left)
    answer.nit = answer.nit + spent

    # Each round of pivots goes on from where the last one stopped, for the problems still open.
    for run, rules, pivots in _rounds(problem, options):
        if not len(open_ := positions(~done)):
            break
        start = answer[open_]
        limit = start.nit + (options.budget - start.nit).clamp_max(pivots)
        part = _Round(problem[open_], scaled[open_], scaling[open_], options)
        answer[open_], done[open_] = run(part, start, rules, limit)
        done |= _is_spent(answer, options)

    unproved = ~done & (answer.status != Status.MAX_ITER)
    answer.status = answer.status.masked_fill(unproved, Status.NUMERICAL_FAILURE)
    return scaling.restore(answer)


def _is_spent(answer: Answer, options: LinprogOptions) -> Tensor:
    return (answer.status == Status.MAX_ITER) & (answer.nit >= options.budget)


@dataclass(frozen=True)
class _Round:
    """The problems of one round. Each way to run it gives an answer, and which statuses hold."""

    problem: LinearProgram
    scaled: LinearProgram
    scaling: Scaling
    options: LinprogOptions

    def pivot(self, start: Answer, rules: PivotRules, limit: Tensor) -> tuple[Answer, Tensor]:
        found = simplex(self.scaled, start, rules, limit, self._observer())
        return certify(self.problem, found, self.options.rtol, self.scaling.restore)

    def refine(self, answer: Answer, rules: PivotRules, limit: Tensor) -> tuple[Answer, Tensor]:
        """Zoom in on the errors and pivot again, for as long as they shrink."""
        scaled, rtol = self.scaled, self.options.rtol
        x = scaled.clamp(answer.values[:, : scaled.n])  # the first zoom is on the largest limits
        done, unit = torch.zeros_like(limit, dtype=torch.bool), torch.full_like(x[:, :1], inf)
        for _ in range(MAX_ZOOMS):
            zoom = Zoom.on(scaled, x, answer, rtol)
            shrinks, unit = ((zoom.unit > 0) & (zoom.unit < unit))[:, 0], zoom.unit
            if not len(open_ := positions(shrinks & ~done & (answer.nit < limit))):
                break
            zoom, part = zoom[open_], scaled[open_]
            observer = self._observer(zoom.restore_tableau)
            found = simplex(*zoom.apply(part, answer[open_]), rules, limit[open_], observer)
            found = zoom.restore(part, found)
            x[open_] = found.x
            answer[open_], done[open_] = certify(
                self.problem[open_], found, rtol, self.scaling[open_].restore
            )
        return answer, done

    def _observer(self, restore: Callable[[Tableau], Tableau] = lambda t: t) -> Observer | None:
        recorder = self.options.recorder
        return recorder.observer(self.scaling, restore) if recorder else None


def _rounds(
    problem: LinearProgram, options: LinprogOptions
) -> list[tuple[Callable[..., tuple[Answer, Tensor]], PivotRules, int]]:
    """The way to run, the rules and the most pivots, for each round of the simplex method.

    The first solves almost every problem. The second resolves limits of very different sizes, and
    the third costs too. All but the last take whatever is within the rounding of the input as
    zero, which keeps redundant rows redundant.
    """
    dtype, size, bland = problem.c.dtype, problem.m + problem.n, options.bland
    rtol, noise, eps = options.rtol, rounding(dtype), torch.finfo(dtype).eps
    # 1e-9 in float64 and 1e-4 in float32: above the error that pivots pile up.
    coarse = ZeroTolerance(max(10 * rtol, eps**0.57), relative=False)
    fine = ZeroTolerance(margin(rtol), relative=True)
    finest = ZeroTolerance(margin(min(rtol, default_rtol(eps))), relative=True)
    rules = partial(PivotRules, bland=bland, to_vertex=options.method != "interior-point")
    careful = rules(fine, fine, max(3 * rtol, noise))
    whole_way, mending = 1000 + (100 if bland else 10) * size, 100 + size
    if options.method != "simplex":
        affordable = CROSSOVER_WORK // (problem.m * problem.n)
        whole_way, mending = min(whole_way, affordable), min(mending, affordable // 4)
    whole_way = options.max_iter or whole_way
    return [
        (_Round.pivot, rules(coarse, coarse, coarse.size), whole_way),
        (_Round.refine, replace(careful, primal=coarse), whole_way),
        (_Round.pivot, careful, mending),
        (_Round.pivot, rules(finest, finest, noise), mending),
    ]
