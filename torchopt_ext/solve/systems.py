"""Damped Newton on a batch of square systems."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..inputs import as_real
from ..result import Result, Status
from .batch.arguments import Tolerance, convert, iteration_limit
from .batch.derivative import NO_PATH, Operator, record, with_autograd
from .batch.function import Batch, Function
from .batch.implicit import EXACT_ORDERS, attach, restrict, value_of, with_root
from .batch.loop import Judged, iterate, on_rows, positions, statuses
from .batch.problem import Equations, Found
from .batch.products import times
from .batch.root_criteria import (
    LOOK_AHEAD_EVERY,
    is_flat,
    is_minute,
    is_rounding,
    is_touching,
    leap_to_multiple_root,
    size,
)
from .least_squares.gauss_newton import GaussNewton
from .least_squares.residuals import Residuals
from .scalar.newton import MAX_HALVINGS, MAX_ITER, MAX_SETBACKS, shorten
from .trust_region.cost import Stopping
from .trust_region.driver import solve

# A root may be this many of Newton's steps away: k of them, if its multiplicity is k.
_STEPS_OF_DOUBT = 4


class System(Equations):
    """A function that maps the last dimension of x to as many equations."""

    advice = (
        "Return as many equations as unknowns, along the last dimension; least_squares takes any "
        "number."
    )
    event_dims = 1

    def checked(self, value: Any, x: Tensor) -> Tensor:
        if isinstance(value, list | tuple):
            equations = (as_real("What f returns", item, x.dtype, x.device) for item in value)
            value = torch.stack(torch.broadcast_tensors(*equations), -1)
        return super().checked(value, x)


def _invert(jacobian: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses, or pseudo-inverses, and which Jacobians have a true one."""
    # Rows of equal size keep the pivoting blind to the units of each equation.
    scale = jacobian.abs().amax(-1, keepdim=True)
    scale = scale.where(scale > 0, 1)
    scaled = (jacobian / scale).to(torch.promote_types(jacobian.dtype, torch.float32))
    inverse, failure = torch.linalg.inv_ex(scaled)
    regular = (failure == 0) & (inverse / scale.mT).to(scale).isfinite().flatten(1).all(1)
    # The determinant's relative change with each entry. If rounding accounts for it, it is zero.
    noise = 16 * torch.finfo(scaled.dtype).eps
    regular &= noise * (scaled * inverse.mT).flatten(1).norm(dim=1) < 1
    singular = positions(~regular)
    if len(singular):
        finite = scaled[singular].nan_to_num(0, 0, 0)
        cutoff = {"atol": finite.new_zeros(()), "rtol": finite.new_full((), 2 * noise)}
        inverse[singular] = torch.linalg.pinv(finite, **cutoff)
    return (inverse / scale.mT).to(scale), regular


@dataclass
class DampedNewton(Judged):
    """Newton's step, halved until it passes the natural monotonicity test or lowers |f|."""

    x: Tensor
    fun: Tensor
    inverse: Tensor
    regular: Tensor
    moved: Tensor
    setbacks: Tensor
    tolerance: Tolerance
    max_setbacks: int

    def step(self, f: Batch, iteration: int) -> None:
        step = times(self.inverse, self.fun)
        if (iteration + 1) % LOOK_AHEAD_EVERY == 0:
            step = leap_to_multiple_root(f, self.x, step, self.moved)
        damping = torch.ones_like(size(step))
        for halvings in range(MAX_HALVINGS):
            x = self.x - damping[:, None] * step
            value = f(x)
            contraction = size(times(self.inverse, value)) / size(step)
            gained = contraction.fmin(size(value) / size(self.fun)) < 1 - damping / 4
            gained &= size(x).isfinite() & self.running()
            if halvings == 0:
                stalled = ~gained & is_minute(step, self.x)
                self.end(on_rows(stalled, is_rounding, f, self.x, self.fun, step), Status.CONVERGED)
            if (gained | ~self.running()).all():
                break
            damping = damping.where(gained, damping * shorten(damping[:, None] * step, self.x))
        self.end(~gained & ~self.regular, Status.SINGULAR)
        self.end(~gained, Status.LINE_SEARCH_FAILED)
        previous, self.moved = size(self.fun), step
        self.move_to(f, x.where(gained[:, None], self.x), (damping == 1) & (contraction <= 1 / 16))
        longer = size(times(self.inverse, self.fun)) >= size(step)
        self.setbacks += (damping < 1) | (longer & (size(self.fun) >= previous))
        self.end(self.setbacks > self.max_setbacks, Status.MAX_ITER)

    def move_to(self, f: Batch, x: Tensor, fast: Tensor) -> None:
        """Take x, and settle what can be settled there. `fast` marks quadratic convergence."""
        recorded = f.record(x)
        if not recorded.value.requires_grad:
            raise TypeError(NO_PATH.format("f"))
        fun, jacobian = recorded.fun, f.jacobian(recorded).mT
        self.x, self.fun = x, fun
        self.inverse, self.regular = _invert(jacobian)
        step, info = times(self.inverse, fun), torch.finfo(x.dtype)

        zero = size(fun) < info.tiny
        level = ~(jacobian.abs().amax(-1) >= info.tiny).all(-1)
        self.end(on_rows(zero & level, is_flat, f, x), Status.SINGULAR)
        self.end((size(fun) == 0) | (zero & is_minute(step, x)), Status.CONVERGED)
        finite = size(x).isfinite() & size(fun).isfinite() & size(jacobian.flatten(1)).isfinite()
        self.end(~finite, Status.NOT_FINITE)
        small = (step.abs() <= self.tolerance.at(x)).all(-1)
        self.end(small & fast & self.regular, Status.CONVERGED)

        # Each equation is as near zero as rounding x allows; a pole or a huge x can fake that.
        at_floor = (fun.abs() <= 2 * info.eps * times(jacobian.abs(), x.abs())).all(-1)
        at_floor &= self.running() & (size(step) <= size(x) / 128)
        self.end(on_rows(at_floor, is_touching, f, x, fun, step), Status.CONVERGED)


