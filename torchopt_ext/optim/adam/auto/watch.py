"""Counting, on the device, the steps that taught nothing, and warning of them when asked."""

import warnings
from dataclasses import dataclass

from torch import Tensor

from ...stall import PATIENCE


@dataclass(eq=False)
class Watch:
    cancelled: Tensor | int = 0
    zero_gradients: Tensor | int = 0  # steps in a row
    told_of_cancelled: int = 0
    told_of_zeros: bool = False

    def count(self, cancelled: Tensor, norm: Tensor) -> None:
        """Note a step whose gradient had this max-norm."""
        before = (self.cancelled, self.zero_gradients)
        total, zeros = (x.to(norm.device) if isinstance(x, Tensor) else x for x in before)
        self.cancelled, self.zero_gradients = cancelled + total, (norm == 0) * (zeros + 1)
        if norm.is_cpu:  # where looking costs nothing
            self._warn_of_zeros()

    def warn(self) -> None:
        """Tell of what is new. This syncs with the host."""
        self._warn_of_zeros()
        if new := int(self.cancelled) - self.told_of_cancelled:
            self.told_of_cancelled += new
            warnings.warn(
                f"AutoAdam has cancelled {new} {'step' if new == 1 else 'steps'}, in which the "
                "loss or a gradient was NaN or infinite. Check the data, and the loss for a log of "
                "zero or an overflow.",
                stacklevel=5,
            )

    def _warn_of_zeros(self) -> None:
        if not self.told_of_zeros and int(self.zero_gradients) >= PATIENCE:
            self.told_of_zeros = True
            warnings.warn(
                f"AutoAdam has stalled: every gradient has been zero for {PATIENCE} steps. Unless "
                "the loss is at its minimum, long steps have switched the network's ReLUs off. "
                "Start again with lr=0.1.",
                stacklevel=2,
            )
