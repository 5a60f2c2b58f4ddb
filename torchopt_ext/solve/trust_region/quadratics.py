"""Three ways to minimise 2 g'u + u'(H + damping) u, for an H whose entries are at most about 1.

A solved quadratic is a `factor` W with W'W = (H + damping)^-1, whose rows are conjugate steps of
unit curvature, and the `slopes` Wg along them. Its minimum is at -W' slopes, and the length of the
slopes is the Newton decrement.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...calculus.spectrum import Spectrum
from ..batch.products import identity, length, times

# LAPACK takes matrices one at a time, which for so many small ones costs more than the arithmetic.
_SMALL_MATRIX, _MANY_MATRICES = 8, 256
# CUDA decomposes a batch of matrices with a longer side one at a time, far slower than a CPU.
_LARGEST_BATCHED_SVD = 32


def inverse_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of each matrix's Cholesky factor, and whether it has one."""
    count, n = matrix.shape[:2]
    if not (matrix.is_cpu and n <= _SMALL_MATRIX and count >= _MANY_MATRICES):
        factor, failure = torch.linalg.cholesky_ex(matrix)
        return torch.linalg.solve_triangular(factor, identity(factor), upper=False), failure == 0
    # Elimination turns [A, I] into [L', L^-1]. With the batch last, each operation is vectorised.
    both = matrix.new_empty(n, 2 * n, count)
    both[:, :n], both[:, n:] = matrix.permute(1, 2, 0), identity(matrix).unsqueeze(-1)
    for j in range(n):
        row = both[j, j : n + j + 1].mul_(both[j, j].rsqrt())
        both[j + 1 :, j : n + j + 1].addcmul_(row[1 : n - j, None], row, value=-1)
    return both[:, n:].permute(2, 0, 1).contiguous(), both[-1, n - 1] > 0


def svd(matrices: Tensor, full: bool = False) -> list[Tensor]:
    """`torch.linalg.svd`, on the host where that is faster. What is not finite counts as zero."""
    count, *sides = matrices.shape
    on_host = count > 1 and min(sides) <= _LARGEST_BATCHED_SVD < max(sides)
    finite = (matrices.cpu() if on_host else matrices).nan_to_num(0, 0, 0)
    return [part.to(matrices.device) for part in torch.linalg.svd(finite, full_matrices=full)]


def rank_cutoff(root: Tensor, eps: float) -> float:
    """Singular values below this fraction of the largest are rounding."""
    return 2 * eps * root.shape[1:].numel() ** 0.25


class Quadratic(ABC):
    # Whether its steps span only a subspace, which leaves no room to follow the bounds.
    is_partial = False

    @abstractmethod
    def solve(self, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The factor and the slopes, with at least the damping that makes H positive definite."""

    @abstractmethod
    def gain(self, u: Tensor) -> Tensor:
        """What the step u promises."""

    def is_reliable(self, factor: Tensor) -> Tensor | bool:
        """Whether this `factor`, without the columns of fixed parameters, is to be trusted."""
        return True


class Cholesky(Quadratic):
    """Fast, but only for an H that is clearly positive definite."""

    def __init__(self, hessian: Tensor, gradient: Tensor, eps: float) -> None:
        self.least_damping = eps**0.75  # well above the rounding of H, so that it factorizes
        hessian.diagonal(0, -2, -1).add_(self.least_damping)
        self.hessian, self.gradient = hessian, gradient

    def solve(self, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
        matrix = self.hessian
        if damping is not None:
            matrix = matrix.addcmul(damping.unsqueeze(-1), identity(matrix))
        factor, self.definite = inverse_cholesky(matrix)
        return factor, times(factor, self.gradient)

    def gain(self, u: Tensor) -> Tensor:
        return times(self.hessian, u).add_(self.gradient, alpha=2).mul_(u).sum(-1, True).neg_()

    def is_reliable(self, factor: Tensor) -> Tensor:
        """The least damping must be under a tenth of the curvature in every direction."""
        seen = length(factor.flatten(1)) < (10 * self.least_damping) ** -0.5
        return seen & self.definite.unsqueeze(-1)


class _Diagonalized(Quadratic):
    """H as `curvatures` along orthonormal `axes`, of which only the `kept` ones are used."""

    axes: Tensor
    curvatures: Tensor
    convex: Tensor  # the curvatures with the least damping
    gradient: Tensor  # along the axes
    kept: Tensor

    def solve(self, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
        reach = (
            (self.convex if damping is None else self.convex + damping).rsqrt().where(self.kept, 0)
        )
        return self.axes * reach.unsqueeze(-1), self.gradient * reach

    def gain(self, u: Tensor) -> Tensor:
        along = times(self.axes, u)
        return (
            (self.curvatures * along).add_(self.gradient, alpha=2).mul_(along).sum(-1, True).neg_()
        )


class SingularValues(_Diagonalized):
    """For H = RR' and g = Rr. It is right at any condition and any rank."""

    def __init__(self, root: Tensor, r: Tensor, eps: float) -> None:
        left, self.values, self.axes = svd(root.mT)
        self.kept = self.values > rank_cutoff(root, eps) * self.values[:, :1]
        self.curvatures = self.convex = self.values.square()
        self.gradient = self.values * times(left.mT, r)


class Eigenvalues(_Diagonalized):
    """For any symmetric H.

    In the hard case the gradient has no part along the most negative curvature. It is given a
    trace of one, and the search for the damping then fills the region along that axis.
    """

    def __init__(self, hessian: Tensor, gradient: Tensor, eps: float) -> None:
        spectrum = Spectrum.of(hessian, scale=torch.ones_like(gradient))
        self.axes, self.curvatures = spectrum.axes, spectrum.curvatures
        slopes, lowest = spectrum.slopes(gradient), self.curvatures[:, :1]
        shift = -lowest.where(spectrum.negative[:, :1], 0)
        slopes[:, :1] = slopes[:, :1].abs().maximum(eps * shift).copysign(slopes[:, :1])
        # Without curvature the step is as long as the region, unless the slope too is rounding.
        least = (eps * slopes.abs()).where(shift > 0, spectrum.floor.maximum(eps * slopes.abs()))
        self.gradient, self.convex = slopes, (self.curvatures + shift).maximum(least)
        is_level = spectrum.null & (slopes.abs() <= eps**0.5 * length(slopes))
        self.kept = ~is_level & (self.convex > 0)
