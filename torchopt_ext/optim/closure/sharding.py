"""Raising an error where sharding would make a line search wrong, or make it hang."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import distributed


def check_placements(name: str, params: Sequence[Tensor], second_order: bool) -> None:
    """Raise an error unless the ranks hold whole copies of `params`, or shard them all alike.

    This uses only what all ranks know and no collective, so either all raise or none does.
    """
    splits = set(map(_split, params))
    if len(splits) > 1:
        raise ValueError(
            f"{name} needs all parameters sharded over the same ranks, but their placements "
            "differ, as under tensor parallelism or when fully_shard covers only part of the "
            "model. Use DDP, fully_shard on the whole model, AutoAdam or SingleBetaAdam."
        )
    if second_order and splits - {None}:
        raise RuntimeError(
            f"{name} needs second derivatives, and FSDP2's sharded parameters give none, nor do "
            "the placements of tensor parallelism. Use DDP, or a first-order optimizer such as "
            "LBFGS."
        )


def _split(param: Any) -> tuple[object, ...] | None:
    """The mesh of a DTensor, and along which of its dimensions the ranks hold copies."""
    if not distributed.is_sharded(param):
        return None
    return param.device_mesh, *(placement.is_replicate() for placement in param.placements)
