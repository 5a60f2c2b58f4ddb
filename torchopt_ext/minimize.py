"""`minimize`: a line-search optimizer for one problem, and the trust region for a batch."""

import math
import sys
import time
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import torch
from torch import Tensor

from .inputs import as_real, common_kind, explain_dtype, explain_numpy, native_copy, wants_gradient
from .optim.base import check_option, one_of
from .optim.bfgs import BFGS
from .optim.gradient_descent import LineSearchGD
from .optim.lbfgs import LBFGS
from .optim.newton import Newton
from .optim.newton_cg import NewtonCG
from .optim.nonlinear_cg import NonlinearCG
from .optim.objective import Need, Point
from .optim.objective.plain import PlainObjective
from .optim.search.driver import Driver, blank_memory
from .optim.search.finish import NEWTON_C2
from .optim.search.memory import Memory
from .optim.search.method import Method
from .optim.search_optimizer import SearchOptimizer
from .result import Result, Status, StepReport
from .solve.minimize.batch import solve_batch
from .solve.minimize.minimum import Minimum
from .torch_compat import is_about_numpy

_METHODS: dict[str, type[SearchOptimizer]] = {
    "gd": LineSearchGD,
    "cg": NonlinearCG,
    "newton": Newton,
    "newton-cg": NewtonCG,
    "lbfgs": LBFGS,
    "bfgs": BFGS,
}
_MAX_ITER = 10_000
# Whether the code that is running was called by `minimize`, which will differentiate it.
_nested = ContextVar("nested", default=False)
_PRECISIONS = {
    torch.finfo(dtype).eps: dtype
    for dtype in (torch.float64, torch.float32, torch.float16, torch.bfloat16)
}


@dataclass(frozen=True, eq=False)
class Iterate:
    """One accepted point of a run.

    Attributes:
        x: The point, as a copy in the shape of `x0`.
        fun: The function's value there.
        grad_norm: The gradient's max-norm there, without what a bound holds back.
        nfev: The calls of the function so far.
        seconds: The time since the run began.
    """

    x: Tensor
    fun: float
    grad_norm: float
    nfev: int
    seconds: float


@dataclass(frozen=True, kw_only=True, eq=False)
class MinimizeResult(Result):
    """What `minimize` returns. In a batch, every tensor has the batch's dimensions in front.

    Attributes:
        jac: The gradient at `x`.
        history: With `history=True`, the start and every iterate after it; otherwise None.
    """

    jac: Tensor
    history: tuple[Iterate, ...] | None

    @cached_property
    def covariance(self) -> Tensor:
        """The inverse Hessian: the covariance of x, if `f` is a negative log-likelihood.

        `f` must be summed over the data, not averaged. The matrix has a row for each entry of x.
        It is zero for a parameter that a bound holds, and infinite for one that the data do not
        determine: one with a part in a direction whose curvature is lost in rounding, or changes
        by a quarter over Newton's step. It is NaN unless the status is `CONVERGED`,
        `PRECISION_LIMIT` or `SINGULAR`, and it carries no gradient.

        It is computed from two Hessians when first read, so `f` and its data must then be as they
        were. A pickle or a copy of the result has it only if it has been read.
        """
        if "_inverse_hessian" not in vars(self):
            raise AttributeError(
                "This result is a copy without its function, so it cannot compute the covariance. "
                "Read covariance or standard_errors before copying or saving a result."
            )
        return vars(self)["_inverse_hessian"]()

    @property
    def standard_errors(self) -> Tensor:
        """The square roots of the diagonal of `covariance`, in the shape of `x`."""
        return self.covariance.diagonal(0, -2, -1).sqrt().reshape(self.x.shape)

    def __getstate__(self) -> dict[str, Any]:
        """Without the function, which pickle may not be able to store."""
        return {name: value for name, value in vars(self).items() if name != "_inverse_hessian"}


