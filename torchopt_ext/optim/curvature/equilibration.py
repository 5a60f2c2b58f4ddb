"""Rescaling the variables so that every row of the Hessian is of about the same size."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...calculus.spectrum import equilibrate
from ...solve.linear.recurrence import Operator
from ..objective import HessianOperator, Layout

EXACT_UP_TO = 24  # unknowns; for so few, exact scaling costs no more than probing for it
_TINY = 1e3  # times eps: the rounding that a long sum may leave


def _ruiz(row_sizes: Callable[[Tensor], Tensor], scale: Tensor, rounds: int) -> Tensor:
    """Ruiz's iteration. Each round halves the imbalance, counted in orders of magnitude."""
    for _ in range(rounds):
        sizes = row_sizes(scale)
        scale = torch.where(sizes > 0, scale * sizes.rsqrt(), scale)
    # A row of zeros has no scale of its own.
    typical = torch.where(sizes > 0, scale, torch.nan).nanmedian().nan_to_num(1.0)
    return torch.where(sizes > 0, scale, typical)


def tiny_rows(sizes: Tensor) -> Tensor:
    """The rows so far below the largest that they may be nothing but rounding."""
    return (sizes > 0) & (sizes <= _TINY * torch.finfo(sizes.dtype).eps * sizes.max())


def noisy_rows(product: Operator, probes: Tensor) -> Tensor:
    """The rows whose products are not linear in the vector, which is the mark of rounding.

    A parameter with no effect, such as a bias before BatchNorm, has such a row. Scaled up like a
    real one, it would be sent a long way off.
    """
    once = torch.stack([product(z) for z in probes])
    again = torch.stack([product(1.7 * z) / 1.7 for z in probes])
    sizes = once.abs().sum(0)
    erratic = (once - again).abs().sum(0) >= sizes * max(torch.finfo(sizes.dtype).eps ** 0.5, 1e-4)
    return erratic & (tiny_rows(sizes) | (sizes == 0))


def without_noise(hessian: Tensor, product: Operator, layout: Layout) -> Tensor | None:
    """The matrix with its rows of mere rounding set to zero, or None if it is not finite."""
    sizes = hessian.abs().amax(1)
    least, largest = layout.fetch(sizes.aminmax())
    if not math.isfinite(largest):
        return None
    if least <= _TINY * layout.eps * largest and tiny_rows(sizes).any():
        real = ~(tiny_rows(sizes) & noisy_rows(product, layout.random(3)))
        return hessian * real * real[:, None]
    return hessian


def of_hessian(
    product: HessianOperator, layout: Layout, scale: Tensor | None, lenient: bool = False
) -> Tensor | None:
    """A scale from a bounded number of products, or None if `scale` leaves the rows even enough.

    A network's nearly dead units have small rows too, and scaling those up ruins its steps. So a
    `lenient` look asks that a quarter of the rows be far below the largest.
    """
    if layout.size <= EXACT_UP_TO:
        matrix = without_noise(product.dense(), product, layout)
        return None if matrix is None else equilibrate(matrix)
    scale = layout.zeros() + 1 if scale is None else scale
    probes = layout.random(3)

    def row_sizes(scale: Tensor) -> Tensor:
        return torch.stack([scale * product(scale * z) for z in probes]).abs().mean(0)

    sizes = row_sizes(scale)
    ratio, share = (1e4, 0.25) if lenient else (1e3, 0.0)
    small = (sizes > 0) & (sizes < sizes.max() / ratio)
    if small.sum() <= share * sizes.count_nonzero():
        return None
    real = ~noisy_rows(lambda z: scale * product(scale * z), probes)
    return _ruiz(lambda scale: row_sizes(scale * real), scale, 8)
