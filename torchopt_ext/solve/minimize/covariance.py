"""The inverse Hessian at a minimum: the covariance of a maximum-likelihood estimate."""

import math

from torch import Tensor

from ...calculus.spectrum import Spectrum, scaled
from ...memory_guard import require_room
from ...result import Status
from ..batch.products import combine, matmul
from ..trust_region.gradients import is_solved
from ..trust_region.model import LocalModel
from .exact_hessian import ExactHessian
from .function import HESSIANS_HELD, ScalarCost, ScalarFunction

# A curvature that Newton's step changes by this fraction comes from the error of x, not the data.
_UNSTEADY = 0.25


def covariance(function: ScalarFunction, x: Tensor, fun: Tensor, status: Tensor) -> Tensor:
    """Of shape (*batch, n, n), for the answers `x` and their values, one row a problem."""
    (count, n), chunk = x.shape, function.chunk_size()
    if not count:
        return function.unflatten(x.new_empty(0, n, n))
    require_room(
        (count + HESSIANS_HELD * min(count, chunk)) * n * n * x.itemsize,
        x.device,
        what=f"The covariance of {n:,} unknowns" + f" in {count:,} problems" * (count > 1),
        remedy="Solve the batch in parts." if count > 1 else "Get its columns from cg.",
    )
    with function.autograd_on():
        (matrices,) = function.in_chunks(
            lambda f, rows: [_inverse_hessian(f, x[rows], fun[rows], status[rows])], chunk
        )
    return function.unflatten(matrices)


def _inverse_hessian(f: ScalarCost, x: Tensor, fun: Tensor, status: Tensor) -> Tensor:
    recorded, singular = f.record(x), (status == Status.SINGULAR).unsqueeze(-1)
    point = ExactHessian.at_start(f, recorded)
    assert point.curvature is not None
    known = (is_solved(status).unsqueeze(-1) | singular) & point.finite
    if (known & (point.gain(f, fun).abs() > _slack(f, point))).any():
        raise RuntimeError(
            "f no longer has the value that it had at this minimum, so its Hessian would be "
            "another problem's. Read covariance or standard_errors before f's data change, or "
            "pass the data through args and leave them as they are."
        )
    free = ~point.active_set(f)
    hessian = scaled(point.curvature, point.scale)
    # The Hessian's sums lose digits, and differences leave it only half of them.
    exact = f.function.has_hessian and not f.function.needs_differences
    spectrum = Spectrum.of(hessian, free=free, rounding=f.eps ** (3 / 4 if exact else 1 / 3))
    root = spectrum.inverse_root()

    step = -spectrum.solve(point.gradient * point.scale * point.unit).nan_to_num(0, 0, 0)
    change = (f.derivatives(f.record(f.project(x + step)))[1] - hessian).nan_to_num(0)
    steady = spectrum.positive & ((matmul(root, change) * root).sum(-1).abs() < _UNSTEADY)
    # A parameter is determined only if it has no part in the other directions.
    parts = (spectrum.axes / spectrum.scale.unsqueeze(-2)).square()
    undetermined = combine((~steady).to(parts), parts) > f.eps**0.5
    undetermined |= singular & free & ~undetermined.any(-1, keepdim=True)

    root = root * steady.unsqueeze(-1)
    infinite = undetermined.unsqueeze(-1) | undetermined.unsqueeze(-2)
    return matmul(root.mT, root).masked_fill(infinite, math.inf).where(known[..., None], math.nan)


def _slack(f: ScalarCost, point: LocalModel) -> Tensor:
    """How much two evaluations at one point may differ, as a gain."""
    return 16 * point.noise_bound(f) + f.eps**0.5 / point.unit / point.unit
