"""The ellipsoid method, for any convex set that has a separation oracle."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, inf

from ..inputs import as_real, common_kind
from ..result import Result, Status, status_fields
from ..solve.batch.loop import settle
from .arguments import check_budget
from .problem import Answer, LinearProgram, dot, times

Oracle = Callable[[Tensor], tuple[Any, Any] | None]

RADIUS = 1e4  # of the ball in which a scaled linear program is searched


def ellipsoid_method(
    c: Any,
    oracle: Oracle,
    x0: Any,
    radius: Any,
    *,
    maximize: bool = False,
    atol: float | None = None,
    max_iter: int | None = None,
) -> Result:
    """Minimise c'x over a convex set that is known only through a separation oracle.

    An ellipsoid that holds every better feasible point is cut by a violated constraint, or by the
    objective if its centre is feasible, and replaced by the smallest ellipsoid around the rest.
    The search stops when no point of the ellipsoid beats the best feasible centre by over `atol`.

    It takes some 2 n^2 log(radius / accuracy) cuts, so it suits up to a few dozen variables. The
    set needs an interior: eliminate equalities first. The answer is not differentiable.

    Args:
        c: The costs, of shape (..., n). Zeros ask for any feasible point.
        oracle: Takes x of shape (..., n). Returns `(a, b)`, of shapes (..., n) and (...), such that
            a'z <= b for every z in the set. x counts as feasible exactly where a'x <= b. None says
            that all of x is feasible.
        x0: The centre of the ball to search.
        radius: Its radius. Nothing is learnt about the points outside it.
        maximize: Maximise instead.
        atol: The accuracy of `fun`. By default eps^(2/3) |c| (|x| + eps^(1/3) min(radius, 1)).
        max_iter: The most cuts to make. By default enough to reach the dtype's precision.

    Returns:
        A `Result` whose `x` is the best point that the oracle accepted, or NaN if it accepted none.
        `INFEASIBLE` says that the ball holds no feasible point. `BAD_BRACKET` says that the best
        point is at the ball's edge: the radius is too small, or the problem is unbounded.
        `PRECISION_LIMIT` says that the ellipsoid became too thin, as on a set with no interior.

    Example:
        >>> def unit_disc(x):
        ...     return None if x.norm() <= 1 else (x / x.norm(), 1.0)
        >>> result = ellipsoid_method([3, 4], unit_disc, x0=0.0, radius=10.0)
        >>> result.success, round(float(result.fun), 6)
        (True, -5.0)

    Reference:
        Bland, Goldfarb and Todd, "The ellipsoid method: a survey", Operations Research 29, 1981.
    """
    kind = common_kind([c, x0, radius])
    c, x0, radius = (
        as_real(name, value, *kind).detach()
        for name, value in {"c": c, "x0": x0, "radius": radius}.items()
    )
    if c.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"{c.dtype} is too coarse for the ellipsoid method. Use float32 or float64."
        )
    if c.ndim == 0 or c.shape[-1] == 0:
        raise ValueError(f"c has shape {tuple(c.shape)}. Give one cost for each variable.")
    if not (c.isfinite().all() and x0.isfinite().all() and ((radius > 0) & (radius < inf)).all()):
        raise ValueError("c, x0 and radius must be finite, and radius must be positive.")
    check_budget(max_iter, atol=atol)
    try:
        c, x0, radius = torch.broadcast_tensors(c, x0, radius[..., None])
    except RuntimeError as error:
        raise ValueError(
            f"c {tuple(c.shape)}, x0 {tuple(x0.shape)} and radius {tuple(radius.shape)} do not "
            "fit. They must broadcast to (..., n), (..., n) and (...)."
        ) from error
    radius = radius[..., 0]

    def checked(x: Tensor) -> tuple[Tensor, Tensor]:
        cut = oracle(x.clone())
        try:
            a, b = (0.0, 0.0) if cut is None else cut
            a, b = (as_real("The cut", part, *kind).detach() for part in (a, b))
            return a.expand_as(x), b.expand(x.shape[:-1])
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"The oracle must return None, or a pair (a, b) of shapes {tuple(x.shape)} and "
                f"{tuple(x.shape[:-1])} that stands for a'z <= b: {error}"
            ) from error

    x, _, status, nit = _search(-c if maximize else c, checked, x0, radius, atol, max_iter)
    at_edge = ((x - x0).norm(dim=-1) > 0.999 * radius) & c.any(-1)
    status = status.masked_fill(at_edge & (status == Status.CONVERGED), Status.BAD_BRACKET)
    fields = status_fields(status, nit)
    if ((status == Status.BAD_BRACKET) | (status == Status.INFEASIBLE)).any():
        fields["message"] += " Only the ball around x0 was searched; a larger radius sees more."
    return Result(x=x, fun=dot(c, x), nfev=fields["nit"], **fields)


def _search(
    c: Tensor,
    oracle: Callable[[Tensor], tuple[Tensor, Tensor]],
    x0: Tensor,
    radius: Tensor,
    atol: float | None,
    max_iter: int | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The best feasible point (or NaN), the last centre, the status and the number of cuts."""
    n, eps = c.shape[-1], torch.finfo(c.dtype).eps
    # The ellipsoid is {x + axes u: |u| <= 1}. Unlike axes axes', this form cannot turn indefinite.
    x, axes = x0, torch.diag_embed(radius[..., None].expand_as(c))
    best, record = torch.full_like(x0, torch.nan), torch.full_like(radius, inf)
    nit = torch.zeros_like(radius, dtype=torch.long)
    unit = c.abs().amax(-1).clamp_min(torch.finfo(c.dtype).tiny)  # keeps the norms in range
    c = c / unit[..., None]
    status, steepness, least = nit + Status.RUNNING, c.norm(dim=-1), radius.clamp_max(1)
    for _ in range(int(-4 * (n + 1) ** 2 * math.log(eps)) if max_iter is None else max_iter):
        if not (running := status == Status.RUNNING).any():
            break
        nit = nit + running
        a, b = oracle(x)
        excess, value, distance = dot(a, x) - b, dot(c, x), (x - x0).norm(dim=-1)
        feasible, outside = excess <= 0, distance > radius
        improves = running & feasible & ~outside & (value < record)
        best, record = x.where(improves[..., None], best), value.where(improves, record)

        # Cut by the violated constraint, else by the ball, else by the objective.
        a = (
            ((x - x0) / distance[..., None])
            .where(outside[..., None], c)
            .where(feasible[..., None], a)
        )
        excess = (distance - radius).where(outside, value - record).where(feasible, excess)
        normal = times(axes.mT, a)
        width = normal.norm(dim=-1)
        noise = 4 * eps * dot(a.abs(), x.abs() + axes.norm(dim=-1))
        depth = (excess - noise).clamp_min(0) / width

        gap = record - value + times(axes.mT, c).norm(dim=-1)
        default = eps ** (2 / 3) * steepness * (x.norm(dim=-1) + eps ** (1 / 3) * least)
        emptied = excess - noise > width
        for ending, applies in (
            (Status.NOT_FINITE, excess.isnan() | ~width.isfinite()),
            (
                Status.CONVERGED,
                (gap <= (atol / unit if atol else default)) | (emptied & (record < inf)),
            ),
            (Status.INFEASIBLE, emptied),
            (Status.PRECISION_LIMIT, width <= noise),
        ):
            status = settle(status, applies, ending)

        moving = (status == Status.RUNNING)[..., None]
        cut_x, cut_axes = _cut(x, axes, normal / width[..., None], depth[..., None])
        x, axes = cut_x.where(moving, x), cut_axes.where(moving[..., None], axes)
    return best, x, status.masked_fill(status == Status.RUNNING, Status.MAX_ITER), nit


