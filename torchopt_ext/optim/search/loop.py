"""One iteration of any line-search method: a direction, a search, a move."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ...result import Status, StepReport
from ..convergence.precision import Precision
from ..objective import Need, OutOfEvaluations, Point
from .line import Line, Trial
from .line_search import search
from .method import Method

MOST_SEARCHES = 8  # along one line; each more than doubles the noise that is allowed for


class Iterations:
    """The moves of one step. `callback` is shown each accepted point, and returns True to stop."""

    def __init__(
        self, method: Method, precision: Precision, callback: Callable[[Point], bool] | None
    ) -> None:
        self.method, self.precision, self.callback = method, precision, callback
        self.objective, self.options = method.objective, method.options
        self.counters: dict[str, Any] = method.shared
        self.count, self.step_size, self.stopped = 0, 0.0, False
        self.grad_norm = self.objective.point.grad_norm

    def advance(self, direction: Tensor) -> tuple[Line, Trial | None]:
        """Search along `direction`, and move to the trial that is accepted, if any is."""
        for _ in range(MOST_SEARCHES):
            line = Line(self.objective, direction, self._need(), self.precision)
            if self.options["tolerance_change"]:
                line.wanted["longest"] = self.objective.layout.max_norm(line.direction)
            try:
                trial = search(line, self.method)
            except OutOfEvaluations:
                if line.best:
                    self.accept(line.best.point, line.best.step)
                raise
            if trial:
                self.method.learn(line, trial)
                self.accept(trial.point, trial.step)
            # If the values turn out to be too noisy to compare, the next search goes by slopes.
            if trial or not self.precision.raise_noise(line.measured_noise(), line.start.value):
                break
        return line, trial

    def accept(self, point: Point, step_size: float) -> None:
        self.objective.accept(point)
        self.count += 1
        self.counters["n_iter"] += 1
        self.step_size = step_size
        if not math.isnan(point.grad_norm):
            self.grad_norm = point.grad_norm
        self.stopped = bool(self.callback and self.callback(point))

    def report(self, status: Status) -> StepReport:
        objective, point = self.objective, self.objective.point
        return StepReport(
            status=status,
            loss=objective.sign * point.value if point.value < math.inf else point.scalars["loss"],
            step_size=self.step_size,
            grad_norm=self.grad_norm,
            evaluations=objective.calls,
            iterations=self.count,
            details=self.method.details,
        )

    def _need(self) -> Need:
        """What the accepted trial must deliver. After a step's last one, the value may do."""
        if self.count + 1 < self.options["max_iter"]:
            return self.method.need
        watched = self.callback or self.options["tolerance_change"] or self.counters["idle"]
        return Need.GRADIENT if self.method.learns_gradients or watched else Need.VALUE
