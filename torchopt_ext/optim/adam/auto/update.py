"""One step of AutoAdam: a single pass over each panel, between a few collectives."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from ...distributed import sum_
from ..base import beta_of, lr_of
from .apply import Move, apply, averaging_weight
from .cohort import Cohort
from .direction import (
    AdamOptions,
    change_basis,
    forgetting,
    normaliser,
    rotated_adam,
    rounding_floor,
)
from .eigenbasis import power_step
from .rate import set_rate
from .shards import exchange, reduce_together
from .stack import Sheet, Stack
from .state import matrix_shape
from .survey import Survey, learn_from, new_surveys

# Steps between surveys, and between refreshes of the bases. The first steps do both more often,
# since they start from nothing.
SURVEY_EVERY, REFRESH_EVERY = 4, 20
LEAST_BETA = 1e-9  # in place of 0, which has no logarithm


class Settings(NamedTuple):
    """What all panels of a cohort share in one step."""

    adam: AdamOptions
    refresh: bool
    surveyed_steps: int  # for how many steps this one's survey stands; 0 if it has none
    forgetting: Tensor | None


def update(
    cohorts: Sequence[Cohort],
    grads: Mapping[Tensor, Tensor],
    norms: Sequence[Tensor],
    loss_scale: Tensor | None,
    skip: Tensor | None,
) -> list[Tensor]:
    """Make a step, or if the 0-d `skip` is true, one that changes nothing. Return the rates.

    Args:
        cohorts: The parameters that have gradients.
        grads: Those gradients, by parameter.
        norms: For each cohort, their max-norms, divided by `loss_scale`.
        loss_scale: A factor that a GradScaler has left in the gradients.
        skip: None if the step is known to count.
    """
    sheets = [s for cohort in cohorts for s in cohort.stacks if isinstance(s, Sheet)]
    exchange(filter(None, (sheet.loan(grads) for sheet in sheets)))
    rates, surveyed = [], []
    for cohort, norm in zip(cohorts, norms, strict=True):
        settings, move = _begin(cohort, None if skip is None else skip.to(norm.device))
        norm = norm if settings.adam.skip is None else norm.masked_fill(settings.adam.skip, 0)
        factors = normaliser(norm, cohort.scalars)
        if loss_scale is not None:
            factors /= loss_scale.to(factors.device)
        surveys = new_surveys(cohort) if settings.surveyed_steps else cohort.split(None)
        moves = map(Move, *map(cohort.split, move))
        for each in zip(cohort.stacks, cohort.split(factors), moves, surveys, strict=True):
            _update_stack(*each, grads, settings)
        rates.append(move.rate)
        if settings.surveyed_steps:
            surveyed.append((surveys, cohort, norm, settings.surveyed_steps, settings.adam.skip))

    sums = (
        (total, stack.groups)
        for surveys, cohort, *_ in surveyed
        for stack, survey in zip(cohort.stacks, surveys, strict=True)
        for total in survey.totals()
    )
    reduce_together(sum_, sums)
    for findings in surveyed:
        learn_from(*findings)
    return rates


def _begin(cohort: Cohort, skip: Tensor | None) -> tuple[Settings, Move]:
    """Advance a cohort's counts, and work out what its step needs.

    The host's count only says when to survey and to refresh, so it may include cancelled steps.
    """
    group, scalars = cohort.group, cohort.scalars
    done = cohort.states[0]["step"]
    for state in cohort.states:
        state["step"] = done + 1
    if done == 0:
        set_rate(scalars, scalars.initial_rms, cohort.geometry, group["pretrained"])
    on = 1 if skip is None else (~skip).to(scalars.rate.dtype)
    scalars.updates.add_(on)
    rate = scalars.rate * (lr_of(group) * on)
    move = Move(
        rate=-rate if group["maximize"] else rate,
        decay=rate * group["weight_decay"] if group["weight_decay"] else None,
        averaging=averaging_weight(scalars.updates) * on if group["average"] else None,
    )
    if done < REFRESH_EVERY:
        refresh, surveyed_steps = done.bit_count() == 1, 1
    else:
        refresh = done % REFRESH_EVERY == 0
        surveyed_steps = SURVEY_EVERY * ((done + 1) % SURVEY_EVERY == 0)

    beta, kept = max(float(beta_of(group)), LEAST_BETA), None
    if surveyed_steps and done < (1 - beta) ** -2:
        kept = forgetting(scalars.updates[0], beta, surveyed_steps)
        kept = kept if skip is None else kept.masked_fill_(skip, 1)
        scalars.mass.mul_(kept)
    scalars.mass.add_((1 - scalars.mass) * ((1 - beta) * on))
    age = (1 - scalars.mass[0]).log_().div_(math.log(beta)).float()
    adam = AdamOptions(beta, float(group["eps"]), age, skip)
    return Settings(adam, refresh, surveyed_steps, kept), move


def _update_stack(
    stack: Stack | Sheet,
    factor: Tensor,
    move: Move,
    survey: Survey | None,
    grads: Mapping[Tensor, Tensor],
    settings: Settings,
) -> None:
    adam, refresh, surveyed_steps, kept = settings
    skip = adam.skip
    basis, change = stack.basis, None
    rotates = bool(basis.sides())
    if refresh and rotates:
        covariances = iter(stack.covariance.sides())
        change = basis.each(lambda blocks: power_step(next(covariances), blocks))
    inverse = basis.each(lambda blocks: blocks.mT)
    if folded := rotates and len(stack.params) == 1:
        inverse = inverse.times(factor)  # which saves a pass over the gradient
    floor = None
    if surveyed_steps and rotates and skip is not None:  # a CPU has no TF32
        shape = (len(stack.params), *matrix_shape(stack.params[0]))
        floor = rounding_floor(basis, stack.covariance, shape).masked_fill_(skip, 0)

    for panel in stack.panels(grads):
        grad, moments, weights, blocks, _ = panel
        if change is not None:
            change_basis(moments, change.narrowed(blocks))
        rotated = inverse.narrowed(blocks)(grad.to(factor.dtype) if folded else grad * factor)
        rotated = rotated.contiguous()
        if survey is not None:
            survey.add_gradient(panel, rotated, factor, adam.eps)
        if kept is not None:
            for moment in moments:
                moment.mul_(kept)
        if floor is not None:
            moments.square.add_(floor, alpha=surveyed_steps * (1 - adam.beta))
        direction = rotated_adam(rotated, moments, basis.narrowed(blocks), adam)
        moved = apply(weights, panel.own_rows(direction), move, skip)
        if survey is not None:
            survey.add_weights(moved)
