"""The linear algebra of the interior-point method."""

import torch
from torch import Tensor

from ..solve.batch.products import matmul
from .problem import times

REFINEMENTS = 3
ATTEMPTS = 5  # at a Cholesky factor, each with the diagonal raised further


class ConstraintMatrix:
    """K = [A, -I]. One large matrix that is mostly zeros is multiplied as a sparse one."""

    def __init__(self, A: Tensor) -> None:
        self.A, self.n = A, A.shape[2]
        self.sparse: tuple[Tensor, Tensor] | None = None
        large = len(A) == 1 and A.numel() > 50_000 and A.device.type in ("cpu", "cuda")
        if large and A.count_nonzero() < 0.03 * A.numel():
            matrix = A[0].to_sparse()
            self.sparse = matrix, matrix.t().coalesce()

    def times(self, v: Tensor) -> Tensor:
        x, rows = v.tensor_split([self.n], 1)
        return (self.sparse[0].mv(x[0]) if self.sparse else times(self.A, x)) - rows

    def transposed_times(self, y: Tensor) -> Tensor:
        product = self.sparse[1].mv(y[0])[None] if self.sparse else times(self.A.mT, y)
        return torch.cat([product, -y], 1)

    def gram(self, weights: Tensor) -> Tensor:
        """K diag(weights) K'."""
        columns, rows = weights.tensor_split([self.n], 1)
        if self.sparse:
            gram = (self.sparse[0] @ (self.sparse[1] * columns.mT).to_dense())[None]
        else:
            gram = matmul(self.A * columns[:, None, :], self.A.mT)
        gram.diagonal(dim1=1, dim2=2).add_(rows)
        return gram


class WeightedLeastSquares:
    """Weighted least squares in K, by the Cholesky factor of K D K'.

    Redundant rows and degenerate vertices make that matrix singular. Its diagonal is raised by
    little more than rounding, and iterative refinement removes the effect.
    """

    def __init__(self, K: ConstraintMatrix, weights: Tensor) -> None:
        self.K, self.weights = K, weights
        gram = K.gram(weights)
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal.masked_fill_(diagonal == 0, torch.finfo(gram.dtype).max ** 0.5)
        shift = 8 * torch.finfo(gram.dtype).eps * diagonal
        for attempt in range(ATTEMPTS):
            diagonal += shift
            self.factor, failed = torch.linalg.cholesky_ex(gram)
            # Failure is rare, so a GPU makes all the attempts then, rather than sync for each.
            if (attempt == 0 or gram.is_cpu) and not failed.any():
                break
            shift = torch.where(failed[:, None] > 0, 30 * shift, 0)

    def _solve(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, right[:, :, None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[:, :, 0]

    def correct(self, v: Tensor, target: Tensor | float) -> tuple[Tensor, Tensor]:
        """v + D K'y and y, where y is such that K takes the former to `target`."""
        steps = []
        for _ in range(REFINEMENTS):
            steps.append(self._solve(target - self.K.times(v)))
            v = v + self.weights * self.K.transposed_times(steps[-1])
        return v, torch.stack(steps).sum(0)

    def fit(self, c: Tensor, y: Tensor) -> Tensor:
        """The point near y that minimises the D-weighted norm of c - K'y."""
        for _ in range(REFINEMENTS):
            y = y + self._solve(self.K.times(self.weights * (c - self.K.transposed_times(y))))
        return y