def _cut(x: Tensor, axes: Tensor, normal: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
    """The smallest ellipsoid round {x + axes u: |u| <= 1, normal'u <= -depth}."""
    n = x.shape[-1]
    radial = times(axes, normal)
    along = n * (1 - depth) / (n + 1)
    across = n * ((1 - depth.square()) / max(n * n - 1, 1)).sqrt()
    squeeze = ((along - across) * radial)[..., :, None] * normal[..., None, :]
    return x - (1 + n * depth) / (n + 1) * radial, across[..., None] * axes + squeeze


def ellipsoid(problem: LinearProgram, max_iter: int) -> Answer:
    """A point close to the optimum, or the last centre if there is none, as a start for crossover.

    The limits are eased a little, which gives equalities the interior that the method needs.
    """
    answer, n = Answer.start(problem), problem.n
    ease = torch.finfo(problem.c.dtype).eps ** 0.5
    normals = torch.cat([torch.diag_embed(torch.ones_like(problem.c)), problem.A], 1)
    lengths = normals.norm(dim=2).clamp_min(ease)
    normals = torch.cat([-normals, normals], 1) / lengths.repeat(1, 2)[:, :, None]
    offsets = torch.cat([-problem.lower, problem.upper], 1) / lengths.repeat(1, 2) + ease

    def most_violated(x: Tensor) -> tuple[Tensor, Tensor]:
        worst = (times(normals, x) - offsets).argmax(1, keepdim=True)
        return normals.take_along_dim(worst[:, :, None], 1)[:, 0], offsets.gather(1, worst)[:, 0]

    radius = torch.full_like(problem.c[:, 0], RADIUS)
    budget = min(max_iter, 100 * (n + 1) ** 2)
    best, centre, _, answer.nit = _search(problem.c, most_violated, answer.x, radius, ease, budget)
    answer.x = problem.clamp(centre.where(best.isnan(), best))
    answer.values = problem.values(answer.x)
    answer.status = torch.full_like(answer.status, Status.MAX_ITER)
    return answer
