"""What solvers and optimizers answer with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from .inputs import as_list


class Status(IntEnum):
    """How a solve or a step ended. Only `CONVERGED` is success."""

    CONVERGED = 0
    RUNNING = 1
    MAX_ITER = 2
    MAX_EVAL = 3
    PRECISION_LIMIT = 4
    LINE_SEARCH_FAILED = 5
    NOT_FINITE = 6
    BAD_BRACKET = 7
    NOT_A_ROOT = 8
    NOT_A_MINIMUM = 9
    SINGULAR = 10
    BREAKDOWN = 11
    INFEASIBLE = 12
    UNBOUNDED = 13
    NUMERICAL_FAILURE = 14
    STOPPED = 15
    SKIPPED = 16
    SMALL_CHANGE = 17

    @property
    def message(self) -> str:
        """The status in words, with the remedy where there is one."""
        return _MESSAGES[self]

    def message_in(self, dtype: torch.dtype | None) -> str:
        """The message for a computation in `dtype`, which advises float64 where that would help."""
        if self is Status.PRECISION_LIMIT and dtype not in (None, torch.float64):
            return f"{self.message} This was computed in {dtype}: float64 would go further."
        return self.message


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.RUNNING: "The step was taken; there is more to do.",
    Status.MAX_ITER: "Ran out of iterations. Raise max_iter, or start closer to the answer.",
    Status.MAX_EVAL: "Ran out of evaluations. Raise max_eval, or start closer to the answer.",
    Status.PRECISION_LIMIT: (
        "Precision is the limit: rounding hides any further progress. Ask for a looser "
        "tolerance, or rescale the variables to like sizes."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no lower value. Check that the gradient is that of the loss, "
        "that the loss is smooth here, and that the variables are of like sizes."
    ),
    Status.NOT_FINITE: (
        "Met NaN or infinity, in a value or a derivative. Check the data and the function's domain."
    ),
    Status.BAD_BRACKET: "The interval does not bracket an answer. Widen or move it.",
    Status.NOT_A_ROOT: (
        "The iteration settled where the function is not zero, as at a pole, a jump or a local "
        "minimum of its size. Try another bracket or start."
    ),
    Status.NOT_A_MINIMUM: (
        "The gradient vanishes at a saddle or a maximum. Start from another point."
    ),
    Status.SINGULAR: (
        "The derivative is singular here, as on a plateau or on the way to infinity. Start from "
        "another point."
    ),
    Status.BREAKDOWN: (
        "Conjugate gradients broke down. The matrix and the preconditioner must be symmetric "
        "and positive definite."
    ),
    Status.INFEASIBLE: "No point meets the constraints.",
    Status.UNBOUNDED: "The objective improves without limit. Check its sign, or add bounds.",
    Status.NUMERICAL_FAILURE: (
        "The answer failed its check against the original problem. Rescale the data, or try "
        "another method."
    ),
    Status.STOPPED: "Stopped by the callback.",
    Status.SKIPPED: "There was no loss or no gradient, or fp16 overflowed, so nothing moved.",
    Status.SMALL_CHANGE: (
        "The change fell below tolerance_change before the gradient was small. Lower it, or leave "
        "it at its default."
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A solver's answer, under SciPy's field names.

    For one problem `status` is a `Status`, `success` a bool and `nit` an int. In a batch all three
    are tensors with one entry a problem, and `message` counts the problems of each status.

    Attributes:
        x: The answer, or the point at which the solver gave up.
        fun: The function's value at `x`.
        success: Whether `status` is `CONVERGED`.
        status: How the solve ended.
        message: The status in words, with the remedy where there is one.
        nit: The number of iterations.
        nfev: The number of calls of the function.
    """

    x: Tensor
    fun: Tensor
    success: bool | Tensor
    status: Status | Tensor
    message: str
    nit: int | Tensor
    nfev: int | Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class StepReport:
    """What an optimizer's last `step` did.

    Attributes:
        status: `RUNNING` after an ordinary step.
        loss: The loss at the parameters that the step left, with any weight decay. The Adam
            variants make no second evaluation, so they give the loss before the update, or None.
        step_size: The multiple of the direction that was taken; 0 if nothing moved.
        grad_norm: The gradient's max-norm at the last point where it was computed, or None.
        evaluations: Calls of the closure.
        iterations: Updates of the parameters.
        details: Metrics particular to the method, by name.

    The Adam variants leave numbers as 0-d tensors on the device, so that a step needs no host sync.
    """

    status: Status
    loss: float | Tensor | None
    step_size: float | Tensor
    grad_norm: float | Tensor | None
    evaluations: int
    iterations: int
    details: Mapping[str, float | Tensor] = field(default_factory=dict)


def status_fields(status: Tensor, nit: Tensor, dtype: torch.dtype | None = None) -> dict[str, Any]:
    """The `success`, `status`, `message` and `nit` fields of a `Result`, for any batch shape."""
    if status.ndim == 0:
        only = Status(int(status))
        success = only is Status.CONVERGED
        return {
            "success": success,
            "status": only,
            "message": only.message_in(dtype),
            "nit": int(nit),
        }
    counts = as_list(torch.bincount(status.flatten(), minlength=len(Status)))
    lines = [
        f"{n} of {status.numel()}: {Status(s).message_in(dtype)}" for s, n in enumerate(counts) if n
    ]
    return {
        "success": status == Status.CONVERGED,
        "status": status,
        "message": "\n".join(lines) or "The batch is empty.",
        "nit": nit,
    }
