"""AutoAdam's state of format version 1, which is kept as it was loaded until the next step."""

from typing import Any

import torch
from torch import Tensor

from ...distributed import is_sharded, local, max_
from ..base import beta_of
from .direction import Moments, change_basis
from .eigenbasis import Rotation
from .rate import Geometry, least_rate, schedule
from .shards import Gathered, shard_of
from .state import (
    BASES,
    COVARIANCES,
    MOMENTS,
    Scalars,
    State,
    basis_shapes,
    identity,
    matrix_shape,
    real_shape,
)

ADDED_IN_2 = (
    "updates",
    "mass",
    "peak",
    "last_norm",
    "among_trained",
    "among_tiny",
    "damping",
    "normalised",
    "log_boost",
    "average",
)


def matrix_shape_in_1(param: Tensor) -> tuple[int, int]:
    """Version 1 took the first axis longer than 1 for the rows, in a stack of matrices too."""
    rows = next((length for length in real_shape(param) if length > 1), 1)
    return rows, torch.Size(real_shape(param)).numel() // rows


def is_version_1(state: State) -> bool:
    return "peak" not in state


def shapes_in_1(param: Tensor, block_size: int) -> dict[str, tuple[int, ...]]:
    found = dict.fromkeys(MOMENTS, real_shape(param))
    for side, shape in basis_shapes(matrix_shape_in_1(param), block_size).items():
        found |= {BASES[side]: shape, COVARIANCES[side]: shape}
    return found | dict.fromkeys(("initial_rms", "trained", "rate"), (1, 1))


def to_version_2(param: Tensor, state: State, group: dict[str, Any]) -> None:
    """Version 1 kept the moments in the gradient's own units, and the covariances unrotated.

    The boost starts where it gives the rate that was saved, so that the step does not jump.
    """
    if matrix_shape_in_1(param) != matrix_shape(param):
        _restart_rotation(param, state, group["block_size"])
    shard, rate, steps = shard_of(param), state["rate"], state["step"]
    largest = torch.cat([shard.read(state["exp_avg_sq"]).flatten(), rate.new_zeros(1)]).max()
    peak = max_(largest.sqrt(), shard.groups)
    unit = torch.where(peak > 0, peak, 1)
    weight = 1 - beta_of(group)  # which each gradient now has, however low beta is at first
    mass = weight / max(weight, steps**-0.5) if steps else 0
    for name, power in zip(MOMENTS, (1, 2), strict=True):
        local(state[name]).div_(unit**power).mul_(mass)
    for basis, covariance in zip(BASES, COVARIANCES, strict=True):
        if basis in state:
            state[covariance] = state[basis].mT @ (state[covariance] / unit**2) @ state[basis]

    state.pop("mean_square", None)
    numbers = {"updates": steps, "among_trained": 0, "among_tiny": 0, "log_boost": 0}
    numbers |= {"mass": mass, "damping": 0, "normalised": min(steps, 1)}
    state |= {name: torch.full_like(rate, number) for name, number in numbers.items()}
    state |= {name: peak.expand_as(rate).clone() for name in ("peak", "last_norm")}
    if steps:
        scalars = Scalars(*(state[name][None] for name in Scalars._fields))
        given = scalars, scalars.initial_rms, Geometry.of([param], rate), group["pretrained"]
        scalars.normalised.copy_(rate > least_rate(*given) / 2)  # only the rate shows it
        state["log_boost"] = (rate / least_rate(*given)[0]).log().clamp_min(0)
        rate *= schedule(state["updates"] + 1)


def _restart_rotation(param: Tensor, state: State, block_size: int) -> None:
    """Rotate the moments back, and start again from the identity."""
    basis = Rotation(*(state.pop(name, None) for name in BASES))
    shard = Gathered(param) if is_sharded(param) else shard_of(param)
    wholes = [shard.read(state[name]) for name in MOMENTS]
    change_basis(Moments(*(whole.view(1, *matrix_shape_in_1(param)) for whole in wholes)), basis)
    for name, whole in zip(MOMENTS, wholes, strict=True):
        shard.write(state[name], whole)
    for name in COVARIANCES:
        state.pop(name, None)
    for side, shape in basis_shapes(matrix_shape(param), block_size).items():
        state[BASES[side]] = identity(shape, state["rate"])
        state[COVARIANCES[side]] = torch.zeros_like(state[BASES[side]])
