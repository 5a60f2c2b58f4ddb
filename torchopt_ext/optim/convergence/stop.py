"""Whether a run has come to rest, from its history."""

import math
from enum import IntEnum
from typing import Any

from ..objective import Point
from .precision import Precision

LEAST_PROGRESS = 1e-4  # of the loss, or of its fall so far, in `patience` iterations
SLIGHT_GAIN, GROWTH = 0.01, 1.1  # likewise, and the factor in x, as a slow run doubles its length
# Checkpoints hold these keys, and torch.distributed.checkpoint cannot load under new ones.
BLANK = {
    "idle": 0,  # iterations since the last progress
    "progress": 0.0,  # the fall of the loss in those
    "best_grad_norm": math.inf,
    "restarted": False,  # whether the method has had its fresh start since then
}


class Stop(IntEnum):
    """Why a point is tested. Only the last two can end in failure."""

    NONE = 0
    SMALL = 1  # the gradient, the loss or the step has become negligible
    STALLED = 2  # many iterations have lowered neither the loss nor the gradient
    STUCK = 3  # the search found no step, or one that changes neither the loss nor x


def stop(
    history: dict[str, Any],
    precision: Precision,
    start: Point,
    end: Point,
    relative_move: float,
    patience: int,
    is_newton: bool,
) -> Stop:
    """Add the iteration from `start` to `end` to the `history`, and judge it."""
    change = abs(end.value - start.value)
    precision.note_change(change)
    level = change <= precision.noise(start.value)
    history["progress"] += 0.0 if level else change
    history["idle"] += 1
    if history["progress"] > LEAST_PROGRESS * min(abs(end.value), precision.fall(end.value)):
        history.update(BLANK)
    elif start.grad_norm < history["best_grad_norm"]:
        history.update(idle=1, best_grad_norm=start.grad_norm)

    if level and relative_move <= 2 * precision.eps:
        return Stop.STUCK
    if history["idle"] > patience:
        return Stop.STALLED
    # After such a step of Newton's, the next would be far shorter.
    negligible = precision.tight if level and is_newton else precision.rounding
    is_small = relative_move <= negligible or abs(end.value) < precision.zero
    return Stop.SMALL if is_small else Stop.NONE


def drifts_off(precision: Precision, earlier: Point, now: Point) -> bool:
    """Whether x has grown over hundreds of Newton's steps, while the loss has hardly fallen."""
    gain = earlier.value - now.value
    is_slight = gain < SLIGHT_GAIN * min(abs(now.value), precision.fall(now.value))
    return is_slight and float(now.x.abs().max()) > GROWTH * float(earlier.x.abs().max())
