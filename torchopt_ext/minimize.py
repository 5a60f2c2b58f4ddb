"""Running one of the line-search optimizers on a plain function."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from .inputs import as_real, common_kind, explain_dtype, explain_numpy, native_copy
from .optim.base import check_option, one_of
from .optim.bfgs import BFGS
from .optim.convergence.stopping import Rigor
from .optim.gradient_descent import LineSearchGD
from .optim.lbfgs import LBFGS
from .optim.newton import Newton
from .optim.newton_cg import NewtonCG
from .optim.nonlinear_cg import NonlinearCG
from .optim.objective import Need, Point
from .optim.objective.plain import PlainObjective
from .optim.search.loop import Descent, blank_memory
from .optim.search.memory import Memory
from .optim.search.method import Method
from .optim.search_optimizer import SearchOptimizer
from .result import Result, Status, StepReport
from .torch_compat import is_about_numpy

_METHODS: dict[str, type[SearchOptimizer]] = {
    "gd": LineSearchGD,
    "cg": NonlinearCG,
    "newton": Newton,
    "newton-cg": NewtonCG,
    "lbfgs": LBFGS,
    "bfgs": BFGS,
}
_NEWTON_C2 = 0.25  # on one fixed function, a closer search saves Hessians, which cost far more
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
    """What `minimize` returns: the fields of a `Result`, and two more.

    Attributes:
        jac: The gradient at `x`.
        history: With `history=True`, the start and every iterate after it; otherwise None.
    """

    jac: Tensor
    history: tuple[Iterate, ...] | None


def minimize(
    f: Callable[..., Tensor],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    method: Literal["gd", "cg", "newton", "newton-cg", "lbfgs", "bfgs"] = "lbfgs",
    max_iter: int = 10_000,
    tolerance_grad: float | None = None,
    lower: Any = None,
    upper: Any = None,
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
    The answer carries no gradient.

    Args:
        f: The function. It gets `x` in the shape of `x0`.
        x0: The start, which is not changed. A tensor sets the dtype and device. A list or array
            takes those of the tensors in `args` and the bounds, or else float64 on the CPU.
        args: Further arguments for `f`. If its first call fails on NumPy arrays among them, they
            become tensors and that call is repeated.
        method: Which optimizer to run: `LineSearchGD`, `NonlinearCG`, `Newton`, `NewtonCG`,
            `LBFGS` or `BFGS`.
        max_iter: The most iterations.
        tolerance_grad: Stop when the gradient's max-norm is at most this, unless at a saddle.
        lower: A lower bound that broadcasts to `x0`, for `"lbfgs"`. `f` is never called outside.
        upper: Likewise an upper bound.
        history: Keep every iterate in the result.
        callback: Called with the iterate after each iteration. If it returns True, the run stops.
        progress: Draw a progress bar on standard error.
        **options: Passed to the optimizer, such as `max_eval`, `line_search` or `maximize`.

    Example:
        >>> result = minimize(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1])
        >>> result.success, result.x.round(decimals=10).tolist()
        (True, [1.0, 1.0])
    """
    check_option("method", method, one_of(*_METHODS))
    if not callable(f):
        raise TypeError(f"f must be a function of x, not a {type(f).__name__}.")
    if "bounds" in options:
        raise TypeError("minimize takes no `bounds`. Give their two sides as `lower` and `upper`.")
    if not isinstance(args, tuple):
        args = (args,)
    if lower is not None or upper is not None:
        if method != "lbfgs":
            raise ValueError(f"Only method='lbfgs' takes lower and upper, not {method!r}.")
        options |= {"lower": lower, "upper": upper}
    if method == "newton" and "c1" not in options:
        options.setdefault("c2", _NEWTON_C2)
    options |= {"max_iter": max_iter, "tolerance_grad": tolerance_grad}
    with torch.inference_mode(False):
        x = _start(x0, (lower, upper, *args))
        algorithm, options = _METHODS[method].configure(x, **options)
        objective = PlainObjective(_WithArgs(f, args), x, options, algorithm.need is Need.GRAPH)
        bar = _ProgressBar(method, max_iter) if progress else None
        watcher = _Watcher(objective, history, callback, bar)
        try:
            report = _descend(algorithm, objective, options, watcher)
        finally:
            if bar:
                bar.close()
        point = objective.point
        status = Status.MAX_ITER if report.status is Status.RUNNING else report.status
        return MinimizeResult(
            x=objective.shaped(point.x),
            fun=torch.tensor(report.loss, dtype=x.dtype.to_real(), device=x.device),
            jac=objective.shaped(objective.sign * point.grad),
            success=status is Status.CONVERGED,
            status=status,
            message=_message(status, objective.compute_eps, tolerance_grad),
            nit=report.iterations,
            nfev=report.evaluations,
            history=tuple(watcher.iterates) if history else None,
        )


def _descend(
    method: type[Method], objective: PlainObjective, options: dict[str, Any], watcher: "_Watcher"
) -> StepReport:
    layout = objective.layout
    with objective.session():
        blank, stacks = blank_memory(method, layout, options), method.stacks(layout, options)
        memory = Memory({}, layout, blank, stacks)
        objective.begin(method.need)
        watcher.record(objective.point)
        report = Descent(method, objective, memory, options, Rigor.FINISH, watcher).run()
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
    ) -> None:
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
            self.bar.show(iterate)
        return iterate


class _ProgressBar:
    """One line, written by hand since the core depends on torch alone."""

    def __init__(self, name: str, total: int) -> None:
        self.name, self.total = name, total
        self.count, self.line, self.shown_at = -1, "", -math.inf

    def show(self, iterate: Iterate) -> None:
        self.count += 1
        done = "#" * (20 * self.count // self.total)
        self.line = (
            f"\r{self.name} [{done:<20}] {self.count}/{self.total}"
            f"  f {iterate.fun:<13.6e}  |g| {iterate.grad_norm:.1e}"
        )
        if iterate.seconds - self.shown_at > 0.1:
            self.shown_at = iterate.seconds
            print(self.line, end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        print(self.line, file=sys.stderr)
