"""What AutoAdam keeps for each parameter, which it sees as a matrix."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...distributed import is_sharded
from ..update import real, working_dtype

State = dict[str, Any]

# Beyond this length only the shorter side of a matrix is rotated, which halves the cost.
LONG_SIDE = 256

MOMENTS = ("exp_avg", "exp_avg_sq")  # in the rotated basis, and in units of `Scalars.peak`
BASES, COVARIANCES = ("row_basis", "column_basis"), ("row_covariance", "column_covariance")


class Scalars(NamedTuple):
    """One number for each of several tensors, as (count, 1, 1). They stay on the device.

    Attributes:
        updates: The steps that were not cancelled.
        mass: The total weight of the gradients in the moments.
        peak: The gradient's largest recent max-norm.
        last_norm: The last max-norm that was surveyed.
        initial_rms: The weights' RMS before their first step.
        trained: Whether they looked trained then.
        among_trained: Whether most of the model did.
        among_tiny: Whether most of the model, but not all, started far below He's RMS.
        damping: The factor on the share in a deep chain of plain layers, or 0 for none.
        normalised: Whether the loss ignores the length of each row, as before a batch norm.
        log_boost: The logarithm of the factor by which feedback has lengthened the step.
        rate: The next step size, before `lr`.
    """

    updates: Tensor
    mass: Tensor
    peak: Tensor
    last_norm: Tensor
    initial_rms: Tensor
    trained: Tensor
    among_trained: Tensor
    among_tiny: Tensor
    damping: Tensor
    normalised: Tensor
    log_boost: Tensor
    rate: Tensor


def real_shape(param: Tensor) -> tuple[int, ...]:
    """The shape of `param` as real numbers."""
    return (*param.shape, 2) if param.is_complex() else tuple(param.shape)


def matrix_shape(param: Tensor) -> tuple[int, int]:
    """The first axis against all the others, so that a vector is one column.

    A last axis that is too long for a kernel marks a stack of matrices, as of experts, or with
    more axes an image. An image is no linear map, and rotating it only spreads its noise.
    """
    shape = real_shape(param)
    if len(shape) > 3 and shape[-1] > max(shape[:2]):
        return math.prod(shape), 1
    while shape[:1] == (1,):
        shape = shape[1:]
    rows_end = 2 if len(shape) == 3 and shape[2] >= shape[0] else 1
    return math.prod(shape[:rows_end]), math.prod(shape[rows_end:])


def is_vector(param: Tensor) -> bool:
    """Whether `param` is like a bias, a gain or an image."""
    return matrix_shape(param)[1] == 1 and param.ndim != 2


def block_length(shape: tuple[int, int], side: int, preferred: int) -> int:
    """The length of the blocks into which a side of a matrix is cut; 1 if it is not rotated."""
    length, shorter_side = shape[side], shape.index(min(shape))
    if min(shape) <= 1 or (length > max(LONG_SIDE, preferred) and side != shorter_side):
        return 1
    divisors = [size for size in range(1, 2 * preferred) if length % size == 0]
    return min(divisors, key=lambda size: abs(math.log(size / preferred)))


def basis_shapes(shape: tuple[int, int], block_size: int) -> dict[int, tuple[int, int, int]]:
    """The shape of the basis, and of the covariance, of each side that is rotated."""
    sizes = {side: block_length(shape, side, int(block_size)) for side in (0, 1)}
    return {side: (shape[side] // size, size, size) for side, size in sizes.items() if size > 1}


def is_half(param: Tensor) -> bool:
    return working_dtype(param) != param.dtype


def shapes(param: Tensor, block_size: int) -> dict[str, tuple[int, ...]]:
    """The shape of each tensor that every state has."""
    found: dict[str, tuple[int, ...]] = dict.fromkeys(MOMENTS, real_shape(param))
    found |= dict.fromkeys(Scalars._fields, (1, 1))
    for side, shape in basis_shapes(matrix_shape(param), block_size).items():
        found |= {BASES[side]: shape, COVARIANCES[side]: shape}
    return found


def check_shapes(saved: State, wanted: Mapping[str, tuple[int, ...] | None]) -> None:
    for name, shape in wanted.items():
        if name not in saved or saved[name].shape != shape:
            raise ValueError(
                f"This state's {name} is missing or has the wrong shape for one of the parameters. "
                "Build the optimizer on the same model, in the same order, and with the same "
                "block_size."
            )


def zeros_like(param: Tensor, dtype: torch.dtype) -> Tensor:
    """Contiguous real zeros, sharded as `param` is."""
    if is_sharded(param):
        return torch.zeros_like(param, dtype=dtype, memory_format=torch.contiguous_format)
    return torch.zeros(real_shape(param), dtype=dtype.to_real(), device=param.device)


def identity(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.eye(shape[-1], dtype=like.dtype, device=like.device).repeat(shape[0], 1, 1)


def new_state(param: Tensor, block_size: int) -> State:
    """Zeros, and the identity for each basis. `step` counts the calls, on the host."""
    dtype = working_dtype(param).to_real()
    state: State = {"step": 0}
    for name, shape in shapes(param, block_size).items():
        if name in MOMENTS:
            state[name] = zeros_like(param, dtype)
        else:
            zeros = torch.zeros(shape, dtype=dtype, device=param.device)
            state[name] = identity(shape, zeros) if name in BASES else zeros
    return state


def fit_to(param: Tensor, state: State, averaging: bool) -> None:
    """Give `state` the device and dtype of `param`, and the entries that these call for.

    - `remainder`, in half precision, is what rounding added to the weights.
    - `average` is the average of the weights.
    - `stash`, in half precision, keeps the weights while the rounded average takes their place.
    """
    dtype, half = working_dtype(param).to_real(), is_half(param)
    wanted = {"remainder": half, "average": averaging, "stash": half and averaging}
    for name, is_wanted in wanted.items():
        if not is_wanted:
            state.pop(name, None)
        elif name not in state:
            state[name] = zeros_like(param, dtype if name == "average" else param.dtype)
            if name != "remainder":
                state[name].copy_(real(param.detach()))
    for name, value in state.items():
        if isinstance(value, Tensor):
            rounded = name in ("remainder", "stash")
            state[name] = value.to(param.device, param.dtype.to_real() if rounded else dtype)
