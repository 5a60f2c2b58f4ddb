"""The loss near the accepted point as a quadratic: how much is left to gain, and where."""

import math
from copy import copy

import torch
from torch import Tensor

from ...calculus.spectrum import Spectrum
from ...solve.linear.recurrence import Operator
from ..objective import Objective


class QuadraticModel:
    """The Hessian's eigenpairs in the variables x / scale, or Lanczos's estimates of some.

    Attributes:
        curvatures: The eigenvalues, ascending. Those below `rounding` of the largest are `null`.
        axes: The eigenvectors as moves of x, in rows.
        influence: The curvature along each variable alone, or a bound on it. 0 if it has no effect.
        step: Newton's step, with negative curvature turned over.
        gain: What that step promises: half the square of the Newton decrement.
        reach: Its largest entry relative to `sizes`.
    """

    def __init__(self, objective: Objective, free: Tensor, sizes: Tensor, rounding: float) -> None:
        self.layout, self.point = objective.layout, objective.point
        self.free, self.sizes, self.rounding = free, sizes, rounding
        self._matrix: Tensor | None = None

    @property
    def complete(self) -> bool:
        """Whether the axes span all the variables that are `free` to move."""
        return self._matrix is not None

    def fit_matrix(self, matrix: Tensor) -> None:
        """From the whole Hessian."""
        free = None if self.free.all() else self.free > 0
        spectrum = Spectrum.of(matrix.lerp(matrix.mT, 0.5), free=free, rounding=self.rounding)
        self.scale, self.influence = spectrum.scale, matrix.diagonal().abs() * self.free
        self._matrix = matrix
        self._adopt(spectrum, spectrum.axes)

    def fit_products(self, product: Operator, scale: Tensor | None, steps: tuple[int, int]) -> None:
        """By so many of Lanczos's steps from the gradient, and then from a random vector."""
        layout, self.influence = self.layout, self.layout.zeros()
        self.scale = torch.ones_like(self.free) if scale is None else scale
        basis, scale = layout.random(sum(steps)).mul_(self.free), self.scale * self.free
        projected = basis.new_zeros(len(basis), len(basis))
        vector = self.point.grad * scale
        for k, row in enumerate(basis):
            if k != steps[0]:  # a trace of the random row carries on where the recurrence ends
                row.mul_(layout.eps).add_((vector / layout.max_norm(vector)).nan_to_num_(0.0))
            for _ in range(2):  # once is not enough in floating point
                row -= layout.total(basis[:k] @ row) @ basis[:k]
            row /= layout.dot(row, row).sqrt()
            image = product(move := scale * row).nan_to_num_(0.0, 0.0, 0.0)
            self.influence = self.influence.maximum(image.abs() / layout.max_norm(move))
            projected[k, : k + 1] = layout.total(basis[: k + 1] @ (vector := scale * image))
        projected = projected + projected.tril(-1).mT
        spectrum = Spectrum.of(projected, scale=basis.new_ones(len(basis)), rounding=self.rounding)
        self._adopt(spectrum, (spectrum.axes @ basis).mul_(self.scale))

    def holding(self, held: Tensor) -> "QuadraticModel":
        """The model in the other variables. An estimate stays as it is."""
        if self._matrix is None or not held.any():
            return self
        model = copy(self)
        model.free = self.free * ~held
        model.fit_matrix(self._matrix)
        return model

    def soft(self, sizes: Tensor, rise: float) -> Tensor:
        """The axes along which a move as long as `sizes` promises less than this rise."""
        lengths = (self.axes / sizes).abs().amax(1)
        return self.null | (self.curvatures.abs() < rise * lengths.square())

    def newton(self, grad: Tensor, without: Tensor | None = None) -> tuple[Tensor, float]:
        """The step and its gain for another gradient, perhaps `without` some of the axes."""
        slopes = self.layout.total(self.axes @ grad)
        slopes = slopes if without is None else slopes.masked_fill(without, 0)
        weights = (slopes / self._magnitudes).where(slopes != 0, 0)
        return -weights @ self.axes, float(weights @ slopes) / 2

    def rise(self, relative: float) -> float:
        """The most that the loss could rise if x were wrong by the fraction `relative`."""
        error = relative * self.free * self.point.x / self.scale
        return self._stiffest * float(self.layout.dot(error, error)) / 2

    def _adopt(self, spectrum: Spectrum, axes: Tensor) -> None:
        self.curvatures, self.null, self.axes = spectrum.curvatures, spectrum.null, axes
        self._stiffest = float(self.curvatures.abs().max())
        # Along a null axis the slope is rounding too, and must not make a long step.
        floor = math.sqrt(self.rounding) * self._stiffest
        self._magnitudes = self.curvatures.abs().masked_fill(self.null, floor)
        self.step, self.gain = self.newton(self.point.grad)
        self.reach = float(self.layout.max_norm(self.step / self.sizes))
