"""The eigenvectors of a gradient's covariance along its rows or columns, followed block by block.

Gradients come as a stack of matrices, (count, rows, columns). A basis or a covariance for their
rows is block-diagonal, and is stored as its blocks, (count, rows / size, size, size).
"""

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
        for side, blocks in enumerate(self):
            if blocks is not None:
                matrices = _multiply(blocks, matrices, side)
        return matrices

    def transposed(self) -> "Rotation":
        return Rotation(*(None if blocks is None else blocks.mT for blocks in self))

    def squared(self) -> "Rotation":
        """With every entry squared."""
        return Rotation(*(None if blocks is None else blocks.square() for blocks in self))

    def times(self, factors: Tensor) -> "Rotation":
        """With the first side that it rotates multiplied by a number for each matrix."""
        if self.rows is not None:
            return Rotation(self.rows * factors[..., None], self.columns)
        return Rotation(None, None if self.columns is None else self.columns * factors[..., None])

    def narrowed(self, rows: range) -> "Rotation":
        """For some of the rows only, which are whole blocks."""
        return self if self.rows is None else Rotation(blocks_of(self.rows, rows), self.columns)


def blocks_of(blocks: Tensor, rows: range) -> Tensor:
    size = blocks.shape[-1]
    return blocks[:, rows.start // size : rows.stop // size]


def _multiply(blocks: Tensor, matrices: Tensor, side: int) -> Tensor:
    size = blocks.shape[-1]
    if side == 0:
        return (blocks @ _strips(matrices, size, 0)).view(matrices.shape)
    # Written straight into rows, since a transposed result would cost another pass to undo.
    result = torch.empty_like(matrices, memory_format=torch.contiguous_format)
    given, out = _strips(matrices, size, 1).mT, _strips(result, size, 1).mT
    if len(blocks) == 1:
        torch.bmm(given[0], blocks[0].mT, out=out[0])
    else:
        out.copy_(given @ blocks.mT)
    return result


def gram(matrices: Tensor, size: int, side: int) -> Tensor:
    """The diagonal blocks of X X' (side 0) or X' X (side 1)."""
    strips = _strips(matrices, size, side)
    return strips @ strips.mT


def _strips(matrices: Tensor, size: int, side: int) -> Tensor:
    return (matrices.mT if side else matrices).unflatten(1, (-1, size))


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
