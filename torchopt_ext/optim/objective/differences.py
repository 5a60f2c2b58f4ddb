"""The Hessian from differences of gradients, where autograd cannot differentiate twice."""

import math
from functools import cache

import torch
from torch import Tensor

from .base import Need, Objective

_RATIO = 4  # between neighbouring step lengths
_LONGEST = 1 / 4  # relative to x; bfloat16 needs nearly this much
_GOOD_ENOUGH = 1e-2  # Newton's method loses little to a Hessian with this relative error


def difference_product(
    objective: Objective,
    vector: Tensor,
    sizes: Tensor,
    length: float,
    *,
    central: bool = False,
    max_rise: float = math.inf,
) -> Tensor:
    """H v at the accepted point from one more gradient, or two if `central`, inside the bounds.

    No coordinate moves by more than `length` times its entry in `sizes`. A step that leaves the
    loss's domain, or raises the loss by `max_rise`, is tried again backwards and much shorter. The
    product is zero if no step gives a finite loss.
    """
    point, largest = objective.point, objective.layout.max_norm(vector / sizes)
    direction = (vector / largest).nan_to_num(0.0)
    for step, limit in ((length, max_rise), (length / -1e3, max_rise), (length / 1e6, math.inf)):
        # The point itself stands in for a side that is of no use.
        gradients, span = [point.grad, point.grad], 0.0
        for side, sign in enumerate((1, -1) if central else (1,)):
            x = objective.project(point.x + sign * step * direction)
            if (beside := objective.evaluate(x, Need.GRADIENT)).value - point.value < limit:
                gradients[side], span = beside.grad, span + step
        if span:
            return (gradients[0] - gradients[1]) / span * largest
    return torch.zeros_like(vector)


class DifferenceHessian:
    """H v = (g(x + t v) - g(x - t v)) / 2t at the accepted point, for two evaluations a product.

    The textbook's step, the cube root of eps, suits a smooth loss that is computed to full
    precision. Half precision or an adaptive ODE solver needs a longer one, and kinks a shorter one.
    So the step is chosen by comparing the products that neighbouring lengths give with one vector.

    Attributes:
        sample: The product with that vector, `probe(objective)`.
        uncertainty: The relative change of `sample` when the step is shortened.
    """

    def __init__(self, objective: Objective) -> None:
        if objective.point.gradient is None:
            objective.point = objective.evaluate(objective.point.x, Need.GRADIENT)
        self.objective, self.layout = objective, objective.layout
        self.sizes, probe = _sizes(objective.point.x), self.probe(objective)
        product = cache(lambda length: self._product(probe, length))
        errors: dict[float, float] = {}
        for length in _lengths(self.layout.eps):
            errors[length] = self.relative_gap(product(length), product(length / _RATIO))
            if errors[length] <= _GOOD_ENOUGH:
                break
        self.length = min(errors, key=errors.__getitem__)
        self.sample, self.uncertainty = product(self.length), errors[self.length]

    @staticmethod
    def probe(objective: Objective) -> Tensor:
        return objective.layout.random() * _sizes(objective.point.x)

    def __call__(self, vector: Tensor) -> Tensor:
        return self._product(vector, self.length)

    def dense(self, chunk_size: int | None = None) -> Tensor:
        matrix = self.layout.zeros(self.layout.size)
        matrix.diagonal().fill_(1)
        for row in matrix:
            row.copy_(self(row))
        return torch.lerp(matrix, matrix.mT, 0.5)

    def relative_gap(self, a: Tensor, b: Tensor) -> float:
        """How far two products differ. Infinite if both are zero, as for too short a step."""
        gap, *sizes = (self.layout.max_norm(v * self.sizes) for v in (a - b, a, b))
        return float((gap / torch.maximum(*sizes)).nan_to_num(math.inf, math.inf))

    def _product(self, vector: Tensor, length: float) -> Tensor:
        vector = self.objective.movable_part(vector)
        return difference_product(self.objective, vector, self.sizes, length, central=True)


def _sizes(x: Tensor) -> Tensor:
    return x.abs().clamp(min=1)


def _lengths(eps: float) -> list[float]:
    """Relative steps from `_LONGEST` to the square root of eps, the likeliest first."""
    count = int(math.log(_LONGEST / math.sqrt(eps), _RATIO)) + 1
    lengths = [_LONGEST / _RATIO**k for k in range(count)]
    return sorted(lengths, key=lambda length: abs(math.log(length / math.cbrt(eps))))
