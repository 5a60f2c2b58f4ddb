"""Minimising a batch of functions: its options, its chunks, and the fields of its result."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...memory_guard import require_memory
from ...result import Status, status_fields
from ..trust_region.cost import Stopping
from ..trust_region.driver import solve
from .exact_hessian import ExactHessian
from .function import HESSIANS_HELD, ScalarCost, ScalarFunction
from .krylov import approach
from .minimum import Minimum

_METHODS = "newton", "newton-cg"
_OPTIONS = "max_iter", "max_eval", "tolerance_grad", "tolerance_change", "max_memory", "maximize"
# Up to so many unknowns, a Hessian at each step costs less than the products of a truncated one.
_EXACT_UP_TO = 32

_MESSAGES = {
    Status.SINGULAR: (
        "Ended on a plateau, on the way to infinity, or at a kink. Start from another point, or "
        "add bounds or a penalty. Write |x| as u + v, with x = u - v and the bounds u, v >= 0."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step lowers f, though its gradient is not zero. Check that f is smooth here, and that "
        "autograd sees every parameter (no item, math or NumPy)."
    ),
}


def solve_batch(
    f: Callable[..., Tensor],
    x0: Any,
    args: tuple[Any, ...],
    bounds: tuple[Any, Any],
    method: str | None,
    draw: Callable[[str, int, int, str], None] | None,
    options: dict[str, Any],
) -> tuple[dict[str, Any], Minimum]:
    """The fields of the result, and the means to its gradients and covariance.

    `draw` shows progress: a label, the problems that are done, their total, and a remark.
    """
    if method not in (None, *_METHODS):
        raise ValueError(
            f"A batch takes the method 'newton' or 'newton-cg', not {method!r}. Leave it out to "
            "have one chosen by the number of unknowns."
        )
    for name in options.keys() - _OPTIONS:
        raise TypeError(f"A batch has no option {name!r}. It has {', '.join(_OPTIONS)}.")
    max_iter, max_eval, grad, change, max_memory, maximize = map(options.get, _OPTIONS)
    stopping = Stopping.of(max_iter, max_eval, grad, change, batched=True)
    function, done = ScalarFunction(f, x0, args, bounds, True, stopping), 0
    function.sign = -1 if maximize else 1

    def show() -> None:
        if draw:
            draw("problems", done, len(function.start), f"{function.calls:>4} calls")

    def run(f: ScalarCost, _: slice | Tensor) -> list[Tensor]:
        nonlocal done
        found = _solve(f, method, max_memory)
        done = min(done + len(f.rows), len(function.start) - 1)  # stragglers come round again
        return found

    with function.session():
        if not function.shape and any(getattr(arg, "ndim", 0) > 1 for arg in function.args):
            warnings.warn(
                "f returned one number, so this batch is a single problem over all the data. For "
                "one problem a row, reduce with sum(-1), not sum().",
                stacklevel=3,
            )
        function.on_call = show
        if len(start := function.start):
            x, fun, gradient, status, nit = function.in_chunks(run, function.chunk_size())
        else:
            x, fun, gradient = start, start[:, :1], start
            status = nit = start[:, 0].long()
        function.on_call, done = None, len(start)
        show()
        shaped, dtype = function.unflatten, getattr(torch, function.precision.dtype)
        fields = status_fields(shaped(status.long()), shaped(nit), dtype)
        for each, message in _MESSAGES.items():
            fields["message"] = fields["message"].replace(each.message, message)
        fields["x"], fields["fun"] = shaped(x), shaped(function.sign * fun[:, 0])
        fields["jac"], fields["nfev"] = shaped(function.sign * gradient), function.calls
        return fields | {"history": None}, Minimum(lambda: function, x.clone(), fun.clone(), status)


def _solve(f: ScalarCost, method: str | None, max_memory: float | None) -> list[Tensor]:
    count, n = f.start.shape
    require_memory(
        HESSIANS_HELD * count * n * n * f.start.itemsize,
        max_memory,
        f.start.device,
        what=f"{count:,} dense Hessian{'s' * (count > 1)} of {n:,} x {n:,} numbers",
        remedy="Solve the batch in parts, or each problem alone with method='lbfgs'.",
    )
    start = point = ExactHessian.to_start_from(f)
    nit = None
    truncated = n > _EXACT_UP_TO if method is None else method == "newton-cg"
    if truncated and f.function.has_hessian:
        x, nit = approach(f, start)
        point = ExactHessian.at(f, f.record(x))
        point = point.or_else(point.finite & start.finite, start)
    point, status, nit = solve(f, point, nit)
    x = point.x.where(start.finite, math.nan)  # in a map of answers, the start would pass for one
    return [x, point.fun, point.gradient * point.scale * point.unit, status, nit]
