"""A minimum as a differentiable function of the data, with a dense Hessian or without one."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..batch.derivative import Operator
from ..linear.cg import cg
from ..trust_region.gradients import attached, is_solved, prepare
from .exact_hessian import ExactHessian
from .function import ScalarCost, ScalarFunction, hessian_product

# A Hessian takes n backward passes, and CG seldom far fewer. So the Hessians are formed up to this
# many unknowns, as long as all of them together hold no more than so many numbers.
_DENSE_UNKNOWNS, _DENSE_NUMBERS = 200, 2**26


def differentiate(
    function: ScalarFunction, x: Tensor, fun: Tensor, status: Tensor
) -> tuple[Tensor, Tensor]:
    """`x` and `fun`, one row a problem, attached to the graph of all that the function uses."""

    def dense(f: ScalarCost, rows: slice | Tensor) -> tuple[Tensor, ...]:
        return prepare(f, ExactHessian.at_start(f, f.record(x[rows])), status[rows])

    (count, n), inverse = x.shape, None
    if n <= _DENSE_UNKNOWNS and count * n * n <= max(_DENSE_NUMBERS, 32 * x.numel()):
        factor, active, regular = function.in_chunks(dense, function.chunk_size())
    else:
        f, factor = function.part(), None
        recorded = f.record(x)
        gradient = f.jacobian(recorded).squeeze(-1)
        active, regular = f.active_set(x, gradient), is_solved(status)
        if f.has_hessian(recorded):
            inverse = _by_cg(hessian_product(recorded), ~active & regular.unsqueeze(-1))
    return attached(
        function,
        lambda x: function.evaluate(x, function.args),
        torch.ones_like,
        (x, fun, status),
        (factor, active, regular & bool(function.has_hessian)),
        inverse,
    )


def _by_cg(product: Operator, free: Tensor) -> Operator:
    """The inverse of the Hessian for the `free` parameters."""

    def solve(vector: Tensor) -> Tensor:
        rtol = torch.finfo(vector.dtype).eps ** 0.5  # `attach` solves twice, which squares it
        found = cg(lambda v: product(v).where(free, v), vector.where(free, 0), dim=-1, rtol=rtol)
        if not is_solved(torch.as_tensor(found.status)).all():
            warnings.warn(
                "The gradient of a minimum is inaccurate: conjugate gradients could not invert "
                "the Hessian there. Add a penalty that makes the minimum unique, or rescale the "
                "variables to like sizes.",
                stacklevel=2,
            )
        return found.x

    return lambda vector: _SymmetricMap.apply(vector, solve)


class _SymmetricMap(torch.autograd.Function):
    """A constant linear map that is its own transpose, and so its own backward pass."""

    @staticmethod
    def forward(vector: Tensor, apply: Operator) -> Tensor:
        return apply(vector)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Operator], output: Tensor) -> None:
        ctx.map = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _SymmetricMap.apply(grad, ctx.map), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.map(tangent)
