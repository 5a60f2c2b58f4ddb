"""Adam that needs no learning rate: rotated gradients, and steps in proportion to the weights."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .adam import relative_step, rotated
from .adam.base import AdamBase, AdamRuntime, Closure, lr_of, scalar_zero
from .adam.stack import ShardedStack, Stack, alike
from .base import COUNT, FLAG, Rule
from .capture import refuse_capture
from .distributed import FSDP1, is_sharded, require_shapes

# Trained weights that bring a reminder of `pretrained=True`. Fewer may be a special initialisation.
MANY_WEIGHTS = 1_000_000


@dataclass(eq=False)
class _Runtime(AdamRuntime):
    stacks: dict[tuple[int, ...], Stack] = field(default_factory=dict)  # by their parameters' ids


class AutoAdam(AdamBase):
    """Adam for neural networks that needs no learning rate, no loss and no closure.

    The direction is Adam's, taken in the eigenbases L and R of running averages of G G' and G' G,
    where G is a weight matrix's gradient. The length is a share of the size of that matrix:

        b    = min(beta, 1 - 1 / sqrt(t))
        g    = L' G R
        m    = b m + (1 - b) g
        v    = b v + (1 - b) g^2
        rate = lr min(t / 10, 1, sqrt(1000 / t)) max(share size, 0.1 steadiness growth)
        W    = W - rate (L (m / sqrt(v + eps^2 mean(v))) R' + weight_decay W)

    - `size` is the RMS of W, at most what it was at the start and at least sqrt(2 / n), where n is
      the longer side. A bias or a gain has size 0.1 max(RMS, 1) and is not rotated.
    - `share` is 0.1, times sqrt(min(100, 4 rows) / columns) if that is below 1.
    - With `pretrained=True`, `share` is at most 0.01, and `share size` at most 0.07 / columns
      unless a batch norm follows. A matrix that is zero or looks like random draws, such as a new
      head or a LoRA adapter, gets a share of up to 0.02.
    - `growth` is the rise in W's RMS since the start, and `steadiness` is mean(m^2) / mean(v).
      They let weights that have far to go speed up for as long as the gradient keeps its direction.

    A convolution is a matrix with a row for each output channel. L and R are block-diagonal, and a
    side longer than 256 is rotated only if it is the shorter one. The bases and the rate are
    refreshed every 20 steps. Rescaling the loss changes nothing but rounding. Warm-up is built in;
    a schedule that takes `lr` to zero by the end of the run gives the best results.

    A NaN or infinite gradient cancels the step. Only the first step may sync with the host, to warn
    if a large model looks trained and `pretrained` is not set. Half-precision parameters are
    updated in float32. It works under DDP, FSDP2, tensor parallelism and `ZeroRedundancyOptimizer`.

    The rotation is from Vyas et al., "SOAP" (arXiv 2409.11321), the single beta from Orvieto and
    Gower (arXiv 2505.21829), the rising beta and steps in proportion to the weights from Shazeer
    and Stern, "Adafactor" (arXiv 1804.04235), and steps that grow with the distance travelled from
    Ivgi et al., "DoG" (arXiv 2302.12022).

    Args:
        params: Parameters, or groups of them.
        lr: A multiplier on the step, for schedulers and groups. Leave it at 1.
        pretrained: Whether the model has been trained already, so that it needs small steps. Leave
            it as it was when you resume a run from the optimizer's state.
        weight_decay: Decoupled, as in AdamW, with each tensor's rate as the learning rate.
        maximize: Whether to climb instead.
        beta: The decay of m and v. `OneCycleLR` and `CyclicLR` cycle it as the momentum.
        eps: The least value of the denominator, as a share of the gradient's RMS.
        block_size: The length of the blocks of L and R; each side takes its nearest divisor. Time
            and the memory for the bases grow with it. 1 turns the rotation off.

    Example:
        >>> model, x = torch.nn.Linear(2, 1), torch.eye(2)
        >>> optimizer = AutoAdam(model.parameters())
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (model(x) - 3).square().mean().backward()
        ...     optimizer.step()
        >>> model(x).detach().round().flatten()
        tensor([3., 3.])
    """

    _name = "AutoAdam"
    _rules: ClassVar[Mapping[str, Rule]] = {
        **AdamBase._rules,
        "pretrained": FLAG,
        "block_size": COUNT,
    }
    _runtime_type = _Runtime
    _runtime: _Runtime

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        pretrained: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        beta: float = 0.95,
        eps: float = 1e-4,
        block_size: int = 64,
    ) -> None:
        defaults = {
            "lr": lr,
            "pretrained": pretrained,
            "weight_decay": weight_decay,
            "maximize": maximize,
            "beta": beta,
            "eps": eps,
            "block_size": block_size,
        }
        super().__init__(params, defaults)
        self._warn_if_lr_is_small()

    @torch.no_grad()
    def step(self, closure: Closure | None = None, *, loss: Tensor | float | None = None) -> Any:
        """Make one update from `.grad`, after calling `closure` if there is one. Return the loss.

        Args:
            closure: Computes the loss and returns it. It may leave `zero_grad` and `backward` out.
            loss: It is only checked and reported, and lets one loop serve `PolyakAdam` too.
        """
        refuse_capture(self._name)
        require_shapes(self._name, self, self._runtime.given)
        partition = self._partition()
        if partition and partition.wrapper == FSDP1:
            raise RuntimeError(
                f"AutoAdam needs each weight's shape, which {FSDP1} flattens away. Use DDP or "
                "FSDP2 (torch.distributed.fsdp.fully_shard; in Lightning, ModelParallelStrategy), "
                f"or keep {FSDP1} and use SingleBetaAdam."
            )
        self._warn_if_cycle_is_low()
        returned = self._call(closure).loss
        loss = returned if loss is None else loss
        params = self._with_gradients()
        if not params and not partition:
            self._report_no_step(closure)
            return loss

        zero = scalar_zero(partition.params if partition else params)
        value = None if loss is None else self._shared_loss(loss, zero)
        norm = self._max_norm(params, zero)
        if not params:  # this rank only helped the others to decide
            self._report_no_step(closure)
            return loss
        rejected = norm > torch.finfo(norm.dtype).max ** (1 / 3)  # a sum of squares could overflow
        if value is not None:
            rejected |= ~value.isfinite()

        priming = self._may_be_priming() and not norm
        self._make_state()
        skip = None if rejected.is_cpu else rejected  # reading it there would sync with the host
        if not priming and (skip is not None or not rejected):
            stacks = self._stacks()
            with torch.autocast(zero.device.type, enabled=False):
                self._measure([pair for pair in stacks if pair[1].states[0]["step"] == 0])
                for group, stack in stacks:
                    _move(stack, group, skip)
        step_size = torch.where(rejected, zero, lr_of(self.param_groups[0]))
        self._report_step(closure, rejected, loss=value, step_size=step_size, grad_norm=norm)
        return loss

    def _measure(self, stacks: list[tuple[dict[str, Any], Stack]]) -> None:
        """Note what the weights are like before their first step."""
        at_risk = []
        for group, stack in stacks:
            weights = stack.weights()
            with stack.state() as state:
                state["initial_rms"].copy_(relative_step.rms(weights))
                state["trained"][:] = stack.is_vector or relative_step.looks_trained(weights)
                if not group["pretrained"] and not stack.is_vector:
                    at_risk.append((state["trained"], weights[0].numel()))
        total = sum(flags.numel() * entries for flags, entries in at_risk)
        if total >= MANY_WEIGHTS and sum(int(flags.sum()) * n for flags, n in at_risk) > total / 2:
            warnings.warn(
                "Most of these weights do not look random, and AutoAdam's steps for a new model "
                "would erase what they have learnt. To fine-tune, pass pretrained=True.",
                stacklevel=2,
            )

    def _stacks(self) -> list[tuple[dict[str, Any], Stack]]:
        """The parameters that have gradients, in stacks that are kept from step to step."""
        old, new, found = self._runtime.stacks, {}, []
        for group in self.param_groups:
            for params in alike((p for p in group["params"] if p.grad is not None), self.state):
                key = tuple(map(id, params))
                if key in old and old[key].is_current(self.state):
                    new[key] = old.pop(key)
                else:
                    kind = ShardedStack if is_sharded(params[0]) else Stack
                    new[key] = kind(params, [self.state[param] for param in params])
                found.append((group, new[key]))
        for stack in old.values():
            stack.release()
        self._runtime.stacks = new
        return found

    def _make_state(self) -> None:
        for group in self.param_groups:
            for param in group["params"]:
                if (param.requires_grad or param.grad is not None) and not self.state[param]:
                    self.state[param] = rotated.new_state(param, int(group["block_size"]))

    def _restored(self, param: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        if not saved:
            return {}
        group = next(g for g in self.param_groups if any(p is param for p in g["params"]))
        state = rotated.new_state(param, int(group["block_size"]))
        if unknown := (set(saved) - set(state)) & set(rotated.BASES):
            raise ValueError(_MISFIT.format(f"a {unknown.pop()} that does not fit the shape"))
        for name, tensor in state.items():
            if name == "step" or (name == "remainder" and name not in saved):
                continue
            if name not in saved or saved[name].shape != tensor.shape:
                raise ValueError(_MISFIT.format(f"no {name} of shape {tuple(tensor.shape)}"))
            tensor.copy_(saved[name])
        return state | {"step": int(saved["step"])}


_MISFIT = (
    "This state has {} for one of the parameters. Build the optimizer on the same model, in the "
    "same order, and with the same block_size."
)


def _move(stack: Stack, group: dict[str, Any], skip: Tensor | None) -> None:
    """Make one step, or if the 0-d `skip` is true, one that has no weight and no length."""
    for entry in stack.states:
        entry["step"] += 1
    step, grads = stack.states[0]["step"], stack.gradients()
    on: float | Tensor = 1.0
    if skip is not None:
        skip = skip.to(grads.device)
        grads, on = grads.masked_fill(skip, 0), (~skip).to(grads.dtype)
    beta = group["momentum" if "max_momentum" in group else "beta"]  # is it cycled?
    with stack.state() as state:
        rotated.follow_eigenbasis(grads, state, step, on)
        if rotated.is_refresh(step):
            kind = stack.is_vector, group["pretrained"]
            state["rate"].copy_(relative_step.rate(stack.weights(), grads, state, *kind))
        rate = state["rate"] * (lr_of(group) * relative_step.schedule(step) * on)
        signed = -rate if group["maximize"] else rate
        weight = max(1 - beta, step**-0.5)  # early gradients go stale sooner
        steps = rotated.steps(grads, state, signed, weight * on, group["eps"])
        if group["weight_decay"]:
            steps.addcmul_(stack.weights(), rate * group["weight_decay"])
        stack.subtract(steps, state.get("remainder"))
