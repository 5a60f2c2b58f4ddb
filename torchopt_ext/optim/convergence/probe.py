"""What the loss does where its quadratic model is in doubt, on a geometric ladder of steps."""

import math
from collections.abc import Iterator
from enum import Enum, auto

import torch
from torch import Tensor

from ...result import Status
from ..curvature.quadratic_model import QuadraticModel
from ..objective import Need, Objective, Point
from .certify import Doubts
from .precision import Precision

RATIO, RUNGS = 8, 9  # of a ladder, which so spans seven digits
FIRST = 0.02  # the first rung, relative to x; none lands on the origin
NEAR_RUNGS, FAR_RUNGS = 5, 10  # the second where no variable has any effect
COARSE, FINE = 6, 64  # bisections: to find a dip before a wall, and to find the wall's foot
# From a wall's foot, go 5 times rise / slope downhill. A hinge of up to that order has ended
# there. An exponential tail keeps e^-5 of its slope, and an algebraic one more.
HINGE_ORDER, TAIL_SLOPE = 5, 1e-4
HIGHEST_FOOT = 5e-3  # higher up, a tail such as softplus's is straight, like a hinge


class Side(Enum):
    """What lies in one direction, if no clearly lower point does."""

    RISES = auto()
    BENDS = auto()  # a rise that the other variables can undo: the wall of a curved valley
    FLAT = auto()
    FALLS = auto()  # flat, but for a fall too small to count
    BOUND = auto()  # flat as far as a bound


class Shape(Enum):
    """What lies along a line, both ways."""

    WALLED = auto()  # a minimum, or a floor that a wall or a bound ends
    LEVEL = auto()  # a redundant variable, unless all variables are like it
    ENDLESS = auto()  # a tail, or a plateau


