"""Checking `linprog`'s arguments, and bringing them to one dtype, device and batch shape."""

import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, inf

from ..inputs import as_list, as_real, common_kind, open_bound
from ..memory_guard import require_room
from .problem import LinearProgram

MAX_ENTRIES = 50_000_000  # of one problem's matrix: 400 MB in float64
# A solve holds about so many copies of a problem's matrix, and of the interior-point method's.
COPIES_OF_MATRIX, COPIES_OF_SYSTEM = 7, 3
_USE_HIGHS = "Use a sparse solver such as HiGHS (the highspy package, or scipy.optimize.linprog)."


def check_size(rows: int, columns: int, what: str, device: torch.device, copies: int) -> None:
    if rows * columns > MAX_ENTRIES:
        raise ValueError(
            f"{what} is {rows:,} by {columns:,}, and linprog's dense algebra stops at "
            f"{MAX_ENTRIES:,} entries. {_USE_HIGHS}"
        )
    needed = copies * rows * columns * torch.float64.itemsize
    require_room(
        needed, device, what=f"{what} is {rows:,} by {columns:,}, and so", remedy=_USE_HIGHS
    )


def check_budget(max_iter: int | None, **tolerances: float | None) -> None:
    if max_iter is not None and (not isinstance(max_iter, int) or max_iter < 0):
        raise ValueError(f"max_iter is {max_iter!r}. Give an integer of at least 0, or None.")
    for name, value in tolerances.items():
        if value is not None and not 0 < value < inf:
            raise ValueError(f"{name} is {value!r}. Give a positive number, or None.")


