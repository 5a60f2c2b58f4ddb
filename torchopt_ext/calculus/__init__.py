"""Taylor models, the kind of a critical point, and derivatives where autograd has none.

For a plain gradient, Jacobian or Hessian, use `torch.func`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ..inputs import as_real, common_kind
from .differences import finite_differences
from .jacobians import can_merge_passes
from .spectrum import Spectrum

__all__ = ["Classification", "Taylor", "classify", "finite_differences", "taylor"]

Kind = Literal["minimum", "maximum", "saddle", "inconclusive", "not critical"]


@dataclass(frozen=True, eq=False)
class Taylor:
    """The polynomial f(a) + g'd + d'Hd / 2, where d = x - a. Call it on a point, or a batch.

    Attributes:
        center: The point a.
        value: f(a).
        gradient: Of shape `value.shape + center.shape`: the Jacobian, if f has several outputs.
        hessian: Of shape `gradient.shape + center.shape`; None in a linear model.
    """

    center: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Tensor | None

    def __call__(self, x: Any) -> Tensor:
        a, n = self.center, self.center.numel()
        x = as_real("x", x, a.dtype, a.device)
        batch = x.shape[: x.ndim - a.ndim]
        if x.shape != batch + a.shape:
            raise ValueError(f"The shape of x must end in {tuple(a.shape)}, not {tuple(x.shape)}.")
        d = (x - a).reshape(-1, n)
        change = d @ self.gradient.reshape(-1, n).T
        if self.hessian is not None:
            change = (
                change + torch.einsum("bi,kij,bj->bk", d, self.hessian.reshape(-1, n, n), d) / 2
            )
        return self.value + change.reshape(batch + self.value.shape)


def taylor(f: Callable[[Tensor], Tensor], center: Any, *, order: int = 2) -> Taylor:
    """The Taylor model f(a) + g'd + d'Hd / 2 of `f` about a = `center`, where d = x - a.

    Args:
        f: Maps a tensor to a tensor of any shape, with torch operations.
        center: The point a, of any shape.
        order: 2 for the quadratic model, or 1 for the linear one.

    Example:
        >>> model = taylor(lambda x: x[0] ** 2 * x[1], [1, 3])
        >>> model.gradient.tolist(), model.hessian.tolist()
        ([6.0, 1.0], [[6.0, 2.0], [2.0, 0.0]])
        >>> model([1.5, 3]).item()
        6.75
    """
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    center = as_real("The point", center, *common_kind([center]))
    if not center.numel():
        raise ValueError("The point is empty. Give it at least one coordinate.")

    def value(x: Tensor) -> tuple[Tensor, Tensor]:
        y = f(x)
        if not (isinstance(y, Tensor) and y.requires_grad):
            raise TypeError(
                "Autograd sees no path from x to f(x). Return one tensor, computed with torch "
                "operations, or wrap f in finite_differences."
            )
        if y.is_complex():
            raise TypeError("f(x) is complex. Return its real and imaginary parts as real numbers.")
        return y, y

    def gradient(x: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        g, y = _jacobian(value, x)
        return g, (y, g)

    # In torch 2.7, torch.func records nothing under inference mode.
    tracked = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracked):
        center = center.clone()
        if order == 1:
            return Taylor(center, *gradient(center)[1], None)
        hessian, (y, g) = _jacobian(gradient, center)
    return Taylor(center, y, g, hessian)


def _jacobian(f: Callable[[Tensor], tuple[Tensor, Any]], x: Tensor) -> tuple[Tensor, Any]:
    """`jacrev(f, has_aux=True)(x)`, which torch 2.7 cannot nest under a default device."""
    merged = False

    def noting_the_graph(x: Tensor) -> tuple[Tensor, Any]:
        nonlocal merged
        y, aux = f(x)
        merged = can_merge_passes(y)
        return y, aux

    y, pull_back, *aux = torch.func.vjp(noting_the_graph, x, has_aux=True)
    units = torch.eye(y.numel(), dtype=y.dtype, device=y.device).view(y.numel(), *y.shape)
    rows = (
        torch.vmap(pull_back)(units)[0] if merged else torch.stack([pull_back(u)[0] for u in units])
    )
    return rows.reshape(y.shape + x.shape), aux[0]


@dataclass(frozen=True, kw_only=True, eq=False)
class Classification:
    """What the second derivatives say about a point.

    Attributes:
        kind: "minimum", "maximum", "saddle", "inconclusive" or "not critical".
        gradient: In the shape of the point.
        eigenvalues: Of the Hessian, in rising order.
        condition_number: The largest of them over the smallest, in magnitude; infinite if the
            Hessian is singular.
        convex: Whether no eigenvalue is negative by more than rounding.
    """

    kind: Kind
    gradient: Tensor
    eigenvalues: Tensor
    condition_number: float
    convex: bool


def classify(
    f: Callable[[Tensor], Tensor], x: Any, *, rtol: float | None = None, atol: float | None = None
) -> Classification:
    """Say whether `x` is a critical point of `f`, and of which kind.

    `x` is critical if Newton's step moves no coordinate by more than `atol + rtol * |x|`, or than
    rounding.

    The kind follows from the signs of the Hessian's eigenvalues, read after its rows and columns
    are balanced, so that the units of `f` and of each variable do not matter. An eigenvalue that
    Newton's step changes by a quarter has no firm sign: x^3 is "inconclusive" near 0.

    Args:
        f: Maps a tensor to one number, with torch operations. It must be smooth at `x`: at a kink
            autograd reports no slope and no curvature.
        x: The point, of any shape, in float32 or float64.
        rtol: The relative error allowed in each coordinate. The default, 1e-5 (3e-4 in float32),
            accepts a point printed to six digits.
        atol: The absolute error allowed besides. By default it is 0, or `rtol` for a coordinate
            that Newton's step takes to zero.

    Example:
        >>> f = lambda x: x[0] ** 4 / 4 - x[0] ** 2 / 2 + x[1] ** 2 / 2
        >>> [classify(f, x).kind for x in ([1, 0], [0, 0], [2, 0])]
        ['minimum', 'saddle', 'not critical']
        >>> found = classify(f, [1, 0])
        >>> found.eigenvalues.tolist(), found.condition_number
        ([1.0, 2.0], 2.0)
    """
    for name, tolerance in ("rtol", rtol), ("atol", atol):
        if tolerance is not None and not 0 <= tolerance < math.inf:
            raise ValueError(f"{name} must be finite and at least 0, not {tolerance}.")
    point = as_real("x", x, *common_kind([x])).detach()
    x, eps = point.flatten(), torch.finfo(point.dtype).eps
    if x.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"classify cannot work in {x.dtype}. Pass x as float32 or float64.")
    value, g, h = _derivatives(f, point)
    if not all(part.isfinite().all() for part in (x, value, g, h)):
        raise ValueError("f, its gradient or its Hessian is not finite at x. Check its domain.")

    spectrum = Spectrum.of(h)
    scale, regular = spectrum.scale, ~spectrum.null
    root, signs = spectrum.inverse_root()[regular].T, spectrum.curvatures[regular].sign()
    step = -spectrum.solve(g)

    # Look again at the end of the step, a few roundings further so that the point really moves.
    end = x + step + (4 * eps * x).copysign(step)
    _, g_end, h_end = _derivatives(f, end.view(point.shape))
    firm = signs[(((h_end - h) @ root) * root).sum(0).abs() < 0.25]
    second_step = -spectrum.solve(g_end)

    g_noise = h.abs() @ (16 * eps * x.abs())
    # A coordinate at zero has no size to measure rounding by. There it shows as a tiny step that
    # the value cannot feel, or that leaves as much to do again.
    unfelt = torch.maximum(scale * (eps * value.abs().sum()).sqrt(), 8 * second_step.abs())
    x_noise = root.abs() @ (g_noise @ root.abs()) + unfelt.clamp(max=100 * eps)
    rtol = max(1e-5, eps**0.5) if rtol is None else rtol
    reach = rtol * x.abs() + x_noise.nan_to_num(0)
    slack = ((end + second_step).abs() <= reach) * rtol if atol is None else atol
    # No step can cancel a slope in a direction that has no curvature.
    cancelled = (g + h @ step).abs() <= g_noise + eps**0.5 * (h.abs() @ step.abs())

    kind: Kind = "inconclusive"
    if not ((step.abs() <= reach + slack) & cancelled).all():
        kind = "not critical"
    elif (firm > 0).any() and (firm < 0).any():
        kind = "saddle"
    elif len(firm) == len(x):
        kind = "minimum" if firm[0] > 0 else "maximum"

    # With the large entries first, small eigenvalues keep their digits in LAPACK's routine.
    order = scale.argsort()
    eigenvalues = torch.linalg.eigvalsh(h[order][:, order].cpu()).to(h.device)
    sizes = eigenvalues.abs()
    return Classification(
        kind=kind,
        gradient=g.view(point.shape),
        eigenvalues=eigenvalues,
        condition_number=(sizes.max() / sizes.min()).item() if regular.all() else math.inf,
        convex=not spectrum.negative.any(),
    )


def _derivatives(f: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A scalar function's value, flat gradient and symmetric Hessian."""
    model, n = taylor(f, x), x.numel()
    if model.value.numel() != 1:
        raise ValueError(f"f must return one number, not shape {tuple(model.value.shape)}.")
    assert model.hessian is not None
    half = model.hessian.detach().reshape(n, n) / 2
    return model.value.detach(), model.gradient.detach().reshape(n), half + half.T
