"""Looking far along the directions in which the model promises no rise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...calculus.jacobians import generic_weights
from ...calculus.spectrum import Spectrum
from ...inputs import as_list
from ..batch.loop import Rows, positions
from .cost import Cost
from .model import LocalModel

# The lengths that are tried, as multiples of a parameter's size. None lands on the origin.
_LADDER = 0.02, 0.16, 0.32, 0.64, *(1.28 * 8**k for k in range(6))
# A direction that mixes parameters is known only to rounding, so it is followed less far.
_MIXED_RUNGS = 6
# Bisections in search of the foot of a wall.
_HALVINGS = 24
# A hinge of up to this order has ended so many times rise / slope below a point on its wall. An
# exponential tail still has e^-5 of its slope there. Along a mixed direction, some of the
# slope may come from other terms.
_ORDER, _STILL_SLOPES = 5, 1e-4
# A wall's foot is at least this fraction of its height. Five runs further down, a tail must still
# be computed as one: torch's softplus is cut off at e^-20.
_FOOT = 1e-5
_NUDGE = 1 / 64


@dataclass
class Ladder(Rows):
    """What has been seen round `point`. A change of the cost within `margin` counts as none.

    Attributes:
        better: Where a point is `found` from which the cost falls further, that point.
        plateau: Whether a parameter has ceased to act, on a plateau or on its way to infinity.
    """

    point: LocalModel
    margin: Tensor
    better: Tensor
    found: Tensor
    plateau: Tensor

    @classmethod
    def at(cls, point: LocalModel, margin: Tensor) -> "Ladder":
        none = torch.zeros_like(margin, dtype=torch.bool)
        return cls(point, margin, point.x.clone(), none, none.clone())

    def parameters(self, f: Cost, suspect: Tensor, reach: Tensor, exact: Tensor) -> None:
        """Move each `suspect` parameter alone. The model expects a rise within its `reach`."""
        reach = reach.nan_to_num(1, 1)
        sizes = f.sizes(self.point.x).maximum((reach / _LADDER[0]).clamp(max=1))
        for j in as_list(positions(suspect.any(0))):
            index = positions(suspect[:, j] & ~self.found.squeeze(-1))
            if len(index):
                part, g = self.select(index), f.select(index)
                direction = torch.zeros_like(part.better)
                direction[:, j] = sizes[index, j]
                furthest = (reach / sizes)[index, j, None].clamp(min=_LADDER[-1])
                level = part._both_ways(g, direction, (*_LADDER[:-1], furthest)) & ~exact[index]
                if level.any():
                    part.plateau |= level & ~part._is_switched_off(g, direction)
                self.write(index, part)

    def weakest_direction(self, f: Cost, wanted: Tensor) -> Tensor:
        """Move along the least curvature, and return where the cost stays level."""
        index = positions((wanted & ~self.found & ~self.plateau).squeeze(-1))
        if not len(index) or self.point.curvature is None:
            return torch.zeros_like(wanted)
        part, f = self.select(index), f.select(index)
        point = part.point
        assert point.curvature is not None
        free = (point.scale > 0) & ~point.active_set(f)
        axis = Spectrum.of(point.curvature, free=free, scale=torch.ones_like(point.x)).axes[:, 0]
        direction = (axis / point.scale).nan_to_num(0, 0, 0)
        sizes = f.sizes(point.x)
        direction /= (direction.abs() / sizes.where(sizes > 0, 1)).amax(-1, keepdim=True)
        level = part._both_ways(f, direction.nan_to_num(0, 0, 0), _LADDER[:_MIXED_RUNGS])
        self.write(index, part)
        return torch.zeros_like(wanted).index_copy(0, index, level)

    def _both_ways(self, f: Cost, direction: Tensor, ladder: tuple[float | Tensor, ...]) -> Tensor:
        """Return where the cost is level as far as was seen. A rise one way only may be a tail."""
        (ahead, wall_ahead), (behind, wall_behind) = (
            self._climb(f, side, ladder) for side in (direction, -direction)
        )
        wall = wall_ahead.minimum(wall_behind)
        level, rises = (ahead | behind) & ~self.found, wall < math.inf
        if (one_sided := level & rises).any():
            uphill = direction.where(behind, -direction)
            self.plateau |= one_sided & self._is_tail(f, uphill * one_sided, wall.where(rises, 0))
        return level & ~rises

    def _climb(
        self, f: Cost, direction: Tensor, ladder: tuple[float | Tensor, ...]
    ) -> tuple[Tensor, Tensor]:
        """Whether the cost stays level for a good way, and else the length at which it rises."""
        point, last = self.point, self.point.x
        wall, going = torch.full_like(self.margin, math.inf), ~self.found
        for multiple in ladder:
            x = f.project(point.x + multiple * direction * going)
            going = going & (x != last).any(-1, keepdim=True)
            if not going.any():
                break
            recorded = f.record(x)
            gain = point.gain(f, recorded.fun)
            defined = recorded.fun.isfinite().all(-1, keepdim=True)
            wall = wall.where(~(going & defined & (gain < -self.margin)), multiple)
            going = going & (gain >= -self.margin)
            last = x.where(going, last)
            if going.any():
                trial = point.following(f, recorded)
                good = going & trial.finite & ((gain > self.margin) | self._opens_a_way(f, trial))
                self.better, self.found = x.where(good, self.better), self.found | good
                going = going & ~good
        # A bound that cuts the probe short leaves it too little room to show a rise.
        room = ((last - point.x).abs() > (point.x.abs().minimum(direction.abs())) / 8).any(-1, True)
        return room & wall.isinf(), wall

    def _opens_a_way(self, f: Cost, trial: LocalModel) -> Tensor:
        """Whether a parameter can gain at a level point, as a height once its peak has moved."""
        slope = trial.gradient.masked_fill(trial.active_set(f), 0).abs()
        stride = slope.minimum(trial.scale * f.sizes(trial.x) / trial.unit)
        if f.box:
            room = torch.where(trial.gradient > 0, trial.x - f.box.lower, f.box.upper - trial.x)
            stride = stride.fmin(trial.scale * room / trial.unit)
        gain = (slope * stride).amax(-1, keepdim=True)
        return gain > (4 * self.margin * (self.point.unit / trial.unit) ** 2).clamp(min=f.eps**0.5)

    def _is_tail(self, f: Cost, uphill: Tensor, length: Tensor) -> Tensor:
        """Whether the cost still slopes well below the foot of its wall, as a hinge does not."""
        point = self.point

        def at(multiple: Tensor) -> LocalModel:
            return point.following(f, f.record(f.project(point.x + multiple * uphill)))

        def slope(there: LocalModel) -> Tensor:
            return (there.gradient * there.scale * uphill).sum(-1, keepdim=True)

        # Heights are measured from high on the wall, where the cost has digits to spare.
        near, far = at(length), at(length.clamp(min=1))
        is_higher = far.finite & (far.gain(f, near.fun) > 0)
        top, low, high = (
            far.or_else(is_higher, near),
            0 * length,
            length.clamp(min=is_higher.to(length)),
        )
        height = top.gain(f, point.fun)
        foot = (max(f.eps**0.5, _FOOT) * height).maximum(100 * top.noise_floor(f).gain)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            above = height - top.gain(f, f(f.project(point.x + middle * uphill))) > foot
            low, high = low.where(above, middle), middle.where(above, high)
        wall = at(high)
        run = wall.gain(f, point.fun) * wall.unit / (2 * slope(wall))
        below = at(high - _ORDER * run.nan_to_num(0, 0, 0))
        is_mixed = (uphill != 0).sum(-1, keepdim=True) > 1
        least = slope(wall) * (is_mixed * _STILL_SLOPES + f.eps**2)
        has_ended = slope(below) * (below.unit / wall.unit) <= least
        return ~(has_ended & wall.finite)  # a wall that overflows is no hinge's

    def _is_switched_off(self, f: Cost, direction: Tensor) -> Tensor:
        """Whether a parameter is idle only because another, a height say, is 0 or on a bound.

        The centre of a peak that misses the data is not: it has no slope whatever the height.
        """
        point, sizes = self.point, f.sizes(self.point.x)
        switches = point.x.abs() <= f.eps**0.5 * sizes
        if f.box:
            switches |= point.x == f.box.nearer_bound(point.x)
        nudge = _NUDGE * (1.5 + generic_weights(sizes)) * sizes.where(sizes > 0, 1) * switches
        trial = point.following(f, f.record(f.nudged(point.x, nudge)))
        effect = (trial.scale * direction).sum(-1, keepdim=True) / trial.unit
        slope = (trial.gradient * (direction != 0)).sum(-1, keepdim=True).abs() * effect
        pressed = (point.active_set(f) & (point.gradient.square() > self.margin)).any(-1, True)
        slopes = slope > (_NUDGE * trial.gain(f, point.fun).abs()).maximum(self.margin)
        return slopes.where(~pressed, effect > f.eps**0.5)
