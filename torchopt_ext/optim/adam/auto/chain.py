"""Finding, from AutoAdam's first gradients, whether the model is a deep plain chain."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...depth import FREE_DEPTH, SAMPLES, damping
from ...distributed import Partition
from ..norms import inner_products
from .cohort import Cohort
from .state import is_vector

SCALER_STEPS = 14  # a GradScaler may cancel so many at the start, unknown to the host


def measure_depth(
    cohorts: Sequence[Cohort],
    partition: Partition | None,
    loss_scale: Tensor | None,
    skip: Tensor | None,
    zero: Tensor,
) -> None:
    """Set the damping of the cohorts that are starting. All ranks must call this together.

    Meanwhile the first one's state holds the `products` so far, so that a resume goes on with them.
    """
    steps = SAMPLES if skip is None else SAMPLES + SCALER_STEPS
    young = [cohort for cohort in cohorts if cohort.states[0]["step"] < steps]
    if not young:
        return
    model = partition.params if partition else [p for cohort in young for p in cohort.params]
    dense = (p for p in model if p.grad is not None and p.grad.layout == torch.strided)
    matrices = {param: param for param in dense if not is_vector(param)}
    holder = young[0].states[0]
    earlier = holder.pop("products", None)
    if len(matrices) <= FREE_DEPTH:
        return
    products = inner_products(matrices, zero)[None]
    if loss_scale is not None:
        products /= loss_scale.to(zero)
    if skip is not None:
        products.masked_fill_(skip, torch.nan)
    if earlier is not None and earlier.shape[1] == len(matrices):
        products = torch.cat([earlier.to(zero), products])
    if holder["step"] + 1 < steps:
        holder["products"] = products
    found = damping(products)
    for scalars in (cohort.scalars for cohort in young):
        lowered = scalars.damping.where(scalars.updates > 0, 1).minimum(found.to(scalars.rate))
        scalars.damping.copy_(lowered.where(scalars.updates < SAMPLES, scalars.damping))
