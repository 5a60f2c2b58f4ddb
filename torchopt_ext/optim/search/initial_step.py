"""What earlier mini-batches say of the next search: its allowance, and its first trial."""

import math
from typing import Any

from ..stall import PATIENCE, warn_of_stall

WINDOW = 20  # batches in the recent means
OUTLIER = 100.0  # times the recent |g|^2; one such batch must not halt the run
SAFE_MOVE = 0.03  # of the parameters' norm; moves of 0.15 kill the units of a plain ReLU network
ROUGH_MOVE = 0.01  # of the same, on a rough loss; 0.003 is slow, and 0.1 learns nothing
# The fall of the loss that is still to come, in units of its noise and of its progress so far.
PER_SPREAD, PER_PROGRESS = 0.4, 2.0
BLANK = {
    "batches": 0,
    "recent_loss": 0.0,
    "mean_loss": 0.0,
    "least_loss": math.inf,
    "recent_fall": 0.0,
    "first_loss": math.inf,  # the least that `recent_loss` was in the first window
    "stalled": 0,
    "damping": 1.0,  # in a deep chain of plain layers
    "products": (),  # from which it was found
}


def record(memory: dict[str, Any], loss: float, slope: float) -> None:
    """Count a batch into the running means of the loss, and of its fall per unit step, |g|^2."""
    count = memory["batches"] = memory["batches"] + 1
    fall = min(-slope, OUTLIER * memory["recent_fall"] or math.inf)
    memory["recent_fall"] += (fall - memory["recent_fall"]) / min(count, WINDOW)
    memory["recent_loss"] += (loss - memory["recent_loss"]) / min(count, WINDOW)
    memory["mean_loss"] += (loss - memory["mean_loss"]) / count
    memory["least_loss"] = min(loss, memory["least_loss"])
    if count <= WINDOW:
        memory["first_loss"] = min(memory["first_loss"], memory["recent_loss"])


def record_no_step(memory: dict[str, Any], loss: float) -> None:
    """Count a batch that gave no way down, as when all units have died."""
    memory["recent_loss"] += (loss - memory["recent_loss"]) / WINDOW
    if memory["last_value"] == math.inf:  # nor has any batch before it
        memory["recent_loss"] = memory["first_loss"] = loss
    watch_for_stall(memory, is_negligible=True)


def spread(memory: dict[str, Any]) -> float:
    """How much the loss differs between batches."""
    return max(memory["recent_loss"] - memory["least_loss"], 0.0)


def watch_for_stall(memory: dict[str, Any], is_negligible: bool) -> None:
    """Count a step. Once the count has brought a warning it stays."""
    if memory["stalled"] < PATIENCE:
        no_lower = memory["recent_loss"] >= memory["first_loss"] - spread(memory)
        memory["stalled"] = max(memory["stalled"] + 2 * is_negligible - 1, 0) if no_lower else 0
        if memory["stalled"] == PATIENCE:
            warn_of_stall("LineSearchGD")


def allowance(memory: dict[str, Any], loss: float) -> float:
    """How far a batch's loss may rise: to the recent mean, and by no more than it may yet fall.

    Without the second bound a loss that falls fast would be held to the pace of its own mean.
    """
    return max(min(memory["recent_loss"] - loss, loss - memory["least_loss"]), 0.0)


def longest(memory: dict[str, Any], norm: float) -> float:
    """A smoothed Polyak step, gap / |g|^2, or a safe move of parameters of this norm if longer.

    A small batch can be fitted by a step that wrecks the model, and its own search cannot tell.
    Only differences of losses enter the gap, so the loss's floor need not be known. The safe move
    serves networks with normalisation layers, whose steep gradients make Polyak's step too short.
    """
    progress = max(memory["mean_loss"] - memory["recent_loss"], 0.0)
    gap, fall = PER_SPREAD * spread(memory) + PER_PROGRESS * progress, memory["recent_fall"]
    return max(gap / fall, SAFE_MOVE * memory["damping"] * norm / math.sqrt(fall))
