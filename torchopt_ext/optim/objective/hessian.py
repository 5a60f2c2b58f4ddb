"""The Hessian at one point, as products with vectors or as a matrix."""

from typing import Protocol

import torch
from torch import Tensor

from ... import torch_compat
from ...calculus.jacobians import can_merge_passes
from .. import distributed
from .base import Objective
from .graph import GradientGraph, no_second_derivative
from .layout import Layout
from .trial_errors import is_fatal

# Intermediate results of one chunk of rows. On a CPU, what fits the cache is fastest.
_CHUNK_BYTES = {"cpu": 2**24}
_CHUNK_BYTES_ELSEWHERE = 2**29
_FEW_ROWS = 3  # up to here a loop costs less than setting up vmap


class LossHessian(Protocol):
    """The Hessian of the number that this rank calls `backward` on."""

    graph: GradientGraph

    def times(self, vector: Tensor) -> Tensor: ...
    def matrix(self, chunk_size: int | None, factor: float = 1.0) -> Tensor: ...


class DoubleBackward:
    """A `LossHessian` that differentiates a gradient's graph. Valid until the parameters move."""

    def __init__(self, graph: GradientGraph, layout: Layout) -> None:
        gradients = [graph.gradients.get(param) for param in layout.params]
        if any(g is not None and g.layout is not torch.strided for g in gradients):
            raise no_second_derivative("sparse gradients. Build the layer with sparse=False")
        with torch.enable_grad():
            self.gradient = layout.flatten(gradients)
            self._root = self.gradient.sum()
        # Passed as grad_outputs, a vector would make torch import SymPy to check its shape.
        vectors: list[Tensor] = []
        self.graph, self.layout, self._vectors = graph, layout, vectors
        if self.gradient.requires_grad:
            self.gradient.register_hook(lambda _: vectors.pop())

    def times(self, vector: Tensor) -> Tensor:
        if not self.gradient.requires_grad:
            return torch.zeros_like(vector)
        self._vectors[:] = [vector]
        pieces = torch.autograd.grad(
            self._root, self.layout.params, retain_graph=True, allow_unused=True
        )
        return self.layout.flatten(pieces)

    def matrix(self, chunk_size: int | None, factor: float = 1.0) -> Tensor:
        """The products with the rows of `factor` times the identity, `chunk_size` at a time."""
        matrix = self.layout.zeros(self.layout.size).fill_diagonal_(factor)
        if len(matrix) <= _FEW_ROWS:
            return torch.stack([self.times(row) for row in matrix])
        if chunk_size is None:
            budget = _CHUNK_BYTES.get(self.layout.device.type, _CHUNK_BYTES_ELSEWHERE)
            chunk_size = max(1, budget // (self.graph.bytes + self.gradient.nbytes))
        vectorised = self.gradient.requires_grad and can_merge_passes(self.gradient)
        for rows in matrix.split(chunk_size):
            vectorised = vectorised and len(rows) > 1 and self._fill_vectorised(rows)
            for row in () if vectorised else rows:
                row.copy_(self.times(row))
        return matrix

    def _fill_vectorised(self, rows: Tensor) -> bool:
        try:
            with torch_compat.ignoring(torch_compat.VMAP_FALLBACK_WARNING):
                rows.copy_(torch.vmap(self.times)(rows))
        except RuntimeError:  # not every backward can be vectorised; a real fault comes again
            return False
        return True


class Hessian:
    """The objective's Hessian: the loss's, over all ranks, with its sign and weight decay."""

    def __init__(
        self, loss: LossHessian, objective: Objective, ranks: distributed.Groups = ()
    ) -> None:
        self.loss, self.graph, self.ranks = loss, loss.graph, ranks
        self.layout, self.sign, self.vectors = objective.layout, objective.sign, objective.vectors

    def obstacle(self) -> str | None:
        """Why autograd can give no product on this rank, if it cannot."""
        try:
            self.loss.times(self.layout.zeros() + 1)
        except Exception as error:
            if is_fatal(error):
                raise
            if not self.graph.opaque:
                return f"differentiating twice raised {error!r}"
        if self.graph.opaque:
            return f"{self.graph.opaque[0]} is once_differentiable or works outside autograd"
        return None

    def __call__(self, vector: Tensor) -> Tensor:
        vector = self._masked(vector)
        product = self._times(vector)
        if self.vectors.decay is not None:
            product.addcmul_(self.vectors.decay, vector)
        return self._masked(product)

    def dense(self, chunk_size: int | None = None) -> Tensor:
        """The whole symmetric matrix, built `chunk_size` rows at a time."""
        matrix = self._matrix(chunk_size)
        matrix = torch.lerp(matrix, matrix.mT, 0.5)
        if self.vectors.decay is not None:
            matrix.diagonal().add_(self.vectors.decay)
        return self._masked(self._masked(matrix).mT)

    def _times(self, vector: Tensor) -> Tensor:
        return self._completed(self.loss.times(vector))

    def _matrix(self, chunk_size: int | None) -> Tensor:
        return self._completed(self.loss.matrix(chunk_size))

    def _completed(self, product: Tensor) -> Tensor:
        """DDP averages only first derivatives."""
        distributed.mean_(product, self.ranks)
        return product if self.sign > 0 else product.neg_()

    def _masked(self, vectors: Tensor) -> Tensor:
        return vectors if self.vectors.movable is None else vectors * self.vectors.movable