def minimize(
    f: Callable[..., Tensor],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    method: Literal["gd", "cg", "newton", "newton-cg", "lbfgs", "bfgs"] | None = None,
    max_iter: int | None = None,
    tolerance_grad: float | None = None,
    lower: Any = None,
    upper: Any = None,
    batched: bool = False,
    differentiable: bool = False,
    history: bool = False,
    callback: Callable[[Iterate], bool | None] | None = None,
    progress: bool = False,
    **options: Any,
) -> MinimizeResult:
    """Find a local minimum of `f(x, *args)`, a scalar that autograd can differentiate.

    By default, success means that Newton's step from the answer would gain no more than rounding,
    g' H^-1 g / 2 <= eps^(7/8) |f|, or would move x by no more than eps^(2/3) of itself, and that
    the answer is no saddle, plateau or point on the way to infinity. eps is the precision of the
    coarsest dtype that `f` computes in. Up to 30 unknowns, every method ends with Newton's steps.
    Up to 1,000, they take over after 500 + 5 n iterations. Neither holds with `tolerance_grad`.

    A batch runs Newton's method in the trust region of `least_squares`, and has its test of
    success. Each Hessian takes n backward passes for the whole batch. Past 32 unknowns, steps come
    from at most 32 Hessian-vector products instead, and the whole Hessian only checks and finishes
    the answer. Differences stand in for derivatives that autograd lacks or gives as NaN.

    Args:
        f: The function. It gets `x` in the shape of `x0`. With `batched`, it maps x of shape
            (..., n) to shape (...), and the problems must not depend on each other.
        x0: The start, which is not changed. A tensor sets the dtype and device. A list or array
            takes those of the tensors in `args` and the bounds, or else float64 on the CPU. With
            `batched` it is broadcast to the batch that `f` returns.
        args: Further arguments for `f`. If its first call fails on NumPy arrays among them, they
            become tensors and that call is repeated. With `batched` they are as in
            `least_squares`: pass each problem's data here, with the batch's dimensions in front.
        method: Which optimizer to run: `LineSearchGD`, `NonlinearCG`, `Newton`, `NewtonCG`,
            `LBFGS` (the default) or `BFGS`. A batch takes `"newton"` or `"newton-cg"`, and by
            default the latter past 32 unknowns.
        max_iter: The most iterations: by default 10,000, or 1,000 for each problem of a batch.
        tolerance_grad: Stop when the gradient's max-norm is at most this, unless at a saddle.
        lower: A lower bound that broadcasts to x, for `"lbfgs"` or a batch. `f` is never called
            outside it. None in a list is no bound.
        upper: Likewise an upper bound.
        batched: Whether the leading dimensions of x count independent problems.
        differentiable: Give `x` and `fun` first and second derivatives with respect to `args`, the
            bounds, and tensors that `f` closes over, by the implicit function theorem. Past 200
            unknowns the backward pass uses conjugate gradients, and forms no Hessian. A problem
            that failed has no gradient, or in a batch a zero one. This takes a few more calls of
            `f`, beyond `max_eval`.
        history: Keep every iterate in the result. Not for a batch.
        callback: Called with the iterate after each iteration. If it returns True, the run stops.
            Not for a batch.
        progress: Draw a progress bar on standard error.
        **options: Passed to the optimizer, such as `max_eval`, `line_search` or `maximize`. A batch
            takes `max_eval`, `tolerance_change`, `max_memory` and `maximize`.

    Example:
        >>> result = minimize(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1])
        >>> result.success, result.x.round(decimals=10).tolist()
        (True, [1.0, 1.0])
        >>> def poisson(rate, counts):
        ...     return (rate - counts * rate.log()).sum(-1)
        >>> fits = minimize(poisson, [1.0], args=([[3, 5], [16, 20]],), lower=0, batched=True)
        >>> fits.x.round(decimals=10).tolist(), fits.standard_errors.round(decimals=3).tolist()
        ([[4.0], [18.0]], [[1.414], [3.0]])
    """
    if method is not None:
        check_option("method", method, one_of(*_METHODS))
    if not callable(f):
        raise TypeError(f"f must be a function of x, not a {type(f).__name__}.")
    if "bounds" in options:
        raise TypeError("minimize takes no `bounds`. Give their two sides as `lower` and `upper`.")
    if not isinstance(args, tuple):
        args = (args,)
    options |= {"max_iter": max_iter, "tolerance_grad": tolerance_grad}
    recording, is_nested, bounds = torch.is_grad_enabled(), _nested.get(), (lower, upper)
    token, bar = _nested.set(True), _ProgressBar() if progress else None
    try:
        if batched:
            if history or callback:
                raise ValueError(
                    "A batch has no common iterates for history or callback, since its problems "
                    "end at different times. Use progress=True, or solve one problem without "
                    "batched=True."
                )
            draw = bar.draw if bar else None
            fields, minimum = solve_batch(f, x0, args, bounds, method, draw, options)
        else:
            watch = partial(_Watcher, keep=history, callback=callback, bar=bar)
            fields, minimum = _solve_one(f, x0, args, bounds, method or "lbfgs", watch, options)
    finally:
        _nested.reset(token)
        if bar:
            bar.close()
    if recording and differentiable:
        fields["x"], fields["fun"], calls = minimum.attached()
        fields["nfev"] += calls
    elif recording and (wants_gradient((*args, *bounds)) or (is_nested and minimum.is_tracked())):
        warnings.warn(
            "minimize was given a tensor that needs a gradient, but its answer carries none. Pass "
            "differentiable=True, or else detach the tensor or solve under torch.no_grad().",
            stacklevel=2,
        )
    result = MinimizeResult(**fields)
    vars(result)["_inverse_hessian"] = minimum.covariance
    return result


