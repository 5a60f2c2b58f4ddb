"""Finite differences, presented to autograd as a function's derivatives."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..inputs import as_real, common_kind


def finite_differences(f: Callable[..., Any], *, scale: Any = 1.0) -> Callable[..., Tensor]:
    """Wrap a function that autograd cannot see, so that it can be differentiated like any other.

    The result can go to `minimize`, `least_squares`, `classify`, `backward` or `torch.func.grad`.
    Derivatives of order k are central differences with steps h and h/2, combined so that the error
    falls as h^4. Here h = eps^(1/(k+2)) max(|x|, scale), and it shrinks at the edge of the domain.
    With n variables a gradient takes 4n calls of `f`, and a Hessian 4n(n+1). A solver's `nfev`
    does not count them. Every entry of x is a variable, so this does not suit a large batch.

    Args:
        f: Takes a detached tensor, and returns a number, array or tensor. It must be smooth and
            accurate to the tensor's dtype. Further arguments are passed on, and get no gradient.
        scale: The typical size of the variables: one number, or one for each. Set it if they are
            far smaller than 1.

    Example:
        >>> import math
        >>> f = finite_differences(lambda x: math.exp(x[0]) * math.sin(x[1]))
        >>> x = torch.zeros(2, dtype=torch.float64)
        >>> torch.func.grad(f)(x).round(decimals=9).tolist()
        [0.0, 1.0]
    """
    typical = as_real("scale", scale, *common_kind([scale])).detach()
    if not ((typical > 0) & typical.isfinite()).all():
        raise ValueError(f"scale must be positive and finite, not {scale}.")

    def wrapped(x: Any, *args: Any) -> Tensor:
        x = as_real("x", x, *common_kind([x]))
        if typical.ndim and typical.shape != x.shape:
            raise ValueError(f"scale must be one number, or have x's shape {tuple(x.shape)}.")
        return _Derivative.apply(x, 0, _Differences(lambda x: f(x, *args), typical))

    return wrapped


class _Differences:
    """The derivatives of f at one point. Each is computed once, however many products need it."""

    def __init__(self, f: Callable[[Tensor], Any], scale: Tensor) -> None:
        self.f, self.scale = f, scale
        self.known: dict[int, Tensor] = {}

    def derivative(self, x: Tensor, order: int) -> Tensor:
        if order not in self.known:
            self.known[order] = self.differentiate(x, order) if order else self.value(x)
        return self.known[order].clone()

    def value(self, x: Tensor) -> Tensor:
        return as_real("The value of f", self.f(x.detach().clone()), x.dtype, x.device).detach()

    def differentiate(self, x: Tensor, order: int) -> Tensor:
        value = self.derivative(x, 0)
        size = torch.maximum(x.abs(), self.scale.to(x)).flatten()
        # Powers of two, so that adding them to x is exact.
        steps = (torch.finfo(x.dtype).eps ** (1 / (order + 2)) * size).log2().round().exp2()
        result = value.new_empty((x.numel(),) * order + value.shape)
        for axes in itertools.combinations_with_replacement(range(x.numel()), order):
            h, at_edge = steps, False
            for _ in range(8):
                entry = (4 * self.central(x, axes, h / 2) - self.central(x, axes, h)) / 3
                finite = bool(entry.isfinite().all())
                if (finite and not at_edge) or not value.isfinite().all():
                    break
                # The first step that fits inside the domain is still too coarse near its edge.
                h, at_edge = h / 64, not finite
            for index in set(itertools.permutations(axes)):
                result[index] = entry
        return result.reshape(x.numel() ** order, -1).T.reshape(value.shape + x.shape * order)

    def central(self, x: Tensor, axes: tuple[int, ...], steps: Tensor) -> Tensor:
        """Central differences, nested along each of `axes`."""
        if not axes:
            return self.value(x)
        step = torch.zeros_like(steps)
        step[axes[0]] = steps[axes[0]]
        ahead, behind = (self.central(x + s.view(x.shape), axes[1:], steps) for s in (step, -step))
        return (ahead - behind) / (2 * steps[axes[0]])


class _Derivative(torch.autograd.Function):
    """The derivative of some order, whose own derivative is that of the next order."""

    @staticmethod
    def forward(x: Tensor, order: int, differences: _Differences) -> Tensor:
        return differences.derivative(x, order)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int, _Differences], output: Tensor) -> None:
        x, ctx.order, ctx.differences = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (x,) = ctx.saved_tensors
        following = _Derivative.apply(x, ctx.order + 1, ctx.differences).reshape(-1, x.numel())
        return (grad.reshape(-1, 1) * following).sum(0).reshape(x.shape), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        (x,) = ctx.saved_tensors
        following = _Derivative.apply(x, ctx.order + 1, ctx.differences)
        return torch.tensordot(following, tangent, dims=x.ndim)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int, None, None], x: Tensor, order: int, shared: _Differences
    ) -> tuple[Tensor, int]:
        rows = x.unbind(in_dims[0])
        each = [_Derivative.apply(row, order, _Differences(shared.f, shared.scale)) for row in rows]
        return torch.stack(each), 0
