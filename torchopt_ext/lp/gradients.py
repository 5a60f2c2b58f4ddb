"""Tying a solution to the graph of its data.

Nothing is differentiated through the iterations. Each output gets a term added whose value is zero
and whose derivatives are those of the equations that hold at the optimum.
"""

import torch
from torch import Tensor

from .certify import room
from .problem import LinearProgram, dot, finite, times
from .scaling import Scaling
from .simplex.basis import pack, take_columns, take_rows


def _variation(value: Tensor) -> Tensor:
    """Zero, with the derivatives of `value`."""
    return value - value.detach()


def attach(
    problem: LinearProgram, x: Tensor, y: Tensor, rtol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """x, y and c'x as differentiable functions of the problem. x and y must be finite.

    Let B be the block of A where the tight rows cross the variables that are off their bounds. At a
    non-degenerate vertex it is invertible, and one Newton step on B x = b and on B'y = c is exact
    for all nearby data. Elsewhere the pseudo-inverse takes the inverse's place.
    """
    n = problem.n
    with torch.no_grad():
        above, below, error = room(problem, x, rtol)
        multipliers = problem.multipliers(y)
        tight = torch.minimum(above, below) <= error
        at_upper = (below < above).where(problem.lower < problem.upper, multipliers < 0)
        multipliers = multipliers * tight
    limits = finite(problem.upper.where(at_upper, problem.lower))

    # x is locally constant in c: its gradient there should be zero, not missing.
    moved = x + _variation(limits[:, :n]) * tight[:, :n] + 0 * problem.c
    inverse, rows, columns = _inverse(problem, tight[:, n:], ~tight[:, :n], rtol)
    residual = _variation(limits[:, n:] - times(problem.A, moved)).gather(1, rows)
    moved = moved.scatter_add(1, columns, times(inverse, residual))
    residual = _variation(problem.c - times(problem.A.mT, y)).gather(1, columns)
    y = y.scatter_add(1, rows, times(inverse.mT, residual))

    # The Lagrangian is stationary in x, so its first derivatives hold at a degenerate vertex too.
    lagrangian = dot(problem.c, moved) + dot(multipliers, limits - problem.values(moved))
    return moved, y, dot(problem.c, x).detach() + _variation(lagrangian)


def _inverse(
    problem: LinearProgram, rows: Tensor, columns: Tensor, rtol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The pseudo-inverse of A[rows, columns], padded with zeros, and the indices that it spans."""
    (rows, real_rows), (columns, real_columns) = pack(rows), pack(columns)
    with torch.no_grad():
        units = Scaling.of(problem).units  # the numerical rank depends on the units
    left = (real_rows / units.gather(1, problem.n + rows))[:, :, None]
    right = (real_columns * units.gather(1, columns))[:, None, :]
    block = left * take_columns(take_rows(problem.A, rows), columns) * right
    # Given plain numbers, pinv would make float64 tensors of them.
    inverse = torch.linalg.pinv(block, atol=block.new_zeros(()), rtol=block.new_full((), rtol))
    return right.mT * inverse * left.mT, rows, columns
