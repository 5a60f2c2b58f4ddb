"""Turning what callers pass into tensors, and explaining what is wrong with it."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .torch_compat import is_about_numpy, is_dtype_or_device_mismatch


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def holds_tensors(value: Any) -> bool:
    """Whether `value` is a list or tuple with a tensor somewhere inside."""
    return isinstance(value, list | tuple) and next(_tensors(value), None) is not None


def wants_gradient(values: Iterable[Any]) -> bool:
    return any(tensor.requires_grad for tensor in _tensors(values))


def common_kind(values: Iterable[Any]) -> tuple[torch.dtype, torch.device]:
    """The dtype and device of the tensors among `values`, else float64 on the CPU."""
    tensors = list(_tensors(values))
    dtypes = [t.dtype.to_real() for t in tensors if t.is_floating_point() or t.is_complex()]
    devices = {tensor.device for tensor in tensors if tensor.ndim or tensor.device.type != "cpu"}
    if len(devices) > 1:
        raise ValueError(
            f"The tensors are on {sorted(map(str, devices))}. Move them to one device."
        )
    dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    return dtype, devices.pop() if devices else torch.device("cpu")


def native_copy(array: Any) -> Any:
    """torch refuses arrays with negative strides or the other byte order, and shares the rest."""
    if hasattr(array, "filled") and array.dtype.kind != "b" and array.mask.any():
        array = (array * 1.0).filled(torch.nan)  # torch would use the values under the mask
    is_native = getattr(array.dtype, "isnative", True)
    return array.copy() if is_native else array.astype(array.dtype.newbyteorder("="))


def as_real(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`value` as a real tensor, still attached to its graph if it has one."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind == "c" or (isinstance(value, Tensor) and value.is_complex()):
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as real numbers.")
    if kind is not None:
        value = native_copy(value)
    try:
        if holds_tensors(value):  # as_tensor would cut them from their graph
            return torch.stack([as_real(name, item, dtype, device) for item in value])
        return torch.as_tensor(value, dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a real number, or a tensor, array or rectangular list of them: {error}"
        ) from error


def open_bound(bound: Any, infinity: float) -> Any:
    """`bound` with `infinity` in place of None, also inside a list or an array of objects."""
    if getattr(getattr(bound, "dtype", None), "kind", None) == "O":
        bound = bound.tolist()
    if isinstance(bound, list | tuple):
        return [open_bound(item, infinity) for item in bound]
    return infinity if bound is None else bound


def as_list(vector: Tensor) -> list[Any]:
    """`vector.tolist()`, which torch 2.7 refuses inside `torch.func.grad` and its relatives."""
    try:
        return vector.tolist()
    except RuntimeError:
        return [entry.item() for entry in vector]


def explain_dtype(error: Exception, x: Tensor) -> None:
    """Add the remedy to an error from the user's function, if its data did not go with `x`."""
    if is_dtype_or_device_mismatch(error):
        error.add_note(
            f"The function was called with a {x.dtype} tensor on {x.device}. Give x0 as a "
            "tensor to choose both."
        )


def explain_numpy(error: Exception) -> None:
    """Add the remedy to an error from the user's function, if NumPy data met a tensor there."""
    if is_about_numpy(error):
        error.add_note(
            "The function seems to mix NumPy with tensors, which autograd cannot follow. Convert "
            "each array once with torch.as_tensor, or pass it through args, and use torch's "
            "functions (torch.exp for np.exp). To keep NumPy code, wrap the function in "
            "torchopt_ext.calculus.finite_differences."
        )
