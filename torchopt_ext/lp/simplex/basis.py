"""Solving with a simplex basis afresh from the data, free of the error that pivots pile up."""

import torch
from torch import Tensor

from ...solve.batch.products import matmul
from ..problem import LinearProgram, times


def pack(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The indices where each row of `mask` holds, padded to one width, and which are no padding."""
    width = max(int(mask.sum(1).max()), 1)
    index = mask.byte().argsort(dim=1, descending=True, stable=True)[:, :width]
    return index, mask.gather(1, index)


def take_rows(A: Tensor, rows: Tensor) -> Tensor:
    if not A.is_contiguous():
        return A.gather(1, rows[:, :, None].expand(-1, -1, A.shape[2]))
    # Copying whole rows is far faster than gathering their entries.
    starts = torch.arange(0, len(A) * A.shape[1], A.shape[1], device=A.device)[:, None]
    return A.flatten(0, 1).index_select(0, (starts + rows).flatten()).unflatten(0, rows.shape)


def take_columns(A: Tensor, columns: Tensor) -> Tensor:
    return A.gather(2, columns[:, None, :].expand(-1, A.shape[1], -1))


def basis_among(problem: LinearProgram, preferred: Tensor, noise: float) -> Tensor:
    """A basis with as many of the `preferred` variables as are independent.

    These are the rows that partial pivoting picks from [A, -I]', once the others are scaled down:
    far below 1, but far above the relative `noise` of the data.
    """
    identity = torch.diag_embed(torch.ones_like(problem.A[:, :, 0]))
    weights = preferred + noise**0.5 * torch.ones_like(problem.lower)
    _, swaps, _ = torch.linalg.lu_factor_ex(
        torch.cat([problem.A.mT, identity], 1) * weights[:, :, None]
    )
    order = _count(preferred).clone()
    for step, other in enumerate((swaps.long() - 1).split(1, dim=1)):
        pair = torch.cat([torch.full_like(other, step), other], 1)
        order.scatter_(1, pair.flip(1), order.gather(1, pair))
    return torch.zeros_like(preferred).scatter(1, order[:, : problem.m], True)


class Basis:
    """The LU factors of the block of A where the nonbasic rows cross the basic columns.

    The rest of the basis matrix is an identity, so the work grows with min(m, n) alone.
    """

    def __init__(self, problem: LinearProgram, basic: Tensor) -> None:
        self.A, self.n = problem.A, problem.n
        self.columns, self.used = pack(basic[:, : self.n])
        self.rows, _ = pack(~basic[:, self.n :])
        used = self.used.to(self.A.dtype)
        self.block = take_columns(take_rows(self.A, self.rows), self.columns)
        self.block.mul_(used[:, None]).mul_(used[..., None])
        self.block.diagonal(dim1=1, dim2=2).add_(1 - used)  # an identity pads the smaller blocks
        self.lu, self.swaps, _ = torch.linalg.lu_factor_ex(self.block)

    def _solve(self, right: Tensor, adjoint: bool = False) -> Tensor:
        right = right * self.used[:, :, None]
        return torch.linalg.lu_solve(self.lu, self.swaps, right, adjoint=adjoint)

    def _solve_and_refine(self, right: Tensor, adjoint: bool = False) -> Tensor:
        first = self._solve(right[:, :, None], adjoint)[:, :, 0]
        residual = right - times(self.block.mT if adjoint else self.block, first)
        return first + self._solve(residual[:, :, None], adjoint)[:, :, 0]

    def point(self, values: Tensor) -> Tensor:
        """The x at which the nonbasic variables have `values`, in which the basic ones are 0."""
        x, rows = values.tensor_split([self.n], 1)
        right = (rows - times(self.A, x) if x.any() else rows).gather(1, self.rows)
        return x.scatter_add(1, self.columns, self._solve_and_refine(right))

    def duals(self, costs: Tensor) -> Tensor:
        """The y that gives every basic variable a reduced cost of 0."""
        c, y = costs[:, : self.n], -costs[:, self.n :]
        right = (c - times(self.A.mT, y) if y.any() else c).gather(1, self.columns)
        return y.scatter_add(1, self.rows, self._solve_and_refine(right, adjoint=True))

    def rates(self, basic: Tensor, nonbasic: Tensor) -> Tensor:
        """The tableau: how fast each of the variables `basic` moves with each of `nonbasic`."""
        n, m = self.n, self.A.shape[1]
        direct = take_columns(self.A, nonbasic.clamp_max(n - 1)) * (nonbasic < n)[:, None, :]
        own = (self.rows[:, :, None] + n == nonbasic[:, None, :]).to(direct.dtype)
        of_columns = self._solve(own - take_rows(direct, self.rows))
        of_rows = direct.add_(matmul(take_columns(self.A, self.columns), of_columns))
        place = torch.zeros_like(nonbasic).scatter(1, self.columns, _count(self.columns) + m)
        place = torch.cat([place, _count(basic)], 1).gather(1, basic)
        return take_rows(torch.cat([of_rows, of_columns], 1), place)


def vertex(
    problem: LinearProgram, basic: Tensor, values: Tensor, costs: Tensor
) -> tuple[Tensor, Tensor]:
    """The x and the y of a basis, without the noise that would put them on the wrong side of 0."""
    basis, n = Basis(problem, basic), problem.n
    x = basis.point(values.clamp(problem.lower, problem.upper) * ~basic)
    y = basis.duals(costs)
    pressed = problem.lower[:, n:].where(y > 0, problem.upper[:, n:])
    return problem.clamp(x), y.masked_fill(pressed.isinf(), 0)


def _count(like: Tensor) -> Tensor:
    return torch.arange(like.shape[1], device=like.device).expand_as(like)
