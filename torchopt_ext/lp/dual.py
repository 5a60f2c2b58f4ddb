"""The dual of a linear program."""

from typing import Any

import torch
from torch import Tensor, inf

from .arguments import LinprogArguments, check_size, stack_rows
from .problem import finite


def linprog_dual(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = 0.0,
    upper: Any = inf,
    maximize: bool = False,
) -> dict[str, Any]:
    """The dual of `linprog`'s problem, as keyword arguments for `linprog`.

    The dual of max c'x with Ax <= b and x >= 0 is min b'y with A'y >= c and y >= 0. In general its
    variables are the primal's marginals, with their signs, in this order: one for each row of
    `A_ub`, each row of `A_eq`, each lower bound that is finite and not 0, and each finite upper
    bound. Each primal variable gives a row: an inequality if its lower bound is 0, or else an
    equality. In a batch, a bound gets a variable if any of the problems needs one.

    Both problems have the same optimal value. If one is unbounded, the other is infeasible.

    Args:
        c: The costs, of shape (..., n).
        A_ub: The matrix of the inequalities, of shape (..., m, n). A sparse one is made dense.
        b_ub: Their right-hand sides: a number, or of shape (..., m). inf turns a row off.
        A_eq: The matrix of the equalities, of shape (..., k, n).
        b_eq: Their right-hand sides: a number, or of shape (..., k).
        lower: The lower bounds: a number, or of shape (..., n) or (..., 1). -inf or None is no
            bound. The default is 0.
        upper: The upper bounds, in the same forms. inf or None is no bound.
        maximize: Whether the primal problem is a maximisation.

    Returns:
        The dual's `c`, `A_ub`, `b_ub`, `A_eq`, `b_eq`, `lower`, `upper` and `maximize`. The tensors
        are differentiable in the primal's data.

    Raises:
        ValueError: For data that `linprog` rejects, or an infinite limit that nothing can meet.

    Example:
        >>> from torchopt_ext import linprog
        >>> dual = linprog(**linprog_dual([3, 2], [[1, 1], [1, 0]], [4, 3], maximize=True))
        >>> dual.x.tolist(), float(dual.fun)
        ([2.0, 1.0], 11.0)
    """
    given = LinprogArguments.parse(
        c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper
    )
    c, lower, upper, n = given.c, given.lower, given.upper, given.c.shape[-1]
    impossible = (given.b_ub == -inf, given.b_eq.isinf(), lower == inf, upper == -inf)
    if any(limits.any() for limits in impossible):
        raise ValueError(
            "An infinite right-hand side or bound that nothing can meet would be an infinite cost "
            "in the dual. Make it finite."
        )

    def anywhere(holds: Tensor) -> Tensor:
        return holds.reshape(-1, n).any(0)

    def unit_rows(chosen: Tensor) -> Tensor:
        index = torch.arange(n, device=c.device)
        what = "The part of the dual's matrix that holds the bounds"
        check_size(n, int(chosen.sum()), what, c.device, copies=2)
        return (index[chosen, None] == index).to(c.dtype)

    plain = ~anywhere(lower != 0)
    floored, capped = anywhere(lower.isfinite()) & ~plain, anywhere(upper.isfinite())
    # Each family's rows and limits, and the sign of its marginals in a minimum (0 if either).
    sense = -1 if maximize else 1
    families = [
        (given.A_ub, given.b_ub, -1),
        (given.A_eq, given.b_eq, 0),
        (unit_rows(floored), lower[..., floored], 1),
        (unit_rows(capped), upper[..., capped], -1),
    ]
    if not any(b.shape[-1] for _, b, _ in families):  # linprog needs a variable; this one is 0
        families.append((c.new_zeros(1, n), c.new_full((1,), inf), 0))
    A = stack_rows([rows for rows, _, _ in families]).mT
    b = stack_rows([limits[..., None] for _, limits, _ in families])[..., 0]
    signs = sense * torch.cat([c.new_full(b.shape[-1:], sign) for _, b, sign in families])
    return {
        "c": finite(b),
        "A_ub": sense * A[..., plain, :],
        "b_ub": sense * c[..., plain],
        "A_eq": A[..., ~plain, :],
        "b_eq": c[..., ~plain],
        "lower": torch.full_like(b, -inf).masked_fill((signs > 0) | b.isinf(), 0),
        "upper": torch.full_like(b, inf).masked_fill((signs < 0) | b.isinf(), 0),
        "maximize": not maximize,
    }
