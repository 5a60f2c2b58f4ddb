"""One step of AutoAdam: a single pass over each panel, between a few collectives."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...distributed import sum_
from ..base import lr_of
from . import direction as D
from .apply import Move, apply, averaging_weight
from .cohort import Cohort
from .direction import change_basis, normaliser, rotated_adam, slope
from .eigenbasis import Rotation, blocks_of, gram, power_step
from .rate import learn, schedule, set_rate
from .shards import Borrowed, exchange, reduce_together, take
from .stack import Panel, Stack
from .state import BASES, COVARIANCES

# Steps between surveys, and between refreshes of the bases. The first steps do both more often,
# since they start from nothing.
SURVEY_EVERY, REFRESH_EVERY = 4, 20
COVARIANCE_WEIGHT = 0.1  # of a new survey, so that a covariance spans two refreshes
AGE = 0.5


class Survey(NamedTuple):
    """Sums over a stack's rows, from which its bases and its rate learn."""

    slope: Tensor
    weight_squares: Tensor
    grams: Rotation


class Settings(NamedTuple):
    """What all panels of a cohort share in one step."""

    beta: float
    eps: float
    refresh: bool
    skip: Tensor | None


def update(
    cohorts: Sequence[Cohort],
    grads: Mapping[Tensor, Tensor],
    norms: Sequence[Tensor],
    loss_scale: Tensor | None,
    skip: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Make a step, or if the 0-d `skip` is true, one that changes nothing.

    Returns the RMS of the rate over all weights, and the largest boost.

    Args:
        cohorts: The parameters that have gradients.
        grads: Those gradients, by parameter.
        norms: For each cohort, their max-norms, divided by `loss_scale`.
        loss_scale: A factor that a GradScaler has left in the gradients.
        skip: None if the step is known to count.
    """
    stacks = [stack for cohort in cohorts for stack in cohort.stacks]
    loans = {stack: loan for stack in stacks if (loan := stack.loan(grads))}
    borrowed = dict(zip(loans, exchange(list(loans.values())), strict=True))
    rates, surveyed = [], []
    for cohort, norm in zip(cohorts, norms, strict=True):
        settings, factors, move = _begin(cohort, norm, skip)
        if loss_scale is not None:
            factors /= loss_scale.to(factors.device)
        surveys = _new_surveys(cohort) if _surveyed_steps(cohort) else None
        each = [x.split(cohort.counts) if x is not None else None for x in (factors, *move)]
        for i, stack in enumerate(cohort.stacks):
            factor, *numbers = (None if parts is None else parts[i] for parts in each)
            survey = None if surveys is None else surveys[i]
            lent = borrowed.get(stack, [])
            _update_stack(stack, grads, lent, factor, Move(*numbers), settings, survey)
        rates.append(move.rate)
        if surveys is not None:
            surveyed.append((cohort, surveys, settings.skip))

    reduce_together(
        sum_,
        (
            (total, stack.shard.groups)
            for cohort, surveys, _ in surveyed
            for stack, survey in zip(cohort.stacks, surveys, strict=True)
            for total in (survey.slope, survey.weight_squares, *survey.grams)
            if total is not None
        ),
    )
    for cohort, surveys, skipped in surveyed:
        _learn_from(cohort, surveys, skipped)
    return _summary(cohorts, rates)


def _summary(cohorts: Sequence[Cohort], rates: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    def joined(parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.to(rates[0]) for part in parts])

    entries = joined(cohort.geometry.entries for cohort in cohorts)
    mean_square = joined(rates).square_().mul_(entries).sum() / entries.sum()
    return mean_square.sqrt_(), joined(each.scalars.log_boost for each in cohorts).max().exp_()


def _begin(cohort: Cohort, norms: Tensor, skip: Tensor | None) -> tuple[Settings, Tensor, Move]:
    """Advance a cohort's counts. Return its settings, its gradients' factors and its move."""
    group, scalars = cohort.group, cohort.scalars
    done = cohort.states[0]["step"]
    for state in cohort.states:
        state["step"] = done + 1
    if done == 0:
        set_rate(scalars, scalars.initial_rms, cohort.geometry, group["pretrained"])

    on: float | Tensor = 1.0
    if skip is not None:
        skip = skip.to(norms.device)
        norms, on = norms.masked_fill(skip, 0), (~skip).to(norms.dtype)
    beta = group["momentum" if "max_momentum" in group else "beta"]  # is it cycled?
    beta = min(float(beta), 1 - (done + 1) ** -AGE)  # early gradients go stale sooner
    scalars.updates.add_(on)
    scalars.mass.add_((1 - scalars.mass) * ((1 - beta) * on))
    rate = scalars.rate * schedule(scalars.updates) * (lr_of(group) * on)
    corrected = rate * scalars.mass.clamp_min(1 - beta).rsqrt_()
    move = Move(
        rate=-corrected if group["maximize"] else corrected,
        decay=rate * group["weight_decay"] if group["weight_decay"] else None,
        averaging=averaging_weight(scalars.updates) * on if group["average"] else None,
    )
    refresh = done.bit_count() == 1 if done < REFRESH_EVERY else done % REFRESH_EVERY == 0
    return (
        Settings(beta, float(group["eps"]) * D.FLOOR, refresh, skip),
        normaliser(norms, scalars),
        move,
    )


def _update_stack(
    stack: Stack,
    grads: Mapping[Tensor, Tensor],
    borrowed: Borrowed,
    factor: Tensor,
    move: Move,
    settings: Settings,
    survey: Survey | None,
) -> None:
    beta, eps, refresh, skip = settings
    basis, change = stack.blocks(BASES), None
    rotates = basis.rows is not None or basis.columns is not None
    if refresh and rotates:
        pairs = zip(stack.blocks(COVARIANCES), basis, strict=True)
        change = Rotation(*(None if old is None else power_step(c, old) for c, old in pairs))
    inverse = basis.transposed().times(factor)  # which saves a pass over the gradient

    for panel in stack.panels(grads, borrowed):
        rows, grad = panel.rows, panel.grad.to(factor.dtype)
        if change is not None:
            change_basis(panel.moments, change.narrowed(rows))
        rotated = inverse.narrowed(rows)(grad) if rotates else (grad * factor).contiguous()
        if survey is not None:
            _add_to(survey, panel, rotated, eps)
        direction = rotated_adam(rotated, panel.moments, basis.narrowed(rows), beta, eps, skip)
        moved = apply(panel.weights, take(direction, rows, panel.own), move, skip)
        if survey is not None:
            norms = torch.linalg.vector_norm(moved, dim=(1, 2), keepdim=True)
            survey.weight_squares.addcmul_(norms, norms)


def _surveyed_steps(cohort: Cohort) -> int:
    """For how many steps this one's survey stands; 0 if it has none."""
    step = cohort.states[0]["step"]
    return 1 if step <= REFRESH_EVERY else SURVEY_EVERY * (step % SURVEY_EVERY == 0)


def _new_surveys(cohort: Cohort) -> list[Survey]:
    def grams(stack: Stack) -> Rotation:
        return Rotation(
            *(x if x is None else torch.zeros_like(x) for x in stack.blocks(COVARIANCES))
        )

    slopes, squares = (torch.zeros_like(cohort.scalars.rate).split(cohort.counts) for _ in range(2))
    return list(map(Survey, slopes, squares, map(grams, cohort.stacks)))


def _add_to(survey: Survey, panel: Panel, rotated: Tensor, eps: float) -> None:
    if panel.own.start != panel.rows.start:  # the rank that has a block's first row counts it
        return
    survey.slope.add_(slope(rotated, panel.moments, eps))
    for side, total in enumerate(survey.grams):
        if total is not None:
            part = total if side else blocks_of(total, panel.rows)
            part.add_(gram(rotated, total.shape[-1], side))


def _learn_from(cohort: Cohort, surveys: Sequence[Survey], skip: Tensor | None) -> None:
    for stack, survey in zip(cohort.stacks, surveys, strict=True):
        for covariance, sample in zip(stack.blocks(COVARIANCES), survey.grams, strict=True):
            if covariance is not None and sample is not None:
                kept = sample if skip is None else torch.where(skip, covariance, sample)
                covariance.lerp_(kept, COVARIANCE_WEIGHT)
    slopes = torch.cat([survey.slope for survey in surveys])
    if skip is not None:
        slopes.masked_fill_(skip, 0)
    learn(cohort.scalars, slopes, _surveyed_steps(cohort), lr_of(cohort.group))
    rms = (torch.cat([each.weight_squares for each in surveys]) / cohort.geometry.entries).sqrt_()
    set_rate(cohort.scalars, rms, cohort.geometry, cohort.group["pretrained"])