class PointProbe:
    """Evaluates the loss round the model's point. Its answer is a lower point, or a status."""

    def __init__(self, objective: Objective, model: QuadraticModel, precision: Precision) -> None:
        self.objective, self.model, self.precision = objective, model, precision
        self.x, self.value = model.point.x, model.point.value
        self.margin = precision.margin(self.value)
        # Lower down, a tail may be cut off: softplus(z) - z is exactly 0 from z = 20 on.
        unit = precision.unit(self.value)
        height = min(precision.visible * max(precision.fall(self.value), unit), HIGHEST_FOOT * unit)
        self.foot_height = max(self.margin, height)

    def below_saddle(self, need: Need) -> Point | None:
        """A lower point along the most negative curvature."""
        down, curvature = self.model.axes[0], float(self.model.curvatures[0])
        if curvature < 0 and not self.model.null[0]:
            longest = 1 / float((down / self.x.abs().clamp(min=1)).abs().max())
            for length in (side * longest / RATIO**k for k in range(RUNGS) for side in (1, -1)):
                if -curvature * length * length / 2 <= self.margin:
                    break
                if self._is_lower(beside := self._at(self.x + length * down, need)):
                    return beside
        return None

    def along(self, doubts: Doubts, start: Point) -> Point | Status:
        """A minimum rises both ways, or neither if a variable is redundant.

        Flat on one side, it is the floor of a hinge, which is a minimum, or a tail, which is not.
        `start` is an earlier point of the run.
        """
        self.doubts, lines = doubts, []
        for way, is_flat in doubts.directions:
            sides = []
            for step in (way, -way):
                if not isinstance(side := self._side(step, is_flat), Side):
                    return side
                sides.append(side)
            lines.append((way, is_flat, sides))
        shapes = set()
        for line in lines:
            if (shape := self._shape(*line)) is Shape.ENDLESS:
                return Status.SINGULAR
            shapes.add(shape)
        if Shape.WALLED in shapes or doubts.is_held or not doubts.is_plateau:
            return Status.CONVERGED
        came_down = start.value > self.value + self.margin  # a wall that no rung has met
        is_floor = came_down and not self._is_tail(start, may_bend=False)
        return Status.CONVERGED if is_floor else Status.SINGULAR

    def _shape(self, way: Tensor, is_flat: bool, sides: list[Side]) -> Shape:
        doubts, is_exact = self.doubts, self.doubts.is_exact
        runs_off = doubts.diverged & (way.abs() > FIRST * self.x.abs())
        moved = way.abs() > FIRST * self.x.abs().clamp(min=1)
        is_alone = not (moved & ~doubts.insensitive).any()  # it moves only insensitive variables
        if Side.FALLS not in sides and (Side.FLAT not in sides or is_exact):
            # A curved valley rises both ways, and yet may have no end.
            is_endless = Side.BENDS in sides and not (is_alone or is_exact) and runs_off.any()
            return Shape.ENDLESS if is_endless else Shape.WALLED
        if Side.RISES in sides or Side.BENDS in sides:
            uphill = way if sides[0] in (Side.RISES, Side.BENDS) else -way
            wall = max(self._climb(uphill, self.foot_height), key=lambda rung: rung.value)
            if wall.value > self.value + self.margin:
                may_bend = is_alone or (is_flat and doubts.is_firm)
                return Shape.ENDLESS if self._is_tail(wall, may_bend) else Shape.WALLED
        if (runs_off & doubts.insensitive).any() and not doubts.is_held:
            return Shape.ENDLESS
        is_hidden = is_flat and is_alone and not is_exact and self._is_hidden_plateau(way)
        return Shape.ENDLESS if is_hidden else Shape.LEVEL

    def _side(self, way: Tensor, is_flat: bool) -> Point | Status | Side:
        level, wall, falls = None, None, False
        for beside in self._climb(way, self.margin, COARSE):
            if self._is_lower(beside):
                move, fall = beside.x - self.x, self.value - beside.value
                slope = max(abs(float(p.grad @ move)) for p in (self.model.point, beside))
                if slope > fall * self.precision.tight:
                    return beside
                # No slope tells of this fall: another plateau, or a variable hidden from autograd.
                return Status.SINGULAR if level else Status.LINE_SEARCH_FAILED
            if is_flat and (lower := self._below_wall(beside)):
                return lower
            if beside.value <= self.value + self.margin:
                level, falls = beside, falls if level else beside.value < self.value
            elif not level:
                return Side.BENDS if is_flat and self._bends(beside) else Side.RISES
            elif beside.value < math.inf:  # an overflow alone is no wall
                wall = beside
        if wall:
            return Side.RISES
        if (box := self.objective.box) and box.blocks(beside.x, way).any():
            return Side.BOUND
        return Side.FALLS if falls else Side.FLAT

    def _climb(self, way: Tensor, height: float, bisections: int = 0) -> Iterator[Point]:
        """The rungs until the loss has risen by `height`, and then points that close in on that."""
        level = self.model.point
        for k in range(FAR_RUNGS if self.doubts.is_plateau else NEAR_RUNGS):
            yield (rung := self._at(self.x + FIRST * RATIO**k * way))
            if rung.value > self.value + height:
                yield from self._bisect(level, rung, height, bisections)
                return
            level = rung

    def _bisect(self, level: Point, wall: Point, height: float, count: int) -> Iterator[Point]:
        for _ in range(count):
            x = level.x.lerp(wall.x, 0.5)
            if torch.equal(x, level.x) or torch.equal(x, wall.x):
                return
            yield (middle := self._at(x))
            level, wall = (level, middle) if middle.value > self.value + height else (middle, wall)

    def _is_tail(self, wall: Point, may_bend: bool) -> bool:
        """Whether the loss goes on falling from the foot of this wall, as a hinge's does not."""
        way, top = wall.x - self.x, wall.value - self.value
        height = max(min(self.foot_height, top / RATIO), self.margin)
        for foot in self._bisect(self.model.point, wall, height, FINE):
            if height < (rise := foot.value - self.value) < RATIO * height:
                if not (slope := float(foot.grad @ way)) > 0 or (may_bend and self._bends(foot)):
                    return False
                beyond = self._at(foot.x - HINGE_ORDER * rise / slope * way)
                return beyond.value < math.inf and float(beyond.grad @ way) > TAIL_SLOPE * slope
        return False

    def _bends(self, wall: Point) -> bool:
        if wall.value == math.inf:
            return False
        doubts = self.doubts
        _, gain = doubts.others.newton(wall.grad * ~doubts.insensitive, without=doubts.soft)
        return gain > (wall.value - self.value) / 2

    def _below_wall(self, beside: Point) -> Point | None:
        """A lower point, by Newton's step from `beside` to the floor of a valley that bends."""
        if beside.value < math.inf:
            across = ~self.doubts.insensitive
            step, gain = self.model.newton(beside.grad * across, without=self.model.null)
            for k in range(RUNGS):
                if not beside.value - gain / RATIO**k < self.value - self.margin:
                    break
                if self._is_lower(below := self._at(beside.x + across * step / RATIO**k)):
                    return below
        return None

    def _is_hidden_plateau(self, way: Tensor) -> bool:
        """Whether variables are on a plateau that shows only once the others are moved.

        The centre of a peak that misses the data is: the height has gone to zero, and hides it.
        Their far and near values then differ, and no slope tells of it. A redundant variable makes
        no difference, and one that is merely multiplied by zero has a slope.
        """
        aside = self.x + self.x.abs().clamp(min=1).copysign(self.x) * ~self.doubts.insensitive
        near, *far = (self._at(aside + length * way) for length in (FIRST, 1 / FIRST, -1 / FIRST))
        if not all(math.isfinite(each.value) for each in (near, *far)):
            return False
        change = max(abs(each.value - near.value) for each in far)
        slope = max(abs(float(each.grad @ way)) for each in (near, *far))
        return change > max(self.margin, self.precision.tight * abs(near.value), slope / FIRST)

    def _is_lower(self, other: Point) -> bool:
        return other.value < self.value - self.margin

    def _at(self, x: Tensor, need: Need = Need.GRADIENT) -> Point:
        return self.objective.evaluate(self.objective.project(x), need)
