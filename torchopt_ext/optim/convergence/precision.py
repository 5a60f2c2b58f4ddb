"""What counts as small, from the precision of the computation and the scale of the start."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..objective import Objective

_FLOAT32 = torch.finfo(torch.float32).eps
# The share of a dtype's digits that survives a long computation: 14 of 16, or 6 of 7.
_RELIABLE_DIGITS = 7 / 8
_FLOOR_DIGITS = 1 / 4  # a variable that has lost this share of its digits counts as being at zero
_RUNAWAY = 1e3  # times the start; a curvature that falls with x is lost in rounding only later


class Precision:
    """Thresholds relative to the problem.

    Attributes:
        eps: The precision of x, or of the computation if that is coarser. Half precision counts as
            float32, since tolerances made for it would call almost any point converged.
        rounding: A relative change that may be nothing but accumulated rounding.
        visible: A relative move of x that gradients resolve well: the step of finite differences.
        tight: Its square: a relative change that is clearly above rounding, yet of no consequence.
        zero: A loss that has vanished, as a sum of squares does when its terms fall by `eps`.
    """

    BLANK: ClassVar[dict[str, Any]] = {
        "size_floor": 0.0,
        "start_size": 0.0,
        "start_value": 0.0,
        "noise": 0.0,
        "kinked": False,
    }

    def __init__(self, objective: Objective, memory: dict[str, Any]) -> None:
        self.memory, self.layout, self.compute_eps = memory, objective.layout, objective.compute_eps
        self.eps = eps = max(objective.layout.eps, min(objective.compute_eps, _FLOAT32))
        self.loss_eps = max(objective.loss_eps, eps)
        self.rounding, self.visible = eps**_RELIABLE_DIGITS, math.cbrt(eps)
        self.tight = self.visible**2
        self.note_start(objective.point.x, objective.point.value)

    def note_start(self, x: Tensor, value: float) -> None:
        """Take the problem's scale from its first finite value."""
        memory, norm = self.memory, self.layout.max_norm
        if not memory["size_floor"] and math.isfinite(value):
            largest, inverse = self.layout.fetch([norm(x), norm(torch.where(x == 0, 0, 1 / x))])
            floor = self.eps**_FLOOR_DIGITS * max(1 / max(inverse, 1), self.eps**2)
            memory.update(start_size=largest, size_floor=floor, start_value=value)
        self.zero = self.eps**2 * self.unit(0.0)

    @property
    def kinked(self) -> bool:
        """Whether a search has seen the slope jump between steps that cannot be told apart."""
        return bool(self.memory["kinked"])

    @kinked.setter
    def kinked(self, seen: bool) -> None:
        self.memory["kinked"] = seen

    def sizes(self, x: Tensor) -> Tensor:
        """Each coordinate's magnitude, kept off zero by a fraction of the smallest at the start."""
        return x.abs().clamp_(min=self.memory["size_floor"])

    def diverged(self, x: Tensor, matters: Tensor) -> Tensor:
        """The variables that are far above every magnitude at the start, or below yet matter."""
        grown = x.abs() > _RUNAWAY * max(self.memory["start_size"], 1)
        return grown | (matters & self.collapsed(x))

    def collapsed(self, x: Tensor) -> Tensor:
        """The variables that are far below every magnitude at the start."""
        return x.abs() < self.memory["size_floor"] / _RUNAWAY

    def scale(self, value: float) -> float:
        """The size of the loss over the whole run."""
        return max(abs(value), abs(self.memory["start_value"]))

    def unit(self, value: float) -> float:
        """The same, but at most 1, so that a far start loosens nothing."""
        return min(self.scale(value), 1)

    def has_vanished(self, value: float) -> bool:
        return abs(value) <= self.zero / self.rounding

    def nears_overflow(self, value: float) -> bool:
        """Whether the loss has fallen from an ordinary size to the end of the dtype's range."""
        return -value > max(self.layout.largest, self.scale(0.0) / self.eps**2) * self.eps

    def margin(self, value: float) -> float:
        """A change of value that is clearly more than rounding."""
        return max(self.noise(value), self.zero, self.tight * abs(value))

    def fall(self, value: float) -> float:
        """How far the loss has come since the start."""
        return abs(self.memory["start_value"] - value)

    def noise(self, value: float) -> float:
        """How far rounding may move a value."""
        return max(self.loss_eps**_RELIABLE_DIGITS * abs(value), self.memory["noise"])

    def raise_noise(self, measured: float, value: float) -> bool:
        """Allow for a loss that cancellation makes noisier than its size suggests."""
        if not self.noise(value) < 2 * measured <= math.sqrt(self.loss_eps) * self.scale(value):
            return False
        self.memory["noise"] = 4 * measured
        return True

    def note_change(self, change: float) -> None:
        """Noise that was measured at a much higher value no longer applies."""
        if change > 100 * self.memory["noise"]:
            self.memory["noise"] = 0.0
