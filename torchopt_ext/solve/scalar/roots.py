"""Roots inside an interval."""

from functools import partial
from typing import Any

from ..batch.arguments import Tolerance, convert, iteration_limit
from ..batch.function import Function
from ..batch.implicit import attach_roots
from ..batch.problem import BracketResult, Equations
from .chandrupatla import MAX_ITER, Bisection, Chandrupatla, finite_end, solve_interval


def _solve(
    method: type[Bisection],
    f: Function,
    a: Any,
    b: Any,
    args: Any,
    rtol: float | None,
    atol: float | None,
    max_iter: int | None,
) -> BracketResult:
    (a, b), args = convert(args, a=a, b=b)
    algorithm = partial(
        solve_interval,
        method=method,
        tolerance=Tolerance.of(a.dtype, rtol, atol),
        max_iter=iteration_limit(max_iter, MAX_ITER),
    )
    interval = a.minimum(b).detach(), a.maximum(b).detach()
    problem = Equations(f, finite_end(*interval), args)
    found = problem.solve(algorithm, *interval)
    return problem.bracket_result(attach_roots(problem, found, interval))


def find_root(
    f: Function,
    a: Any,
    b: Any,
    *,
    args: Any = (),
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int | None = None,
) -> BracketResult:
    """Solve f(x, *args) = 0 between `a` and `b`, for each element of a batch.

    Chandrupatla's method: inverse quadratic interpolation where the last three points
    justify it, and bisection elsewhere. It stops when f is exactly zero or the bracket is no wider
    than `atol + rtol * |x|`, and then checks that the sign change is not a pole or a jump. A jump
    passes for rounding if it is less than f changes over about 5e-7 in float64, or 3e-4 in float32,
    times the larger of |x| and 1. An end at which f is zero is a root, even by underflow. Rounding
    in f limits the accuracy: a triple root of an expanded polynomial gets a third of the digits.

    To learn whether it may drop finished problems and work in chunks, the solver calls f on one
    element. An f that closes over data of the batch's shape always gets the whole batch. `nfev`
    counts the calls for the chunk that took most.

    Args:
        f: An elementwise function of a tensor. It may close over tensors and modules.
        a, b: Ends at which f has opposite signs, in either order. f is never evaluated outside
            them. Towards an infinite end a sign change is sought as by `bracket_root`. An end at
            which f has underflowed to zero is no root, and is moved inwards.
        args: Further arguments of f. Tensors, floats, lists and arrays broadcast with `a` and `b`;
            anything else, an int included, is passed as it is. Lists and arrays of numbers take
            the dtype of x, so pass indices as a tensor; those of booleans become masks.
        rtol: The relative error allowed in x; two epsilons of the dtype by default.
        atol: The absolute error allowed besides; 0 by default.
        max_iter: The most iterations. The default is enough for any bracket.

    Returns:
        `x`, twice differentiable with respect to all that f depends on, by dx = -df / f'(x), and
        the last `bracket`. The status is `BAD_BRACKET`, with x NaN, where the ends' signs do not
        differ; `NOT_A_ROOT` at a pole or a jump; `NOT_FINITE` where NaN hides the sign change.

    Example:
        >>> import torch
        >>> from torchopt_ext import find_root
        >>> c = torch.tensor([4.0, 25.0], requires_grad=True)
        >>> x = find_root(lambda x, c: x**2 - c, 0, 10, args=(c,)).x
        >>> x.detach(), torch.autograd.grad(x.sum(), c)[0]
        (tensor([2., 5.]), tensor([0.2500, 0.1000]))
    """
    return _solve(Chandrupatla, f, a, b, args, rtol, atol, max_iter)


def bisect(
    f: Function,
    a: Any,
    b: Any,
    *,
    args: Any = (),
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int | None = None,
) -> BracketResult:
    """Solve f(x, *args) = 0 by halving the interval from `a` to `b`, for each element of a batch.

    Each iteration tries x = (a + b) / 2, and keeps the half over which f changes sign. A bracket
    that still spans orders of magnitude after eight halvings is cut by its exponent, so that a root
    at 0 or 1e-200 takes under a hundred iterations and not a thousand. The stopping rule and the
    result are those of `find_root`, which is faster.

    Args:
        f: An elementwise function of a tensor. It may close over tensors and modules.
        a, b: Ends at which f has opposite signs, in either order. They may be infinite.
        args: Further arguments of f, which broadcast with `a` and `b` as in `find_root`.
        rtol, atol: Stop when the bracket is no wider than `atol + rtol * |x|`. The default is full
            accuracy.
        max_iter: The most iterations. The default is enough for any bracket.

    Example:
        >>> from torchopt_ext import bisect
        >>> found = bisect(lambda x: x**3 + x - 1, 0, 1, atol=1e-3)
        >>> round(found.x.item(), 2), found.nit
        (0.68, 10)
    """
    return _solve(Bisection, f, a, b, args, rtol, atol, max_iter)