def _solve_one(
    f: Callable[..., Tensor],
    x0: Any,
    args: tuple[Any, ...],
    bounds: tuple[Any, Any],
    method: str,
    watch: Callable[..., "_Watcher"],
    options: dict[str, Any],
) -> tuple[dict[str, Any], Minimum]:
    """The fields of the result, and the means to its gradients and covariance."""
    (lower, upper), with_args = bounds, _WithArgs(f, args)
    if lower is not None or upper is not None:
        if method != "lbfgs":
            raise ValueError(f"Only method='lbfgs' takes lower and upper, not {method!r}.")
        options |= {"lower": lower, "upper": upper}
    if method == "newton" and "c1" not in options:
        options.setdefault("c2", NEWTON_C2)
    if options["max_iter"] is None:
        options["max_iter"] = _MAX_ITER
    with torch.inference_mode(False):
        x = _start(x0, (lower, upper, *args))
        algorithm, options = _METHODS[method].configure(x, **options)
        objective = PlainObjective(with_args, x, options, algorithm.need is Need.GRAPH)
        watcher = watch(objective, label=method, total=options["max_iter"])
        report = _descend(algorithm, objective, options, watcher)
        point = objective.point
        status = Status.MAX_ITER if report.status is Status.RUNNING else report.status
        fun = torch.tensor(report.loss, dtype=x.dtype.to_real(), device=x.device)
        x = objective.shaped(point.x)
        return {
            "x": x,
            "fun": fun,
            "jac": objective.shaped(objective.sign * point.grad),
            "success": status is Status.CONVERGED,
            "status": status,
            "message": _message(status, objective.compute_eps, options["tolerance_grad"]),
            "nit": report.iterations,
            "nfev": report.evaluations,
            "history": tuple(watcher.iterates) if watcher.keep else None,
        }, Minimum.of_one(with_args, x, fun, status, bounds, objective.sign < 0)


def _descend(
    method: type[Method], objective: PlainObjective, options: dict[str, Any], watcher: "_Watcher"
) -> StepReport:
    layout = objective.layout
    with objective.session():
        blank, stacks = blank_memory(method, layout, options), method.stacks(layout, options)
        memory = Memory({}, layout, blank, stacks)
        objective.begin(method.need)
        watcher.record(objective.point)
        driver = Driver(method, objective, memory, options, whole_solve=True, callback=watcher)
        report = driver.run()
    if report.status is not Status.MAX_EVAL:
        objective.errors.raise_if_all_failed()
    return report


