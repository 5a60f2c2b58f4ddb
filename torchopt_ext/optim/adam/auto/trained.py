"""Measuring weights before their first step, and telling trained ones from new ones."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...distributed import Groups, sum_
from ..update import working_dtype
from .rate import he_rms, is_tiny
from .shards import reduce_together, shard_of
from .stack import most_entries
from .state import State, is_vector, matrix_shape

SAMPLE = 256  # the most rows and columns that are read of a matrix
DEVIATIONS = 6  # by which a trained matrix differs from a random one; most do by dozens


def looks_trained(matrix: Tensor) -> Tensor:
    """Whether the rows are more correlated than independent draws are.

    For r random rows of length c, c - 1 times the mean squared correlation is 1, with a standard
    deviation of 2 / r. It is lower for orthogonal rows, and constant rows add nothing to it.
    """
    rows, columns = matrix.shape
    shifted = matrix - matrix[:, :1]  # or rounding in the mean would leave a constant row something
    centred = shifted - shifted.mean(1, keepdim=True)
    unit = (centred / torch.linalg.vector_norm(centred, dim=1, keepdim=True)).nan_to_num_()
    mean_square = (unit @ unit.T).triu_(1).square().sum() / (rows * (rows - 1) / 2)
    return (columns - 1) * mean_square > 1 + DEVIATIONS * 2 / rows


def is_unlike_draws(matrix: Tensor) -> Tensor:
    """Whether it differs from independent draws in any way, as by uneven or orthogonal rows.

    For an r x c matrix of independent N(0, 1) entries, the mean square of W W' is near
    c (r + c + 1) / r, with a relative standard deviation of 2 / (r + c).
    """
    rows, columns = matrix.shape
    scaled = matrix / matrix.square().mean().sqrt()  # zeros give NaN, which compares as false
    ratio = (scaled @ scaled.T).square().mean() * rows / (columns * (rows + columns + 1))
    return (ratio - 1).abs() > DEVIATIONS * 2 / (rows + columns)


def measure(new: Sequence[Tensor], model: Sequence[Tensor], states: Mapping[Tensor, State]) -> None:
    """Note the RMS of the `new` parameters, whether they look trained, and what `model` is like.

    All ranks must call this together.
    """
    model = [param for param in model if param.numel()]
    known = {p for p in model if states.get(p, {}).get("step")}
    readings = {param: _read(param) for param in model if param not in known}
    reduce_together(sum_, [(x, groups) for *sums, groups in readings.values() for x in sums])
    trained = {param: states[param]["trained"][0, 0] > 0 for param in known}
    rms = {param: states[param]["initial_rms"][0, 0] for param in known}
    for param, (sample, squares, _) in readings.items():
        trained[param] = looks_trained(sample)
        rms[param] = (squares / math.prod(matrix_shape(param))).sqrt()

    matrices, device = [p for p in model if not is_vector(p)], new[0].device
    tiny = {param: is_tiny(rms[param], he_rms(param)).to(device) for param in matrices}

    def most(flags: Mapping[Tensor, Tensor]) -> Tensor:
        none = torch.zeros((), dtype=torch.long, device=device)
        votes = sum((flags[param].to(device) * param.numel() for param in matrices), none)
        return votes > sum(param.numel() for param in matrices) // 2

    some_ordinary = sum((~tiny[param] & (rms[param] > 0).to(device) for param in matrices), 0) > 0
    among_trained, among_tiny = most(trained), most(tiny) & some_ordinary
    for param in new:
        states[param]["initial_rms"].copy_(rms[param])
        # Training leaves some attention weights uncorrelated, so a trained model needs less proof.
        suspect = among_trained.to(param.device) & is_unlike_draws(readings[param][0])
        states[param]["trained"].copy_(trained[param] | suspect)
        states[param]["among_trained"].copy_(among_trained)
        states[param]["among_tiny"].copy_(among_tiny)


def _read(param: Tensor) -> tuple[Tensor, Tensor, Groups]:
    """This rank's part of an even sample of the matrix, and of its sum of squares."""
    shard, (rows, columns) = shard_of(param), matrix_shape(param)
    dtype = working_dtype(param).to_real()
    matrix = shard.read(param).reshape(len(shard.rows), columns)
    row_stride, column_stride = -(-rows // SAMPLE), -(-columns // SAMPLE)
    part = matrix[-shard.rows.start % row_stride :: row_stride, ::column_stride]
    sample = matrix.new_zeros(-(-rows // row_stride), part.shape[1], dtype=dtype)
    first = -(-shard.rows.start // row_stride)
    sample[first : first + len(part)] = part
    slices = matrix.flatten().split(most_entries(matrix))  # which bound the copies in float32
    squares = torch.stack([torch.linalg.vector_norm(each.to(dtype)) for each in slices]).square()
    return sample, squares.sum(), shard.groups
