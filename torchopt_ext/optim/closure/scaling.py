"""fp16: keeping gradients and Hessian-vector products inside its range with a `GradScaler`."""

import math
from collections.abc import Callable, Iterator
from itertools import chain
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ... import torch_compat
from .. import distributed
from ..objective import Objective
from ..objective.hessian import Hessian, LossHessian
from .stack import scaler_is_stepping

_BACKOFF = 1 / 4  # a power of two, so that it changes no digit
_RETRIES = 6  # what still overflows at 1/4096 of a scale that suited the start is truly infinite
_VECTOR_LENGTHS = [_BACKOFF**k for k in range(4)]  # down to 256 times fp16's least normal number


class LossScaling:
    """Drives a `GradScaler` through one step, whose many evaluations count as one iteration.

    Attributes:
        overflowed: Whether the step's starting point had no finite loss and gradient.
        vector_length: The max-norm of the vectors that the Hessian is applied to.
    """

    def __init__(self, scaler: torch.GradScaler, optimizer: Optimizer, device: torch.device):
        self.scaler, self.optimizer, self.device = scaler, optimizer, device
        self.scale, self.overflowed, self.vector_length = scaler.get_scale(), False, 1.0
        initialise(scaler, device)

    def reset(self) -> None:
        """Make the scaler forget the last evaluation, so that it can unscale another."""
        self.scaler.update(self.scale)

    def unscale_(self, gradient: Tensor) -> None:
        """Unscale a copy of the gradient, and `.grad` too unless the closure has done that."""
        # Rounded as the scaler rounds it, so that the two agree to the bit.
        gradient.mul_(torch.tensor(1 / self.scale, dtype=torch.float32, device="cpu").item())
        try:
            self.scaler.unscale_(self.optimizer)
        except RuntimeError as error:
            if not torch_compat.is_already_unscaled(error):
                raise

    def lower_scales(self) -> Iterator[None]:
        """Lower the scale a few times. If the caller stops at none of them, it was not at fault."""
        scale = self.scale
        for _ in range(_RETRIES):
            self.scale *= _BACKOFF
            yield
        self.scale = scale

    def finish(self) -> None:
        """Let the scale fall or grow as after any iteration, on what all ranks have agreed."""
        self.reset()
        witness = torch.zeros((), dtype=torch.float32, device=self.device)
        witness.grad = torch.full_like(witness, math.inf if self.overflowed else 0.0)
        holder: Any = SimpleNamespace(param_groups=[{"params": [witness]}])
        self.scaler.unscale_(holder)
        if not scaler_is_stepping():  # whoever calls `scaler.step` will call `update` too
            self.scaler.update()


def initialise(scaler: torch.GradScaler, device: torch.device) -> None:
    """A scaler refuses `step` and `update` until it has scaled something."""
    scaler.scale(torch.ones((), device=device))


class ScaledHessian(Hessian):
    """The Hessian from that of the scaled loss, which `make_loss` gives at the present scale.

    A product goes through fp16 twice: forwards at the size of the vector, and backwards at the
    scale times that. So the vector gets a max-norm of 1. If the product overflows it is shortened,
    as far as its small entries can bear, and then the scale is lowered.
    """

    def __init__(
        self,
        make_loss: Callable[[], LossHessian],
        objective: Objective,
        ranks: distributed.Groups,
        scaling: LossScaling,
    ) -> None:
        super().__init__(make_loss(), objective, ranks)
        self.make_loss, self.scaling, self.scale = make_loss, scaling, scaling.scale

    def _times(self, vector: Tensor) -> Tensor:
        size = self.layout.max_norm(vector)
        unit = vector / size.clamp(min=torch.finfo(size.dtype).tiny)
        return self._in_range(lambda length: self.loss.times(unit * length)).mul_(size)

    def _matrix(self, chunk_size: int | None) -> Tensor:
        return self._in_range(lambda length: self.loss.matrix(chunk_size, length))

    def _in_range(self, compute: Callable[[float], Tensor]) -> Tensor:
        scaling = self.scaling
        for _ in chain([None], scaling.lower_scales()):
            if self.scale != scaling.scale:
                self.loss = self.make_loss()
                self.scale = scaling.scale
            for length in (each for each in _VECTOR_LENGTHS if each <= scaling.vector_length):
                product = self._completed(compute(length))  # now all ranks see an overflow
                if product.isfinite().all():
                    scaling.vector_length = length
                    return product.div_(self.scale * length)
        return product
