"""Dense, sparse and matrix-free linear maps, all acting on vectors along the last dimension."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Any

import torch
from torch import Tensor

from ... import torch_compat
from ...inputs import as_real
from ..batch.derivative import carries_derivative, record
from ..batch.products import matmul
from .recurrence import Operator


class LinearMap(ABC):
    """A batch of matrices. With `columns`, the last batch dimension counts right-hand sides."""

    tracked = False  # whether its numbers want a derivative

    @abstractmethod
    def graph(self, v: Tensor) -> Tensor:
        """The product, differentiable with respect to v and to the map's own numbers."""

    @abstractmethod
    def __call__(self, v: Tensor) -> Tensor:
        """The product, as fast as it can be had."""

    @abstractmethod
    def transposed(self) -> Operator: ...

    @abstractmethod
    def diagonal(self) -> Tensor: ...


class Dense(LinearMap):
    def __init__(self, matrix: Tensor, columns: bool) -> None:
        self.matrix, self.columns = matrix, columns
        self.tracked = carries_derivative(matrix)

    def _times(self, matrix: Tensor, v: Tensor) -> Tensor:
        if self.columns:
            return matmul(v, matrix.mT)
        return matmul(v[..., None, :], matrix.mT)[..., 0, :]

    def graph(self, v: Tensor) -> Tensor:
        return self._times(self.matrix, v)

    def __call__(self, v: Tensor) -> Tensor:
        return self._times(self.matrix.detach(), v)

    def transposed(self) -> Operator:
        return Dense(self.matrix.mT, self.columns)

    def diagonal(self) -> Tensor:
        diagonal = self.matrix.detach().diagonal(0, -2, -1)
        return diagonal[..., None, :] if self.columns else diagonal


class Sparse(LinearMap):
    """Held as one CSR matrix, in which a batch is a block diagonal."""

    def __init__(self, matrix: Tensor, columns: bool) -> None:
        self.batch, self.columns = matrix.shape[:-2], columns
        self.tracked = carries_derivative(matrix)
        self.order = self.batch.numel() * matrix.shape[-1]
        if matrix.layout == torch.sparse_csr and not self.batch:
            starts, self.cols, self.values = (
                matrix.crow_indices(),
                matrix.col_indices(),
                matrix.values(),
            )
        else:
            matrix = matrix.to_sparse_coo().coalesce()
            *blocks, rows, cols = matrix.indices()
            offset = torch.zeros_like(rows)
            for block, count in zip(blocks, self.batch, strict=True):
                offset = offset * count + block
            offset *= matrix.shape[-1]
            self.cols, self.values = cols + offset, matrix.values()
            starts = torch.searchsorted(
                rows + offset, torch.arange(self.order + 1, device=rows.device)
            )
        # With 32-bit indices the product is twice as fast on a CPU.
        index = torch.int32 if max(self.order, len(self.cols)) < 2**31 else torch.int64
        self.csr = _compressed(starts.to(index), self.cols.to(index), self.values.detach())

    def _rows(self) -> Tensor:
        counts = self.csr.crow_indices().diff().long()
        return torch.repeat_interleave(counts, output_size=len(self.cols))

    def _stacked(self, product: Operator, v: Tensor) -> Tensor:
        """Apply a product of the block diagonal with a matrix, one column a right-hand side."""
        if not self.batch:
            return product(v.reshape(-1, self.order).mT).mT.reshape(v.shape)
        v = v.mT if self.columns else v
        result = product(v.reshape(self.order, -1)).reshape(v.shape)
        return result.mT if self.columns else result

    def graph(self, v: Tensor) -> Tensor:
        def product(v: Tensor) -> Tensor:  # torch's own has a dense gradient, or only one
            terms = self.values[:, None] * v[self.cols]
            return torch.zeros_like(v).index_add(0, self._rows(), terms)

        return self._stacked(product, v)

    def __call__(self, v: Tensor) -> Tensor:
        return self.csr @ v if v.ndim == 1 else self._stacked(self.csr.matmul, v)

    def transposed(self) -> Operator:
        flipped = copy(self)
        flipped.csr = self.csr.t().to_sparse_csr()
        return flipped.__call__

    def diagonal(self) -> Tensor:
        rows, values = self._rows(), self.values.detach()
        diagonal = values.new_zeros(self.order).index_add_(
            0, rows, values.where(rows == self.cols, 0)
        )
        return diagonal.reshape(*self.batch, *[1] * self.columns, -1)


