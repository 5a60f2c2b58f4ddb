"""`linprog` itself."""

from typing import Any, Literal, get_args

import torch
from torch import inf

from .arguments import COPIES_OF_SYSTEM, MAX_ENTRIES, LinprogArguments, check_budget, check_size
from .certify import default_rtol
from .driver import LinprogOptions, solve, solve_rounded
from .problem import Answer, LinearProgram
from .result import LinprogResult, report
from .simplex.trace import Recorder

Method = Literal["auto", "simplex", "interior-point", "ellipsoid"]
PivotRule = Literal["steepest-edge", "bland"]

MAX_ELLIPSOID_VARIABLES = 30


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = 0.0,
    upper: Any = inf,
    maximize: bool = False,
    method: Method = "auto",
    pivot_rule: PivotRule = "steepest-edge",
    rtol: float | None = None,
    max_iter: int | None = None,
    record: bool = False,
) -> LinprogResult:
    """Minimise c'x subject to A_ub x <= b_ub, A_eq x = b_eq and lower <= x <= upper.

    The data may be tensors, NumPy arrays or lists. Leading dimensions are a batch, and broadcast.
    Each problem ends `CONVERGED` with its dual values, `INFEASIBLE` with a Farkas certificate, or
    `UNBOUNDED` with a feasible point and a ray. That proof is first checked against the data as
    given. If no attempt passes, the status is `NUMERICAL_FAILURE` or `MAX_ITER`. An optimum that
    overflows the dtype of the results is `NOT_FINITE`.

    An optimum x with dual values y passes if x is within its bounds and, entry by entry:

    - every row holds to rtol |A||x|;
    - every row with a nonzero dual value is tight to the same tolerance;
    - every reduced cost beyond rtol (|c| + |A|'|y|) has its variable on the bound that its sign
      requires.

    A certificate or a ray must hold to rtol / 8, and win by more than that. If both a problem and
    its dual are infeasible, the status is `INFEASIBLE`.

    The simplex method has two phases, and pivots on a scaled dense tableau. Up to 10,000 matrix
    entries, a bare version in float32 first guesses the basis, which is then solved in full
    precision and checked. The interior-point method is Mehrotra's, on the homogeneous self-dual
    model; simplex pivots finish an answer of its that fails the check. After that come iterative
    refinement, tighter pivoting tolerances, another scaling, and last the dual problem.

    On a GPU, an interior-point iteration takes three to five host synchronisations for the whole
    batch. A pivot takes about one in the guess, and five otherwise. Every operation is allowed
    under `torch.use_deterministic_algorithms(True)`.

    `fun` is differentiable in all the data. So are x and the dual values at a non-degenerate
    vertex, though the gradient of x in c is zero. A problem with no optimum adds nothing to any
    gradient. The answer is solved and checked in float64 if the device has it, else in float32.

    Args:
        c: The costs, of shape (..., n).
        A_ub: The matrix of the inequalities, of shape (..., m, n). A sparse one is made dense.
        b_ub: Their right-hand sides: a number, or of shape (..., m). inf turns a row off.
        A_eq: The matrix of the equalities, of shape (..., k, n).
        b_eq: Their right-hand sides: a number, or of shape (..., k).
        lower: The lower bounds: a number, or of shape (..., n) or (..., 1). -inf or None is no
            bound. The default is 0.
        upper: The upper bounds, in the same forms. inf or None is no bound.
        maximize: Maximise c'x instead.
        method: "simplex" returns a vertex. "interior-point" is faster on large problems, and
            usually returns a point inside the optimal face. "ellipsoid" is slow, takes at most 30
            variables, and ends with simplex pivots to a vertex. "auto" takes the interior-point
            method for over 100 rows and over 100 variables with under 10 rows for each variable,
            and otherwise the simplex method.
        pivot_rule: "steepest-edge", which switches to Bland's rule while it stalls, or "bland".
        rtol: The tolerance of the check. By default it is 1e-11, or 1.9e-6 if any input is float32
            or coarser. With that default and a half-precision `b_ub` or `b_eq`, an infeasible
            problem is solved again with each right-hand side relaxed by its machine epsilon.
        max_iter: The most iterations and pivots for one problem, over all attempts. By default the
            limit grows with the size of the problem.
        record: Keep the vertex and the tableau after each pivot, in the result's `pivots`. This
            needs a single problem and the simplex method.

    Returns:
        A `LinprogResult`, with the widest dtype among the input tensors and on their device.
        Without tensors among the inputs, it is float64 on the CPU.

    Raises:
        ValueError: For shapes that do not fit, NaN, an infinite cost or matrix entry, or a matrix
            of over 50 million entries or too large for the memory. The interior-point method takes
            at most 7,071 rows.

    Example:
        >>> result = linprog([3, 2], [[1, 1], [1, 0]], [4, 3], maximize=True)
        >>> result.x.tolist(), float(result.fun), result.ineqlin.marginals.tolist()
        ([3.0, 1.0], 11.0, [2.0, 1.0])
        >>> batch = linprog([-1.0], [[[1.0]], [[1.0]], [[-1.0]]], [[2.0], [-2.0], [2.0]])
        >>> batch.fun.tolist()  # optimal, infeasible, unbounded
        [-2.0, inf, -inf]

    References:
        Bland, "New finite pivoting rules for the simplex method", 1977.
        Andersen and Andersen, "The MOSEK interior point optimizer for linear programming: an
        implementation of the homogeneous algorithm", 2000.
        Gleixner, Steffy and Wolter, "Iterative refinement for linear programming", 2016.
    """
    for name, value, choices in (("method", method, Method), ("pivot_rule", pivot_rule, PivotRule)):
        if value not in get_args(choices):
            raise ValueError(f"{name} is {value!r}. Choose one of {get_args(choices)}.")
    check_budget(max_iter, rtol=rtol)
    given = LinprogArguments.parse(
        c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper
    )
    if record and (given.batch or method not in ("auto", "simplex")):
        raise ValueError("record=True needs one problem, not a batch, and method='simplex'.")

    sign, dtype = -1 if maximize else 1, given.dtype
    is_rounded = rtol is None and given.b_eps > default_rtol(given.eps)  # b is in half precision
    rtol = rtol or default_rtol(given.eps)
    with torch.autocast(given.c.device.type, enabled=False):
        problem = given.problem(sign, working_dtype(given.c.device))
        data = LinearProgram(*(field.detach() for field in vars(problem).values()))
        rows = given.b_ub.shape[-1] + given.b_eq.shape[-1]
        recorder = Recorder(data, rows, sign, dtype, rtol) if record else None
        bland = pivot_rule == "bland"
        chosen = _choose("simplex" if method == "auto" and (record or bland) else method, data)
        options = LinprogOptions(chosen, bland, rtol, max_iter, recorder)
        # Inference mode trims many small operations, but no graph and no user may get its tensors.
        with torch.inference_mode(not (record or problem.is_tracked)):
            answer = (
                solve_rounded(data, options, given.b_eps) if is_rounded else solve(data, options)
            )
        answer = Answer.join([answer])  # an ordinary copy
        return report(
            given, problem, answer, sign, rtol, tuple(recorder.pivots if recorder else ())
        )


def working_dtype(device: torch.device) -> torch.dtype:
    """float64 if the device has it, else float32."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def _choose(method: str, problem: LinearProgram) -> str:
    m, n = problem.m, problem.n
    if method == "auto":
        large = min(m, n) > 100 and m < 10 * n and m * m <= MAX_ENTRIES
        method = "interior-point" if large else "simplex"
    if method == "interior-point":
        what = "The interior-point method's system, of one equation a row,"
        check_size(m, m, what, problem.c.device, COPIES_OF_SYSTEM)
    if method == "ellipsoid" and n > MAX_ELLIPSOID_VARIABLES:
        raise ValueError(
            f"The ellipsoid method takes at most {MAX_ELLIPSOID_VARIABLES} variables, and this "
            f"problem has {n}. Use method='auto'."
        )
    return method
