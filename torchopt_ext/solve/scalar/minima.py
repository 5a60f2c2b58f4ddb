"""Minima inside an interval, and their derivatives."""

from typing import Any

import torch
from torch import Tensor

from ...result import Status
from ..batch.arguments import Tolerance, convert, iteration_limit
from ..batch.derivative import Operator, carries_derivative, with_slope
from ..batch.function import Function
from ..batch.implicit import attach_elementwise, restrict, value_of
from ..batch.problem import BracketResult, Equations, Found
from .brent import Brent, GoldenSection
from .minimum_search import MAX_ITER, MinimumSearch, first_point


def _slope(f: Operator, x: Tensor) -> Tensor:
    return with_slope(f, x, create_graph=True)[1]


def _attach(problem: Equations, found: Found, lower: Tensor, upper: Tensor) -> Found:
    """A minimum follows its bound, or keeps f' at zero, or at a kink keeps both sides level."""
    x, solved = found.x, found.status == Status.CONVERGED
    interval = lower.detach(), upper.detach()
    lower, upper = (problem.flatten(end.to(x.device)) for end in (lower, upper))
    a, b = lower.detach(), upper.detach()
    inside = solved & (a < x) & (x < b)

    moving = x
    if problem.tracked and inside.any():
        scale = x.abs().maximum((b - a).clamp(max=1))
        width = found.bracket[1] - found.bracket[0]
        h = (torch.finfo(x.dtype).eps ** (2 / 3) * scale).maximum(2 * width)
        h = h.minimum(x - a).minimum(b - x).where(inside, 0)

        def imbalance(f: Operator, x: Tensor) -> Tensor:
            return f(x + h) - f(x - h)

        # Across x the slope turns by about 2 h f'' if f is smooth, and by far more at a kink.
        turn = with_slope(restrict(problem, imbalance, x, inside, interval), x)[1]
        try:
            curvature = with_slope(restrict(problem, _slope, x, inside, interval), x)[1]
        except (TypeError, RuntimeError):  # f is piecewise linear, or has one derivative only
            curvature = torch.zeros_like(x)
        smooth = (curvature > 0) & (curvature < torch.inf) & (turn <= 8 * h * curvature)
        for condition, chosen in ((_slope, inside & smooth), (imbalance, inside & ~smooth)):
            if chosen.any():
                attached = attach_elementwise(problem, condition, x, chosen, interval)
                moving = attached.where(chosen, moving)

    moving = lower.where(solved & (x == a), upper.where(solved & (x == b), moving))
    fun = restrict(problem, value_of, x, solved, interval)(moving)
    if not carries_derivative(moving):  # it must still be in the graph, with a zero derivative
        moving = moving + (fun - fun.detach()).where(torch.zeros_like(solved), 0)
    return found._replace(x=moving, fun=fun.where(solved, found.fun))


def _solve(
    method: type[GoldenSection],
    f: Function,
    a: Any,
    b: Any,
    args: Any,
    rtol: float | None,
    atol: float | None,
    max_iter: int | None,
) -> BracketResult:
    (a, b), args = convert(args, a=a, b=b)
    Tolerance.of(a.dtype, rtol, atol)  # raises for bad ones before any work is done
    descent = MinimumSearch(method, rtol, atol, iteration_limit(max_iter, MAX_ITER))
    lower, upper = a.minimum(b), a.maximum(b)
    problem = Equations(f, first_point(lower.detach(), upper.detach()), args)
    found = problem.solve(descent, lower, upper)
    if problem.tracked or carries_derivative(lower):
        found = _attach(problem, found, lower, upper)
    return problem.bracket_result(found)


def find_minimum(
    f: Function,
    a: Any,
    b: Any,
    *,
    args: Any = (),
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int | None = None,
) -> BracketResult:
    """Find a local minimum of f(x, *args) from `a` to `b`, for each element of a batch.

    Parabolic steps safeguarded by golden section (Brent, "Algorithms for Minimization without
    Derivatives", 1973) shrink the bracket until it is no wider than `atol + rtol * |x|`. Values
    can place a minimum only to the root of the dtype's epsilon, which is the default. If autograd
    can differentiate f, the sign change of the slope is then found to full accuracy.

    Args:
        f: An elementwise function of a tensor. NaN counts as higher than any number.
        a, b: Bounds, in either order. f is never evaluated outside them, and the answer is never
            higher than they are. Towards an infinite one it searches as `bracket_minimum` does.
        args: Further arguments of f, which broadcast with `a` and `b` as in `find_root`.
        rtol, atol: The accuracy in x at which the search by values stops.
        max_iter: The most iterations of the search by values. The default is always enough.

    Returns:
        `x` and `fun`, twice differentiable with respect to all that f depends on, and to a bound
        on which the minimum lies. The status is `UNBOUNDED` where f falls without limit, and
        `NOT_FINITE` where it falls up to the edge of its domain.

    Example:
        >>> from torchopt_ext import find_minimum
        >>> find_minimum(lambda x, c: (x - c) ** 2, 0, 1, args=([0.25, 5.0],)).x
        tensor([0.2500, 1.0000], dtype=torch.float64)
    """
    return _solve(Brent, f, a, b, args, rtol, atol, max_iter)


def golden_section(
    f: Function,
    a: Any,
    b: Any,
    *,
    args: Any = (),
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int | None = None,
) -> BracketResult:
    """Find a local minimum of f(x, *args) by golden section, for each element of a batch.

    Each iteration makes one evaluation and shrinks the bracket by (sqrt(5) - 1) / 2. The stopping
    rule and the result are those of `find_minimum`, which is faster on smooth f.

    Args:
        f: An elementwise function of a tensor. NaN counts as higher than any number.
        a, b: Bounds, in either order, outside which f is never evaluated. They may be infinite.
        args: Further arguments of f, which broadcast with `a` and `b` as in `find_root`.
        rtol, atol: The search by values stops when the bracket is no wider than
            `atol + rtol * |x|`. The default is about the root of the dtype's epsilon.
        max_iter: The most iterations of the search by values. The default is always enough.

    Example:
        >>> from torchopt_ext import golden_section
        >>> round(golden_section(lambda x: x - x.log(), 0.1, 3).x.item(), 12)
        1.0
    """
    return _solve(GoldenSection, f, a, b, args, rtol, atol, max_iter)
