"""The check that every status must pass.

Each sum is judged against the sum of the magnitudes of its own terms, as in Oettli and Prager's
backward error. With no absolute tolerance and no norm, the units of rows and variables play no
part, and a large row cannot hide the error of a small one. Every test is written so that NaN fails.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from ..inputs import as_list
from ..result import Status
from ..solve.batch.loop import positions
from .problem import Answer, LinearProgram, dot, finite, times


def default_rtol(eps: float) -> float:
    """For data with the machine epsilon `eps`. Half precision is held to float32's tolerance."""
    single = torch.finfo(torch.float32).eps
    return 1e-11 if eps < single else 16 * single


def margin(rtol: float) -> float:
    """The tolerance of a proof of infeasibility or unboundedness, and what it must win by."""
    return rtol / 8


def rounding(dtype: torch.dtype) -> float:
    """The size of the noise that arithmetic in `dtype` may leave among numbers near 1."""
    return float(torch.finfo(dtype).eps ** 0.75)


def row_sizes(problem: LinearProgram, x: Tensor, magnitudes: Tensor | None = None) -> Tensor:
    """|A||x|. A caller that has |A| at hand gives it as `magnitudes`."""
    return times(problem.A.abs() if magnitudes is None else magnitudes, x.abs())


def room(
    problem: LinearProgram, x: Tensor, rtol: float, magnitudes: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """How far each variable is above its lower and below its upper limit, and the allowed error."""
    values = problem.values(x)
    error = torch.cat([torch.zeros_like(x), rtol * row_sizes(problem, x, magnitudes)], 1)
    return values - problem.lower, problem.upper - values, error


def significant_multipliers(
    problem: LinearProgram, y: Tensor, rtol: float, magnitudes: Tensor
) -> Tensor:
    """The multipliers, with 0 for each reduced cost that is lost among its own terms."""
    multipliers = problem.multipliers(y)
    sizes = problem.c.abs() + times(magnitudes.mT, y.abs())
    error = torch.cat([rtol * finite(sizes), torch.zeros_like(y)], 1)
    return multipliers.masked_fill(multipliers.abs() <= error, 0)


def is_feasible(problem: LinearProgram, x: Tensor, rtol: float) -> Tensor:
    above, below, error = room(problem, x, rtol)
    return (torch.minimum(above, below) >= -finite(error)).all(1)


def is_optimal(problem: LinearProgram, answer: Answer, rtol: float) -> Tensor:
    """x is feasible, and each multiplier that is not zero presses on a limit that x touches."""
    magnitudes = problem.A.abs()
    above, below, error = room(problem, answer.x, rtol, magnitudes)
    error = finite(error)
    pressure = significant_multipliers(problem, answer.y, rtol, magnitudes)
    feasible = torch.minimum(above, below) >= -error
    complementary = ((pressure <= 0) | (above <= error)) & ((pressure >= 0) | (below <= error))
    return (feasible & complementary & pressure.isfinite()).all(1)


def is_infeasible(problem: LinearProgram, answer: Answer, rtol: float) -> Tensor:
    """w = (-A'y, y) has w'(x, Ax) = 0 for every x, yet w'v > 0 for every v within the limits."""
    magnitudes = problem.A.abs()
    w = significant_multipliers(problem.without_costs(), answer.y, margin(rtol), magnitudes)
    terms = w * problem.lower.where(w > 0, problem.upper).masked_fill(w == 0, 0)
    size = terms.abs().sum(1) + dot(answer.y.abs(), row_sizes(problem, answer.x, magnitudes))
    return terms.sum(1) > margin(rtol) * size


def is_ray(problem: LinearProgram, ray: Tensor, rtol: float) -> Tensor:
    """The objective falls along the ray, and no limit is ever met."""
    falls = dot(problem.c, ray) < -margin(rtol) * dot(problem.c.abs(), ray.abs())
    return falls & is_feasible(problem.recession_cone(), ray, margin(rtol))


def is_unbounded(problem: LinearProgram, answer: Answer, rtol: float) -> Tensor:
    return is_feasible(problem, answer.x, rtol) & is_ray(problem, answer.ray, rtol)


CHECKS: dict[Status, Callable[[LinearProgram, Answer, float], Tensor]] = {
    Status.CONVERGED: is_optimal,
    Status.INFEASIBLE: is_infeasible,
    Status.UNBOUNDED: is_unbounded,
}


def claims(status: Tensor) -> list[Status]:
    """The statuses in the batch that have a check. One host sync."""
    present = as_list(torch.stack([(status == each).any() for each in CHECKS]))
    return list(compress(CHECKS, present))


def certify(
    problem: LinearProgram,
    answer: Answer,
    rtol: float,
    restore: Callable[[Answer], Answer] = lambda a: a,
    claimed: list[Status] | None = None,
) -> tuple[Answer, Tensor]:
    """The answer cleared of noise, and which of its statuses hold for `problem`.

    `restore` takes the answer from the method's scaled units to those of the problem. A 1e-17 where
    0 belongs fails a row that has no other term, and only the check can tell such noise from a
    small value that matters. So several thresholds are tried. It takes two host syncs, or one for
    a caller that knows the statuses `claimed`.
    """
    claimed = claims(answer.status) if claimed is None else claimed
    noise = rounding(answer.x.dtype)
    best = _denoised(answer, noise / 100)
    passed, refuted = _check(problem, restore(best), rtol, claimed)
    if len(failed := positions(refuted)):
        part = problem[failed]
        for threshold in (0, noise, rtol / 10, rtol * 10, rtol * 1000):
            trial = _denoised(answer, threshold)
            holds, _ = _check(part, restore(trial)[failed], rtol, claimed)
            now = torch.zeros_like(passed).index_copy(0, failed, holds) & ~passed
            best, passed = trial.where(now, best), passed | now
    return best, passed


def _check(
    problem: LinearProgram, answer: Answer, rtol: float, claimed: list[Status]
) -> tuple[Tensor, Tensor]:
    """Which problems have a status that passes its check, and which have one that fails it."""
    passed = refuted = torch.zeros_like(answer.status, dtype=torch.bool)
    for status in claimed:
        applies, holds = answer.status == status, CHECKS[status](problem, answer, rtol)
        passed, refuted = passed | (applies & holds), refuted | (applies & ~holds)
    return passed, refuted


def _denoised(answer: Answer, threshold: float) -> Answer:
    x, y, ray = (v.hardshrink(threshold) for v in (answer.x, answer.y, answer.ray))
    return replace(answer, x=x, y=y, ray=ray)
