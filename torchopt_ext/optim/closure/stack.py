"""Who is calling: some wrappers and modules can be seen only on the Python stack."""

import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

from ...torch_compat import is_grad_scaler_frame


def callers() -> Iterator[tuple[CodeType, Any]]:
    """Each function that is running on this thread, from the innermost, with its `self` if any."""
    # Not the caller's own frame: its `f_locals` would make a cycle that holds the step's graph.
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    while frame := frame and frame.f_back:
        is_method = frame.f_code.co_varnames[:1] == ("self",)
        yield frame.f_code, frame.f_locals.get("self") if is_method else None


def scaler_is_stepping() -> bool:
    """Whether `GradScaler.step` is among the callers."""
    return any(is_grad_scaler_frame(code) for code, _ in callers())
