"""Linear conjugate gradients."""

import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...inputs import as_real, common_kind
from ...result import Result, Status, status_fields
from ..batch.arguments import broadcast_shape, iteration_limit, tolerance_value
from ..batch.derivative import carries_derivative
from ..batch.implicit import attach, shielded
from .operators import LinearMap, MatrixFree, as_matrix, linear_map
from .recurrence import Operator
from .refinement import Refinement, Solution, norm, random_signs


@dataclass
class _Inverse:
    """The inverse of A, held constant, as the two steps of `attach` need it."""

    matrix: LinearMap
    precondition: Operator | None
    rtol: float | None
    max_iter: int
    usable: Tensor
    converged: Tensor
    leftover: Tensor | None = None

    @cached_property
    def transposed(self) -> Operator:
        return self.matrix.transposed()

    def solve(self, b: Tensor, transposed: bool, step: int | None) -> Tensor:
        """Going backward, step 0 is handed the residual that step 1 left, and need not solve it."""
        b = b.where(self.usable, 0)
        if step == 0 and self.leftover is not None:
            b, self.leftover = b.masked_fill(norm(b) <= self.leftover, 0), None
        target = self.rtol * norm(b) if self.rtol else None
        operator = self.transposed if transposed else self.matrix
        found = Refinement(operator, self.precondition, b, target, self.max_iter).solve(None)
        if step == 1:
            self.leftover = 2 * found.residual + 8 * torch.finfo(b.dtype).eps * norm(b)
        failed = (found.status == Status.MAX_ITER) | (found.status == Status.BREAKDOWN)
        if (failed & self.converged).any():
            warnings.warn(
                "cg's backward solve did not converge, so its gradient is inexact. Raise max_iter, "
                "and check that A is symmetric and positive definite.",
                RuntimeWarning,
                stacklevel=2,
            )
        return found.x.where(self.usable, 0)


class _Solve(torch.autograd.Function):
    """b -> A^-1 b. In a `step` of `attach`, b is zero and only the derivative matters."""

    @staticmethod
    def forward(b: Tensor, inverse: _Inverse, transposed: bool, step: int | None) -> Tensor:
        if step is not None and not transposed:
            return torch.zeros_like(b)
        return inverse.solve(b, transposed, step)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.inverse, ctx.transposed, ctx.step = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        step = None if ctx.transposed else ctx.step
        return _Solve.apply(grad, ctx.inverse, not ctx.transposed, step), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return ctx.inverse.solve(tangent, ctx.transposed, None)

    @staticmethod
    def vmap(_: Any, dims: tuple[int, ...], b: Tensor, *how: Any) -> tuple[Tensor, int]:
        inverse, transposed, _ = how
        solved = [_Solve.apply(one, inverse, transposed, None) for one in b.unbind(dims[0])]
        return torch.stack(solved), 0


def _attach(
    found: Solution, matrix: LinearMap, b: Tensor, solver: Refinement, rtol: float | None
) -> Tensor:
    x = found.x
    if not found.products:  # only a product shows what a function closes over
        matrix(x)
    if not (carries_derivative(b) or matrix.tracked):
        return x
    usable = (found.status != Status.BREAKDOWN) & (found.status != Status.NOT_FINITE)
    converged = found.status == Status.CONVERGED
    inverse = _Inverse(matrix, solver.precondition, rtol, solver.max_iter, usable, converged)

    def residual(x: Tensor) -> Tensor:
        return (shielded(lambda: matrix.graph(x.where(usable, 0))) - b).where(usable, 0)

    def solve(step: int, residual: Tensor) -> Tensor:
        return _Solve.apply(residual, inverse, False, step)

    # A function that is beyond autograd is a constant, for which one step is exact.
    constant = isinstance(matrix, MatrixFree) and not matrix.record(random_signs(x))
    return attach(x, residual, [partial(solve, step) for step in range(1 if constant else 2)])


def _holds_columns(A: Tensor | Operator, b: Tensor, dim: int | None) -> bool:
    """Whether b is (..., n, k) rather than (..., n)."""
    if b.ndim == 0:
        raise ValueError("b is a single number. It must be a vector, or a batch of them.")
    if dim is None:
        return b.ndim > 1 and not (isinstance(A, Tensor) and b.shape == A.shape[:-1])
    if dim not in (-1, -2)[: b.ndim]:
        raise ValueError(f"dim must be -1, or -2 if b is a matrix, not {dim!r}.")
    return dim == -2


def _broadcast(A: Tensor, b: Tensor, columns: bool) -> Tensor:
    """b, with the batch dimensions of A as well."""
    own = b.shape[-1 - columns :]
    if own[0] != A.shape[-1]:
        raise ValueError(
            f"A has shape {tuple(A.shape)} and b {tuple(b.shape)}. b must be (n,), (..., n, k) or "
            "A.shape[:-1]; for any other batch of vectors (..., n), pass dim=-1."
        )
    batches = {"A's batch": A.shape[:-2], "b's batch": b.shape[: -len(own)]}
    return b.expand(broadcast_shape(batches) + own)


