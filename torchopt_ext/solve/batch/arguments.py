"""Checking and converting what the solvers are called with."""

import math
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ...inputs import as_real, common_kind, holds_tensors, native_copy


def convert(args: Any, **points: Any) -> tuple[list[Tensor], tuple[Any, ...]]:
    """`points`, broadcast together, and `args`, all in one dtype and on one device."""
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    dtype, device = common_kind([*points.values(), *args])
    tensors = {name: as_real(name, value, dtype, device) for name, value in points.items()}
    shape = broadcast_shape({name: tensor.shape for name, tensor in tensors.items()})
    return (
        [tensor.expand(shape) for tensor in tensors.values()],
        tuple(_argument(f"args[{i}]", arg, dtype, device) for i, arg in enumerate(args)),
    )


def _argument(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Any:
    """Data becomes a tensor. Counts, indices, masks and other objects keep their meaning."""
    if isinstance(value, Tensor):
        return value.to(device, dtype if value.is_floating_point() else None)
    if isinstance(value, Integral) or holds_tensors(value):
        return value
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind == "b" or (isinstance(value, list) and value and isinstance(value[0], bool)):
        return as_real(name, value, torch.bool, device)
    if kind == "c":
        return torch.as_tensor(native_copy(value), dtype=dtype.to_complex(), device=device)
    if kind is not None or isinstance(value, Real | list):
        with suppress(TypeError):
            return as_real(name, value, dtype, device)
    return value


def broadcast_shape(shapes: dict[str, torch.Size], remedy: str = "Reshape them.") -> torch.Size:
    # torch.broadcast_shapes is written in Python, and its first call imports SymPy.
    nothing = torch.empty((), device="cpu")
    try:
        return torch.broadcast_tensors(*map(nothing.expand, shapes.values()))[0].shape
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(
            f"These shapes do not broadcast to one batch: {listed}. {remedy}"
        ) from None


def iteration_limit(max_iter: int | None, default: int) -> int:
    if max_iter is None:
        return default
    if isinstance(max_iter, bool) or not isinstance(max_iter, Integral):
        raise TypeError(f"max_iter must be an integer or None, not {max_iter!r}.")
    if max_iter < 0:
        raise ValueError(f"max_iter must be at least 0, not {max_iter}.")
    return int(max_iter)


def tolerance_value(name: str, value: float | None, default: float) -> float:
    if value is None:
        return default
    if not isinstance(value, Real) and getattr(value, "shape", None) != ():
        raise TypeError(f"{name} must be one number or None, not {value!r}.")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {value}.")
    return float(value)


@dataclass(frozen=True)
class Tolerance:
    """How closely a point is to be located: to `atol + rtol * |x|`."""

    rtol: float
    atol: float

    @classmethod
    def of(
        cls, dtype: torch.dtype, rtol: float | None = None, atol: float | None = None
    ) -> "Tolerance":
        """Full accuracy by default. Nothing finer than the spacing of floats can be asked for."""
        info = torch.finfo(dtype)
        rtol = max(tolerance_value("rtol", rtol, 2 * info.eps), info.eps)
        if rtol >= 1:
            raise ValueError(f"rtol must be below 1, not {rtol}. Use atol for an absolute error.")
        return cls(rtol, max(tolerance_value("atol", atol, 0), 2 * info.tiny * info.eps))

    def at(self, x: Tensor) -> Tensor:
        return x.abs().mul_(self.rtol).add_(self.atol)
