"""What the trust region needs to know about a cost near one point."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ...calculus.jacobians import dtypes_behind
from ..batch.derivative import Record
from ..batch.loop import Rows, positions
from ..batch.products import length, outer
from .cost import Cost
from .quadratics import Cholesky, Eigenvalues, Quadratic

# The first radius allows a step of at least this many units, however small x is.
_LEAST_RADIUS = 1e-3


class NoiseFloor(NamedTuple):
    """The rounding error of a gain, and of the slope along a step of unit curvature."""

    gain: Tensor
    slope: Tensor


@dataclass
class LocalModel(Rows, ABC):
    """A quadratic model of each problem's cost F, in variables that are free of units.

    Moving x by u * `unit` / `scale` is predicted to gain -(2 g'u + u'Hu), where g is `gradient`, H
    is `curvature`, and a gain is a fall of 2F over `unit`^2. No square of a quantity with units is
    formed, so nothing overflows before the function does.

    Attributes:
        x: The point.
        fun: The function's value there.
        scale: The root of each parameter's curvature; 0 if it has neither slope nor curvature.
        unit: A positive number whose square is a typical change of 2F.
        gradient: That of F, over `scale` and `unit`.
        curvature: The model's Hessian, over `scale` on both sides. It may be indefinite. It is None
            if it is too large to form, and the model must then have a `root`.
    """

    is_bounded_below: ClassVar[bool] = False
    # A problem that needs more trials is in a curved valley or near a singular point.
    quick_trials: ClassVar[int] = 25

    x: Tensor
    fun: Tensor
    scale: Tensor
    unit: Tensor
    gradient: Tensor
    curvature: Tensor | None

    @classmethod
    @abstractmethod
    def at(cls, f: Cost, recorded: Record) -> Self:
        """The model at a recorded point."""

    @classmethod
    def at_start(cls, f: Cost, recorded: Record) -> Self:
        """The first model. Its backward pass shows which dtypes the function works in."""
        with dtypes_behind(recorded.value) as dtypes:
            point = cls.at(f, recorded)
        infos = f.function.precision, *map(torch.finfo, dtypes)
        f.function.precision = max(infos, key=lambda info: info.eps)
        return point

    def following(self, f: Cost, recorded: Record) -> Self:
        """The model at a point that a search tries after this one."""
        return self.at(f, recorded)

    @abstractmethod
    def gain(self, f: Cost, fun: Tensor) -> Tensor:
        """The gain at a point where the function is `fun`; NaN or -inf if that is not finite."""

    @abstractmethod
    def noise_floor(self, f: Cost) -> NoiseFloor:
        """The usual size of rounding errors here."""

    def noise_bound(self, f: Cost) -> Tensor:
        """A bound on the rounding error of a gain. It is asked for at every step."""
        return self.noise_floor(f).gain

    def first_radius(self) -> Tensor:
        """A limit on |`scale` * step| that lets x change by its own size."""
        size = length(self.scale * self.x / self.unit)
        return self.unit * size.clamp(min=_LEAST_RADIUS).where(size > 0, 1)

    def quadratic(self, f: Cost, weights: Tensor, careful: bool) -> Quadratic:
        """The model in the variables u / `weights`. Only a `careful` one must cope with any H."""
        assert self.curvature is not None
        kind = Eigenvalues if careful else Cholesky
        return kind(self.curvature * outer(weights), self.gradient * weights, f.eps)

    # A model that knows more than its quadratic overrides the next eight.

    @property
    def root(self) -> Tensor | None:
        """A matrix R with RR' = `curvature`, which keeps twice the digits."""
        return None

    def remainder(self, f: Cost) -> Tensor | None:
        """What the model lacks of F's Hessian, over `unit` but not `scale`. It may call f once."""
        return None

    def missed(self, f: Cost, x: Tensor, fun: Tensor) -> Tensor | None:
        """The gradient at a trial point less the predicted one, as far as `fun` shows it."""
        return None

    def is_exact(self, f: Cost) -> Tensor:
        """Whether the cost is within rounding of a known lower bound."""
        return torch.zeros_like(self.unit, dtype=torch.bool)

    def is_confirmed(self, f: Cost, step: Tensor) -> Tensor:
        """Whether f follows the model along a step, so that only rounding hid its gain."""
        return torch.zeros_like(self.unit, dtype=torch.bool)

    def is_lost_in_rounding(self, f: Cost, grown: Tensor) -> Tensor:
        """Whether a `grown` parameter has gone where terms cancel, and probes see only noise."""
        return torch.zeros_like(self.unit, dtype=torch.bool)

    def is_unbounded(self, f: Cost) -> Tensor:
        """Whether the cost is falling without limit, too fast for x to grow on the way."""
        return torch.zeros_like(self.unit, dtype=torch.bool)

    def has_escaped(self, f: Cost) -> Tensor:
        """Whether a valley without curvature is a limit of the model, and no minimum."""
        return (f.eps**0.25 * self.x.abs() > 1 + f.start.abs()).any(-1, keepdim=True)

    @property
    def finite(self) -> Tensor:
        """Whether the value and the derivatives are. A model must make `unit` NaN otherwise."""
        return (self.scale + self.gradient.abs()).amax(-1, keepdim=True).maximum(
            self.unit
        ) < math.inf

    def or_else(self, taken: Tensor, other: Self) -> Self:
        """This point where it is `taken`, and the other elsewhere. It may overwrite this one."""
        if taken.is_cpu and taken.all():
            return self

        def mixed(new: Tensor, old: Tensor) -> Tensor:
            if new.ndim > 2 and new.is_cpu:  # few steps fail, so copy just their matrices
                index = positions(~taken)
                return new.index_copy_(0, index, old.index_select(0, index))
            return new.where(taken.view(-1, *[1] * (new.ndim - 1)), old)

        tensors = {name: rows for name, rows in vars(self).items() if isinstance(rows, Tensor)}
        return replace(self, **{k: mixed(rows, getattr(other, k)) for k, rows in tensors.items()})

    def active_set(self, f: Cost) -> Tensor:
        return f.active_set(self.x, self.gradient)

    def satisfies(self, f: Cost, step: Tensor) -> Tensor:
        """Whether a tolerance that the user gave is met, if the undamped step is `step`."""
        return f.satisfied(self.x, self.gradient * self.scale * self.unit, step)