def _newton(f: Batch, x: Tensor, tolerance: Tolerance, max_iter: int | None) -> Found:
    limit = iteration_limit(max_iter, MAX_ITER)
    patience = 2 * MAX_SETBACKS if max_iter is None else limit
    none = torch.zeros_like(size(x), dtype=torch.bool)
    state = DampedNewton(statuses(x), x, x, x, none, x, none.int(), tolerance, patience)
    state.move_to(f, x, fast=none)
    state, nit = iterate(f, state, limit)
    state.end(state.running(), Status.MAX_ITER)
    return Found(state.x, state.fun, state.status, nit)


def _least_squares(f: Batch, x: Tensor, max_iter: int | None) -> tuple[Tensor, Tensor]:
    """Where |f| is least, and the steps to there."""
    start, stopping = x.to(torch.promote_types(x.dtype, torch.float32)), Stopping.of(max_iter)
    function = Residuals(lambda y: f.graph(y.to(x)), start, (), (None, None), True, stopping)
    function.is_independent = True  # if they are not, Newton's method will not confirm the roots
    with function.session():
        cost = function.part()
        point, _, nit = solve(cost, GaussNewton.at_start(cost, cost.first_record()))
    return point.x.to(x), nit


def _rescue(
    f: Batch, found: Found, start: Tensor, tolerance: Tolerance, max_iter: int | None
) -> None:
    """Try the failed systems again, with Levenberg-Marquardt first. Roots go into `found`."""
    failed = (found.status != Status.CONVERGED) & (found.status != Status.NOT_FINITE)
    if not len(index := positions(failed if max_iter is None else failed & (found.nit < max_iter))):
        return

    def steps_left() -> int | None:
        return None if max_iter is None else max_iter - int(found.nit[index].max())

    f = f.select(index)
    x, nit = _least_squares(f, start[index], steps_left())
    found.nit[index] += nit
    again = _newton(f, x, tolerance, steps_left())
    found.nit[index] += again.nit
    solved = again.status == Status.CONVERGED
    if max_iter is None:  # more steps would not help one that wandered, so say where |f| is least
        stuck = ~solved & (found.status[index] == Status.MAX_ITER)
        again.x[stuck], again.fun[stuck] = x[stuck], f(x)[stuck]
        again.status[stuck], solved = Status.NOT_A_ROOT, solved | stuck
    for field in "x", "fun", "status":
        getattr(found, field)[index[solved]] = getattr(again, field)[solved]


def _solve(f: Batch, x: Tensor, _: Tensor, *, tolerance: Tolerance, max_iter: int | None) -> Found:
    def run() -> list[Tensor]:
        found = _newton(f, x, tolerance, max_iter)
        _rescue(f, found, x, tolerance, max_iter)
        return [found.x, found.fun, found.status, found.nit]

    return Found(*with_autograd(run))


