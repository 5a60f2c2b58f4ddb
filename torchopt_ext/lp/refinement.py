"""Iterative refinement, for problems whose limits span more digits than the arithmetic has.

One solve cannot meet a row of size 1e-25 beside one of size 1: the rounding of the large row drowns
it. So the problem is moved to the point found, magnified until the largest error that still matters
is near 1, and solved again from the same basis. Each round settles another range of magnitudes.
See Gleixner, Steffy and Wolter, "Iterative refinement for linear programming", 2016.

Costs that span too many digits are the limits of the dual problem, which is refined the same way.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, inf

from .certify import rounding, row_sizes
from .problem import Answer, LinearProgram, SharedRows, finite, times
from .simplex.tableau import Tableau

# Shares of the error that the check allows a row.
MET = 3 / 4  # a row this close to a limit counts as on it
EASE = 1 / 4  # a row may be moved this far beyond a limit


@dataclass
class Zoom(SharedRows):
    """The n + m variables as `origin + unit * step`, with the step's limits and its start."""

    origin: Tensor
    unit: Tensor  # a power of two, or 0 if no row needs mending
    lower: Tensor
    upper: Tensor
    start: Tensor

    @classmethod
    def on(cls, problem: LinearProgram, x: Tensor, answer: Answer, rtol: float) -> "Zoom":
        """Magnify the rows that x violates, and those with a dual value that are not tight."""
        n, origin, y = problem.n, problem.values(x), answer.y
        lower, upper = problem.lower - origin, problem.upper - origin
        # How far each row is beyond its lower and its upper limit, and what the check allows.
        excess = torch.stack([lower[:, n:], -upper[:, n:]])
        limits = torch.stack([problem.lower[:, n:], problem.upper[:, n:]])
        allowed = rtol * row_sizes(problem, x).maximum(finite(limits).abs())
        error = excess.where(excess.abs() > MET * allowed, 0)
        matters = (error > 0) | torch.stack([y > 0, y < 0])
        unit = (finite(error).abs() * matters).amax((0, 2)).log2().ceil().exp2()[:, None]

        # Redundant rows, such as supplies and demands, disagree by their rounding, which the large
        # rows must absorb. Letting them move further than needed would drown the small ones again.
        ease = (EASE * allowed - (excess - error).nan_to_num()).clamp_min(0)
        error = error - ease.minimum(problem.m * unit)
        lower[:, n:], upper[:, n:] = error[0], -error[1]

        # A row starts on the limit that it presses on, or else where the last round left it.
        # Anywhere else, the basis would give another point, which may be far from feasible.
        rest = answer.values[:, n:] - origin[:, n:]
        rest = rest.where(rest.abs() > allowed.amax(0), 0)
        rows = lower[:, n:].where(y > 0, upper[:, n:].where(y < 0, rest))
        start = torch.nn.functional.pad(rows, (n, 0))
        return cls(origin, unit, lower / unit, upper / unit, finite(start / unit))

    def apply(self, problem: LinearProgram, answer: Answer) -> tuple[LinearProgram, Answer]:
        """The problem of the step, and its start from the basis of `answer`."""
        zoomed = replace(problem, lower=self.lower, upper=self.upper)
        return zoomed, replace(answer, values=self.start)

    def restore(self, problem: LinearProgram, answer: Answer) -> Answer:
        """Take the step. A variable that ends within rounding of a bound is put exactly on it."""
        n, step, noise = problem.n, answer.x, rounding(answer.x.dtype)
        above, below = step - self.lower[:, :n], self.upper[:, :n] - step
        bound = problem.lower[:, :n].where(above <= below, problem.upper[:, :n])
        x = problem.clamp(self.origin[:, :n] + self.unit * step.hardshrink(noise))
        x = bound.where(above.minimum(below) <= noise, x)
        rows = self.origin[:, n:] + self.unit * answer.values[:, n:]
        return replace(answer, x=x, values=torch.cat([x, rows], 1) * ~answer.basic)

    def restore_tableau(self, tableau: Tableau) -> Tableau:
        origin = self.origin.gather(1, tableau.order)
        return replace(
            tableau,
            position=origin[:, : tableau.n] + self.unit * tableau.position,
            lower=origin + self.unit * tableau.lower,
            upper=origin + self.unit * tableau.upper,
        )


def dual_near(problem: LinearProgram, x: Tensor) -> tuple[LinearProgram, Tensor]:
    """The dual of the problem in which each variable keeps only its limit nearest the point x.

    Its variables are y. Also returns those limits for x: less the dual's own dual values, they are
    the optimum.
    """
    n, values, lower, upper = problem.n, problem.values(x), problem.lower, problem.upper
    from_below, fixed = values - lower <= upper - values, lower == upper
    limits, zero = lower.where(from_below, upper), torch.zeros_like(values)
    # The range of each multiplier: it may press only on a limit that is kept.
    least = zero.masked_fill(fixed | (~from_below & limits.isfinite()), -inf)
    most = zero.masked_fill(fixed | (from_below & limits.isfinite()), inf)
    origin, rows = finite(limits).tensor_split([n], 1)
    dual = LinearProgram(
        times(problem.A, origin) - rows,
        problem.A.mT,
        torch.cat([least[:, n:], problem.c - most[:, :n]], 1),
        torch.cat([most[:, n:], problem.c - least[:, :n]], 1),
    )
    return dual, origin
