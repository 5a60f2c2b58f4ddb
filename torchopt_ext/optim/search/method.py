"""What a line-search method must say: which way to go, and what to remember."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...result import Status
from ..objective import Layout, Need, Objective
from .line import Line, Trial
from .memory import Memory


class Method(ABC):
    """One algorithm, for the length of one `step`. What must outlive the step goes in `memory`."""

    need: ClassVar[Need] = Need.GRADIENT  # at the point where an iteration starts
    learns_gradients: ClassVar[bool] = False  # whether `learn` reads the gradient at the new point
    patience: ClassVar[int] = 100  # iterations without a lower value or gradient, before a stall

    def __init__(self, objective: Objective, memory: Memory, options: dict[str, Any]) -> None:
        self.objective, self.layout, self.options = objective, objective.layout, options
        self.shared, self.vectors = memory.shared, memory.vectors
        self.details: dict[str, float] = {}

    @staticmethod  # noqa: B027
    def check_size(params: Sequence[Tensor], options: dict[str, Any]) -> None:
        """Raise a ValueError if the method's memory would be too large for `params`."""

    @staticmethod
    def stacks(layout: Layout, options: dict[str, Any]) -> dict[str, tuple[int, ...]]:
        """The flat vectors to remember, each with its leading shape."""
        return {}

    @staticmethod
    def blank(layout: Layout, options: dict[str, Any]) -> dict[str, Any]:
        """The numbers and other tensors to remember, as they are at the start."""
        return {}

    @abstractmethod
    def direction(self) -> Tensor | Status:
        """Which way to go from `objective.point`, or why there is no way."""

    def first_trial(self, line: Line, lr: float) -> float:
        """The step that an Armijo, Wolfe or exact search tries first."""
        return lr

    def tracks_batches(self, line: Line) -> bool:
        """Whether `first_trial` is a step that earlier batches have set."""
        return False

    def allowance(self, line: Line) -> float:
        """How far an Armijo search may let the loss rise. With 0 it is monotone."""
        return 0.0

    def prefers(self, line: Line, longer: Trial, shorter: Trial) -> bool:
        """Whether to take a trial that failed Armijo's test, now that the next is known."""
        return False

    def learn(self, line: Line, trial: Trial) -> None:  # noqa: B027
        """Remember what the accepted trial teaches."""

    def restart(self) -> bool:
        """Drop what may have misled the method. True if the next direction will be another."""
        return False

    def hessian_matrix(self) -> Tensor | None:
        """The Hessian for the convergence test, if the method can afford the whole matrix."""
        return None

    def by_group(self, step: Tensor) -> Tensor:
        """A Newton step with each group's part scaled by its rate, if that still leads downhill."""
        vectors, grad = self.objective.vectors, self.objective.point.grad
        if vectors.rates is None or self.options["line_search"] == "none":
            return self.objective.by_rate(step)
        scaled, slowest = step * vectors.rates, step * vectors.slowest_rate
        return torch.where(torch.dot(grad, scaled - slowest) <= 0, scaled, slowest)

    def unit_step(self, line: Line) -> float:
        """The step that moves x by 1: for a direction whose length says nothing of distance."""
        layout, longest = self.layout, self.layout.max_norm(line.direction)
        scaled = line.direction / longest
        visible = (math.sqrt(layout.eps) * layout.max_norm(line.start.x)).clamp(min=1)
        ratio, largest = (visible / layout.dot(scaled, scaled).sqrt()).item(), longest.item()
        return ratio / largest if largest > 0 else 1.0
