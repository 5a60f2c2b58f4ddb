"""Hessian-vector products that call the closure again, one micro-batch at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..objective.graph import Backward, GradientGraph, no_second_derivative
from ..objective.hessian import DoubleBackward
from .evaluation import Evaluation

OfPart = Callable[[DoubleBackward], Tensor]


@dataclass(eq=False, kw_only=True)
class HessianPass(Evaluation):
    """A call whose every `backward` adds `of_part(its Hessian)` to `total`, and frees its graph."""

    of_part: OfPart
    total: Tensor | None = None

    def skips_backward(self) -> bool:
        return True

    def _differentiate(self, backward: Backward) -> None:
        graph, self.graph = self.graph, GradientGraph()
        assert self.outline is not None
        backward.differentiate(self.layout.params, graph)
        self.outline.nodes |= graph.nodes
        self.outline.custom |= graph.custom
        if graph.opaque:
            self.outline.opaque = graph.opaque
            raise no_second_derivative(graph.opaque[0])
        with torch.no_grad(), torch.autocast(self.layout.device.type, enabled=False):
            part = self.of_part(DoubleBackward(graph, self.layout))
            self.total = part if self.total is None else self.total.add_(part)
        self._pass_over(backward)


@dataclass
class RecomputedHessian:
    """A `LossHessian` at the cost of a call of the closure for each product, or for the matrix.

    Attributes:
        graph: The names of the nodes that the closure has been seen to make, without gradients.
        sum_over_parts: Makes a `HessianPass` at the accepted point, and returns its total.
    """

    graph: GradientGraph
    sum_over_parts: Callable[[OfPart], Tensor]

    def times(self, vector: Tensor) -> Tensor:
        return self.sum_over_parts(lambda part: part.times(vector))

    def matrix(self, chunk_size: int | None, factor: float = 1.0) -> Tensor:
        return self.sum_over_parts(lambda part: part.matrix(chunk_size, factor))
