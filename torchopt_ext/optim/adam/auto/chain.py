"""Finding, from AutoAdam's first gradients, whether the model is a deep plain chain."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...depth import FREE_DEPTH, SAMPLES, damping
from ...distributed import Partition
from ..norms import inner_products
from .cohort import Cohort
from .state import is_vector

SCALER_STEPS = 16  # a GradScaler may cancel so many at the start, unknown to the host


@dataclass(eq=False)
class Chain:
    products: list[Tensor] = field(default_factory=list)  # each matrix's <W, G>, at each step

    def measure(
        self,
        cohorts: Sequence[Cohort],
        partition: Partition | None,
        loss_scale: Tensor | None,
        skip: Tensor | None,
        zero: Tensor,
    ) -> None:
        """Set the damping of the cohorts that are starting. All ranks must call this together."""
        steps = SAMPLES if skip is None else SAMPLES + SCALER_STEPS
        young = [cohort for cohort in cohorts if cohort.states[0]["step"] < steps]
        model = partition.params if partition and young else [p for c in young for p in c.params]
        dense = (p for p in model if p.grad is not None and p.grad.layout == torch.strided)
        matrices = {param: param for param in dense if not is_vector(param)}
        self.products = [each.to(zero) for each in self.products if len(each) == len(matrices)]
        if len(matrices) <= FREE_DEPTH:
            return
        latest = inner_products(matrices, zero) / (1 if loss_scale is None else loss_scale.to(zero))
        self.products.append(latest if skip is None else latest.masked_fill(skip, torch.nan))
        found = damping(torch.stack(self.products))
        for scalars in (cohort.scalars for cohort in young):
            lowered = scalars.damping.where(scalars.updates > 0, 1).minimum(found.to(scalars.rate))
            scalars.damping.copy_(lowered.where(scalars.updates < SAMPLES, scalars.damping))
