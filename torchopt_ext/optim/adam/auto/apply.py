"""Moving the weights, with their half-precision remainder and their average."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...distributed import local
from ..update import real
from .state import State

# Step t has a weight of t^5 in the average, which so spans about the last quarter of a run.
AVERAGE_POWER = 6


class Weights(NamedTuple):
    """A stack of matrices, with what the state keeps of them."""

    value: Tensor
    remainder: Tensor | None
    average: Tensor | None


class Move(NamedTuple):
    """One number for each matrix. All are zero in a step that is cancelled."""

    rate: Tensor  # negative to climb
    decay: Tensor | None
    averaging: Tensor | None  # the weight of the new weights in the average


def averaging_weight(updates: Tensor) -> Tensor:
    """1 - (1 - 1 / t)^6, in a form that keeps its digits in a long run."""
    return -(AVERAGE_POWER * (-1 / updates.clamp_min(1)).log1p_()).expm1_()


def apply(weights: Weights, direction: Tensor, move: Move, skip: Tensor | None) -> Tensor:
    """Move `weights` against `direction`, and return them in its precision."""
    value, remainder, average = weights
    exact = value if remainder is None else value.to(direction.dtype).sub_(remainder)
    if move.decay is not None:
        exact.addcmul_(exact, move.decay, value=-1)
    exact.addcmul_(direction, move.rate, value=-1)
    if remainder is not None:
        nearest = exact.to(value.dtype)  # a tie may round the other way, even if nothing moved
        value.copy_(nearest if skip is None else torch.where(skip, value, nearest))
        torch.sub(value, exact, out=remainder)
    if average is not None and move.averaging is not None:
        average.lerp_(exact, move.averaging)
    return exact


def swap_average(param: Tensor, state: State, *, into_model: bool) -> None:
    """Put the average into `param`, or its own weights back. Neither loses a bit."""
    weights, average = real(local(param)), local(state["average"])
    if "stash" not in state:
        held = weights.clone()
        weights.copy_(average)
        average.copy_(held)
    elif into_model:
        local(state["stash"]).copy_(weights)
        weights.copy_(average)
    else:
        weights.copy_(local(state["stash"]))
