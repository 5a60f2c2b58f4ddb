"""Units in which a problem's numbers are near 1, so that the methods' thresholds mean something."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .problem import Answer, LinearProgram, SharedRows, finite, times

MAX_PASSES = 40
PASSES_PER_SYNC = 4  # a pass changes nothing in a problem that has settled
OUTLIER = 26  # bits below the largest entry of both its row and its column
HEADROOM = 20  # bits above 1, for a value that the scaled problem must reach
POOR_FIT = 10  # bits from 1, for some entry of the scaled matrix


@dataclass
class Scaling(SharedRows):
    """The unit of each of the n + m variables and of the objective.

    All are powers of two, so scaling rounds nothing.
    """

    units: Tensor
    cost_unit: Tensor

    @classmethod
    def of(cls, problem: LinearProgram, maxima_only: bool = False) -> "Scaling":
        """Balance all entries of A, or only the largest of each row and column; then b and c."""
        rows, columns = _balance(problem.A, maxima_only)
        exponents = torch.cat([-columns, rows], 1)
        # Medians, and the rows' before the bounds', so that a 1e30 for infinity moves nothing.
        limits = _log(problem.upper).fmin(_log(problem.lower)) - exponents
        of_bounds, of_rows = map(_median, limits.tensor_split([problem.n], 1))
        typical = of_bounds.where(of_rows.isnan(), of_rows).nan_to_num()
        # A limit that excludes 0 forces values of its size, whose rounding must stay negligible.
        forced = _log(torch.zeros_like(limits).clamp(problem.lower, problem.upper)) - exponents
        largest = forced.nan_to_num(-torch.inf).amax(1, keepdim=True).round()
        exponents = exponents + typical.maximum(largest - HEADROOM)
        cost = _median(_log(problem.c) + exponents[:, : problem.n]).nan_to_num()
        return cls(exponents.exp2(), cost.exp2())

    def apply(self, problem: LinearProgram) -> LinearProgram:
        columns, rows = self.units.split([problem.n, problem.m], 1)
        return LinearProgram(
            problem.c * columns / self.cost_unit,
            (problem.A * columns[:, None, :]).div_(rows[:, :, None]),
            problem.lower / self.units,
            problem.upper / self.units,
        )

    def restore(self, answer: Answer) -> Answer:
        columns, rows = self.units.tensor_split([answer.x.shape[1]], 1)
        y = answer.y * self.cost_unit / rows
        return replace(answer, x=answer.x * columns, y=y, ray=answer.ray * columns)


def _balance(A: Tensor, maxima_only: bool) -> tuple[Tensor, Tensor]:
    """The exponents of the rows and the columns of A.

    A 1e-17 that stands for 0 would drag its row and column far off. It looks just like a sound
    entry in a small row and a small column, except that no scaling brings it near 1.
    """
    size = A.abs()
    present = size.sign()
    logs = size.log2_().nan_to_num_(neginf=0.0)
    rows, columns = _fit(logs, present)
    if not maxima_only and logs.amax() - logs.amin() <= OUTLIER:
        return rows, columns
    misfit = ((logs - rows[:, :, None] - columns[:, None, :]) * present).abs().amax((1, 2), True)
    marked = logs.masked_fill(present == 0, -torch.inf)
    depth = marked.amax(1, keepdim=True).minimum(marked.amax(2, keepdim=True)) - marked
    ignored = depth > 0 if maxima_only else (depth > OUTLIER) & (misfit > POOR_FIT)
    return _fit(logs.masked_fill(ignored, 0), present.masked_fill(ignored, 0))


def _fit(logs: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Whole r and s that bring log2 |a_ij| - r_i - s_j near 0 over the entries that are present.

    This is Curtis and Reid's least-squares scaling, solved by alternating between r and s.
    """
    row_sums, row_counts = logs.sum(2), present.sum(2).clamp_min(1)
    column_sums, column_counts = logs.sum(1), present.sum(1).clamp_min(1)
    rows, columns = row_sums / row_counts, torch.zeros_like(column_sums)
    moving = torch.ones_like(rows[:, :1], dtype=torch.bool)
    for passes in range(1, MAX_PASSES + 1):
        columns = ((column_sums - times(present.mT, rows)) / column_counts).where(moving, columns)
        previous, rows = rows, (row_sums - times(present, columns)) / row_counts
        moving = (rows - previous).abs().amax(1, keepdim=True) > 0.1
        if passes % PASSES_PER_SYNC == 0 and not moving.any():
            break
    return rows.round(), columns.round()


def _log(values: Tensor) -> Tensor:
    """log2 of the magnitudes; NaN for 0 and infinity, which have no scale."""
    return finite(values).abs().log2().nan_to_num(nan=torch.nan, neginf=torch.nan)


def _median(logs: Tensor) -> Tensor:
    """The lower median of each row, ignoring NaN.

    `nanmedian` raises on CUDA under deterministic algorithms.
    """
    middle = ((~logs.isnan()).sum(1, keepdim=True) - 1).clamp_min(0) // 2
    ordered = logs.nan_to_num(torch.inf).sort(1).values
    return ordered.gather(1, middle).nan_to_num(posinf=torch.nan).round()
