"""PolyakAdam's step size: Polyak's, and at least a share of the weights that corrects itself."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

WINDOW = 20  # steps in the recent averages, and in the share's warm-up
REACH = 5.0  # how much more the loss is expected to fall, in units of its progress
PROBE = 0.01  # the first step, as a share of the limit
# Of the weights' RMS. Pretrained transformers bear the first, and BatchNorm networks like the last.
FIRST_SHARE, LEAST_SHARE, LARGEST_SHARE = 1e-3, 1e-6, 0.08
LOG_BOOSTS = math.log(LEAST_SHARE / FIRST_SHARE), math.log(LARGEST_SHARE / FIRST_SHARE)
# On a rough loss the tensors vote at random, so only a clear majority shows a step to be too long.
OVERSHOOT, SHRINK, GROW = -0.2, -0.5, 0.2


class History(NamedTuple):
    """The run so far, as 0-d tensors. It starts as zeros."""

    count: Tensor  # type: ignore[assignment]  # it hides tuple.count
    last_loss: Tensor
    recent_loss: Tensor
    best_loss: Tensor  # the least that `recent_loss` has been, so a spike leaves no trace
    first_loss: Tensor  # `best_loss` after the first window
    progress: Tensor  # the run's mean of `best_loss`, step t weighing t, less `best_loss` now
    jitter: Tensor  # the recent change in the loss from one step to the next
    recent_norm: Tensor
    mean_log_norm: Tensor
    log_boost: Tensor  # of the share
    least_rms: Tensor  # of the weights; a step that grew with them would do so exponentially
    stalled: Tensor  # the count that `stall` describes

    def after(self, loss: Tensor, norm: Tensor, rms: Tensor, vote: Tensor, lr: Tensor) -> Self:
        """`vote` is the mean over the tensors of 1 if the last step still leads down, else -1."""
        count = self.count + 1
        first = count == 1
        weight = 1 / count.clamp(max=WINDOW)
        recent_loss = self.recent_loss.lerp(loss, weight)
        best_loss = torch.where(first, loss, self.best_loss.minimum(recent_loss))
        change = torch.where(first, 0.0, loss - self.last_loss).abs()
        recent_norm = self.recent_norm.lerp(norm, weight)
        pace = lr.clamp(max=1)  # or the share would undo a schedule
        log_boost = self.log_boost + torch.where(vote < OVERSHOOT, SHRINK * pace, GROW * pace)
        return type(self)(
            count=count,
            last_loss=loss,
            recent_loss=recent_loss,
            best_loss=best_loss,
            first_loss=best_loss.where(count <= WINDOW, self.first_loss),
            progress=(self.progress + (self.best_loss - best_loss)) * self.count / (count + 1),
            jitter=self.jitter.lerp(change, weight),
            recent_norm=recent_norm,
            mean_log_norm=self.mean_log_norm.lerp(_positive(recent_norm).log(), 1 / count),
            log_boost=log_boost.clamp(*LOG_BOOSTS),
            least_rms=rms.where(first, self.least_rms.minimum(rms)),
            stalled=self.stalled,
        )

    def having_moved(self, negligibly: Tensor) -> Self:
        stalled = (self.stalled + 2 * negligibly - 1).clamp(min=0)
        no_lower = self.recent_loss >= self.first_loss - self.jitter
        return self._replace(stalled=stalled.where(no_lower, 0))

    @property
    def gap(self) -> Tensor:
        """How far the loss is thought to be above its floor. Only differences of losses enter."""
        return REACH * self.progress + self.jitter

    @property
    def slope(self) -> Tensor:
        # Too long a step kills units, which shrinks the gradient, which would lengthen the step.
        return _positive(self.recent_norm.maximum(self.mean_log_norm.exp()))

    @property
    def share(self) -> Tensor:
        return FIRST_SHARE * self.log_boost.exp() * (self.count / WINDOW).clamp(max=1)


def polyak_step(history: History, usual: float, floor: float | None, limit: float | None) -> Tensor:
    """The step size for weights with this `usual_limit`."""
    most = limit or usual
    step = (history.gap / history.slope).maximum(PROBE * min(usual, most) / history.count)
    least = (history.share * history.least_rms).clamp(max=limit or math.inf)
    step = step.clamp(max=most).maximum(least)
    if floor is not None:  # on a quadratic, twice Polyak's step lands on the minimum
        cap = 2 * (history.recent_loss - floor) / history.slope
        step = step.where(history.best_loss < floor, step.minimum(cap))  # unless it is disproved
    return step


def usual_limit(params: Sequence[Tensor]) -> float:
    """Adam's best rate falls with width and depth. A network's size is about its width cubed."""
    by_size = 0.4 / size_of(params) ** (1 / 3)
    layers = [param for param in params if param.ndim > 1 and param.numel()]
    inputs = sum(layer.numel() ** 2 / len(layer) for layer in layers) / size_of(layers)
    return min(by_size, 22 / (inputs * len(layers) ** 1.5)) if layers else by_size


def size_of(params: Sequence[Tensor]) -> int:
    return max(1, sum(param.numel() * (1 + param.is_complex()) for param in params))


def _positive(norm: Tensor) -> Tensor:
    return norm.clamp(min=torch.finfo(norm.dtype).tiny)
