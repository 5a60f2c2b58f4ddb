"""What AutoAdam measures every few steps, and how its bases and its rates learn from that."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..base import lr_of
from .cohort import Cohort
from .direction import follow_peak, slope
from .eigenbasis import Rotation, add_grams
from .rate import alignment, learn, note_normalised, set_rate
from .stack import Panel

COVARIANCE_WEIGHT = 0.1  # of a new survey, so that a covariance spans two refreshes
ALIGNMENT_STEPS = (1, 4, 20)  # a GradScaler may cancel the first, or a gradient start at zero


class Survey(NamedTuple):
    """Sums over a stack's rows, which the ranks that share them add up."""

    slope: Tensor
    weight_squares: Tensor
    grams: Rotation
    alignment: Tensor | None

    def totals(self) -> list[Tensor]:
        found = self.slope, self.weight_squares, *self.grams, self.alignment
        return [total for total in found if total is not None]

    def add_gradient(self, panel: Panel, rotated: Tensor, factor: Tensor, eps: float) -> None:
        """Call it before the moments take in `rotated`, the panel's gradient times `factor`."""
        if panel.own is None or panel.own.start == 0:  # a shared block counts where it begins
            self.slope.add_(slope(rotated, panel.moments, eps))
            add_grams(self.grams.narrowed(panel.blocks), rotated)
        if self.alignment is not None:
            weights = panel.weights.value.to(factor.dtype)
            self.alignment.add_(alignment(weights, panel.own_rows(panel.grad) * factor))

    def add_weights(self, weights: Tensor) -> None:
        norms = torch.linalg.vector_norm(weights, dim=(1, 2), keepdim=True)
        self.weight_squares.addcmul_(norms, norms)


def new_surveys(cohort: Cohort) -> list[Survey]:
    slopes, squares = (cohort.split(torch.zeros_like(cohort.scalars.rate)) for _ in range(2))
    grams = (stack.covariance.each(torch.zeros_like) for stack in cohort.stacks)
    is_due = cohort.states[0]["step"] in ALIGNMENT_STEPS and cohort.group["pretrained"] is not False
    alignments = cohort.scalars.rate.new_zeros(len(cohort.params), 2, 1) if is_due else None
    return list(map(Survey, slopes, squares, grams, cohort.split(alignments)))


def learn_from(
    surveys: Sequence[Survey], cohort: Cohort, norms: Tensor, steps: int, skip: Tensor | None
) -> None:
    """Update the covariances and the rates from surveys that stand for some `steps`."""

    def joined(totals: list[Tensor]) -> Tensor:
        return torch.cat(totals) if skip is None else torch.cat(totals).masked_fill_(skip, 0)

    for stack, survey in zip(cohort.stacks, surveys, strict=True):
        for covariance, sample in zip(stack.covariance.sides(), survey.grams.sides(), strict=True):
            kept = sample if skip is None else torch.where(skip, covariance, sample)
            covariance.lerp_(kept, COVARIANCE_WEIGHT)
    scalars = cohort.scalars
    follow_peak(norms, scalars, steps)
    learn(scalars, joined([each.slope for each in surveys]), steps, lr_of(cohort.group))
    if alignments := [each.alignment for each in surveys if each.alignment is not None]:
        note_normalised(scalars, joined(alignments))
    rms = (torch.cat([each.weight_squares for each in surveys]) / cohort.geometry.entries).sqrt_()
    set_rate(scalars, rms, cohort.geometry, cohort.group["pretrained"])