def _is_multiple(f: Operator, x: Tensor, fun: Tensor, jacobian: Tensor, inverse: Tensor) -> Tensor:
    """Whether the Jacobian changes by half or more within the error of x, so may be singular.

    x is only near a multiple root, so its own Jacobian has an inverse, of arbitrary size.
    """
    residual = fun.abs() + torch.finfo(x.dtype).eps * times(jacobian.abs(), x.abs())
    errors = _STEPS_OF_DOUBT * inverse * residual[:, None]  # of x, from each equation
    worst = errors.abs().amax(1, keepdim=True).argmax(2, keepdim=True)
    error = errors.gather(2, worst.expand(-1, x.shape[1], 1))[..., 0]
    multiple = size(error) > 0
    for side in (error, -error):  # a kink changes it on one side only
        if multiple.any():
            change = record(f, x + side).jacobian().mT - jacobian
            multiple &= size(times(inverse, times(change, side))) >= size(side) / 2
    return multiple


def _attach(problem: Equations, found: Found) -> Found:
    x, solved = found.x, found.status == Status.CONVERGED
    f = restrict(problem, value_of, x, solved)
    recorded = record(f, x)
    fun, jacobian = recorded.fun, recorded.jacobian().mT
    inverse, regular = _invert(jacobian)
    regular &= solved & ~_is_multiple(f, x, fun, jacobian, inverse)
    invert = partial(times, inverse.where(regular[:, None, None], 0))
    g = restrict(problem, value_of, x, regular)
    return with_root(found, attach(x, g, [invert] * EXACT_ORDERS))


def newton_system(
    f: Function,
    x0: Any,
    *,
    args: Any = (),
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int | None = None,
    max_memory: float | None = None,
) -> Result:
    """Solve n equations f(x, *args) = 0 in n unknowns, batched over leading dimensions.

    The step is x <- x - t J^-1 f(x), on autograd's Jacobian J, or on its pseudo-inverse where J is
    singular. t is halved from 1 until |f|, or |J^-1 f| with the old J (Deuflhard, "Newton Methods
    for Nonlinear Problems"), falls by the factor 1 - t/4. It stops when the iteration converges
    quadratically and each entry of the next step is within `atol + rtol * |x|`, or when f is as
    near zero as rounding allows. A system on which that fails is started again from x0 with
    `least_squares`, and counts as solved only if Newton's method converges from where that ends.

    Args:
        f: Maps x of shape (..., n) to that shape, or to a list of n tensors of shape (...). The
            systems of a batch must not depend on each other.
        x0: The start, of shape (..., n). It is broadcast to the shape that f returns.
        args: Further arguments of f, converted as by `find_root` but left in their own shapes.
        rtol: The relative error allowed in each unknown; two epsilons of the dtype by default.
        atol: The absolute error allowed besides; 0 by default.
        max_iter: The most iterations, of both methods together. By default Newton's has 2000, of
            which 100 may be damped or gain nothing, and `least_squares` has 1000.
        max_memory: Raise an error at the start if the Jacobians would need more bytes than this.
            By default it is the device's memory, or what `ulimit` or a container leaves of it.

    Returns:
        `x`, twice differentiable with respect to all that f depends on, by dx = -J^-1 df. The
        gradient is zero where J is singular to within the error of `x`. Where no step gains, the
        status is `LINE_SEARCH_FAILED` or `SINGULAR`. Where the steps wander it is `NOT_A_ROOT`, and
        `x` is where `least_squares` ended: as a rule, a local minimum of |f|.

    Example:
        >>> from torchopt_ext import newton_system
        >>> newton_system(lambda x: [x[0] ** 2 + x[1] ** 2 - 25, x[0] - x[1] - 1], [5, 1]).x
        tensor([4., 3.], dtype=torch.float64)
    """
    (x0,), args = convert(args, x0=x0)
    if x0.ndim == 0 or x0.shape[-1] == 0:
        raise ValueError(
            f"x0 has shape {tuple(x0.shape)}, but needs the unknowns along its last dimension. "
            "For one unknown, use newton_root."
        )
    tolerance = Tolerance.of(x0.dtype, rtol, atol)
    problem = System(f, x0, args)
    problem.require_memory(len(problem.start), max_memory)
    found = problem.solve(partial(_solve, tolerance=tolerance, max_iter=max_iter))
    return problem.result(_attach(problem, found) if problem.tracked else found)
