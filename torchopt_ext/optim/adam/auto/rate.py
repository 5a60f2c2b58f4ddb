"""AutoAdam's step size for each tensor: a share of the size of its weights, corrected by feedback.

Every number here is one of several tensors', as (count, 1, 1).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .state import Scalars, is_vector, matrix_shape

# The step as a share of the tensor's size. Trained weights have little to gain and much to lose,
# and a new layer among them, or among tiny ones, must not change faster than they can follow.
FROM_SCRATCH, NEW_LAYER, TRAINED = 0.1, 0.02, 0.01
# A step lines up with a layer's inputs, so its effect on the outputs grows with their number. The
# share falls once a layer has more inputs than this, in all or for each output.
INPUTS, INPUTS_PER_OUTPUT = 100, 4
MOST_CHANGE = 0.07  # the limit on a trained layer's rate times its number of inputs
# The size of a bias or a gain, as a share of that of the activations, which is about 1.
VECTOR = 0.1
# A matrix that starts below He's RMS tends to grow towards it, so its size is taken to be larger.
# But if most start far below it and some do not, as in a sine network, a gain makes up for that.
MOST_ENLARGEMENT, FAR_BELOW = 4, 20
# The change in the boost's logarithm a step: it grows only if over 3 slopes in 4 are downhill.
RISE, FALL = 0.1, 0.3
CREDIT = 1.2  # how far below 0 that logarithm may go, so that luck does not lengthen a step
POWER = 4  # weights grow no faster than this power of the number of steps
WARM_UP = 10  # steps, in which the averages fill and the bases settle
DECAY_FROM = 1000  # then the rate falls as 1 / sqrt(t), so that a long run averages out its noise
# Below this share of a random gradient's component along the weights, what is left is rounding.
ORTHOGONAL = 0.1


class Geometry(NamedTuple):
    """What the rate takes from the shapes of the tensors."""

    is_vector: Tensor
    entries: Tensor
    inputs: Tensor
    share: Tensor
    he_rms: Tensor

    @classmethod
    def of(cls, params: Sequence[Tensor], like: Tensor) -> "Geometry":
        def row(param: Tensor) -> tuple[float, ...]:
            rows, columns = matrix_shape(param)
            if is_vector(param):
                return 1, rows, max(param.shape, default=1), FROM_SCRATCH, 0
            damping = min(1, min(INPUTS, INPUTS_PER_OUTPUT * rows) / columns) ** 0.5
            return 0, rows * columns, columns, FROM_SCRATCH * damping, he_rms(param)

        table = torch.tensor([row(param) for param in params], dtype=like.dtype, device="cpu")
        vector, *others = table.to(like.device, non_blocking=True).T[..., None, None]
        return cls(vector > 0, *others)


class Taken(NamedTuple):
    """The rates of one step."""

    rate: Tensor
    entries: Tensor
    log_boost: Tensor


def summarise(taken: Sequence[Taken]) -> tuple[Tensor | float, Tensor | float]:
    """The RMS of the rate over all weights, and the largest boost."""
    if not taken:
        return 0.0, 1.0
    rate, entries, log_boost = (
        torch.cat([part.to(taken[0].rate) for part in parts]) for parts in zip(*taken, strict=True)
    )
    return ((rate.square() * entries).sum() / entries.sum()).sqrt(), log_boost.max().relu().exp()


def schedule(updates: Tensor) -> Tensor:
    """The built-in factor on the rate: a warm-up, and a slow decay."""
    return (updates / WARM_UP).minimum((updates / DECAY_FROM).rsqrt_()).clamp_max_(1)


def learn(scalars: Scalars, slope: Tensor, steps: int, lr: float | Tensor) -> None:
    """Raise the boost where the loss still fell along the last direction, and else lower it.

    A step that a schedule has shortened on purpose is weaker evidence. A slope of 0 is none.
    """
    rise = (schedule(scalars.updates) * lr).clamp_max_(1).sqrt_().mul_(RISE)
    scalars.log_boost.addcmul_(rise.where(slope > 0, -FALL), slope != 0, value=steps)


def alignment(weights: Tensor, grad: Tensor) -> Tensor:
    """Two sums over the rows, (count, 2, 1): of (w . g)^2, and of what chance would make that."""
    norms = [torch.linalg.vector_norm(each, dim=2) for each in (weights, grad)]
    by_chance = norms[0] * norms[1] / weights.shape[2] ** 0.5
    return torch.stack([torch.linalg.vecdot(weights, grad), by_chance], 1).square().sum(2, True)


def note_normalised(scalars: Scalars, alignments: Tensor) -> None:
    """Where the loss ignores the length of each row, each row's gradient is orthogonal to it."""
    found, by_chance = alignments.split(1, 1)
    is_orthogonal = found < ORTHOGONAL**2 * by_chance
    torch.where(by_chance > 0, is_orthogonal, scalars.normalised, out=scalars.normalised)


def set_rate(scalars: Scalars, rms: Tensor, geometry: Geometry, pretrained: bool | None) -> None:
    """Set the next rate, for weights whose RMS is now `rms`. It holds the boost within limits."""
    initial, step = scalars.initial_rms, scalars.updates + 1
    least = least_rate(scalars, rms, geometry, pretrained)
    growth = (rms - initial) * (POWER / step).clamp_max_(FROM_SCRATCH)
    most = growth.maximum(FROM_SCRATCH * initial.clamp_min(1))
    scalars.log_boost.clamp_max_((most / least).log_()).clamp_min_(-CREDIT)
    torch.mul(least * schedule(step), scalars.log_boost.clamp_min(0).exp_(), out=scalars.rate)


def he_rms(param: Tensor) -> float:
    """That of He's initialisation, for the longer side."""
    return (2 / max(matrix_shape(param))) ** 0.5


def is_tiny(rms: Tensor, he_rms: Tensor | float) -> Tensor:
    return (rms > 0) & (FAR_BELOW * rms < he_rms)


def least_rate(
    scalars: Scalars, rms: Tensor, geometry: Geometry, pretrained: bool | None
) -> Tensor:
    """The rate without the boost. It is the one that suits a noisy gradient."""
    initial, vector = scalars.initial_rms, geometry.is_vector
    # Noise lengthens the weights. A step that grew with them would make them grow exponentially.
    size = initial.minimum(rms)
    floor = geometry.he_rms.minimum(rms.maximum(MOST_ENLARGEMENT * initial))
    floor = floor.where(initial > 0, geometry.he_rms)
    tiny, delicate = is_tiny(initial, geometry.he_rms), scalars.among_tiny > 0
    floor.masked_fill_(tiny & delicate, 0)
    size = torch.where(vector, VECTOR * size.clamp_min(1), size.maximum(floor))
    rate = geometry.share * size * scalars.damping.where(scalars.damping > 0, 1)
    if pretrained is not None and not pretrained:
        return rate
    held_back = (scalars.among_trained > 0) | (delicate & ~tiny) | bool(pretrained)
    rate = rate.minimum(NEW_LAYER * size).where(held_back, rate)
    gentle = TRAINED * size
    gentle = gentle.where(scalars.normalised > 0, gentle.minimum(MOST_CHANGE / geometry.inputs))
    return rate.minimum(gentle).where(torch.where(vector, held_back, scalars.trained > 0), rate)
