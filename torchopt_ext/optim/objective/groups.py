"""The options of the parameter groups, as flat vectors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .layout import Layout


class GroupVectors:
    """One entry a coordinate, or None where the option would change nothing.

    Attributes:
        movable: 0 for a parameter that the loss does not use or whose `lr` is 0, else 1.
        rates: Each `lr` over the largest, and 0 where not movable.
        decay: The weight decay.
    """

    def __init__(self, layout: Layout, groups: Sequence[dict[str, Any]], used: Sequence[bool]):
        def vector(values: list[float], neutral: float) -> Tensor | None:
            return None if all(value == neutral for value in values) else layout.spread(values)

        lrs = [float(group["lr"]) for group in groups]
        top = max(lrs)
        # With every lr at 0 nothing moves, but the gradient is still worth reporting.
        rates = [(lr / top if top else 1.0) * on for lr, on in zip(lrs, used, strict=True)]
        decays = [group["weight_decay"] * on for group, on in zip(groups, used, strict=True)]
        self.rates = vector(rates, neutral=1)
        self.movable = vector([float(rate > 0) for rate in rates], neutral=1)
        self.slowest_rate = min((rate for rate in rates if rate > 0), default=1.0)
        self.decay = vector(decays, neutral=0)


class GroupBounds:
    """The bounds `lower` and `upper`, rounded to each parameter's dtype."""

    def __init__(self, layout: Layout, groups: Sequence[dict[str, Any]]) -> None:
        def side(name: str, default: float) -> Tensor:
            bounds = [default if group[name] is None else group[name] for group in groups]
            pairs = zip(bounds, layout.params, strict=True)
            return layout.spread([_rounded(bound, param.dtype.to_real()) for bound, param in pairs])

        self.lower, self.upper = side("lower", -torch.inf), side("upper", torch.inf)

    @classmethod
    def of(cls, layout: Layout, groups: Sequence[dict[str, Any]]) -> "GroupBounds | None":
        bounded = any(g.get("lower") is not None or g.get("upper") is not None for g in groups)
        return cls(layout, groups) if bounded else None

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def blocks(self, x: Tensor, direction: Tensor) -> Tensor:
        """The coordinates that are on a bound that `direction` would cross."""
        return torch.where(direction < 0, x <= self.lower, (direction > 0) & (x >= self.upper))


def _rounded(bound: float | Tensor, dtype: torch.dtype) -> float | Tensor:
    """A number stays a number, since copying it to a device would sync with the host."""
    if isinstance(bound, Tensor) and (bound.ndim or not bound.is_cpu):
        return bound.detach().to(dtype)
    return torch.as_tensor(bound, dtype=dtype, device="cpu").item()
