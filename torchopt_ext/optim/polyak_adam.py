"""Single-beta Adam that works out its own step size from the loss."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .adam.base import AdamBase, AdamRuntime, Closure, lr_of, scalar_zero
from .adam.loss_source import NO_LOSS, LossSource
from .adam.norms import inner_products, l1_norm, weight_norm
from .adam.polyak_step import LOG_BOOSTS, History, polyak_step, size_of, usual_limit
from .base import BaseOptimizer, Rule, optional
from .distributed import require_shapes, require_whole_model
from .stall import NEGLIGIBLE, PATIENCE, warn_of_stall


@dataclass(eq=False)
class _Runtime(AdamRuntime):
    source: LossSource = field(default_factory=LossSource)
    steps: int = 0  # on the CPU, where looking for a stall costs no sync
    has_warned: bool = False


class PolyakAdam(AdamBase):
    """`SingleBetaAdam` with no learning rate to tune: it sizes its step from the loss.

    Polyak's step is the gap between the loss and its floor, over the slope along the step. Adam
    moves every weight about equally far, so the slope is the gradient's 1-norm. At step t,

        gap   = 5 (mean of best over the run, step k weighing k, - best now) + jitter
        slope = max(recent 1-norm, its geometric mean over the run)
        rate  = lr max(clamp(gap / slope, limit / (100 t), limit), min(t / 20, 1) share size)

    "Recent" is a moving average over 20 steps, `best` is the least recent loss so far, and `jitter`
    is the recent change in the loss between steps. While a loss falls as a power of t, the first
    term is in proportion to what is left; the jitter starts the run and carries it over plateaus.
    The floor is thus estimated, and may be high or negative: shifting or rescaling the loss changes
    nothing. The rule builds on Loizou et al., "Stochastic Polyak Step-size for SGD"
    (arXiv 2002.10542), and on Schaipp et al., "MoMo" (arXiv 2305.07583).

    On a rough loss, such as a deep network's, the gradient overstates the slope and Polyak's step
    collapses. The rate is then a `share` of `size`, the least that the weights' RMS has been. The
    share starts at 0.001 and stays between 1e-6 and 0.08. Each tensor votes with the sign of
    <g, m>, its gradient times Adam's average so far. A mean vote below -0.2 shows overshooting and
    takes 0.5 lr off log(share). Any other adds 0.2 lr. The constants are empirical.

    Give `step` the loss or a closure. A step never syncs with the host, a CUDA graph can capture
    any but the first, and a loss or gradient that is not finite cancels it. `report.step_size` is
    the rate, and `report.details` has the gap and the share. A run of negligible steps that has
    made no progress warns once: on a GPU, when `report` is read or the state is saved.

    Args:
        params: Parameters, or groups of them.
        lr: A multiplier of the step, for schedulers and groups. Leave it at 1.
        floor: A value that the loss cannot go below (with `maximize`, above). The step is then at
            most 2 (recent loss - floor) / slope. It is dropped if the recent loss does go below.
        max_step: The largest rate before `lr`. By default only Polyak's step has a `limit`, the
            lesser of 0.4 / weights^(1/3) and 22 / (inputs of a unit * layers^1.5), which suits
            neural networks. Raise it if parameters must travel much further than their size; the
            lower limit does not rise with it.
        beta: The decay of both of Adam's averages.
        eps: Added to Adam's denominator. It is tiny so that the loss's scale does not matter.
        weight_decay: Decoupled: weights shrink by rate * weight_decay a step, as in AdamW.
        bias_correction: Whether to correct Adam's averages for having started at zero.
        maximize: Whether to climb instead.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = PolyakAdam([x])
        >>> for _ in range(300):
        ...     loss = (x - 3).square().sum() - 100
        ...     optimizer.zero_grad()
        ...     loss.backward()
        ...     _ = optimizer.step(loss=loss)
        >>> x.detach().round(decimals=1)
        tensor([3., 3.])
    """

    _name = "PolyakAdam"
    _rules: ClassVar[Mapping[str, Rule]] = {
        **AdamBase._rules,
        "floor": optional((math.isfinite, "a finite number")),
        "max_step": optional((lambda value: value > 0, "a number above 0")),
    }

    _runtime_type = _Runtime
    _runtime: _Runtime

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        floor: float | None = None,
        max_step: float | None = None,
        beta: float = 0.95,
        eps: float = 1e-16,
        weight_decay: float = 0.0,
        bias_correction: bool = True,
        maximize: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "floor": floor,
            "max_step": max_step,
            "beta": beta,
            "eps": eps,
            "weight_decay": weight_decay,
            "bias_correction": bias_correction,
            "maximize": maximize,
        }
        super().__init__(params, defaults)
        self._warn_if_lr_is_small()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups and isinstance(param_group, dict):
            for name in ("floor", "max_step", "maximize"):
                if param_group.get(name, self.defaults[name]) != self.param_groups[0][name]:
                    raise ValueError(
                        f"PolyakAdam has one loss and one step size, so `{name}` must be the same "
                        "in every group. Give it to the constructor."
                    )
        super().add_param_group(param_group)

    @torch.no_grad()
    def observe(self, loss: Tensor | float, *, gradient: bool = True) -> None:
        """Give the next `step` its loss, and measure the gradient now, before it is clipped.

        Call it after `backward` and any `scaler.unscale_`. A clipped gradient looks flatter than
        the loss is, and would lengthen the step.

        Args:
            loss: The loss whose gradient is in `.grad`, without any GradScaler's factor.
            gradient: Whether to measure the gradient now. Pass False if it is still scaled, as
                under Fabric's `16-mixed`; `step` then measures it.
        """
        params = self._with_gradients()
        norm = l1_norm(params, scalar_zero(params)) if params and gradient else None
        self._runtime.source.observed = (loss, norm) if params else None

    @torch.no_grad()
    def step(self, closure: Closure | None = None, *, loss: Tensor | float | None = None) -> Any:
        """Make one update from `.grad`, and return the loss.

        Args:
            closure: Computes the loss and returns it. It may leave `zero_grad` and `backward` out.
            loss: The loss whose gradient is in `.grad`. By default it is the one given to
                `observe`, or else the one that `closure` returns.
        """
        require_whole_model(self._name, self._partition())
        require_shapes(self._name, self, self._runtime.given)
        self._check_capture(loss)
        self._warn_if_cycle_is_low()
        source = self._runtime.source
        call = self._call(closure, watch_adding=not source.zeroes_in_place)
        loss, norm = source.take(loss, call)

        params = self._with_gradients()
        if params and loss is not None:
            self._descend(closure, params, loss, norm)
            source.has_given = True
            return loss if call.loss is None else call.loss
        if params and closure is None and self._may_be_priming():
            self._history_state(params)
        elif params and (closure is None or call.differentiated or not source.has_given):
            raise ValueError(NO_LOSS)
        self._report_no_step(closure)
        return loss

    def _descend(
        self, closure: Closure | None, params: list[Tensor], loss: Any, norm: Tensor | None
    ) -> None:
        zero = scalar_zero(params)
        value = self._shared_loss(loss, zero)
        norm = l1_norm(params, zero) if norm is None else norm
        first = self.param_groups[0]
        sign = -1 if first["maximize"] else 1
        floor = None if first["floor"] is None else sign * first["floor"]

        state = self._history_state(params)
        before = History(*(state[name].to(zero) for name in History._fields))
        votes = inner_products({p: self.state[p]["exp_avg"] for p in params}, zero).sign()
        lr = torch.stack([(zero + lr_of(group)).to(zero) for group in self.param_groups]).max()
        rms = weight_norm(params, zero) / math.sqrt(size_of(params))
        after = before.after(sign * value, norm, rms, sign * votes.mean(), lr)
        step = polyak_step(after, usual_limit(params), floor, first["max_step"])
        rejected = ~torch.stack([step, *after]).isfinite().all()
        step = step.masked_fill(rejected, 0)
        self._update(rejected, step)
        after = after.having_moved((lr * step < NEGLIGIBLE * rms) | (norm == 0))
        for name, old, new in zip(History._fields, before, after, strict=True):
            state[name].copy_(old.where(rejected, new))  # in place, for a captured CUDA graph
        self._report_step(
            closure,
            rejected,
            loss=value,
            step_size=lr_of(first) * step,
            grad_norm=None,
            details={"gap": after.gap, "share": after.share},
        )
        if zero.is_cpu and not torch.compiler.is_compiling():
            self._runtime.steps += 1
            if self._runtime.steps % (PATIENCE // 2) == 0:
                self._warn_of_trouble()

    def _warn_of_trouble(self) -> None:
        counts = (state["stalled"] for state in self.state.values() if "stalled" in state)
        if not self._runtime.has_warned and next(counts, 0) >= PATIENCE:
            self._runtime.has_warned = True
            warn_of_stall(self._name)

    def _history_state(self, params: list[Tensor]) -> dict[str, Tensor]:
        """The state that holds the `History`: checkpoints want it under some parameter."""
        self._make_state()
        for state in self.state.values():
            if "count" in state:
                return state
        state = self.state[(self._trainable() or params)[0]]
        state.update({name: scalar_zero(params) for name in History._fields})
        return state

    def _restored(self, param: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        scalars = {name: saved[name] for name in History._fields if name in saved}
        return super()._restored(param, saved) | BaseOptimizer._restored(self, param, scalars)

    def _migrate_from_1(self, group: dict[str, Any], states: dict[Tensor, dict[str, Any]]) -> None:
        """The share starts from its least, so the rate cannot jump. The past is not known."""
        added = {"log_boost": LOG_BOOSTS[0], "first_loss": 1e38, "least_rms": 1e38, "stalled": 0}
        for state in states.values():
            if "count" in state:
                state.update({k: torch.full_like(state["count"], v) for k, v in added.items()})
