"""Adam that needs no learning rate: rotated gradients, and steps in proportion to the weights."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar
from weakref import WeakSet

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..result import StepReport
from ..torch_compat import is_grad_scaler_frame
from .adam.auto import migration
from .adam.auto.apply import swap_average
from .adam.auto.chain import measure_depth
from .adam.auto.cohort import Cohort, cohorts
from .adam.auto.rate import Taken, summarise
from .adam.auto.shards import reduce_together
from .adam.auto.state import BASES, State, check_shapes, fit_to, new_state, shapes
from .adam.auto.trained import measure
from .adam.auto.update import update
from .adam.auto.watch import Watch
from .adam.base import AdamBase, AdamRuntime, Closure, scalar_zero
from .base import COUNT, FLAG, FORMAT_VERSION, Rule, optional
from .capture import refuse_capture
from .distributed import FSDP1, is_sharded, local, max_, placed_like, require_shapes

# Optimizers whose `state_dict` has been taken. Its tensors are theirs, and change as they step.
_LENDERS: "WeakSet[AutoAdam]" = WeakSet()


@dataclass(eq=False)
class _AutoRuntime(AdamRuntime):
    copied: ClassVar[tuple[str, ...]] = (*AdamRuntime.copied, "taken", "watch")

    cohorts: dict[Any, Cohort] = field(default_factory=dict)
    borrows: bool = False  # whether the state's tensors are still those that were loaded
    taken: list[Taken] | None = None  # the last step, summed up only if the report is read
    watch: Watch = field(default_factory=Watch)


class AutoAdam(AdamBase):
    """Adam that needs no learning rate, no loss and no closure, and with `average` no schedule.

    The direction is Adam's, taken in the eigenbases L and R of running averages of G G' and G' G,
    where G is a weight matrix's gradient. The length is a share of the size of that matrix, times
    a boost that corrects it:

        g    = L' G R
        m, v = averages of g and g^2, which decay by min(beta, 1 - 1 / sqrt(t))
        D    = L (m / (sqrt(v) + eps peak)) R'
        rate = lr min(t / 10, 1, sqrt(1000 / t)) share size boost
        W    = W - rate (D + weight_decay W)

    - `size` is the RMS of W, at most what it was at the start. Its floor is 4 times that initial
      RMS, or the present one if that is more, and at most sqrt(2 / n), where n is the longer side.
      That limit is the size of a matrix that starts at zero. If most matrices, but not all, start
      20 times below it, as in a sine network, they are tiny by design and have no floor. A bias, a
      gain or an image has size 0.1 max(RMS, 1) and is not rotated.
    - `share` is 0.1, times sqrt(min(100, 4 rows) / columns) if that is below 1. For a trained
      tensor it is at most 0.01, and `share size` at most 0.07 / columns unless a batch norm
      follows. A new matrix among trained or tiny ones gets a share of up to 0.02. If the
      first gradients show a chain of d > 6 layers with no normalisation or skip connection,
      the 0.1 is multiplied by (6 / d)^1.5.
    - `boost` is at least 1. Its logarithm rises by up to 0.1 a step while the loss still falls
      along the last direction, and else falls by 0.3. It takes the rate to 0.1 max(initial RMS, 1)
      at most, or to 4 / t of the rise in W's RMS, so weights grow no faster than t^4.
    - `peak` is the largest recent max-norm of G, which decays as 1 / t. So the step shrinks with
      a gradient that vanishes. A gradient above 10 times the peak is scaled down to that.

    A convolution is a matrix with a row for each output channel, and a 3-D stack of experts one
    with all their rows. L and R are block-diagonal, and are refreshed every 20 steps. A side longer
    than 256 is rotated only if it is the shorter one. Rescaling the loss changes only rounding.

    A NaN or infinite gradient cancels the step. No step syncs with the host, under a GradScaler
    either. Half-precision parameters are updated in float32. A sparse gradient is made dense. It
    works under DDP, FSDP2, tensor parallelism and, without `average`, `ZeroRedundancyOptimizer`.

    The rotation is from Vyas et al., "SOAP" (arXiv 2409.11321), the single beta from Orvieto and
    Gower (arXiv 2505.21829), and the rising beta and steps in proportion to the weights from
    Shazeer and Stern, "Adafactor" (arXiv 1804.04235). The boost is a form of hypergradient descent.

    Args:
        params: Parameters, or groups of them.
        lr: A multiplier on the step, for schedulers and groups. Leave it at 1.
        pretrained: Whether the model has been trained already, so that it needs small steps. By
            default a matrix counts as trained if its rows are more correlated than random ones,
            and the model if most of its weights do. With True, matrices that look new are still
            told from the rest. With False, everything gets the steps of a new model.
        average: Whether to keep an average of the weights, in at least float32, which takes the
            place of a schedule. Step t has the weight t^5 in it. `eval` puts it into the model,
            and `train` takes it out again.
        weight_decay: Decoupled, as in AdamW, with each tensor's rate as the learning rate.
        maximize: Whether to climb instead.
        beta: The decay of m and v. `OneCycleLR` and `CyclicLR` cycle it as the momentum.
        eps: The least value of the denominator, as a share of the gradient's peak.
        block_size: The length of the blocks of L and R; each side takes its nearest divisor. Time
            and the memory for the bases grow with it. 1 turns the rotation off.

    Example:
        >>> model, x = torch.nn.Linear(2, 1), torch.eye(2)
        >>> optimizer = AutoAdam(model.parameters(), average=True)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (model(x) - 3).square().mean().backward()
        ...     optimizer.step()
        >>> optimizer.eval()
        >>> model(x).detach().round().flatten()
        tensor([3., 3.])
    """

    _name = "AutoAdam"
    _rules: ClassVar[Mapping[str, Rule]] = {
        **AdamBase._rules,
        "pretrained": optional(FLAG),
        "average": FLAG,
        "block_size": COUNT,
    }
    _runtime_type = _AutoRuntime
    _runtime: _AutoRuntime

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        pretrained: bool | None = None,
        average: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        beta: float = 0.95,
        eps: float = 1e-4,
        block_size: int = 64,
    ) -> None:
        defaults = {
            "lr": lr,
            "pretrained": pretrained,
            "average": average,
            "training": True,
            "weight_decay": weight_decay,
            "maximize": maximize,
            "beta": beta,
            "eps": eps,
            "block_size": block_size,
        }
        super().__init__(params, defaults)
        self._warn_if_lr_is_small()

    def step(self, closure: Closure | None = None, *, loss: Tensor | float | None = None) -> Any:
        """Make one update from `.grad`, after calling `closure` if there is one. Return the loss.

        Args:
            closure: Computes the loss and returns it. It may leave `zero_grad` and `backward` out.
            loss: It is only checked and reported, and lets one loop serve `PolyakAdam` too.
        """
        refuse_capture(self._name)
        # The work is in fused kernels already, and tracing would compile each shape and phase anew.
        step = torch.compiler.disable(self._step) if torch.compiler.is_compiling() else self._step
        return step(closure, loss)

    def eval(self) -> None:
        """With `average=True`, put the averaged weights into the model, to score or export it."""
        self._set_mode(training=False)

    def train(self) -> None:
        """Undo `eval`, bit for bit, so that training can go on."""
        self._set_mode(training=True)

    @property
    def report(self) -> StepReport | None:
        """What the last step did. Reading it syncs with the host, and warns of cancelled steps.

        `step_size` is the learning rate that was used, as the RMS over all weights. `details` has
        the count of `cancelled_steps`, and the `max_boost` of any tensor.
        """
        runtime = self._runtime
        if runtime.report is not None and runtime.taken is not None:
            (step_size, boost), runtime.taken = summarise(runtime.taken), None
            details = {"cancelled_steps": runtime.watch.cancelled, "max_boost": boost}
            runtime.report = replace(runtime.report, step_size=step_size, details=details)
        return super().report

    @report.setter
    def report(self, report: StepReport | None) -> None:
        self._runtime.report, self._runtime.rejected, self._runtime.taken = report, None, None

    def state_dict(self) -> dict[str, Any]:
        """The state and the options, as for any optimizer. It warns of cancelled steps."""
        _LENDERS.add(self)
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load `state_dict`, or raise an error and keep the present state.

        Its options replace the present ones, except that `average=True` stays on.
        """
        averaging = [group["average"] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, was_on in zip(self.param_groups, averaging, strict=True):
            group["average"] = group["average"] or was_on

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """True to a GradScaler, which then leaves the skipping to us, and needs no host sync.

        Lightning asks too, and would refuse to clip the gradients.
        """
        return is_grad_scaler_frame(sys._getframe(1).f_code)

    @torch.no_grad()
    def _step(self, closure: Closure | None, loss: Any) -> Any:
        self._check_can_step()
        returned = self._call(closure).loss
        loss = returned if loss is None else loss
        grads, partition = self._gradients(), self._partition()
        if not grads and not partition:
            self._report_no_step(closure)
            return loss

        zero = scalar_zero(partition.params if partition else list(grads))
        value = None if loss is None else self._shared_loss(loss, zero)
        is_fresh = self._may_be_priming()
        if grads:
            self._make_state()
        active = cohorts(self.param_groups, self.state, self._runtime.cohorts)
        loss_scale = getattr(self, "grad_scale", None)
        norms, norm = self._max_norms(active, grads, loss_scale, zero)
        if not grads:  # this rank only helped the others to decide
            self._report_no_step(closure)
            return loss

        rejected = self._count_if_cancelled(norm, value)
        skip = None if rejected.is_cpu else rejected  # reading it there would sync with the host
        rates = []
        if not (is_fresh and not norm) and (skip is not None or not rejected):
            with _full_precision(zero.device.type):
                if new := [p for each in active if not each.states[0]["step"] for p in each.params]:
                    measure(new, partition.params if partition else list(self.state), self.state)
                measure_depth(active, partition, loss_scale, skip, zero)
                rates = update(active, grads, norms, loss_scale, skip)
        self._report_step(closure, rejected, loss=value, step_size=zero, grad_norm=norm)
        self._runtime.taken = [
            Taken(rate, cohort.geometry.entries, cohort.scalars.log_boost)
            for rate, cohort in zip(rates, active, strict=False)
        ]
        return loss

    def _warn_of_trouble(self) -> None:
        self._runtime.watch.warn()

    def _check_can_step(self) -> None:
        require_shapes(self._name, self, self._runtime.given)
        partition = self._partition()
        if partition and partition.wrapper == FSDP1:
            raise RuntimeError(
                f"AutoAdam needs each weight's shape, which {FSDP1} flattens away. Use DDP or "
                "FSDP2 (torch.distributed.fsdp.fully_shard; in Lightning, ModelParallelStrategy), "
                f"or keep {FSDP1} and use SingleBetaAdam."
            )
        if partition and any(group["average"] for group in self.param_groups):
            raise RuntimeError(
                f"Under {partition.wrapper} each rank would average only a part of the model. Use "
                "DDP or FSDP2, or else average=False and a cosine schedule."
            )
        if not all(group["training"] for group in self.param_groups) and not self._may_be_priming():
            raise RuntimeError(
                "AutoAdam is in eval mode, in which the model holds the averaged weights. Call "
                "optimizer.train() before the forward pass of the next step."
            )
        self._warn_if_cycle_is_low()

    def _gradients(self) -> dict[Tensor, Tensor]:
        """Each gradient that there is, dense and split over the ranks as its parameter is."""
        grads = {p: p.grad for g in self.param_groups for p in g["params"] if p.grad is not None}
        for param, grad in grads.items():
            if is_sharded(param):
                param.grad = grads[param] = placed_like(param, grad)
            elif grad.layout != torch.strided:
                grads[param] = grad.to_dense()
        return grads

    def _max_norms(
        self,
        active: Sequence[Cohort],
        grads: Mapping[Tensor, Tensor],
        loss_scale: Tensor | None,
        zero: Tensor,
    ) -> tuple[list[Tensor], Tensor]:
        """Each cohort's gradients' max-norms, and the largest of any rank. NaN gives infinity."""
        norms = [cohort.max_norms(grads) for cohort in active]
        reduce_together(max_, zip(norms, (cohort.shard_groups for cohort in active), strict=True))
        if loss_scale is not None:
            norms = [each / loss_scale.to(each.device) for each in norms]
        largest = reduce(torch.maximum, (each.max().to(zero) for each in norms), zero)
        groups = list(dict.fromkeys(group for each in active for group in each.shard_groups))
        partition = self._partition()
        # With one group, every rank has heard from all the others already.
        max_(largest, [partition.group] if partition else groups if len(groups) > 1 else [])
        return norms, largest.nan_to_num(nan=torch.inf, posinf=torch.inf)

    def _count_if_cancelled(self, norm: Tensor, loss: Tensor | None) -> Tensor:
        """Whether to cancel the step. Overflow under a GradScaler is routine, and not counted."""
        rejected = norm.isinf() if loss is None else norm.isinf() | ~loss.isfinite()
        counted = rejected
        if (found_inf := getattr(self, "found_inf", None)) is not None:
            overflowed = local(found_inf).to(norm.device).reshape(()) > 0
            rejected, counted = rejected | overflowed, rejected & ~overflowed
        self._runtime.watch.count(counted, norm)
        return rejected

    @torch.inference_mode(False)  # or a later step could not change the state that is copied here
    @torch.no_grad()
    def _set_mode(self, *, training: bool) -> None:
        for group in self.param_groups:
            if not group["average"] or group["training"] == training:
                continue
            self._own_state()
            for param in group["params"]:
                state = self.state.get(param, {})
                if state.get("step") and "average" in state:
                    if not training:
                        fit_to(param, state, averaging=True)
                    swap_average(param, state, into_model=not training)
            group["training"] = training

    def _make_state(self) -> None:
        self._own_state()
        for group in self.param_groups:
            for param in group["params"]:
                if (state := self.state.get(param)) and migration.is_version_1(state):
                    fit_to(param, state, group["average"])
                    migration.to_version_2(param, state, group)
                elif not state and (param.requires_grad or param.grad is not None):
                    self.state[param] = new_state(param, group["block_size"])
                    fit_to(param, self.state[param], group["average"])
            group["format_version"] = FORMAT_VERSION

    def _restored(self, param: Tensor, saved: State) -> State:
        """The saved tensors themselves, so that a resume does not hold the state twice."""
        if not saved:
            return {}
        group = next(g for g in self.param_groups if any(p is param for p in g["params"]))
        shapes_of = migration.shapes_in_1 if migration.is_version_1(saved) else shapes
        wanted = shapes_of(param, group["block_size"])
        check_shapes(saved, dict.fromkeys(set(BASES) & set(saved)) | wanted)
        moved = {k: v.to(param.device) for k, v in saved.items() if isinstance(v, Tensor)}
        return moved | {"step": int(saved["step"])}

    def _install(self, state: dict[Tensor, State]) -> None:
        live = {_memory(t) for other in _LENDERS if other is not self for *_, t in other._tensors()}
        self._runtime.cohorts.clear()
        super()._install(state)
        self._runtime.borrows = True
        if any(_memory(tensor) in live for *_, tensor in self._tensors()):
            self._own_state()

    def _own_state(self) -> None:
        """Copy loaded tensors before they change. One by one, so that each can be freed in turn."""
        if self._runtime.borrows:
            for state, name, tensor in self._tensors():
                state[name] = tensor.detach().clone(memory_format=torch.contiguous_format)
            self._runtime.borrows = False

    def _tensors(self) -> Iterator[tuple[State, str, Tensor]]:
        for state in self.state.values():
            yield from ((state, name, v) for name, v in state.items() if isinstance(v, Tensor))

    def _upgrade(self, group: dict[str, Any], states: dict[Tensor, State]) -> None:
        """Version 1 is migrated by the next step, which all ranks take together."""
        if group["format_version"] == 1:
            group["training"] = self.defaults["training"] = True
            for state in states.values():  # `set_state_dict` fills these in with blanks
                for name in migration.ADDED_IN_2:
                    state.pop(name, None)


def _full_precision(device: str) -> AbstractContextManager[Any]:
    is_on = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_on else nullcontext()


def _memory(tensor: Tensor) -> int:
    return local(tensor).untyped_storage().data_ptr()