class _WithArgs:
    """`f` as a function of x alone, whose errors carry their remedy."""

    def __init__(self, f: Callable[..., Tensor], args: tuple[Any, ...]) -> None:
        self.f, self.args = f, args
        self.may_convert = any(map(_is_array, args))

    def __call__(self, x: Tensor) -> Tensor:
        may_convert, self.may_convert = self.may_convert, False
        try:
            return self.f(x, *self.args)
        except Exception as error:
            if not (may_convert and is_about_numpy(error)):
                explain_numpy(error)
                explain_dtype(error, x)
                raise
        # Only now, since a function that expects arrays could not take tensors.
        self.args = tuple(_as_tensor(arg, x) if _is_array(arg) else arg for arg in self.args)
        return self(x)


def _is_array(value: Any) -> bool:
    """Whether `value` is a NumPy array of numbers."""
    return getattr(getattr(value, "dtype", None), "kind", None) in tuple("biufc")


def _as_tensor(array: Any, x: Tensor) -> Tensor:
    """Real data takes the precision of `x`. Indices and masks keep their meaning."""
    dtype = x.dtype.to_real() if array.dtype.kind == "f" else None
    return torch.as_tensor(native_copy(array), dtype=dtype, device=x.device)


def _message(status: Status, eps: float, tolerance_grad: float | None) -> str:
    """The status in words, for the precision in which f computes."""
    if status is Status.CONVERGED and tolerance_grad is None:
        return f"Converged to the limit of the precision of {_PRECISIONS[eps]}."
    return status.message_in(_PRECISIONS[eps])


def _start(x0: Any, others: tuple[Any, ...]) -> Tensor:
    if not (isinstance(x0, Tensor) and (x0.is_floating_point() or x0.is_complex())):
        x0 = as_real("x0", x0, *common_kind((x0, *others)))
    if x0.numel() == 0:
        raise ValueError("x0 is empty. Give at least one unknown.")
    return x0.detach().clone().requires_grad_()


class _Watcher:
    """Turns accepted points into iterates, for the history, the callback and the bar."""

    def __init__(
        self,
        objective: PlainObjective,
        keep: bool,
        callback: Callable[[Iterate], Any] | None,
        bar: "_ProgressBar | None",
        label: str,
        total: int,
    ) -> None:
        self.label, self.total, self.count = label, total, 0
        self.objective, self.keep, self.callback, self.bar = objective, keep, callback, bar
        self.iterates: list[Iterate] = []
        self.started = time.perf_counter()

    def __call__(self, point: Point) -> bool:
        """Record the end of an iteration. True if the callback asks to stop."""
        if not ((iterate := self.record(point)) and self.callback):
            return False
        with torch.enable_grad():
            return bool(self.callback(iterate))

    def record(self, point: Point) -> Iterate | None:
        if not (self.keep or self.callback or self.bar):
            return None
        objective, seconds = self.objective, time.perf_counter() - self.started
        x, value = objective.shaped(point.x), objective.sign * point.value
        iterate = Iterate(x, value, point.grad_norm, objective.calls, seconds)
        if self.keep:
            self.iterates.append(iterate)
        if self.bar:
            figures = f"f {iterate.fun:<13.6e}  |g| {iterate.grad_norm:.1e}"
            self.bar.draw(self.label, self.count, self.total, figures)
            self.count += 1
        return iterate


class _ProgressBar:
    """One line, written by hand since the core depends on torch alone."""

    def __init__(self) -> None:
        self.line, self.shown_at = "", -math.inf

    def draw(self, label: str, count: int, total: int, figures: str) -> None:
        done = "#" * (20 * count // max(total, 1))
        self.line = f"\r{label} [{done:<20}] {count}/{total}  {figures}"
        if (now := time.perf_counter()) - self.shown_at > 0.1:
            self.shown_at = now
            print(self.line, end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.line:
            print(self.line, file=sys.stderr)