def _compressed(starts: Tensor, cols: Tensor, values: Tensor) -> Tensor:
    with torch_compat.ignoring(torch_compat.SPARSE_CSR_WARNING):
        shape = (len(starts) - 1,) * 2
        return torch.sparse_csr_tensor(
            starts, cols, values, shape, device=values.device, check_invariants=False
        )


class MatrixFree(LinearMap):
    """The user's function, which is given tensors laid out as b is."""

    def __init__(self, name: str, function: Operator, columns: bool) -> None:
        self.name, self.function, self.columns = name, function, columns
        self._recorded: tuple[Tensor, Tensor, Operator] | None = None

    def graph(self, v: Tensor) -> Tensor:
        v = v.mT if self.columns else v
        # A copy, since the function may write to its argument or return it.
        product = self.function(v.clone(memory_format=torch.contiguous_format))
        if not isinstance(product, Tensor) or product.dtype != v.dtype:
            product = as_real(f"What {self.name} returns", product, v.dtype, v.device)
        if product.shape != v.shape:
            raise ValueError(
                f"{self.name} returned shape {tuple(product.shape)} when given {tuple(v.shape)}. "
                "It must return the shape that it is given: give b the whole batch shape."
            )
        return product.mT if self.columns else product

    def __call__(self, v: Tensor) -> Tensor:
        product = self.graph(v)
        self.tracked |= carries_derivative(product)
        return product.detach()

    def record(self, probe: Tensor) -> bool:
        """Keep the graph of one product, from which to get the transpose, if autograd can."""

        def pull_back(v: Tensor) -> Tensor:
            return torch.autograd.grad(product, leaf, v, retain_graph=True)[0]

        try:
            _, _, product, leaf = record(self.graph, probe)
            self._recorded = probe, pull_back(probe).nan_to_num(), pull_back
        except (TypeError, RuntimeError):
            return False
        return True

    def transposed(self) -> Operator:
        """The function itself, unless it is not symmetric or has changed since `record`."""
        if not self._recorded:
            return self
        probe, expected, pull_back = self._recorded
        error = (self(probe).nan_to_num() - expected).abs().amax(-1)
        slack = 64 * torch.finfo(probe.dtype).eps * expected.abs().amax(-1)
        return self if (error <= slack).all() else pull_back

    def diagonal(self) -> Tensor:
        raise ValueError(
            "preconditioner='jacobi' needs a matrix. With a function A, pass a function such as "
            "lambda r: r / diagonal."
        )


def as_matrix(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Square matrices from a tensor, an array, a list or one of SciPy's sparse kinds."""
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        rows, cols = (as_real(name, i, torch.int64, device) for i in (entries.row, entries.col))
        value = torch.sparse_coo_tensor(
            torch.stack([rows, cols]),
            as_real(name, entries.data, dtype, device),
            entries.shape,
            device=device,
            check_invariants=True,
        )
    matrix = as_real(name, value, dtype, device)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}. Pass square matrices or a function."
        )
    return matrix


def linear_map(name: str, value: Tensor | Operator, columns: bool, vectors: Tensor) -> LinearMap:
    """The map for a matrix or a function that is to act on tensors shaped like `vectors`."""
    if not isinstance(value, Tensor):
        return MatrixFree(name, value, columns)
    batch = vectors.shape[: -1 - columns]
    fits = value.ndim - 2 <= len(batch) and all(
        own in (1, size) for own, size in zip(value.shape[-3::-1], batch[::-1], strict=False)
    )
    if value.shape[-1] != vectors.shape[-1] or not fits:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but the systems have {vectors.shape[-1]} "
            f"unknowns and the batch shape {tuple(batch)}. Make them agree."
        )
    if value.layout == torch.strided:
        return Dense(value, columns)
    if value.ndim > 2 and value.shape[:-2] != batch:
        raise ValueError(
            f"A batch of sparse matrices does not broadcast: give {name} the batch shape "
            f"{tuple(batch)}, or none."
        )
    return Sparse(value, columns)
