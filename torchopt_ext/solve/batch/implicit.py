"""Derivatives of a solution, by the implicit function theorem.

Let x solve g(x, p) = 0, and J be dg/dx there, held constant. Each step

    x <- x - J^-1 (g - g.detach())

leaves the value of x as it is, and makes one more order of its derivatives exact. The steps are
ordinary graph, so they reach whatever g depends on, with no need to be told what that is.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ...result import Status
from .derivative import Operator, with_slope
from .function import map_tensors
from .problem import Equations, Found

EXACT_ORDERS = 2

# Given f and x, the quantity that is zero at the solution.
Condition = Callable[[Operator, Tensor], Tensor]
Interval = tuple[Tensor, Tensor]


class _OrderGuard(torch.autograd.Function):
    """Zero, with zero derivatives up to `EXACT_ORDERS`. The next raises, as it would be wrong."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, order: int) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        x, ctx.order = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if ctx.order == EXACT_ORDERS:
            raise RuntimeError("A solver's answer has first and second derivatives only.")
        return grad * _OrderGuard.apply(*ctx.saved_tensors, ctx.order + 1), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return torch.zeros_like(tangent)


def attach(x: Tensor, g: Operator, solves: Sequence[Operator]) -> Tensor:
    """`x` as a function of what `g` depends on. Each of `solves` applies the inverse of J."""
    for solve in solves:
        residual = g(x)
        x = x - solve(residual - residual.detach())
    return x + _OrderGuard.apply(x, 0)


@contextmanager
def saving_finite_numbers(enabled: bool = True) -> Iterator[None]:
    """Have graphs save 1 in place of NaN, so that a zero gradient stays zero."""

    def finite(saved: Tensor) -> Tensor:
        dense = (saved.is_floating_point() or saved.is_complex()) and saved.layout == torch.strided
        return saved.detach().nan_to_num(nan=1.0) if dense else saved.detach()

    with ExitStack() as stack:
        if enabled:
            with suppress(RuntimeError):  # torch.func allows no hooks, so there NaN may spread
                stack.enter_context(saved_tensors_hooks(finite, lambda saved: saved))
        yield


def shielded(compute: Callable[[], Tensor]) -> Tensor:
    """`compute()`, with a graph in which a zero gradient stays zero.

    A failed problem gets a zero gradient, but on its way to shared weights that is multiplied by
    the problem's own numbers, and 0 * NaN is NaN. So the graph is made to save finite ones.
    """
    value = compute()
    if value.isfinite().all():
        return value
    with saving_finite_numbers():
        return compute()


def value_of(f: Operator, x: Tensor) -> Tensor:
    return f(x)


def restrict(
    problem: Equations,
    condition: Condition,
    x: Tensor,
    chosen: Tensor,
    interval: Interval | None = None,
) -> Operator:
    """`condition` on the `chosen` rows, with the graph of `args`; zero on the others.

    f must still be given those others. They borrow the numbers of a chosen row, which are known
    to be harmless, as far as their own `interval` allows.
    """
    args = problem.args

    def f(x: Tensor) -> Tensor:
        return problem.evaluate(x, args)

    if chosen.all():
        return lambda x: condition(f, x)
    donor = chosen.byte().argmax()
    mask = chosen[:, None] if problem.event else chosen
    filler = torch.where(mask, x, problem.start)[donor]
    if interval:
        lower, upper = (problem.flatten(end.to(x.device)) for end in interval)
        filler = filler.fmax(lower).fmin(upper)
    if not problem.event:  # a system's args have no known batch dimensions
        shaped = problem.unflatten(chosen)
        args = map_tensors(lambda a: a.where(shaped, problem.flatten(a.detach())[donor]), args)
    return lambda x: shielded(lambda: condition(f, x.where(mask, filler))).where(mask, 0)


def attach_elementwise(
    problem: Equations,
    condition: Condition,
    x: Tensor,
    chosen: Tensor,
    interval: Interval | None = None,
) -> Tensor:
    """`x`, differentiable where it is `chosen` and the theorem holds, and constant elsewhere."""
    slope = with_slope(restrict(problem, condition, x, chosen, interval), x)[1].detach()
    regular = chosen & slope.isfinite() & slope.reciprocal().isfinite()
    slope = slope.where(regular, 1)
    g = restrict(problem, condition, x, regular, interval)
    return attach(x, g, [lambda residual: residual / slope] * EXACT_ORDERS)


def with_root(found: Found, x: Tensor) -> Found:
    """`found` with the differentiable `x`. At a root f stays zero, so its derivative is zero."""
    return found._replace(x=x, fun=found.fun + 0 * (x - x.detach()).nan_to_num())


def attach_roots(problem: Equations, found: Found, interval: Interval | None = None) -> Found:
    if not problem.tracked:
        return found
    solved = found.status == Status.CONVERGED
    return with_root(found, attach_elementwise(problem, value_of, found.x, solved, interval))
