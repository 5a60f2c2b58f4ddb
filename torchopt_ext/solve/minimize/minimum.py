"""An answer of `minimize` together with its function, from which more can be worked out."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ...result import Status
from ..trust_region.cost import Stopping
from ..trust_region.gradients import is_solved
from .covariance import covariance
from .function import ScalarFunction
from .gradients import differentiate


@dataclass(frozen=True)
class Minimum:
    """`x`, `fun` and `status` have one row a problem, and `fun` is the value that was minimised.

    Attributes:
        get_function: Gives the function, laid out as a batch. Most answers never need it.
    """

    get_function: Callable[[], ScalarFunction]
    x: Tensor
    fun: Tensor
    status: Tensor

    @classmethod
    def of_one(
        cls,
        f: Callable[[Tensor], Tensor],
        x: Tensor,
        fun: Tensor,
        status: Status,
        bounds: tuple[Any, Any],
        maximize: bool,
    ) -> Self:
        """The answer that an optimizer has found for one problem."""
        sign, x = -1 if maximize else 1, x.clone()

        def get_function() -> ScalarFunction:
            if x.is_complex():
                raise TypeError(
                    "Gradients and standard errors need real unknowns. Minimise over "
                    "torch.view_as_real(x0), and call torch.view_as_complex in f."
                )
            function = ScalarFunction(f, x.nan_to_num(), (), bounds, False, Stopping.of(None))
            function.sign = sign
            with function.session():
                function.tracked |= function.part().graph(function.start).requires_grad
            return function

        statuses = torch.full((1,), status, device=x.device)
        return cls(get_function, x.reshape(1, -1), sign * fun.reshape(1, 1), statuses)

    def is_tracked(self) -> bool:
        """Whether the function depends on anything that wants a gradient."""
        return self.x.dtype in (torch.float32, torch.float64) and self.get_function().tracked

    def covariance(self) -> Tensor:
        return covariance(self._unlimited(), self.x, self.fun, self.status)

    def attached(self) -> tuple[Tensor, Tensor, int]:
        """The result's `x` and `fun` with their gradients, and the calls of f that these took."""
        function, x, fun = self._unlimited(), self.x.clone(), self.fun
        before = function.calls
        if function.tracked and not function.shape and not is_solved(self.status):
            reason = Status(int(self.status)).message
            warnings.warn(
                f"The answer is no minimum, so it has no gradient. {reason}", stacklevel=3
            )
        elif function.tracked and len(x):
            with function.autograd_on():
                x, fun = differentiate(function, x, fun, self.status)
        calls = function.calls - before + (not function.batched)
        fun = function.unflatten(function.sign * fun[:, 0])
        return x.reshape(function.shape + function.event), fun, calls

    def _unlimited(self) -> ScalarFunction:
        function = self.get_function()
        function.max_calls = math.inf
        return function
