"""What the Adam variants share: options, state, the loss over all ranks, and the report."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor

from ...result import Status, StepReport
from ..base import FLAG, NON_NEGATIVE, BaseOptimizer, Rule, Runtime
from ..capture import is_capturing
from ..distributed import (
    Groups,
    Partition,
    data_groups,
    find_partition,
    is_sharded,
    max_,
    mean_,
    placed_like,
)
from .norms import max_norm
from .single_call import Call, call_once
from .update import new_state, update, working_dtype

Closure = Callable[[], Any]

SMALL_MULTIPLIER = 0.05  # an `lr` up to this was most likely meant as Adam's learning rate


@dataclass(eq=False)
class AdamRuntime(Runtime):
    copied: ClassVar[tuple[str, ...]] = (*Runtime.copied, "rejected")

    rejected: Tensor | None = None  # whether the step that `report` describes was cancelled
    ranks: Groups | None = None  # over which the loss is averaged
    partition: Partition | None = None
    knows_partition: bool = False


class AdamBase(BaseOptimizer):
    """Adam with one beta. A subclass's `step` says how long a step to take, and when none."""

    _rules: ClassVar[Mapping[str, Rule]] = {
        **BaseOptimizer._rules,
        "beta": (lambda value: 0 <= value < 1, "at least 0 and below 1"),
        "eps": (lambda value: NON_NEGATIVE[0](value) and value > 0, "a finite number above 0"),
        "bias_correction": FLAG,
    }

    _runtime_type = AdamRuntime
    _runtime: AdamRuntime

    def __init__(self, params: Any, defaults: dict[str, Any]) -> None:
        # OneCycleLR and CyclicLR refuse an optimizer that has no "momentum" for them to cycle.
        super().__init__(params, {**defaults, "momentum": defaults["beta"]})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict) and "betas" in param_group:
            raise ValueError(f"{self._name} has one `beta` for both averages, and no `betas`.")
        super().add_param_group(param_group)
        param_group["momentum"] = param_group["beta"]
        self._runtime.knows_partition = False

    def attach(self, *, process_group: "dist.ProcessGroup | None" = None) -> None:
        """Name the process group over which gradients are averaged, and so the loss must be.

        Args:
            process_group: Needed only if you average the gradients yourself: the groups of DDP and
                FSDP are found without it. None looks for those again.
        """
        self._runtime.ranks = None if process_group is None else [process_group]
        self._runtime.knows_partition = False

    @property
    def report(self) -> StepReport | None:
        """What the last step did. Reading it syncs with the host, and gives any warning due."""
        self._warn_of_trouble()
        report = self._runtime.report
        if report is not None and self._runtime.rejected:
            return replace(report, status=Status.NOT_FINITE, iterations=0)
        return report

    @report.setter
    def report(self, report: StepReport | None) -> None:
        self._runtime.report, self._runtime.rejected = report, None

    def state_dict(self) -> dict[str, Any]:
        """The state and the options, as for any optimizer. It gives any warning due."""
        self._warn_of_trouble()
        return super().state_dict()

    def _warn_of_trouble(self) -> None:
        """Tell of what the steps counted on the device, where they could not read it."""

    def _warn_if_lr_is_small(self) -> None:
        """For the end of a constructor whose `lr` multiplies a step that the optimizer chooses."""
        lr = max(float(group["lr"]) for group in self.param_groups)
        if lr <= SMALL_MULTIPLIER:
            warnings.warn(
                f"{self._name} chooses its own step size, and lr multiplies it, so at lr={lr:g} "
                "the model will barely learn. Pass lr=1. Some trainers, such as skorch, pass a "
                "small lr unless you set it.",
                stacklevel=3,
            )

    def _warn_if_cycle_is_low(self) -> None:
        """For the start of such a `step`. `OneCycleLR` replaces `lr`, and notes its peak."""
        peaks = [group.get("max_lr", 1.0) for group in self.param_groups]
        if not self.state and max(peaks) <= SMALL_MULTIPLIER:
            warnings.warn(
                f"{self._name} chooses its own step size, and lr multiplies it, so at "
                f"max_lr={max(peaks):g} the model will barely learn. Give OneCycleLR max_lr=1.",
                stacklevel=2,
            )

    def _check_capture(self, loss: Any) -> None:
        """Raise if a CUDA graph is recording a step that would go wrong when it is replayed."""
        if not is_capturing():
            return
        scheduled = [group["lr"] for group in self.param_groups if "initial_lr" in group]
        if not all(self.state.get(param) for param in self._trainable()):
            fault = "would reset the state. Take one step before the capture"
        elif isinstance(loss, Real):
            fault = "would see the same loss. Pass it as a tensor"
        elif any("max_momentum" in group for group in self.param_groups):
            fault = "would use the same beta. Give the scheduler cycle_momentum=False"
        elif any(not isinstance(lr, Tensor) or lr.is_cpu for lr in scheduled):
            fault = "would ignore the scheduler. Pass lr as a tensor on the GPU"
        else:
            return
        raise RuntimeError(f"Each replay of this CUDA graph of {self._name}'s step {fault}.")

    def _trainable(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"] if p.requires_grad]

    def _partition(self) -> Partition | None:
        """The FSDP1 or ZeRO wrapper around this optimizer, if any. Call it inside `step`.

        Under one, a rank that has no gradients must still call `_shared_loss` and `_max_norm`.
        """
        runtime = self._runtime
        if not runtime.knows_partition:
            runtime.partition, runtime.knows_partition = find_partition(self), True
        return runtime.partition

    def _call(self, closure: Closure | None, *, watch_adding: bool = False) -> Call:
        """Call `closure`, if there is one, and leave the gradient of its loss in `.grad`."""
        if closure is None:
            return Call()
        partition = self._partition()
        params = (
            [p for p in partition.params if p.requires_grad] if partition else self._trainable()
        )
        return call_once(closure, params, watch_adding=watch_adding)

    def _with_gradients(self) -> list[Tensor]:
        """The parameters that have a gradient, after making it fit their DTensor placements."""
        params = [p for group in self.param_groups for p in group["params"] if p.grad is not None]
        if any(param.grad.layout != torch.strided for param in params):
            raise ValueError(
                f"{self._name} does not take sparse gradients. Build the embedding with "
                "sparse=False, or give its weight to torch.optim.SparseAdam."
            )
        for param in filter(is_sharded, params):
            param.grad = placed_like(param, param.grad)
        return params

    def _may_be_priming(self) -> bool:
        """`torch.distributed.checkpoint` makes a fresh optimizer's state by a step at lr=0."""
        return not any(self.state.values()) and all(g["lr"] == 0 for g in self.param_groups)

    def _make_state(self) -> None:
        # Unused parameters too: a distributed checkpoint wants an entry for each trainable one.
        for group in self.param_groups:
            for param in group["params"]:
                if (param.requires_grad or param.grad is not None) and not self.state[param]:
                    self.state[param] = new_state(param)

    def _shared_loss(self, loss: Any, zero: Tensor) -> Tensor:
        """The mean of `loss` over the ranks, as a new tensor like the 0-d `zero`."""
        if isinstance(loss, Tensor) and loss.numel() == 1 and not loss.is_complex():
            whole = loss.full_tensor() if is_sharded(loss) else loss  # type: ignore[attr-defined]
            value = whole.detach().reshape(()).to(zero, copy=True)
        elif isinstance(loss, Real):
            value = torch.full_like(zero, float(loss))
        else:
            found = type(loss).__name__
            if isinstance(loss, Tensor):
                found = f"{loss.dtype} tensor of shape {tuple(loss.shape)}"
            raise TypeError(f"The loss must be one real number, not a {found}.")
        if self._runtime.ranks is None:
            partition = self._partition()
            self._runtime.ranks = [partition.group] if partition else data_groups(self._trainable())
        return mean_(value, self._runtime.ranks)

    def _max_norm(self, params: list[Tensor], zero: Tensor) -> Tensor:
        """The largest magnitude in any rank's gradients, or infinity if they hold a NaN."""
        partition = self._partition()
        return max_(max_norm(params, zero), [partition.group] if partition else [])

    def _update(self, skip: Tensor | None, scale: Tensor | None = None) -> None:
        """Step each group at its `lr` times `scale`, unless the 0-d `skip` is true."""
        for group in self.param_groups:
            update(
                {param: self.state[param] for param in group["params"] if param.grad is not None},
                lr=lr_of(group) if scale is None else lr_of(group) * scale,
                skip=skip,
                beta=beta_of(group),
                eps=group["eps"],
                weight_decay=group["weight_decay"],
                maximize=bool(group["maximize"]),
                bias_correction=group["bias_correction"],
            )

    def _report_step(
        self, closure: Closure | None, rejected: Tensor | None, **scalars: Any
    ) -> None:
        calls = int(closure is not None)
        self.report = StepReport(status=Status.RUNNING, evaluations=calls, iterations=1, **scalars)
        self._runtime.rejected = rejected

    def _report_no_step(self, closure: Closure | None) -> None:
        self.report = StepReport(
            status=Status.SKIPPED,
            loss=None,
            step_size=0.0,
            grad_norm=None,
            evaluations=int(closure is not None),
            iterations=0,
        )

    def _restored(self, param: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        if not saved:
            return {}
        state = new_state(param)
        for name, tensor in state.items():
            if name == "remainder" and name not in saved:  # it was saved in full precision
                continue
            if name == "step" and isinstance(saved.get(name), Real):
                tensor.fill_(saved[name])
                continue
            if name not in saved or saved[name].shape != tensor.shape:
                raise ValueError(
                    f"This state has no {name} of shape {tuple(tensor.shape)} for one of the "
                    "parameters. Build the optimizer on the same model, in the same order."
                )
            tensor.copy_(saved[name])
        return state


def beta_of(group: dict[str, Any]) -> Any:
    """`OneCycleLR` and `CyclicLR` cycle it as the momentum."""
    return group["momentum" if "max_momentum" in group else "beta"]


def lr_of(group: dict[str, Any]) -> Any:
    """A number or a 0-d tensor: with more dimensions, a CPU tensor cannot meet a GPU's."""
    return group["lr"].reshape(()) if isinstance(group["lr"], Tensor) else group["lr"]


def scalar_zero(params: Sequence[Tensor]) -> Tensor:
    """A 0-d zero on the device, and in the dtype, in which a step keeps its scalars."""
    return torch.zeros((), dtype=working_dtype(params[0]).to_real(), device=params[0].device)