@dataclass(frozen=True)
class LinprogArguments:
    """A linear program as the user posed it. Each tensor keeps its own batch dimensions."""

    c: Tensor
    A_ub: Tensor
    b_ub: Tensor
    A_eq: Tensor
    b_eq: Tensor
    lower: Tensor
    upper: Tensor
    batch: torch.Size
    dtype: torch.dtype  # of the results; the tensors are at least float32
    eps: float  # of the coarsest dtype among the inputs
    b_eps: float  # the same for the right-hand sides alone

    @classmethod
    def parse(cls, **given: Any) -> "LinprogArguments":
        dtype, device = common_kind(given.values())
        kind = torch.promote_types(dtype, torch.float32), device
        # Sizes come first, before anything is copied or made dense.
        check_matrix = partial(
            check_size, what="The constraint matrix", device=device, copies=COPIES_OF_MATRIX
        )
        shapes: list[Sequence[int]] = [
            getattr(given[name], "shape", ()) for name in ("A_ub", "A_eq")
        ]
        if shapes := [shape for shape in shapes if len(shape) >= 2]:
            check_matrix(sum(shape[-2] for shape in shapes), shapes[0][-1])
        given["lower"], given["upper"] = (
            open_bound(given["lower"], -inf),
            open_bound(given["upper"], inf),
        )
        found = {k: _tensor(k, v, *kind) for k, v in given.items() if v is not None or k == "c"}

        c = found["c"]
        if c.ndim == 0 or c.shape[-1] == 0:
            raise ValueError(f"c has shape {tuple(c.shape)}. Give one cost for each variable.")
        A_ub, b_ub = _rows("ub", found.get("A_ub"), found.get("b_ub"), c)
        A_eq, b_eq = _rows("eq", found.get("A_eq"), found.get("b_eq"), c)
        lower = _bound("lower", found.get("lower", c.new_full((), -inf)), c)
        upper = _bound("upper", found.get("upper", c.new_full((), inf)), c)
        check_matrix(A_ub.shape[-2] + A_eq.shape[-2], c.shape[-1])
        _check_numbers(found)

        tensors = {"c": c, "A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq}
        tensors |= {"lower": lower, "upper": upper}
        batches = {k: tuple(v.shape[: -2 if k[0] == "A" else -1]) for k, v in tensors.items()}
        try:
            batch = _broadcast(batches.values())
        except RuntimeError as error:
            listed = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
            raise ValueError(
                f"The batch dimensions do not broadcast: {listed}. Make them equal, or 1."
            ) from error
        eps, b_eps = _eps([*given.values()]), _eps([given["b_ub"], given["b_eq"]])
        return cls(**tensors, batch=batch, dtype=dtype, eps=eps, b_eps=b_eps)

    def problem(self, sign: int, dtype: torch.dtype) -> LinearProgram:
        """The problem of minimising `sign` c'x, in `dtype`, with its batch in one dimension."""

        def flat(value: Tensor, dims: int = 1) -> Tensor:
            shape = value.shape[-dims:]
            return (
                value.to(dtype).expand(*self.batch, *shape).reshape(math.prod(self.batch), *shape)
            )

        c, b_ub, b_eq = flat(sign * self.c), flat(self.b_ub), flat(self.b_eq)
        lower = torch.cat([flat(self.lower), torch.full_like(b_ub, -inf), b_eq], 1)
        upper = torch.cat([flat(self.upper), b_ub, b_eq], 1)
        if matrices := [A for A in (self.A_ub, self.A_eq) if A.shape[-2]]:
            if len(matrices) > 1 or matrices[0].dtype != dtype:
                count = _broadcast(A.shape[:-2] for A in matrices).numel()
                entries = count * sum(A.shape[-2:].numel() for A in matrices)
                what, remedy = f"A copy of {count:,} matrices", "Solve the batch in parts."
                require_room(entries * dtype.itemsize, c.device, what=what, remedy=remedy)
            return LinearProgram(c, flat(stack_rows(matrices), 2), lower, upper)
        # The methods expect a row, so they get one that says nothing.
        pad = torch.nn.functional.pad
        lower, upper = pad(lower, (0, 1), value=-inf), pad(upper, (0, 1), value=inf)
        return LinearProgram(c, torch.zeros_like(c)[:, None, :], lower, upper)


def stack_rows(matrices: list[Tensor]) -> Tensor:
    """The matrices one above another, with their batch dimensions broadcast."""
    if len(matrices) == 1:
        return matrices[0]
    batch = _broadcast(A.shape[:-2] for A in matrices)
    return torch.cat([A.expand(*batch, -1, -1) for A in matrices], -2)


def _broadcast(shapes: Iterable[Sequence[int]]) -> torch.Size:
    """`torch.broadcast_shapes`, without the second that its first call spends importing SymPy."""
    blanks = (torch.empty(shape, device="meta") for shape in shapes)
    return torch.Size(torch.broadcast_tensors(*blanks)[0].shape)


def _eps(value: Any) -> float:
    """The machine epsilon of the coarsest tensor or array within `value`, else that of float64."""
    if isinstance(value, list | tuple):
        parts = (part for part in value if not isinstance(part, int | float))
        return max(map(_eps, parts), default=sys.float_info.epsilon)
    dtype: Any = getattr(value, "dtype", None)
    if getattr(dtype, "kind", None) == "f":  # NumPy's
        dtype = getattr(torch, dtype.name, None)
    is_real = isinstance(dtype, torch.dtype) and dtype.is_floating_point
    return torch.finfo(dtype).eps if is_real else sys.float_info.epsilon


def _tensor(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    if type(value) is float and value in (0, inf, -inf):  # a copy to the device is a host sync
        return torch.full((), value, dtype=dtype, device=device)
    if hasattr(value, "toarray"):  # one of SciPy's sparse matrices
        value = value.toarray()
    tensor = as_real(name, value, dtype, device)
    return tensor if tensor.layout is torch.strided else tensor.to_dense()


def _rows(kind: str, A: Tensor | None, b: Tensor | None, c: Tensor) -> tuple[Tensor, Tensor]:
    n = c.shape[-1]
    if all(part is None or part.shape == (0,) for part in (A, b)):
        return c.new_zeros(0, n), c.new_zeros(0)
    if A is None or b is None:
        raise ValueError(f"Only one of A_{kind} and b_{kind} was given. Give both, or neither.")
    if A.ndim < 2 or A.shape[-1] != n:
        raise ValueError(
            f"A_{kind} has shape {tuple(A.shape)}, but c has {n} entries. It must have shape "
            f"(..., rows, {n}), even for one row."
        )
    m = A.shape[-2]
    if b.ndim and b.shape[-1] != m:
        raise ValueError(
            f"b_{kind} has shape {tuple(b.shape)}, but A_{kind} has {m} rows. It must be a number, "
            f"or have shape (..., {m})."
        )
    return A, b.expand(*b.shape[:-1], m)


def _bound(name: str, bound: Tensor, c: Tensor) -> Tensor:
    n = c.shape[-1]
    if bound.ndim and bound.shape[-1] not in (1, n):
        raise ValueError(
            f"{name} has shape {tuple(bound.shape)}, but c has {n} entries. It must be a number, "
            f"or have shape (..., {n}) or (..., 1)."
        )
    return bound.expand(*bound.shape[:-1], n)


def _check_numbers(tensors: dict[str, Tensor]) -> None:
    # One quick pass and one host sync clear almost every input.
    sums = as_list(torch.stack([value.detach().sum() for value in tensors.values()]))
    for (name, value), total in zip(tensors.items(), sums, strict=True):
        if math.isnan(total) and value.isnan().any():
            raise ValueError(f"{name} contains NaN. Check where it was computed.")
        if name in ("c", "A_ub", "A_eq") and not math.isfinite(total) and value.isinf().any():
            raise ValueError(f"{name} contains infinity. Only right-hand sides and bounds may.")
