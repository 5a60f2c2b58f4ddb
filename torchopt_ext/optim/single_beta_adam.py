"""Adam with one beta for both of its averages."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .adam.base import AdamBase, Closure, lr_of, scalar_zero
from .base import FLAG, Rule, optional


class SingleBetaAdam(AdamBase):
    """Adam with one `beta` for both averages, and decoupled weight decay.

        m = beta m + (1 - beta) g
        v = beta v + (1 - beta) g^2
        x = (1 - lr weight_decay) x - lr m / (sqrt(v) + eps)

    With `bias_correction`, m and v are first divided by 1 - beta^t, and the result equals
    `torch.optim.AdamW(betas=(beta, beta))`. Orvieto and Gower, "In Search of Adam's Secret Sauce"
    (arXiv 2505.21829), found equal betas near-optimal on language models.

    A step never syncs with the host, and a CUDA graph can capture any but the first. Half-precision
    parameters are updated in float32, and keep what rounding takes off them as a third tensor of
    state. Each weight is updated on its own, so it also works under FSDP1 and DeepSpeed.

    Args:
        params: Parameters, or groups of them.
        lr: The learning rate.
        beta: The decay of both averages. `OneCycleLR` and `CyclicLR` cycle it as the momentum.
        eps: Added to the denominator.
        weight_decay: Decoupled, as in AdamW.
        bias_correction: Whether to correct the averages for having started at zero.
        maximize: Whether to climb instead.
        check_gradients: Whether a NaN or infinite gradient cancels the step, which costs a pass
            over the gradients. By default it does when `step` is given a closure or a loss; a bare
            `step()` trusts them, as torch's Adam does. A loss that is not finite always cancels it.

    Example:
        >>> x = torch.tensor([1.0, -1.0], requires_grad=True)
        >>> optimizer = SingleBetaAdam([x], lr=0.25)
        >>> _ = optimizer.step(lambda: x.square().sum())
        >>> x.detach()
        tensor([ 0.7500, -0.7500])
    """

    _name = "SingleBetaAdam"
    _rules: ClassVar[Mapping[str, Rule]] = {**AdamBase._rules, "check_gradients": optional(FLAG)}

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        beta: float = 0.95,
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        bias_correction: bool = True,
        maximize: bool = False,
        check_gradients: bool | None = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "beta": beta,
            "eps": eps,
            "weight_decay": weight_decay,
            "bias_correction": bias_correction,
            "maximize": maximize,
            "check_gradients": check_gradients,
        }
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Closure | None = None, *, loss: Tensor | float | None = None) -> Any:
        """Make one update from `.grad`, after calling `closure` if there is one. Return the loss.

        Args:
            closure: Computes the loss and returns it. It may leave `zero_grad` and `backward` out.
            loss: It is only checked and reported, and lets one loop serve `PolyakAdam` too.
        """
        self._check_capture(loss)
        returned = self._call(closure).loss
        loss = returned if loss is None else loss
        params, partition = self._with_gradients(), self._partition()
        if not params and not partition:
            self._report_no_step(closure)
            return loss

        zero = scalar_zero(partition.params if partition else params)
        value = None if loss is None else self._shared_loss(loss, zero)
        priming = loss is None and self._may_be_priming()
        checked = priming or self._checks_gradients(closure is not None or loss is not None)
        norm = self._max_norm(params, zero) if checked else None
        if not params:  # this rank only helped the others to decide
            self._report_no_step(closure)
            return loss
        known = [figure for figure in (value, norm) if figure is not None]
        rejected = ~torch.stack(known).isfinite().all() if known else None

        self._make_state()
        # Priming has a zero gradient; the first step of a warm-up from lr=0 has not, and counts.
        self._update(rejected | (norm == 0) if priming and rejected is not None else rejected)
        lr = lr_of(self.param_groups[0])
        step_size = lr if rejected is None else torch.where(rejected, zero, lr)
        self._report_step(closure, rejected, loss=value, step_size=step_size, grad_norm=norm)
        return loss

    def _checks_gradients(self, by_default: bool) -> bool:
        choices = (group["check_gradients"] for group in self.param_groups)
        return any(by_default if choice is None else choice for choice in choices)
