"""What `linprog` answers with."""

from dataclasses import dataclass

import torch
from torch import Tensor, inf, nan

from ..result import Result, Status, status_fields
from .arguments import LinprogArguments
from .gradients import attach
from .problem import Answer, LinearProgram, dot
from .simplex.trace import Pivot


@dataclass(frozen=True, kw_only=True, eq=False)
class Constraints:
    """One family of constraints at the optimum, as in SciPy.

    Attributes:
        residual: The distance to the constraint: b - Ax, x - lower or upper - x.
        marginals: The derivative of `fun` with respect to b or to the bound: the dual value.
    """

    residual: Tensor
    marginals: Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class LinprogResult(Result):
    """A `Result` with the proof of its status. A field that does not apply to the status is NaN.

    Attributes:
        x: The optimum, or for an unbounded problem a feasible point.
        fun: c'x. When minimising, inf if infeasible and -inf if unbounded; the reverse otherwise.
        slack: b_ub - A_ub x.
        con: b_eq - A_eq x.
        ineqlin: The `residual` and `marginals` (dual values) of the inequalities. A marginal is the
            derivative of `fun`, whether that is a minimum or a maximum.
        eqlin: The same for the equalities.
        lower: The same for the lower bounds.
        upper: The same for the upper bounds.
        reduced_costs: c - A_ub' ineqlin.marginals - A_eq' eqlin.marginals, which is also
            lower.marginals + upper.marginals.
        farkas_ub: For an infeasible problem, the weights u >= 0 of its Farkas certificate: no x
            within the bounds has (A_ub'u + A_eq'v)'x <= b_ub'u + b_eq'v. They are 0 if a lower
            bound is above its upper bound.
        farkas_eq: The weights v of that certificate.
        ray: For an unbounded problem, a direction such that x + t ray is feasible for all t >= 0
            and the objective improves with t.
        pivots: With `record=True`, the start and then each pivot of the simplex method.
        nit: Interior-point iterations, ellipsoid cuts and simplex pivots together.
        nfev: 0, since there is no function to call.
    """

    slack: Tensor
    con: Tensor
    ineqlin: Constraints
    eqlin: Constraints
    lower: Constraints
    upper: Constraints
    reduced_costs: Tensor
    farkas_ub: Tensor
    farkas_eq: Tensor
    ray: Tensor
    pivots: tuple[Pivot, ...]


def report(
    given: LinprogArguments,
    problem: LinearProgram,
    answer: Answer,
    sign: int,
    rtol: float,
    pivots: tuple[Pivot, ...],
) -> LinprogResult:
    """The answer to `problem`, in the sense, the dtype and the batch shape that were `given`."""
    n, dtype = problem.n, given.dtype
    ub = slice(n, n + given.b_ub.shape[-1])
    eq = slice(ub.stop, ub.stop + given.b_eq.shape[-1])
    status = _representable(problem, answer, dtype)
    optimal, infeasible, unbounded = (
        status[:, None] == s for s in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
    )

    # Zeros stand in for what failed, so that no NaN reaches the gradient of data that is shared.
    x, y = answer.x.where(optimal, 0), answer.y.where(optimal, 0)
    fun = dot(problem.c, x)
    if problem.is_tracked and len(problem):
        x, y, fun = attach(problem, x, y, rtol)
    values, multipliers = problem.values(x), problem.multipliers(y)
    no_optimum = torch.full_like(fun, nan).masked_fill(infeasible[:, 0], inf)
    no_optimum = no_optimum.masked_fill(unbounded[:, 0], -inf)

    where_optimal = None if optimal.all() else optimal  # on a CPU, masks are slow

    def shaped(value: Tensor, defined: Tensor | None = where_optimal) -> Tensor:
        value = value if defined is None else value.where(defined, nan)
        return (value + 0.0).to(dtype).reshape((*given.batch, *value.shape[1:]))  # no -0.0

    def family(residual: Tensor, duals: Tensor) -> Constraints:
        return Constraints(residual=shaped(residual), marginals=shaped(sign * duals))

    below = problem.upper - values
    ineqlin, eqlin = (family(below[:, rows], multipliers[:, rows]) for rows in (ub, eq))
    # What is left of a reduced cost away from the bound that it presses on is rounding.
    above, reduced = x - problem.lower[:, :n], multipliers[:, :n]
    reduced = reduced.where(above.where(reduced > 0, below[:, :n]) == 0, 0)
    farkas = torch.nn.functional.pad(-_unit(answer.y), (n, 0))
    fields = status_fields(status.reshape(given.batch), answer.nit.reshape(given.batch))
    if infeasible.any():
        fields["message"] += _hint(problem, infeasible)
    return LinprogResult(
        x=shaped(x.where(optimal, answer.x), optimal | unbounded),
        fun=shaped(sign * fun.where(optimal[:, 0], no_optimum), None),
        slack=ineqlin.residual,
        con=eqlin.residual,
        ineqlin=ineqlin,
        eqlin=eqlin,
        lower=family(above, reduced.where(reduced > 0, 0)),
        upper=family(below[:, :n], reduced.where(reduced < 0, 0)),
        reduced_costs=shaped(sign * reduced),
        farkas_ub=shaped(farkas[:, ub], infeasible),
        farkas_eq=shaped(farkas[:, eq], infeasible),
        ray=shaped(_unit(answer.ray), unbounded),
        pivots=pivots,
        nfev=0 * fields["nit"],
        **fields,
    )


def _representable(problem: LinearProgram, answer: Answer, dtype: torch.dtype) -> Tensor:
    """The statuses, with a failure for each answer that overflows `dtype`."""
    duals = answer.y * (answer.status == Status.CONVERGED)[:, None]
    numbers = torch.cat([answer.x, duals, dot(problem.c.detach(), answer.x)[:, None]], 1)
    has_x = (answer.status == Status.CONVERGED) | (answer.status == Status.UNBOUNDED)
    overflows = has_x & ~numbers.abs().amax(1).to(dtype).isfinite()
    return answer.status.masked_fill(overflows, Status.NOT_FINITE)


def _unit(vectors: Tensor) -> Tensor:
    """Each vector over its largest magnitude. Zero stays zero."""
    return (vectors / vectors.abs().amax(1, keepdim=True)).nan_to_num()


def _hint(problem: LinearProgram, infeasible: Tensor) -> str:
    """A word on the bounds, where they are what makes a problem infeasible."""
    lower, upper = problem.lower[:, : problem.n], problem.upper[:, : problem.n]
    hint = " A lower bound is above its upper bound." if (lower > upper).any() else ""
    if (infeasible & (lower == 0)).any():
        hint += " The bounds include x >= 0, which is the default: lower=-inf frees a variable."
    return hint
