"""The eigenvectors of a gradient's covariance along its rows or columns, followed block by block.

Gradients come as a stack of matrices, (count, rows, columns). A basis or a covariance for their
rows is block-diagonal, and is stored as the blocks of all of them, (blocks, size, size).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# Added to a covariance of trace 1. Directions that no gradient has reached then stay as they are,
# where rounding would otherwise choose them, and differently on each machine.
RIDGE = 1e-4


class Rotation(NamedTuple):
    """The map X -> R X C' for block-diagonal R and C. None stands for the identity."""

    rows: Tensor | None
    columns: Tensor | None

    def __call__(self, matrices: Tensor) -> Tensor:
        if self.rows is not None:
            strips = matrices.reshape(self.rows.shape[0], -1, matrices.shape[2])
            matrices = torch.bmm(self.rows, strips).view_as(matrices)
        return matrices if self.columns is None else _times_blocks(matrices, self.columns.mT)

    def sides(self) -> list[Tensor]:
        """The blocks of each side that is rotated."""
        return [blocks for blocks in self if blocks is not None]

    def each(self, change: Callable[[Tensor], Tensor]) -> "Rotation":
        return Rotation(*(None if blocks is None else change(blocks) for blocks in self))

    def times(self, factor: Tensor) -> "Rotation":
        """With the first side that it rotates multiplied by one number."""
        if self.rows is not None:
            return Rotation(self.rows * factor, self.columns)
        return self.each(factor.mul)

    def narrowed(self, blocks: slice | None) -> "Rotation":
        """For the rows of some blocks of one matrix only."""
        if blocks is None or self.rows is None:
            return self
        return Rotation(self.rows[blocks], self.columns)


def _times_blocks(matrices: Tensor, blocks: Tensor) -> Tensor:
    count, size = matrices.shape[0], blocks.shape[1]
    if count == blocks.shape[0]:
        return torch.bmm(matrices, blocks)
    if count > 1:
        product = torch.bmm(_column_strips(matrices, size), blocks)
        return product.unflatten(0, (count, -1)).transpose(1, 2).flatten(2)
    # Written straight into rows, since a transposed result would cost another pass to undo.
    result = matrices.new_empty(matrices.shape)
    torch.bmm(_column_strips(matrices, size), blocks, out=_column_strips(result, size))
    return result


def _column_strips(matrices: Tensor, size: int) -> Tensor:
    """As (blocks, rows, size), which for one matrix is a view."""
    count, rows, _ = matrices.shape
    if count == 1:
        return matrices.reshape(rows, -1, size).transpose(0, 1)
    return matrices.reshape(count, rows, -1, size).transpose(1, 2).flatten(0, 1)


def add_grams(totals: Rotation, matrices: Tensor) -> None:
    """Add the diagonal blocks of X X' and of X' X."""
    if totals.rows is not None:
        strips = matrices.view(totals.rows.shape[0], -1, matrices.shape[2])
        totals.rows.baddbmm_(strips, strips.mT)
    if totals.columns is not None:
        strips = _column_strips(matrices, totals.columns.shape[1])
        totals.columns.baddbmm_(strips.mT, strips)


def power_step(covariance: Tensor, basis: Tensor) -> Tensor:
    """One step of orthogonal iteration, in place, for a covariance that is given in `basis`.

    Returns the change from the old coordinates to the new. A block that fails stays as it is.
    """
    trace = covariance.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    image = basis @ (covariance / trace.clamp_min(torch.finfo(trace.dtype).tiny))
    new, failed = cholesky_qr(image.add_(basis, alpha=RIDGE))
    new = torch.where(failed[..., None, None], basis, new)
    change = new.mT @ basis
    basis.copy_(new)
    covariance.copy_(change @ covariance @ change.mT)
    return change


def cholesky_qr(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The Q of each block's QR factorisation, and which failed. Unlike QR, CUDA batches this.

    A Gram matrix squares the condition number, beyond what float32 can factorise. So the first
    rounds shift it, and each improves the condition for the next (Fukaya et al., 2020).
    """
    shift = 2 * blocks.shape[-1] * torch.finfo(blocks.dtype).eps
    blocks = blocks / torch.linalg.vector_norm(blocks, dim=-2, keepdim=True)
    for round_shift in (shift, shift, 0):
        products = blocks.mT @ blocks
        products.diagonal(dim1=-2, dim2=-1).add_(round_shift)
        factor, info = torch.linalg.cholesky_ex(products)
        blocks = torch.linalg.solve_triangular(factor.mT, blocks, upper=True, left=False)
    return blocks, (info != 0) | ~blocks.sum((-2, -1)).isfinite()
