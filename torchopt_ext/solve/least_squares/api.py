"""Nonlinear least squares by the method of Levenberg and Marquardt."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from ...inputs import as_real
from ...result import Result, Status, status_fields
from ..batch.arguments import tolerance_value
from ..trust_region.cost import Stopping
from ..trust_region.driver import solve
from ..trust_region.gradients import attached, prepare
from .covariance import uncertainty, weighted_as_scipy
from .gauss_newton import GaussNewton
from .losses import ROBUST, LossName, RobustLoss
from .residuals import Residuals, SumOfSquares

# Residuals that a CPU thread works on at a time, so that a Jacobian's passes stay in its cache.
CHUNK_PER_THREAD = 2**17

_MESSAGES = {
    Status.SINGULAR: (
        "The fit ended on a plateau, or in a valley that hardly falls or leads to infinity: some "
        "parameters, alone or together, no longer act on the residuals. Start from another point, "
        "add bounds, or drop a term from the model."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step lowers the sum of squares, though its gradient is not zero. Check that the "
        "residuals are smooth and free of noise here, and that autograd sees every parameter "
        "(no item, math or NumPy)."
    ),
    Status.NOT_FINITE: (
        "Met NaN or infinity in the residuals, at the start or in the way of every step. Pass "
        "nan_policy='omit' if data are missing, check each problem's bounds and f_scale, and keep "
        "the start and the parameters in the model's domain with lower and upper."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding hides any further progress. Ask for a looser tolerance, or write the model so "
        "that its parameters are less alike and its terms do not cancel."
    ),
}
_UNDETERMINED = " The data do not determine the parameters whose standard errors are infinite."


@dataclass(frozen=True, kw_only=True, eq=False)
class LeastSquaresResult(Result):
    """A fit. In a batch, every tensor has the batch's dimensions in front.

    Attributes:
        fun: The residuals r, as in SciPy. A robust loss does not change them. Those that were
            omitted are NaN.
        cost: Half the sum of their squares, or of their robust losses.
        jac: Their Jacobian J, with a row for each residual and a column for each parameter. With a
            robust loss its rows are weighted as in SciPy, so that J'J is the cost's curvature.
        covariance: Of the parameters: s^2 (J'J)^-1, where s^2 = 2 cost / (residuals - rank of J),
            or 1 with `absolute_sigma`. Zero for a parameter that a bound holds, infinite for one
            that the data do not determine, and NaN if no residual is left over to estimate s. It
            is None if there are over 1000 parameters and fewer residuals than that number.
        standard_errors: The square roots of its diagonal, in the shape of `x`.
    """

    cost: Tensor
    jac: Tensor
    standard_errors: Tensor
    covariance: Tensor | None = None


def least_squares(
    residuals: Callable[..., Tensor],
    x0: Any,
    *,
    args: Sequence[Any] = (),
    lower: Any = None,
    upper: Any = None,
    loss: LossName = "linear",
    f_scale: Any = 1.0,
    absolute_sigma: bool = False,
    nan_policy: Literal["propagate", "omit"] = "propagate",
    batched: bool = False,
    max_iter: int | None = None,
    max_eval: int | None = None,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
    max_memory: float | None = None,
) -> LeastSquaresResult:
    """Minimise the sum of squares of r = `residuals(x, *args)`, for one problem or a batch.

    Each Levenberg-Marquardt step p solves (J'J + d D^2) p = -J'r. The Jacobian J comes from
    autograd, D holds the largest norm that each of its columns has had, and the damping d keeps Dp
    in a trust region, so the units of x and of r make no difference. Near the answer the full
    Hessian is used, to leave a saddle and to finish the last digits. Fits that the normal equations
    do not finish in 25 trials go on with the singular values of J. Entries of J that autograd gives
    as NaN or infinity are replaced by finite differences.

    With no tolerance given, success means that Newton's step would lower the sum by less than its
    rounding error, or change no parameter by more than eps^(2/3) of itself. Here eps belongs to
    the coarsest dtype that the residuals are computed in. `SINGULAR` means that the fit ended on a
    plateau or on its way to infinity, where some parameters no longer act.

    After success or `PRECISION_LIMIT`, `x`, `fun` and `cost` carry first and second derivatives to
    `args`, to the bounds, and to tensors that `residuals` closes over, by the implicit function
    theorem on J'r = 0. In a batch, the other problems get a zero gradient.

    Args:
        residuals: Returns a tensor of any shape. It may close over data and branch on values. With
            `batched`, it maps x of shape (..., n) to shape (..., m), and the problems must not
            depend on each other. A complex residual counts as two: its real and imaginary parts.
        x0: The start, of any shape. With `batched` it is (..., n), and is broadcast to the batch
            that `residuals` returns. A start outside the bounds is moved onto them.
        args: Further arguments of `residuals`. Floats, lists and arrays become tensors. Pass each
            problem's data here, with the batch's dimensions in front: finished problems can then
            be dropped, so `residuals` sees batches of varying size.
        lower: The least value of each parameter: anything that broadcasts to the shape of x, with
            None or -inf for no bound. `residuals` is never called outside the bounds. A problem of
            a batch whose own bounds are NaN, or cross, ends `NOT_FINITE`.
        upper: The greatest value, likewise. Equal bounds fix a parameter.
        loss: The cost of a residual is f_scale^2 rho(z) / 2, with z = (r / f_scale)^2. rho is z for
            "linear", 2 (sqrt(1 + z) - 1) for "soft_l1", z up to 1 and 2 sqrt(z) - 1 beyond for
            "huber", and log(1 + z) for "cauchy".
        f_scale: The size of residual at which a robust loss starts to treat it as an outlier:
            one number, or one for each problem.
        absolute_sigma: Whether the residuals are already divided by their standard deviations. The
            covariance is then not rescaled by the scatter of the fit.
        nan_policy: "omit" leaves out the residuals that are NaN at the start, as missing data, and
            counts only the rest in each problem's degrees of freedom. If one of them is a number
            at the answer, the start was outside the model's domain, and the status is `NOT_FINITE`.
        batched: Whether the leading dimensions of x count independent problems.
        max_iter: The most steps for each problem; 1000 by default.
        max_eval: The most calls of `residuals`, of which gradients of the fit take five. The
            problems of a batch share their calls, or those of a chunk if the batch is large.
        tolerance_grad: Stop when no entry of J'r is larger, apart from those that a bound holds.
        tolerance_change: Stop when an undamped step would change no parameter by more.
        max_memory: Raise an error at the start if the Jacobians would need more bytes than this.
            By default it is the device's memory, or what `ulimit` or a container leaves of it.

    Example:
        >>> t = torch.linspace(0, 2, 5, dtype=torch.float64)
        >>> y = torch.tensor([3.02, 1.79, 1.12, 0.66, 0.41], dtype=torch.float64)
        >>> def decay(p, y):
        ...     return p[..., :1] * torch.exp(-p[..., 1:] * t) - y
        >>> fit = least_squares(decay, [1.0, 0.0], args=(y,))
        >>> fit.success, fit.x.round(decimals=2).tolist()
        (True, [3.01, 1.01])
        >>> fit.standard_errors.round(decimals=3).tolist()
        [0.021, 0.014]
        >>> both = torch.stack([y, y.flip(0)])
        >>> fits = least_squares(decay, [1.0, 1.0], args=(both,), lower=0, batched=True)
        >>> fits.x.round(decimals=2).tolist()
        [[3.01, 1.01], [1.4, 0.0]]

    Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978).
    """
    if nan_policy not in ("propagate", "omit"):
        raise ValueError(f"nan_policy must be 'propagate' or 'omit', not {nan_policy!r}.")
    stopping = Stopping.of(max_iter, max_eval, tolerance_grad, tolerance_change, batched)
    function = Residuals(residuals, x0, args, (lower, upper), batched, stopping)
    with function.session():
        function.loss = _loss(loss, f_scale, function)
        run = partial(_fit, nan_policy == "omit", absolute_sigma, max_memory)
        if len(function.start):
            most = CHUNK_PER_THREAD * torch.get_num_threads() // max(function.size, 1)
            found = function.in_chunks(run, max(most, 1))
        else:
            new, n, m = function.start.new_empty, function.start.shape[1], function.size
            found = [
                new(0, n),
                new(0, m),
                new(0),
                new(0).long(),
                new(0, n, m),
                new(0, n),
                new(0, n, n),
            ]
        return _result(function, *found)


def _loss(name: str, f_scale: Any, function: Residuals) -> RobustLoss | None:
    if name != "linear" and name not in tuple(ROBUST):
        raise ValueError(f"loss must be one of {['linear', *ROBUST]}, not {name!r}.")
    scale: float | Tensor
    if f_scale is None or isinstance(f_scale, int | float):
        valid = (scale := tolerance_value("f_scale", f_scale, 1)) > 0
    else:
        scale, shape = (
            as_real("f_scale", f_scale, function.start.dtype, function.start.device),
            function.shape,
        )
        try:
            scale = scale.expand((*shape, 1) if scale.ndim > len(shape) else shape).reshape(-1, 1)
        except RuntimeError:
            raise ValueError(
                f"f_scale has shape {tuple(scale.shape)}. Give one number, or one for each problem "
                f"of the batch, whose shape is {tuple(shape)}."
            ) from None
        usable = (scale > 0) & (scale < math.inf)  # a problem whose own is not fails alone
        scale, valid = scale.where(usable, math.nan), bool(usable.any()) or not len(scale)
        function.tracked |= scale.requires_grad
    if not valid:
        raise ValueError("f_scale must be positive: about the size of an ordinary residual.")
    return None if name == "linear" else RobustLoss(ROBUST[name], scale)


def _fit(
    omit: bool, absolute_sigma: bool, max_memory: float | None, f: SumOfSquares, _: slice | Tensor
) -> list[Tensor | None]:
    """Fit some rows of the batch. The answer is what `_result` takes."""
    function = f.function
    f, recorded = f.omit_nans() if omit else (f, f.first_record())
    function.require_memory(len(f.rows), max_memory)
    start = GaussNewton.at_start(f, recorded)
    with function.saving_calls_for_gradients() as wants_gradients:
        point, status, nit = solve(f, start)
    if omit:
        status = status.masked_fill(f.omits_data(point.x), Status.NOT_FINITE)
    x = point.x
    if function.batched or omit:  # in a map of answers, the start would pass for one
        x = x.where(start.finite, math.nan)
    weighted = weighted_as_scipy(f, point)
    transposed = weighted.root * weighted.scale.unsqueeze(-1)
    errors = uncertainty(f, weighted, point.active_set(f), absolute_sigma)
    prepared = prepare(f, point, status) if wants_gradients else ()
    return [x, point.fun, status, nit, transposed, *errors, *prepared]


def _result(function: Residuals, *found: Any) -> LeastSquaresResult:
    x, fun, status, nit, transposed, errors, covariance, *prepared = found
    loss, missing, shaped = function.loss, function.missing, function.unflatten
    if prepared:

        def evaluate(x: Tensor) -> Tensor:
            return function.omitting(missing, lambda: function.evaluate(x, function.args))

        slope = loss.slope if loss else lambda r: r
        x, fun = attached(function, evaluate, slope, (x, fun, status), prepared)
    dtype = getattr(torch, function.precision.dtype)
    fields = status_fields(shaped(status.long()), shaped(nit), dtype)
    for each, message in _MESSAGES.items():
        fields["message"] = fields["message"].replace(each.message, message)
    if fields["success"] is True and errors.isinf().any():
        fields["message"] += _UNDETERMINED
    return LeastSquaresResult(
        x=x.reshape(function.shape + function.event),
        fun=shaped(fun if missing is None else fun.masked_fill(missing, math.nan)),
        cost=shaped(loss.cost(fun) if loss else torch.linalg.vecdot(fun, fun) / 2),
        jac=shaped(transposed.mT),
        standard_errors=errors.reshape(function.shape + function.event),
        covariance=None if covariance is None else shaped(covariance),
        nfev=function.calls,
        **fields,
    )
