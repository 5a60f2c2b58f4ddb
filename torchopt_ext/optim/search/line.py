"""The objective along one direction: a function of one float, for the searches."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..convergence.precision import Precision
from ..objective import Need, Objective, Point

_ROUGH = 3  # times the foretold change; a gradient of the wrong sign is off by 2


@dataclass(eq=False)
class Trial:
    """One step along a line. `change` is the value there less the value at the start.

    `slope` is NaN if it was not asked for. `bent` says that a bound has turned the path.
    """

    step: float
    change: float
    slope: float
    point: Point
    bent: bool = False


class Line:
    """t -> f(x + t d) from the objective's accepted point, clipped to its box.

    Scalars of the line itself travel with a trial, so that each trial syncs with the host once.

    Attributes:
        slope: The slope at the start, known after the first trial.
        noise: Changes of value up to this size may be rounding.
        reach: The direction's largest entry relative to x; NaN until a search needs it.
        resolution: Steps below this move nothing; 0 until `reach` is known.
        scatter: The last difference of values that `is_rough` found no slope to explain.
        best: The lowest trial, if any is clearly below the start.
        wanted: Scalars that a method needs on the host. The first trial puts them in `fetched`.
        wants_steepest: Whether trials should fetch what `steepest` needs.
    """

    def __init__(
        self, objective: Objective, direction: Tensor, need: Need, precision: Precision
    ) -> None:
        self.objective, self.need, self.precision = objective, need, precision
        self.start = objective.point
        self.direction = objective.feasible(self.start.x, direction)
        self.slope = math.nan
        self.noise = precision.noise(self.start.value)
        self.resolution = 0.0
        self.reach = math.nan
        self.best: Trial | None = None
        self.unbounded = False
        self.wanted: dict[str, Tensor] = {}
        self.fetched: dict[str, float] = {}
        self.wants_steepest = False
        self._unit = self.start.unit  # a slope may leave the dtype's range, but not a float's
        self.scatter = 0.0
        self._changes: list[tuple[float, float]] = []

    def __call__(self, step: float, slope: bool = False) -> Trial:
        if not step < self.objective.layout.largest:
            return Trial(step, math.inf, math.nan, self.start)
        objective = self.objective
        straight = torch.add(self.start.x, self.direction, alpha=step)
        need = max(self.need, Need.GRADIENT) if slope else self.need
        point = objective.evaluate(objective.project(straight), need, self._scalars)
        found = point.scalars
        if not self._changes:
            self.slope = self._unit * found["first_slope"]
            self.fetched = {name: found[name] for name in self.wanted}
        if "reach" in found:
            self.reach = found["reach"]
            self.resolution = self.precision.eps / self.reach if self.reach else math.inf
        change = point.value - self.start.value
        trial = Trial(
            step, change, self._unit * found.get("slope", math.nan), point, bool(found.get("bent"))
        )
        self._changes.append((step, change))
        if change < (self.best.change if self.best else -self.noise):
            self.best = trial
        return trial

    def origin(self) -> Trial:
        return Trial(0.0, 0.0, self.slope, self.start)

    def steepest(self, trial: Trial) -> float:
        """How fast the loss falls against the gradient at `trial`: |g|^2, or 0 if not fetched."""
        return self._unit * trial.point.scalars.get("steepest", 0.0)

    def is_flat(self, trial: Trial) -> bool:
        """Whether the values are too close to tell which is lower."""
        return abs(trial.change) <= self.noise

    def is_rough(self, a: Trial, b: Trial) -> bool:
        """Whether the slopes at `a` and `b` tell of a straight line, and the values deny it."""
        foretold = (a.slope + b.slope) / 2 * (b.step - a.step)
        excess = b.change - a.change - foretold
        straight = abs(b.slope - a.slope) < abs(a.slope) / 2
        if rough := straight and _ROUGH * abs(foretold) < excess < math.inf:
            self.scatter = excess
        return rough

    def measured_noise(self) -> float:
        """The largest change of value over a step too short to explain it."""
        short = self.resolution / math.sqrt(self.precision.eps)
        unexplained = [
            abs(change)
            for step, change in self._changes
            if step <= short and 100 * step * abs(self.slope) < abs(change) < math.inf
        ]
        return max([self.scatter, *unexplained])

    def _slope(self, grad: Tensor, direction: Tensor) -> Tensor:
        return self.objective.layout.dot(self.start.in_units(grad), direction)

    def _scalars(self, x: Tensor, grad: Tensor | None) -> dict[str, Tensor]:
        layout, box, direction = self.objective.layout, self.objective.box, self.direction
        scalars = {}
        if not self._changes:
            scalars["first_slope"] = self._slope(self.start.grad, direction)
            scalars |= self.wanted
        if not self.resolution and (self._changes or grad is not None):
            scalars["reach"] = layout.max_norm(direction / self.precision.sizes(self.start.x))
        if grad is not None:
            if box:
                stopped = box.blocks(x, direction)
                direction = direction.masked_fill(stopped, 0)
                scalars["bent"] = layout.total(stopped.sum())
            scalars["slope"] = self._slope(grad, direction)
            if self.wants_steepest:
                scalars["steepest"] = self._slope(grad, self.objective.by_rate(grad))
        return scalars
