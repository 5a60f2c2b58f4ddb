"""A quick guess at the optimal basis of small problems, by a bare simplex method in float32.

Each variable is measured from one of its limits. Each equality then eliminates a variable, and each
free variable a row. Phase 1 runs the method on the dual problem with made-up costs, which ends at a
feasible vertex; phase 2 runs it on the problem itself. The numbers are thrown away: only the basis
is kept, to be solved in full precision and checked like any other.
"""

from dataclasses import replace

import torch
from torch import Tensor, inf

from ...result import Status
from ...solve.batch.loop import positions
from ..problem import Answer, LinearProgram, finite, times
from .basis import vertex
from .dictionary import Dictionary

MAX_ENTRIES = 10_000  # beyond this float32 drifts too far
MADE_UP_COST, TIE_BREAKER = 0.1, 0.002  # a typical cost once equilibrated, and far less
HUGE = 1e20  # a cap that is never met, and that float32 can still hold
TRUSTED = 1e4  # an x or y beyond this, in equilibrated units, may come of a pivot on noise


def guess(problem: LinearProgram, max_iter: int) -> Answer:
    """The vertex at which the bare method ends, claimed as optimal if it is of a sane size."""
    n, m, answer = problem.n, problem.m, Answer.start(problem)
    if m * n > MAX_ENTRIES:
        return answer
    # x rises from its lower bound if it has one, and a row falls from its upper limit.
    lower, upper = problem.lower, problem.upper
    widths = upper - lower
    origins = torch.cat([lower[:, :n].where(lower[:, :n] > -inf, upper[:, :n]), upper[:, n:]], 1)
    # A second bound becomes a row, the cap. In a problem that lacks it, the cap's slack is free.
    caps = finite(widths[:, :n])
    capped = positions(caps.amax(0) > 0)
    if len(capped) * n > MAX_ENTRIES:
        return answer
    caps = caps[:, capped].clamp_max(HUGE)
    fixed = torch.nn.functional.pad(widths == 0, (0, len(capped))).T
    free = torch.cat([origins.isinf(), caps == 0], 1).T
    origins = finite(origins)

    state, x_units, y_units = _start(problem, origins, capped, caps)
    basic = _optimal_basis(state, fixed, free, min(max_iter, 3 * (m + n)))
    nit = state.nit[0]
    del state  # the solve below can reuse its memory

    # A variable whose cap is a tight row is nonbasic too, at its upper bound.
    basic, below_cap = basic.tensor_split([n + m], 1)
    values = origins.index_copy(1, capped, origins[:, capped].where(below_cap, upper[:, capped]))
    basic[:, capped] &= below_cap
    miscounted = (basic.sum(1) != m)[:, None]  # rounding put a variable at both of its bounds
    basic = answer.basic.where(miscounted, basic)
    x, y = vertex(problem, basic, values, torch.nn.functional.pad(problem.c, (0, m)))
    sizes = torch.cat([(x - origins[:, :n]) / x_units, y / y_units[:, :m]], 1)
    status = answer.status.masked_fill(sizes.abs().amax(1) < TRUSTED, Status.CONVERGED)
    return replace(answer, status=status, x=x, y=y, nit=nit)


def _optimal_basis(state: Dictionary, fixed: Tensor, free: Tensor, max_iter: int) -> Tensor:
    """Which variables of each problem end up basic. `state.nit` counts the pivots."""
    basic = torch.ones_like(fixed.T, memory_format=torch.contiguous_format)
    if fixed.any():
        state.make_nonbasic(fixed, max_iter)
        basic.scatter_(1, state.nonbasic.T, ~fixed.gather(0, state.nonbasic).T)
        state = state.without(fixed)
    if free.any():  # what is free in a problem is fixed in its dual
        dual = state.dual()
        dual.make_nonbasic(free, max_iter)
        state = dual.without(free).dual()
    if not state.values.amin() >= 0:
        state = _made_feasible(state, len(fixed), max_iter)
    state.solve(max_iter, "nonbasic", "nit")
    return basic.scatter_(1, state.nonbasic.T, False)


def _made_feasible(state: Dictionary, size: int, max_iter: int) -> Dictionary:
    """Phase 1. With positive costs the dual is feasible, and its optimum is a feasible vertex."""
    costs = state.costs.new_zeros(size, state.nit.numel()).scatter_(0, state.nonbasic, state.costs)
    # The true costs where they will do, each raised by a different trifle so that none tie.
    tie_breakers = TIE_BREAKER * (2 + state.nonbasic.float().sin())
    state.costs.copy_(state.costs.where(state.costs > 0, MADE_UP_COST) + tie_breakers)
    dual = state.dual()
    dual.solve(max_iter, *vars(dual))
    state = dual.dual()
    through_basics = (state.edges * costs.gather(0, state.basic)).sum(1)
    state.costs.copy_(costs.gather(0, state.nonbasic) + through_basics)
    return state


def _start(
    problem: LinearProgram, origins: Tensor, capped: Tensor, caps: Tensor
) -> tuple[Dictionary, Tensor, Tensor]:
    """The equilibrated dictionary of the distances from `origins`, and its units of x and of y."""
    count, n, m = len(problem), problem.n, problem.m
    x, b = origins.tensor_split([n], 1)
    if x.any():
        b = b - times(problem.A, x)
    numbers = torch.arange(n + m + len(capped), device=x.device)[:, None]
    A = _batch_last(problem.A).transpose(0, 1)
    if len(capped):
        A = torch.cat([A, (numbers[:n] == capped)[:, :, None].expand(-1, -1, count)], 1)
    table = A.new_zeros(n + 1, A.shape[1] + 1, count)
    state = Dictionary(
        table,
        numbers[:n].repeat(1, count),
        numbers[n:].repeat(1, count),
        numbers.new_zeros(1, count),
    )
    rows = _length(A, 0)
    columns = _length(torch.div(A, -rows, out=state.edges), 1)
    falls = problem.lower[:, :n] == -inf
    if falls.any():
        columns = columns.where(~falls.T, -columns)
    state.edges.div_(columns[:, None])
    c, b = _batch_last(problem.c) / columns, _batch_last(torch.cat([b, caps], 1)) / rows
    c_unit, b_unit = _length(c, 0), _length(b[:m], 0)
    state.costs.copy_(c / c_unit)
    state.values.copy_(b / b_unit)
    return state, (b_unit / columns).T, (c_unit / rows).T


def _batch_last(tensor: Tensor) -> Tensor:
    """In float32. Moving the batch is fastest as the transpose of a matrix."""
    return tensor.to(torch.float32).flatten(1).T.contiguous().view(*tensor.shape[1:], -1)


def _length(vectors: Tensor, dim: int) -> Tensor:
    length = vectors.square().sum(dim).sqrt_()
    return length.masked_fill(length == 0, 1)
