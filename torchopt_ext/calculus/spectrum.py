"""The eigenvalues of a Hessian, in variables scaled so that their units do not matter.

Matrices have the shape (..., n, n), and vectors (..., n). Leading dimensions are a batch.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# CUDA's batched eigensolver fails at about twice as many matrices.
_LARGEST_BATCH = 16_384
# Each round halves the imbalance, counted in orders of magnitude; these leave 1/256 of it.
_RUIZ_ROUNDS = 8


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for any batch; on the host if the device has none, as MPS before 2.14."""
    if matrices.shape[:-2].numel() > _LARGEST_BATCH:
        parts = zip(*map(eigh, matrices.flatten(0, -3).split(_LARGEST_BATCH)), strict=True)
        values, vectors = map(torch.cat, parts)
        return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)
    try:
        values, vectors = torch.linalg.eigh(matrices)
    except NotImplementedError:
        values, vectors = (part.to(matrices.device) for part in torch.linalg.eigh(matrices.cpu()))
    return values, vectors


def scaled(matrix: Tensor, scale: Tensor) -> Tensor:
    """diag(s) H diag(s): the Hessian in the variables x / s."""
    return matrix * scale.unsqueeze(-1) * scale.unsqueeze(-2)


def equilibrate(matrix: Tensor) -> Tensor:
    """s such that the largest entry in each row of diag(s) H diag(s) is about 1.

    A unit diagonal does that for any semidefinite matrix; the others need Ruiz's iteration. A row
    of zeros has the scale 1.
    """
    sizes = matrix.abs()
    jacobi = sizes.diagonal(0, -2, -1).where(sizes.amax(-1) > 0, 1).rsqrt()
    is_enough = scaled(sizes, jacobi).amax((-2, -1)) < 2
    if matrix.is_cpu and is_enough.all():  # elsewhere, asking would sync
        return jacobi
    scale = torch.ones_like(jacobi)
    for _ in range(_RUIZ_ROUNDS):
        largest = scaled(sizes, scale).amax(-1)
        scale = scale * largest.where(largest > 0, 1).rsqrt()
    return jacobi.where(is_enough.unsqueeze(-1), scale)


@dataclass
class Spectrum:
    """A Hessian H as independent axes: `axes @ H @ axes.mT` is the diagonal matrix `curvatures`.

    Attributes:
        scale: The axes are orthonormal in the variables x / scale.
        curvatures: The eigenvalues in those variables, ascending. Their signs are those of H's.
        axes: The eigenvectors as moves of x, in rows.
        floor: The null threshold, of shape (..., 1). A curvature this small has no known sign.
    """

    scale: Tensor
    curvatures: Tensor
    axes: Tensor
    floor: Tensor

    @classmethod
    def of(
        cls,
        hessian: Tensor,
        *,
        free: Tensor | None = None,
        scale: Tensor | None = None,
        rounding: float | Tensor | None = None,
    ) -> "Spectrum":
        """Decompose a symmetric matrix. One that is not finite gets NaN, and spoils no other.

        Args:
            hessian: The matrix.
            free: Which variables may move. Each of the others adds an axis of length 0 and
                curvature 1, so that it is neither null nor negative.
            scale: By default, the one that equilibrates the matrix.
            rounding: The relative error of the entries, if it is more than a few roundings.
        """
        if free is not None:
            hessian = hessian.where(free.unsqueeze(-1) & free.unsqueeze(-2), 0)
        scale = equilibrate(hessian) if scale is None else scale
        matrix = scaled(hessian, scale)
        if free is not None:
            matrix = matrix + (~free).diag_embed()
        finite = matrix.abs().amax(-1, keepdim=True).amax(-2, keepdim=True) < math.inf
        curvatures, vectors = eigh(matrix.where(finite, 0))
        curvatures = curvatures.where(finite[..., 0], math.nan)
        axes = vectors.mT * (scale if free is None else scale * free).unsqueeze(-2)
        if rounding is None:
            rounding = 4 * math.sqrt(hessian.shape[-1]) * torch.finfo(hessian.dtype).eps
        return cls(scale, curvatures, axes, rounding * curvatures.abs().amax(-1, keepdim=True))

    @property
    def null(self) -> Tensor:
        """The axes whose curvature is lost in rounding."""
        return self.curvatures.abs() <= self.floor

    @property
    def negative(self) -> Tensor:
        """The axes that curve downwards by more than rounding. They come first."""
        return self.curvatures < -self.floor

    @property
    def positive(self) -> Tensor:
        return self.curvatures > self.floor

    # Sums of products, unlike `@`, are untouched by TF32 and by autocast.
    def slopes(self, gradient: Tensor) -> Tensor:
        """The derivative along each axis."""
        return (self.axes * gradient.unsqueeze(-2)).sum(-1)

    def move(self, lengths: Tensor) -> Tensor:
        """The change in x from going so far along each axis."""
        return (self.axes * lengths.unsqueeze(-1)).sum(-2)

    def solve(self, vector: Tensor) -> Tensor:
        """The solution of H d = `vector` that has no part along a null axis."""
        return self.move((self.slopes(vector) / self.curvatures).masked_fill(self.null, 0))

    def inverse_root(self) -> Tensor:
        """The axes, scaled to a curvature of 1 or -1. The null ones become 0."""
        return self.axes * self.curvatures.abs().rsqrt().masked_fill(self.null, 0).unsqueeze(-1)
