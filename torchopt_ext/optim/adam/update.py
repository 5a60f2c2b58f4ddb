"""One Adam update, through torch's fused kernel, for parameters of any dtype and layout."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.swa_utils import get_ema_multi_avg_fn

from ..distributed import local
from ..packing import copy_together, pack, runs, unpack

State = dict[str, Tensor]


class _Operands(NamedTuple):
    """This rank's part of one parameter and of its state."""

    weight: Tensor
    grad: Tensor
    mean: Tensor
    square: Tensor
    step: Tensor
    remainder: Tensor | None


def working_dtype(param: Tensor) -> torch.dtype:
    """Half precision cannot hold a squared gradient or a small update, so it works in float32."""
    return torch.promote_types(param.dtype, torch.float32)


def real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def new_state(param: Tensor) -> State:
    """The step count, the two moments and, in half precision, what rounding took off `param`."""
    dtype = working_dtype(param)
    names = ["exp_avg", "exp_avg_sq"] + ["remainder"] * (dtype != param.dtype)
    step = torch.zeros((), dtype=torch.float32, device=param.device)
    return {"step": step} | {name: torch.zeros_like(param, dtype=dtype) for name in names}


def update(
    states: Mapping[Tensor, State], *, lr: float | Tensor, skip: Tensor | None, **options: Any
) -> None:
    """Update each parameter in `states` from its gradient, unless the 0-d `skip` is true."""
    batches = defaultdict(list)
    for param, state in states.items():
        assert param.grad is not None
        weight, grad, mean = local(param), local(param.grad), local(state["exp_avg"])
        square = local(state["exp_avg_sq"])
        remainder = local(state["remainder"]) if "remainder" in state else None
        if state["step"].device != weight.device:  # ZeroRedundancyOptimizer loads it onto the CPU
            state["step"] = state["step"].to(weight.device)
        in_place = _alike(weight, mean) and _alike(grad, mean)
        operands = _Operands(weight, grad, mean, square, state["step"], remainder)
        batches[in_place, weight.device, weight.dtype].append(operands)
    for (in_place, _, _), batch in batches.items():
        if in_place:
            _fused(batch, lr, skip, **options)
        else:
            for run in runs(batch, lambda operands: operands.weight):
                _through_copies(run, lr, skip, **options)


def _through_copies(
    batch: Sequence[_Operands], lr: float | Tensor, skip: Tensor | None, **options: Any
) -> None:
    """Update copies that have the moments' dtype and layout, and write the weights back."""
    weights, grads, means, squares, steps, remainders = map(list, zip(*batch, strict=True))
    dtype, rounded = means[0].dtype, remainders[0] is not None
    exact = pack(weights, means).to(dtype, copy=True)
    if rounded:
        exact += pack(remainders, means)
    copies = unpack(exact, means)
    grads = unpack(pack(grads, means).to(dtype).resolve_conj().contiguous(), means)
    operands = map(_Operands, copies, grads, means, squares, steps, remainders)
    _fused(list(operands), lr, skip, **options)
    if not rounded:
        copy_together(weights, copies)
        return
    nearest = exact.to(weights[0].dtype)
    _overwrite(weights, unpack(nearest, means))
    exact -= nearest
    _overwrite(remainders, copies)


def _overwrite(targets: list[Tensor], sources: list[Tensor]) -> None:
    """Copy finite values. A moving average with no memory does so in one `foreach` launch."""
    if len(targets) == 1 or targets[0].is_complex():
        copy_together(targets, sources)
    else:
        get_ema_multi_avg_fn(decay=0.0)(targets, sources, 0)


def _alike(tensor: Tensor, moment: Tensor) -> bool:
    """The kernel walks raw memory, and is silently wrong unless the layouts agree."""
    return (
        tensor.dtype == moment.dtype and tensor.stride() == moment.stride() and not tensor.is_conj()
    )


def _fused(
    batch: Sequence[_Operands],
    lr: float | Tensor,
    skip: Tensor | None,
    *,
    beta: float,
    eps: float,
    weight_decay: float,
    maximize: bool,
    bias_correction: bool,
) -> None:
    *columns, _ = zip(*batch, strict=True)
    weights, grads, means, squares, steps = (list(map(real, column)) for column in columns)
    device = weights[0].device
    if not bias_correction:  # the correction 1 - beta^t is 1 at t = infinity
        steps = list(torch.full((len(steps),), torch.inf, dtype=torch.float32, device=device))
    if isinstance(lr, Tensor):  # only the CPU's kernel reads a float64 rate
        lr = lr.to(device, lr.dtype if device.type == "cpu" else torch.float32).reshape(())
    adam(
        weights,
        grads,
        means,
        squares,
        [],
        steps,
        fused=True,
        found_inf=None if skip is None else skip.to(device, torch.float32),
        decoupled_weight_decay=True,
        amsgrad=False,
        beta1=beta,
        beta2=beta,
        lr=lr,
        weight_decay=weight_decay,
        eps=eps,
        maximize=maximize,
    )