def _preconditioner(choice: Any, matrix: LinearMap, columns: bool, b: Tensor) -> Operator | None:
    if choice is None:
        return None
    if isinstance(choice, str):
        if choice != "jacobi":
            raise ValueError(
                f"preconditioner must be 'jacobi', a function, a matrix or None, not {choice!r}."
            )
        diagonal = matrix.diagonal()
        return partial(torch.mul, diagonal.reciprocal().where(diagonal != 0, 1))
    if not callable(choice):
        choice = as_matrix("preconditioner", choice, b.dtype, b.device)
    return linear_map("preconditioner", choice, columns, b)


def cg(
    A: Any,
    b: Any,
    *,
    x0: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int | None = None,
    preconditioner: Any = None,
    dim: int | None = None,
) -> Result:
    """Solve A x = b for symmetric positive definite A, by conjugate gradients.

    The recurrence of Hestenes and Stiefel (1952) takes one product with A an iteration. A system
    has converged when its recomputed residual meets |b - A x| <= max(rtol * |b|, atol) in the
    2-norm. If the running residual has drifted from that, the iteration restarts.

    A system that ends `MAX_ITER` or `PRECISION_LIMIT` keeps its gradient, as approximate as its x.
    A sparse A gets a sparse gradient, but torch differentiates its constructors only once: for
    second derivatives pass a function. `torch.func.jacrev` works through `cg`; `torch.func.hessian`
    and `vectorize=True` do not.

    Args:
        A: A dense or sparse matrix (..., n, n), or a function from a tensor shaped like b to A
            times it.
        b: As for `torch.linalg.solve`: a vector (n,), one vector for each matrix (..., n), or
            columns (..., n, k), each of which is a system with a status of its own.
        x0: A warm start, shaped like b.
        rtol, atol: If neither is given, the goal is the residual that rounding alone leaves, and
            never more than the cube root of epsilon times |b|.
        max_iter: The most iterations for each system; by default 10 n, and at least 1000.
        preconditioner: "jacobi", or a function or matrix that applies an approximate inverse of A.
        dim: The dimension of b along which its vectors lie, -1 or -2, to overrule the above.

    Returns:
        `x`, twice differentiable with respect to b and A, or to what a function A closes over, at
        the cost of another solve. `fun` is |b - A x|, without a gradient, and `nfev` counts the
        products. The status is `BREAKDOWN` where A is seen to be indefinite or not symmetric, and
        `PRECISION_LIMIT` where rounding keeps the residual above the goal.

    Example:
        >>> from torchopt_ext import cg
        >>> found = cg([[4, 1], [1, 3]], [6, 7])
        >>> found.x, found.nit
        (tensor([1.0000, 2.0000], dtype=torch.float64), 2)
    """
    dtype, device = common_kind([A, b, x0])
    b = as_real("b", b, dtype, device)
    b = b if b.layout == torch.strided else b.to_dense()
    if not callable(A):
        A = as_matrix("A", A, dtype, device)
    columns = _holds_columns(A, b, dim)
    if isinstance(A, Tensor):
        b = _broadcast(A, b, columns)
    if x0 is not None:
        x0 = as_real("x0", x0, dtype, device).detach()
        if broadcast_shape({"x0": x0.shape, "b": b.shape}) != b.shape:
            raise ValueError(f"x0 has shape {tuple(x0.shape)}. Give it b's, {tuple(b.shape)}.")
        x0 = x0.expand_as(b).mT if columns else x0.expand_as(b)
    b = b.mT if columns else b
    if b.shape[-1] == 0:
        raise ValueError("The system has no unknowns. Only batch dimensions may be empty.")

    target = None
    if rtol is not None or atol is not None:
        rtol = tolerance_value("rtol", rtol, 0)
        target = (rtol * norm(b.detach())).clamp(min=tolerance_value("atol", atol, 0))
    matrix = linear_map("A", A, columns, b)
    precondition = _preconditioner(preconditioner, matrix, columns, b)
    limit = iteration_limit(max_iter, max(10 * b.shape[-1], 1000))
    solver = Refinement(matrix, precondition, b.detach(), target, limit)
    with torch.autocast(device.type, enabled=False):  # products in half precision would stall it
        found = solver.solve(x0)
        x = _attach(found, matrix, b, solver, rtol)
    return Result(
        x=(x.mT if columns else x).contiguous(),
        fun=found.residual[..., 0],
        nfev=found.products,
        **status_fields(found.status[..., 0], found.nit[..., 0], dtype),
    )
